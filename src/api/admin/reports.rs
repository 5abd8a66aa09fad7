//! `/status`, `/usage`, `/keys/usage`, `/analytics` and `/namespaces`.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::time::Duration;

use axum::Json;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::key_lists::ListKeys;
use crate::accounts::{KeyIndex, input};
use crate::api::http::context::Context;
use crate::api::http::error::{ApiError, ApiResult};
use crate::api::http::output::RawResponse;
use crate::api::http::paging::{self, Format, Paging, list_of};
use crate::model::account::{KeyState, Namespace};
use crate::model::credits::Credits;
use crate::model::ids::AccountId;
use crate::model::key_record::KeyRecord;
use crate::model::period::Period;
use crate::model::pricing::ToolPricing;
use crate::model::secret::Secret;
use crate::model::time::Time;
use crate::model::usage::UsageEvent;
use crate::store::Page;
use crate::usage::{
    AccountUsage, AnalyticsReport, AnalyticsRequest, CallTotals, NamespaceTotals, UsageFilter,
    UsagePosition, UsageRow, UsageSummary,
};

const STATUS_KEYS: Option<NonZeroU32> = NonZeroU32::new(1000);
const STATUS_NAMESPACES: Option<NonZeroU32> = NonZeroU32::new(100);
const RECENT_EVENTS: usize = 50;

/// How far back in each partition a key's recent events are looked for.
const RECENT_DEPTH: u64 = 20_000;
const DEFAULT_ANALYTICS_RANGE: Duration = Duration::from_secs(86_400);
const DEFAULT_TOP: usize = 10;
const MAX_TOP: usize = 100;
const USAGE_COLUMNS: &[&str] =
    &["timestamp", "apiKey", "keyName", "tool", "creditsCharged", "allowed", "denyReason", "count"];

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct GatewayStatus {
    name: String,
    shadow_mode: bool,
    active_keys: u64,
    keys: Vec<KeyRecord>,
    #[serde(skip_serializing_if = "Option::is_none")]
    next_cursor: Option<String>,
    usage: StatusUsage,
    event_count: i64,
    namespaces: Vec<NamespaceTotals>,
    /// If there are more, `/namespaces` continues from this cursor.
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
    summary: UsageSummary,
    /// The keys on this page are listed by name.
    per_key: BTreeMap<String, CallTotals>,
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

pub async fn status(ctx: Context, query: ListKeys) -> ApiResult<Json<GatewayStatus>> {
    let app = &ctx.app;
    let terms = app.terms.get();
    let namespace = input::namespace(query.namespace.as_deref())?;
    app.usage.rollups.refresh().await?;
    let index = &KeyIndex::All(namespace.clone());
    let read =
        |cursor: String, limit| async move { app.directory.keys.list(index, &cursor, limit).await };
    let page = paging::collect(query.limit.or(STATUS_KEYS), query.cursor, read).await?;

    let accounts = page.items.iter().map(|(holder, _)| holder.account()).collect();
    let per_key = app.usage.reports.totals_by_key_name(accounts).await?;
    let namespaces = namespace_page(&ctx, STATUS_NAMESPACES, None).await?;
    let summary = app.usage.reports.summary(namespace.as_ref()).await?;
    Ok(Json(GatewayStatus {
        name: app.settings.name.clone(),
        shadow_mode: terms.shadow,
        active_keys: app.directory.keys.count(&KeyIndex::Active(namespace.clone())).await?,
        keys: page.items.iter().map(|(holder, book)| holder.record(book, app.now())).collect(),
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
    ctx: &Context,
    limit: Option<NonZeroU32>,
    cursor: Option<String>,
) -> ApiResult<Page<NamespaceTotals>> {
    let reports = &ctx.app.usage.reports;
    let read = |cursor: String, limit| async move { reports.list_namespaces(&cursor, limit).await };
    Ok(paging::collect(limit, cursor, read).await?)
}

list_of!(Namespaces { namespaces: NamespaceTotals });

pub async fn namespaces(ctx: Context, query: Paging) -> ApiResult<RawResponse<Namespaces>> {
    ctx.app.usage.rollups.refresh().await?;
    let page = namespace_page(&ctx, query.limit, query.cursor).await?;
    Ok(RawResponse::from(paging::listed(page).into_object(json!({}), "namespaces")))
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

pub async fn usage(ctx: Context, query: UsageQuery) -> ApiResult<RawResponse<UsageEvents>> {
    let since = query.since;
    let filter = UsageFilter { since, namespace: input::namespace(query.namespace.as_deref())? };
    if let Some(cursor) = &query.cursor {
        cursor.parse::<UsagePosition>().map_err(ApiError::bad_request)?;
    }
    ctx.app.backend.ledger.flush().await?;
    let log = ctx.app.usage.log.clone();
    let read = move |cursor: String, limit| {
        let log = log.clone();
        let filter = filter.clone();
        async move { log.list(&filter, cursor.parse().unwrap_or_default(), limit).await }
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
    ctx: Context,
    KeyUsageQuery { key, since }: KeyUsageQuery,
) -> ApiResult<Json<KeyUsage>> {
    let holder = ctx.app.directory.keys.find(&key).await?;
    let account = holder.account();
    let key = holder.key();
    let usage = &ctx.app.usage;
    usage.rollups.refresh().await?;
    let is_wanted = |event: &UsageEvent| {
        event.payer.is_some_and(|payer| payer.account == account.id)
            && since.is_none_or(|since| event.at >= since)
    };
    Ok(Json(KeyUsage {
        key: key.shown_prefix(),
        account_id: account.id,
        name: key.name.clone(),
        credits: ctx.app.backend.ledger.book(account.id).await?.balance(),
        active: key.is_active(),
        suspended: key.state == KeyState::Suspended,
        since: since_text(since),
        usage: usage.reports.account_usage(account, since, ctx.app.now()).await?,
        recent_events: usage.log.recent(RECENT_DEPTH, is_wanted, RECENT_EVENTS).await?,
    }))
}

#[derive(Clone, Copy, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum Granularity {
    #[default]
    Hourly,
    Daily,
}

impl From<Granularity> for Period {
    fn from(granularity: Granularity) -> Self {
        match granularity {
            Granularity::Hourly => Self::Hour,
            Granularity::Daily => Self::Day,
        }
    }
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

#[derive(Serialize, JsonSchema)]
pub struct AnalyticsView {
    from: Time,
    to: Time,
    granularity: Granularity,
    #[serde(flatten)]
    report: AnalyticsReport,
}

pub async fn analytics(
    Context { app, .. }: Context,
    query: AnalyticsQuery,
) -> ApiResult<Json<AnalyticsView>> {
    let to = query.to.unwrap_or_else(|| app.now());
    let from = query.from.unwrap_or(to.before(DEFAULT_ANALYTICS_RANGE));
    if from > to {
        return Err(ApiError::bad_request("from: must not be after to"));
    }
    let request = AnalyticsRequest {
        from,
        to,
        period: query.granularity.into(),
        namespace: input::namespace(query.namespace.as_deref())?,
        top: query.top.unwrap_or(DEFAULT_TOP).min(MAX_TOP),
    };
    app.usage.rollups.refresh().await?;
    let report = app.usage.analytics.report(&request, app.now()).await?;
    Ok(Json(AnalyticsView { from, to, granularity: query.granularity, report }))
}
