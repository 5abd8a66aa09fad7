//! `/keys`, `/keys/revoke` and `/topup`.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use http::{HeaderMap, StatusCode};
use serde::{Deserialize, Serialize};

use super::App;
use super::error::{ApiError, ApiResult};
use super::extract::{Admin, JsonBody, Query};
use crate::directory::{DirectoryError, KeyHolder, NewKey};
use crate::model::account::{Account, KeyState, Namespace};
use crate::model::credits::Credits;
use crate::model::ids::{AccountId, KeyId};
use crate::model::ledger::Book;
use crate::model::policy::{AddressRange, AutoTopUp, Policy, Quota};
use crate::model::secret::Secret;
use crate::model::time::Time;

const DEFAULT_CREDITS: u32 = 100;
const MAX_NAME_CHARS: usize = 200;
const MAX_TAGS: usize = 50;
const MAX_TAG_CHARS: usize = 100;
const PAGE: usize = 500;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct CreateKey {
    name: Option<String>,
    account_id: Option<AccountId>,
    credits: Option<Credits>,
    /// Seconds. It beats `expires_at`.
    expires_in: Option<u32>,
    expires_at: Option<Time>,
    allowed_tools: Option<Vec<String>>,
    denied_tools: Option<Vec<String>>,
    ip_allowlist: Option<Vec<AddressRange>>,
    spending_limit: Option<Credits>,
    quota: Option<Quota>,
    auto_topup: Option<AutoTopUp>,
    tags: Option<BTreeMap<String, String>>,
    namespace: Option<String>,
    template: Option<String>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ListedKey {
    id: KeyId,
    account_id: AccountId,
    key_prefix: String,
    name: String,
    credits: Credits,
    total_spent: i64,
    total_calls: i64,
    created_at: Time,
    last_used_at: Option<Time>,
    active: bool,
    expired: bool,
    expires_at: Option<Time>,
    spending_limit: Credits,
    allowed_tools: Vec<String>,
    denied_tools: Vec<String>,
    ip_allowlist: Vec<AddressRange>,
    #[serde(skip_serializing_if = "Option::is_none")]
    quota: Option<Quota>,
    #[serde(skip_serializing_if = "Option::is_none")]
    auto_topup: Option<AutoTopUp>,
    tags: BTreeMap<String, String>,
    namespace: Namespace,
    quota_daily_calls: i64,
    quota_monthly_calls: i64,
    quota_daily_credits: i64,
    quota_monthly_credits: i64,
    quota_last_reset_day: String,
    quota_last_reset_month: String,
    auto_topup_today_count: i64,
    auto_topup_last_reset_day: String,
}

impl ListedKey {
    fn new(holder: &KeyHolder, book: &Book) -> Self {
        let (account, key, now) = (holder.account().clone(), holder.key(), Time::now());
        let today = now.to_string();
        Self {
            id: key.id,
            account_id: account.id,
            key_prefix: format!("{}...", key.prefix),
            name: key.name.clone(),
            credits: book.balance(),
            total_spent: book.spent,
            total_calls: book.calls,
            created_at: key.created_at,
            last_used_at: book.last_used_at(),
            active: key.state != KeyState::Revoked,
            expired: key.is_expired(now),
            expires_at: key.expires_at,
            spending_limit: account.policy.spending_limit,
            allowed_tools: account.policy.allowed_tools,
            denied_tools: account.policy.denied_tools,
            ip_allowlist: account.policy.ip_allowlist,
            quota: account.policy.quota,
            auto_topup: account.policy.auto_topup,
            tags: account.tags,
            namespace: account.namespace,
            quota_daily_calls: book.day_calls,
            quota_monthly_calls: book.month_calls,
            quota_daily_credits: book.day_credits,
            quota_monthly_credits: book.month_credits,
            quota_last_reset_day: today[..10].into(),
            quota_last_reset_month: today[..7].into(),
            auto_topup_today_count: book.day_top_ups,
            auto_topup_last_reset_day: today[..10].into(),
        }
    }
}

#[derive(Serialize)]
pub struct CreatedKey {
    key: String,
    #[serde(flatten)]
    listed: ListedKey,
    message: &'static str,
}

pub async fn create(
    State(app): State<Arc<App>>,
    _: Admin,
    JsonBody(body): JsonBody<CreateKey>,
) -> ApiResult<(StatusCode, Json<CreatedKey>)> {
    if body.template.is_some() {
        return Err(ApiError::bad_request("Template not found"));
    }
    let (now, secret) = (Time::now(), Secret::new_api_key());
    let name = body.name.filter(|name| !name.trim().is_empty()).unwrap_or("unnamed".into());
    if name.chars().count() > MAX_NAME_CHARS {
        return Err(ApiError::bad_request(format_args!(
            "name: at most {MAX_NAME_CHARS} characters"
        )));
    }
    let expires_in = body.expires_in.filter(|seconds| *seconds > 0);
    let expires_at = expires_in
        .map(|seconds| now.after(Duration::from_secs(seconds.into())))
        .or(body.expires_at);
    let new = NewKey { secret: secret.clone(), name, expires_at };

    let policy = Policy {
        allowed_tools: body.allowed_tools.unwrap_or_default(),
        denied_tools: body.denied_tools.unwrap_or_default(),
        ip_allowlist: body.ip_allowlist.unwrap_or_default(),
        spending_limit: body.spending_limit.unwrap_or_default(),
        quota: body.quota,
        auto_topup: body.auto_topup,
    };
    let tags = body.tags.unwrap_or_default();
    if tags.len() > MAX_TAGS
        || tags
            .iter()
            .flat_map(|(name, value)| [name, value])
            .any(|text| text.chars().count() > MAX_TAG_CHARS)
    {
        return Err(ApiError::bad_request(format_args!(
            "tags: at most {MAX_TAGS}, of {MAX_TAG_CHARS} characters each"
        )));
    }
    let holder = match body.account_id {
        Some(_)
            if policy != Policy::default()
                || !tags.is_empty()
                || body.credits.is_some()
                || body.namespace.is_some() =>
        {
            return Err(ApiError::bad_request(
                "With accountId, give only a name and an expiry: the rest belongs to the account",
            ));
        }
        Some(account) => app.directory.add_key(account, new).await?,
        None => {
            let namespace =
                body.namespace.as_deref().and_then(Namespace::parse).unwrap_or_default();
            let credits = positive(body.credits.unwrap_or(DEFAULT_CREDITS.into()))?;
            app.directory
                .open_account(
                    Account { namespace, tags, policy, ..Account::new(now) },
                    new,
                    credits,
                )
                .await?
        }
    };

    tracing::info!(key = %holder.key().id, account = %holder.account().id, "key created");
    let listed = ListedKey::new(&holder, &app.ledger.book(holder.account().id).await?);
    let message = "Save this key: it cannot be shown again.";
    Ok((StatusCode::CREATED, Json(CreatedKey { key: secret.expose().into(), listed, message })))
}

#[derive(Deserialize)]
pub struct ListKeys {
    namespace: Option<String>,
    limit: Option<std::num::NonZeroU32>,
    cursor: Option<String>,
}

pub async fn list(
    State(app): State<Arc<App>>,
    _: Admin,
    Query(query): Query<ListKeys>,
) -> ApiResult<(HeaderMap, Json<Vec<ListedKey>>)> {
    let namespace =
        match query.namespace.as_deref().filter(|name| !name.is_empty()).map(Namespace::parse) {
            Some(None) => return Ok(Default::default()),
            named => named.flatten(),
        };
    let limit = query.limit.map_or(usize::MAX, |limit| limit.get() as usize);
    let (mut keys, mut cursor) = (Vec::new(), Some(query.cursor.unwrap_or_default()));
    while let Some(after) = cursor.as_deref().filter(|_| keys.len() < limit) {
        let page = app
            .directory
            .list_keys(namespace.as_ref(), after, PAGE.min(limit - keys.len()))
            .await?;
        keys.extend(page.keys.iter().map(|(holder, book)| ListedKey::new(holder, book)));
        cursor = page.cursor;
    }
    let next =
        cursor.and_then(|cursor| Some(("x-next-cursor".try_into().ok()?, cursor.try_into().ok()?)));
    Ok((HeaderMap::from_iter(next), Json(keys)))
}

#[derive(Deserialize)]
pub struct TopUp {
    key: Secret,
    credits: Credits,
}

#[derive(Serialize)]
pub struct ToppedUp {
    credits: Credits,
    message: String,
}

pub async fn top_up(
    State(app): State<Arc<App>>,
    _: Admin,
    headers: HeaderMap,
    JsonBody(body): JsonBody<TopUp>,
) -> ApiResult<Json<ToppedUp>> {
    let (amount, holder) = (positive(body.credits)?, app.directory.find_key(&body.key).await?);
    if holder.key().state == KeyState::Revoked {
        return Err(DirectoryError::NotFound("Active key").into());
    }
    let idempotency_key = headers.get("idempotency-key").map(|key| key.as_bytes());
    let credits = app.directory.top_up(holder.account().id, amount, idempotency_key).await?;
    tracing::info!(account = %holder.account().id, %amount, "credits added");
    Ok(Json(ToppedUp { credits, message: format!("Added {amount} credits") }))
}

#[derive(Deserialize)]
pub struct Revoke {
    key: Secret,
}

#[derive(Serialize)]
pub struct Revoked {
    revoked: bool,
    message: &'static str,
}

pub async fn revoke(
    State(app): State<Arc<App>>,
    _: Admin,
    JsonBody(body): JsonBody<Revoke>,
) -> ApiResult<Json<Revoked>> {
    let holder = app.directory.find_key(&body.key).await?;
    app.directory.revoke(&holder).await?;
    tracing::info!(key = %holder.key().id, "key revoked");
    Ok(Json(Revoked { revoked: true, message: "Key revoked" }))
}

fn positive(credits: Credits) -> ApiResult<Credits> {
    Some(credits)
        .filter(|credits| !credits.is_zero())
        .ok_or_else(|| ApiError::bad_request("credits: must be at least 1"))
}
