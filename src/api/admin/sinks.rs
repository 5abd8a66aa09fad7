//! `/sinks`.

use std::collections::BTreeMap;

use axum::Json;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::api::http::error::ApiResult;
use crate::api::http::paging::{self, Paging};
use crate::api::http::route::{Ctx, Reply, with_message};
use crate::notify::sinks::Report;

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct SinkState {
    /// Events that each kind of consumer has yet to deal with.
    lag: BTreeMap<String, u64>,
    /// Events that Stripe does not have yet, the held ones among them.
    unreported: u64,
    held: Vec<Report>,
    #[serde(skip_serializing_if = "Option::is_none")]
    next_cursor: Option<String>,
}

pub async fn state(Ctx { app, .. }: Ctx, query: Paging) -> ApiResult<Json<SinkState>> {
    app.backend.ledger.flush().await?;
    let (meter, lag) = (&app.notify.consumers.meter, app.notify.consumers.lags().await?);
    let read = |cursor: String, limit| async move { meter.held(&cursor, limit).await };
    let held =
        paging::collect(query.limit.or(std::num::NonZeroU32::new(100)), query.cursor, read).await?;
    Ok(Json(SinkState {
        lag,
        unreported: meter.unreported().await?,
        held: held.items,
        next_cursor: held.cursor,
    }))
}

#[derive(Deserialize, JsonSchema)]
pub struct Resolve {
    ids: Vec<String>,
    /// Whether to send them to Stripe again, or to take them as dealt with.
    send: bool,
}

#[derive(Serialize, JsonSchema)]
pub struct Resolved {
    resolved: usize,
}

pub async fn resolve(ctx: Ctx, Resolve { ids, send }: Resolve) -> Reply<Resolved> {
    let mut resolved = 0;
    for id in &ids {
        resolved += usize::from(ctx.app.notify.consumers.meter.resolve(id, send).await?);
    }
    let message = format!(
        "{resolved} held usage events {}",
        if send { "will be sent again" } else { "are dismissed" }
    );
    ctx.audit("usage.resolved", message.clone(), json!({"ids": ids, "send": send})).await;
    with_message(Resolved { resolved }, message)
}
