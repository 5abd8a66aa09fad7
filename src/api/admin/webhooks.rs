//! `/webhooks`: deliveries and dead letters.

use std::collections::BTreeMap;

use axum::Json;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::api::http::error::{ApiError, ApiResult};
use crate::api::http::paging::{self, Paging, list_of};
use crate::api::http::route::{Ctx, Nothing, RawResponse, Reply, with_message};
use crate::model::time::Time;
use crate::notify::webhooks::{Attempt, Destination, QueueStats, ShownLetter};

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Stats {
    configured: bool,
    max_retries: u32,
    /// Of all destinations together.
    #[serde(flatten)]
    all: QueueStats,
    filters: FilterStats,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct FilterStats {
    emitter_count: usize,
    filter_count: usize,
    per_url: BTreeMap<String, QueueStats>,
}

pub async fn stats(Ctx { app, .. }: Ctx, _: Nothing) -> ApiResult<Json<Stats>> {
    app.backend.ledger.flush().await?;
    let destinations = app.notify.webhooks.destinations().await?;
    let (mut all, mut per_url) = (QueueStats::default(), BTreeMap::<_, QueueStats>::new());
    for destination in &destinations {
        let stats = app.notify.webhooks.stats(destination, true).await?;
        let name =
            if destination.is_default() { "default".into() } else { destination.url.to_string() };
        *per_url.entry(name).or_default() += stats;
        all += stats;
    }
    Ok(Json(Stats {
        configured: !destinations.is_empty(),
        max_retries: app.terms.get().webhooks.max_retries,
        all,
        filters: FilterStats {
            emitter_count: destinations.len(),
            filter_count: app.notify.webhooks.filters().await?.len(),
            per_url,
        },
    }))
}

list_of!(DeadLetters { dead_letters: ShownLetter });

pub async fn dead_letters(ctx: Ctx, query: Paging) -> ApiResult<RawResponse<DeadLetters>> {
    let read = move |cursor: String, limit| {
        let webhooks = ctx.app.notify.webhooks.clone();
        async move { webhooks.dead_letters(&cursor, limit).await }
    };
    Ok(RawResponse::from(
        paging::items(query.limit, query.cursor, read).await?.into_object(json!({}), "deadLetters"),
    ))
}

#[derive(Serialize, JsonSchema)]
pub struct Cleared {
    cleared: usize,
}

pub async fn clear(ctx: Ctx, _: Nothing) -> Reply<Cleared> {
    let cleared = ctx.app.notify.webhooks.clear_dead_letters(None).await?;
    let message = format!("Cleared {cleared} dead letters");
    ctx.audit("webhook.dead_letter_cleared", message.clone(), json!({"cleared": cleared})).await;
    with_message(Cleared { cleared }, message)
}

/// With neither, all are replayed.
#[derive(Deserialize, JsonSchema)]
pub struct Replay {
    /// Places in the list, from 0.
    indices: Option<Vec<usize>>,
    ids: Option<Vec<String>>,
}

#[derive(Serialize, JsonSchema)]
pub struct Replayed {
    replayed: usize,
    remaining: u64,
}

pub async fn replay(ctx: Ctx, Replay { indices, ids }: Replay) -> Reply<Replayed> {
    let is_all = indices.is_none() && ids.is_none();
    let is_chosen = |place, id: &str| {
        is_all
            || indices.iter().flatten().any(|index| *index == place)
            || ids.iter().flatten().any(|chosen| chosen == id)
    };
    let replayed = ctx.app.notify.webhooks.replay(is_chosen).await?;
    let message = format!("Replayed {replayed} dead letters");
    ctx.audit("webhook.replayed", message.clone(), json!({"replayed": replayed})).await;
    with_message(
        Replayed { replayed, remaining: ctx.app.notify.webhooks.count_dead_letters(None).await? },
        message,
    )
}

#[derive(Deserialize, JsonSchema)]
pub struct LogQuery {
    /// 50 by default, and at most 200.
    limit: Option<usize>,
    since: Option<Time>,
    success: Option<bool>,
}

#[derive(Serialize, JsonSchema)]
pub struct DeliveryLog {
    configured: bool,
    total: usize,
    entries: Vec<Attempt>,
}

pub async fn log(Ctx { app, .. }: Ctx, query: LogQuery) -> ApiResult<Json<DeliveryLog>> {
    let mut entries = app.notify.webhooks.attempts().await?;
    entries.retain(|entry| {
        Some(entry.timestamp) >= query.since
            && query.success.is_none_or(|wanted| wanted == entry.success)
    });
    entries.truncate(query.limit.unwrap_or(50).clamp(1, 200));
    Ok(Json(DeliveryLog {
        configured: !app.notify.webhooks.destinations().await?.is_empty(),
        total: entries.len(),
        entries,
    }))
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Test {
    message: Option<String>,
    /// Tests this filter's URL, and not the default one.
    filter_id: Option<String>,
}

pub async fn test(ctx: Ctx, Test { message, filter_id }: Test) -> ApiResult<Json<Attempt>> {
    let is_meant = |to: &Destination| {
        filter_id
            .as_ref()
            .map_or(to.is_default(), |id| to.name.strip_prefix("webhook:") == Some(id))
    };
    let to = ctx
        .app
        .notify
        .webhooks
        .destinations()
        .await?
        .into_iter()
        .find(is_meant)
        .ok_or_else(not_configured)?;
    let attempt = ctx
        .app
        .notify
        .webhooks
        .test(&to, message.as_deref().unwrap_or("Test event from paygate"))
        .await;
    let metadata =
        json!({"url": attempt.url, "success": attempt.success, "statusCode": attempt.status_code});
    ctx.audit("webhook.test", format!("Webhook test to {}", attempt.url), metadata).await;
    Ok(Json(attempt))
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Paused {
    paused: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    flushed_events: Option<u64>,
}

pub async fn pause(ctx: Ctx, _: Nothing) -> Reply<Paused> {
    set_paused(&ctx, true).await?;
    with_message(Paused { paused: true, flushed_events: None }, "Webhook delivery is paused")
}

pub async fn resume(ctx: Ctx, _: Nothing) -> Reply<Paused> {
    let flushed_events = Some(set_paused(&ctx, false).await?);
    with_message(Paused { paused: false, flushed_events }, "Webhook delivery has resumed")
}

/// Returns how many events the change holds back or lets go.
async fn set_paused(ctx: &Ctx, is_paused: bool) -> ApiResult<u64> {
    let (webhooks, mut waiting) = (&ctx.app.notify.webhooks, 0);
    let destinations = Some(webhooks.destinations().await?)
        .filter(|all| !all.is_empty())
        .ok_or_else(not_configured)?;
    ctx.app.backend.ledger.flush().await?;
    for destination in &destinations {
        waiting += webhooks.stats(destination, true).await?.buffered_events;
    }
    if !webhooks.set_paused(is_paused).await? {
        return Ok(0);
    }
    let (kind, verb) =
        if is_paused { ("webhook.pause", "paused") } else { ("webhook.resume", "resumed") };
    ctx.audit(kind, format!("Webhook delivery {verb}"), json!({"bufferedEvents": waiting})).await;
    Ok(waiting)
}

fn not_configured() -> ApiError {
    ApiError::bad_request("No such webhook URL is configured")
}
