//! `/audit`.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::time::Duration;

use axum::Json;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::api::http::context::Context;
use crate::api::http::error::{ApiError, ApiResult};
use crate::api::http::extract::NoInput;
use crate::api::http::output::RawResponse;
use crate::api::http::paging::{self, Format, list_of};
use crate::model::time::Time;
use crate::store::Page;
use crate::usage::AuditEvent;

const DEFAULT_LIMIT: usize = 100;
const MAX_LIMIT: usize = 1000;
const COLUMNS: &[&str] = &["id", "timestamp", "type", "actor", "message"];

#[derive(Default, Deserialize, JsonSchema)]
pub struct AuditQuery {
    /// The types to keep, with commas between them.
    types: Option<String>,
    /// Any part of the actor.
    actor: Option<String>,
    since: Option<Time>,
    until: Option<Time>,
    limit: Option<NonZeroU32>,
    #[serde(default)]
    offset: usize,
    cursor: Option<String>,
    /// It is used only by an export.
    #[serde(default)]
    format: Format,
}

/// Returns the oldest first.
async fn matching(ctx: &Context, query: &AuditQuery) -> ApiResult<Vec<AuditEvent>> {
    let types: Vec<_> = query
        .types
        .iter()
        .flat_map(|types| types.split(','))
        .map(str::trim)
        .filter(|kind| !kind.is_empty())
        .collect();
    let wants_calls = types.is_empty()
        || types.iter().any(|kind| kind.starts_with("gate.") || kind.starts_with("billing."));
    ctx.app.backend.ledger.flush().await?;
    let mut events = ctx.app.usage.audit.read(wants_calls.then_some(&ctx.app.usage.log)).await?;
    events.retain(|event| {
        (types.is_empty() || types.contains(&&*event.kind))
            && query.actor.as_ref().is_none_or(|actor| event.actor.contains(actor))
            && query.since.is_none_or(|since| event.timestamp >= since)
            && query.until.is_none_or(|until| event.timestamp <= until)
    });
    Ok(events)
}

list_of!(AuditPage {
    events: AuditEvent,
    older_calls_omitted: bool,
    total: usize,
    offset: usize,
    limit: usize
});

/// An event's place in the log. Its text is the cursor of the page that follows the event.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
struct AuditCursor {
    millis: i64,
    id: u64,
}

impl AuditCursor {
    fn of(event: &AuditEvent) -> Self {
        Self { millis: event.timestamp.millis(), id: event.id }
    }

    fn parse(text: &str) -> Option<Self> {
        let (millis, id) = text.split_once('.')?;
        Some(Self { millis: millis.parse().ok()?, id: id.parse().ok()? })
    }

    fn text(self) -> String {
        format!("{}.{}", self.millis, self.id)
    }
}

pub async fn query(ctx: Context, query: AuditQuery) -> ApiResult<RawResponse<AuditPage>> {
    let invalid = || ApiError::bad_request("cursor: not one that this route gave");
    let parse = |text| AuditCursor::parse(text).ok_or_else(invalid);
    let before = query.cursor.as_deref().map(parse).transpose()?;
    let events = matching(&ctx, &query).await?;
    let limit = query.limit.map_or(DEFAULT_LIMIT, |limit| MAX_LIMIT.min(limit.get() as usize));
    let omitted = ctx.app.usage.audit.omits_calls().await?;
    let head = json!({
        "total": events.len(),
        "offset": query.offset,
        "limit": limit,
        "olderCallsOmitted": omitted,
    });

    let is_unread =
        |event: &AuditEvent| before.is_none_or(|before| AuditCursor::of(event) < before);
    let mut rest = events.into_iter().rev().filter(is_unread).skip(query.offset);
    let items: Vec<_> = rest.by_ref().take(limit).collect();
    let cursor = rest.next().and(items.last()).map(|last| AuditCursor::of(last).text());
    Ok(RawResponse::from(paging::listed(Page { items, cursor }).into_object(head, "events")))
}

list_of!(AuditExport { events: AuditEvent, older_calls_omitted: bool });

pub async fn export(ctx: Context, query: AuditQuery) -> ApiResult<RawResponse<AuditExport>> {
    let mut items = matching(&ctx, &query).await?;
    if query.format == Format::Csv {
        items.reverse();
    }
    let events = paging::listed(Page { items, cursor: None });
    let omitted = ctx.app.usage.audit.omits_calls().await?;
    let export = match query.format {
        Format::Json => events.into_object(json!({"olderCallsOmitted": omitted}), "events"),
        Format::Csv => events.into_csv("paygate-audit.csv", COLUMNS),
    };
    Ok(RawResponse::from(([("x-older-calls-omitted", omitted.to_string())], export)))
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct AuditStats {
    total_events: usize,
    oldest_event: Option<Time>,
    newest_event: Option<Time>,
    events_by_type: BTreeMap<String, usize>,
    events_last_hour: usize,
    events_last24h: usize,
}

pub async fn stats(ctx: Context, _: NoInput) -> ApiResult<Json<AuditStats>> {
    let events = matching(&ctx, &AuditQuery::default()).await?;
    let mut events_by_type = BTreeMap::new();
    for event in &events {
        *events_by_type.entry(event.kind.clone()).or_default() += 1;
    }
    let within = |hours: u64| {
        let since = ctx.app.now().before(Duration::from_secs(hours * 3600));
        events.iter().filter(|event| event.timestamp >= since).count()
    };
    Ok(Json(AuditStats {
        total_events: events.len(),
        oldest_event: events.first().map(|event| event.timestamp),
        newest_event: events.last().map(|event| event.timestamp),
        events_by_type,
        events_last_hour: within(1),
        events_last24h: within(24),
    }))
}
