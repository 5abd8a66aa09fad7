//! `/status`, `/usage`, `/keys/usage`, `/analytics` and `/namespaces`.

use std::collections::{BTreeMap, HashSet};
use std::num::NonZeroU32;
use std::time::Duration;

use axum::Json;
use futures_util::future::try_join_all;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::key_lists::ListKeys;
use crate::accounts::KeyIndex;
use crate::api::http::error::{ApiError, ApiResult};
use crate::api::http::paging::{self, Format, Paging, list_of};
use crate::api::http::route::{Ctx, RawResponse};
use crate::model::account::{KeyState, Namespace};
use crate::model::credits::Credits;
use crate::model::ids::AccountId;
use crate::model::key_record::KeyRecord;
use crate::model::pricing::ToolPricing;
use crate::model::secret::Secret;
use crate::model::time::Time;
use crate::model::usage::UsageEvent;
use crate::store::Page;
use crate::usage::{
    AccountUsage, Analytics, Granularity, NamespaceTotals, Position, Span, Summary, Tally, UsageRow,
};

const STATUS_KEYS: Option<NonZeroU32> = NonZeroU32::new(1000);
const STATUS_NAMESPACES: Option<NonZeroU32> = NonZeroU32::new(100);
const RECENT_EVENTS: usize = 50;

/// How far back in each partition a key's recent events are looked for.
const RECENT_DEPTH: u64 = 20_000;
const MAX_TOP: usize = 100;
const USAGE_COLUMNS: &[&str] =
    &["timestamp", "apiKey", "keyName", "tool", "creditsCharged", "allowed", "denyReason", "count"];

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Status {
    name: String,
    shadow_mode: bool,
    active_keys: u64,
    keys: Vec<KeyRecord>,
    #[serde(skip_serializing_if = "Option::is_none")]
    next_cursor: Option<String>,
    usage: StatusUsage,
    event_count: i64,
    namespaces: Vec<NamespaceTotals>,
    /// For `/namespaces`, if there are more.
    #[serde(skip_serializing_if = "Option::is_none")]
    namespaces_cursor: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    filtered_namespace: Option<Namespace>,
    config: StatusConfig,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct StatusUsage {
    #[serde(flatten)]
    summary: Summary,
    /// By name, for the keys on this page.
    per_key: BTreeMap<String, Tally>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct StatusConfig {
    default_credits_per_call: Credits,
    global_rate_limit_per_min: u32,
    tool_pricing: BTreeMap<String, ToolPricing>,
    refund_on_failure: bool,
    webhook_url: Option<String>,
}

pub async fn status(ctx: Ctx, query: ListKeys) -> ApiResult<Json<Status>> {
    let (app, terms, namespace) =
        (&ctx.app, ctx.app.terms.get(), paging::namespace(query.namespace.as_deref())?);
    app.usage.rollups.refresh().await?;
    let index = &KeyIndex::All(namespace.clone());
    let read =
        |cursor: String, limit| async move { app.directory.keys.list(index, &cursor, limit).await };
    let page = paging::collect(query.limit.or(STATUS_KEYS), query.cursor, read).await?;

    let (mut per_key, mut seen) = (BTreeMap::<_, Tally>::new(), HashSet::new());
    let accounts: Vec<_> = page
        .items
        .iter()
        .map(|(holder, _)| holder.account())
        .filter(|account| seen.insert(account.id))
        .collect();
    for accounts in accounts.chunks(100) {
        let summaries = try_join_all(
            accounts.iter().map(|account| app.usage.rollups.account_summary(account.id)),
        )
        .await?;
        for (account, summary) in
            accounts.iter().zip(summaries).filter(|(_, summary)| summary.total_calls > 0)
        {
            per_key
                .entry(account.main_key().map(|key| key.name.clone()).unwrap_or_default())
                .or_default()
                .add(summary.tally());
        }
    }
    let namespaces = namespace_page(&ctx, STATUS_NAMESPACES, None).await?;
    let summary = app.usage.rollups.summary(namespace.as_ref()).await?;
    Ok(Json(Status {
        name: app.settings.name.clone(),
        shadow_mode: terms.shadow,
        active_keys: app.directory.keys.count(&KeyIndex::Active(namespace.clone())).await?,
        keys: page.items.iter().map(|(holder, book)| holder.record(book)).collect(),
        next_cursor: page.cursor,
        event_count: summary.total_calls,
        usage: StatusUsage { summary, per_key },
        namespaces: namespaces.items,
        namespaces_cursor: namespaces.cursor,
        filtered_namespace: namespace,
        config: StatusConfig {
            default_credits_per_call: terms.default_price,
            global_rate_limit_per_min: terms.rate_limit,
            tool_pricing: terms.tools.clone(),
            refund_on_failure: terms.refund_on_failure,
            webhook_url: terms.webhooks.url.as_ref().map(|_| "***".into()),
        },
    }))
}

async fn namespace_page(
    ctx: &Ctx,
    limit: Option<NonZeroU32>,
    cursor: Option<String>,
) -> ApiResult<Page<NamespaceTotals>> {
    let read = |cursor: String, limit| async move {
        let page = ctx.app.directory.accounts.namespaces(&cursor, limit).await?;
        let items = try_join_all(
            page.items
                .into_iter()
                .map(|namespace| ctx.app.usage.rollups.namespace_totals(Some(namespace))),
        )
        .await?;
        Ok(Page { items, cursor: page.cursor })
    };
    Ok(paging::collect(limit, cursor, read).await?)
}

list_of!(Namespaces { namespaces: NamespaceTotals });

pub async fn namespaces(ctx: Ctx, query: Paging) -> ApiResult<RawResponse<Namespaces>> {
    ctx.app.usage.rollups.refresh().await?;
    Ok(RawResponse::from(
        paging::listed(namespace_page(&ctx, query.limit, query.cursor).await?)
            .into_object(json!({}), "namespaces"),
    ))
}

#[derive(Deserialize, JsonSchema)]
pub struct UsageQuery {
    #[serde(default)]
    format: Format,
    since: Option<Time>,
    namespace: Option<String>,
    limit: Option<NonZeroU32>,
    cursor: Option<String>,
}

list_of!(UsageEvents { events: UsageRow, since: String });

pub async fn usage(ctx: Ctx, query: UsageQuery) -> ApiResult<RawResponse<UsageEvents>> {
    let (rollups, since, namespace) = (
        ctx.app.usage.rollups.clone(),
        query.since,
        paging::namespace(query.namespace.as_deref())?,
    );
    query
        .cursor
        .as_deref()
        .map(str::parse::<Position>)
        .transpose()
        .map_err(ApiError::bad_request)?;
    ctx.app.backend.ledger.flush().await?;
    let read = move |cursor: String, limit| {
        let (rollups, namespace) = (rollups.clone(), namespace.clone());
        async move {
            let (mut items, mut next) = rollups
                .read_usage(cursor.parse().unwrap_or_default(), &|event: &UsageEvent| {
                    Some(event.at) >= since
                })
                .await?;
            items.retain(|row| namespace.is_none() || row.namespace == namespace);
            if items.len() > limit {
                items.truncate(limit);
                next = items.last().map(|row| row.position);
            }
            Ok(Page { items, cursor: next.map(|position| position.to_string()) })
        }
    };
    let events = paging::items(query.limit, query.cursor, read).await?;
    Ok(RawResponse::from(match query.format {
        Format::Json => events.into_object(json!({"since": since_text(since)}), "events"),
        Format::Csv => events.into_csv("paygate-usage.csv", USAGE_COLUMNS),
    }))
}

fn since_text(since: Option<Time>) -> String {
    since.map_or("all".into(), |since| since.to_string())
}

#[derive(Deserialize, JsonSchema)]
pub struct KeyUsageQuery {
    key: Secret,
    since: Option<Time>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct KeyUsage {
    key: String,
    /// The figures are those of this account, over all its keys.
    account_id: AccountId,
    name: String,
    credits: Credits,
    active: bool,
    suspended: bool,
    since: String,
    #[serde(flatten)]
    usage: AccountUsage,
    recent_events: Vec<UsageRow>,
}

pub async fn key_usage(
    ctx: Ctx,
    KeyUsageQuery { key, since }: KeyUsageQuery,
) -> ApiResult<Json<KeyUsage>> {
    let (holder, rollups) = (ctx.app.directory.keys.find(&key).await?, &ctx.app.usage.rollups);
    let (account, key) = (holder.account(), holder.key());
    rollups.refresh().await?;
    let is_its_own = |event: &UsageEvent| {
        event.payer.is_some_and(|payer| payer.0 == account.id) && Some(event.at) >= since
    };
    Ok(Json(KeyUsage {
        key: key.shown_prefix(),
        account_id: account.id,
        name: key.name.clone(),
        credits: ctx.app.backend.ledger.book(account.id).await?.balance(),
        active: key.is_active(),
        suspended: key.state == KeyState::Suspended,
        since: since_text(since),
        usage: rollups.account_usage(account, since).await?,
        recent_events: rollups.recent_usage(RECENT_DEPTH, is_its_own, RECENT_EVENTS).await?,
    }))
}

#[derive(Deserialize, JsonSchema)]
pub struct AnalyticsQuery {
    /// A day before `to` by default.
    from: Option<Time>,
    to: Option<Time>,
    #[serde(default)]
    granularity: Granularity,
    #[serde(alias = "topN")]
    top: Option<usize>,
    namespace: Option<String>,
}

pub async fn analytics(ctx: Ctx, query: AnalyticsQuery) -> ApiResult<Json<Analytics>> {
    let to = query.to.unwrap_or_else(Time::now);
    let from = query.from.unwrap_or(to.before(Duration::from_secs(86_400)));
    if from > to {
        return Err(ApiError::bad_request("from: must not be after to"));
    }
    let (namespace, top) =
        (paging::namespace(query.namespace.as_deref())?, query.top.unwrap_or(10).min(MAX_TOP));
    ctx.app.usage.rollups.refresh().await?;
    Ok(Json(
        ctx.app
            .usage
            .rollups
            .analytics(&Span { from, to, granularity: query.granularity, namespace, top })
            .await?,
    ))
}
