//! `/alerts`.

use axum::Json;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::api::http::error::ApiResult;
use crate::api::http::route::{Ctx, Nothing, Reply, with_message};
use crate::model::notify::AlertRule;
use crate::notify::Alert;

#[derive(Serialize, JsonSchema)]
pub struct Pending {
    alerts: Vec<Alert>,
    count: usize,
    rules: Vec<AlertRule>,
}

pub async fn consume(Ctx { app, .. }: Ctx, _: Nothing) -> ApiResult<Json<Pending>> {
    app.backend.ledger.flush().await?;
    app.notify.consumers.wait_for("alerts").await?;
    let (rules, alerts) = (app.notify.alerts.rules().await?, app.notify.alerts.consume().await?);
    Ok(Json(Pending { count: alerts.len(), alerts, rules }))
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Rules {
    /// They replace all that there were.
    rules: Vec<AlertRule>,
}

pub async fn configure(ctx: Ctx, body: Rules) -> Reply<Rules> {
    ctx.app.notify.alerts.set_rules(&body.rules).await?;
    ctx.app.notify.consumers.enrol().await?;
    let message = format!("{} alert rules configured", body.rules.len());
    ctx.audit("admin.alerts_configured", message.clone(), json!(body)).await;
    with_message(body, message)
}
