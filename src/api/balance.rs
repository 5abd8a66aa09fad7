//! `/balance`: a key's view of its own account.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use http::{HeaderMap, StatusCode};
use serde::Serialize;

use super::App;
use super::error::{ApiError, ApiResult};
use crate::auth::credential;
use crate::model::credits::Credits;
use crate::model::policy::{AddressRange, Quota};
use crate::model::time::Time;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Balance {
    name: String,
    credits: Credits,
    total_spent: i64,
    total_calls: i64,
    spending_limit: Credits,
    remaining_budget: Option<Credits>,
    last_used_at: Option<Time>,
    allowed_tools: Vec<String>,
    denied_tools: Vec<String>,
    expires_at: Option<Time>,
    tags: BTreeMap<String, String>,
    ip_allowlist: Vec<AddressRange>,
    quota: Option<Quota>,
    quota_usage: QuotaUsage,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct QuotaUsage {
    daily_calls: i64,
    monthly_calls: i64,
    daily_credits: i64,
    monthly_credits: i64,
}

pub async fn balance(State(app): State<Arc<App>>, headers: HeaderMap) -> ApiResult<Json<Balance>> {
    let missing = || ApiError::new(StatusCode::UNAUTHORIZED, "Missing X-API-Key header");
    let found = app.directory.confirm(credential(&headers).ok_or_else(missing)?).await?;
    let holder = found.filter(|holder| holder.key().check_usable(Time::now()).is_ok());
    let holder = holder
        .ok_or_else(|| ApiError::new(StatusCode::NOT_FOUND, "Invalid or inactive API key"))?;

    let (account, key) = (holder.account().clone(), holder.key());
    let (book, policy) = (app.ledger.book(account.id).await?, account.policy);
    let limit = Some(policy.spending_limit).filter(|limit| !limit.is_zero());
    Ok(Json(Balance {
        name: key.name.clone(),
        credits: book.balance(),
        total_spent: book.spent,
        total_calls: book.calls,
        spending_limit: policy.spending_limit,
        remaining_budget: limit.map(|limit| limit.saturating_sub(Credits::clamped(book.spent))),
        last_used_at: book.last_used_at(),
        allowed_tools: policy.allowed_tools,
        denied_tools: policy.denied_tools,
        expires_at: key.expires_at,
        tags: account.tags,
        ip_allowlist: policy.ip_allowlist,
        quota: policy.quota.or(app.gate.terms().quota),
        quota_usage: QuotaUsage {
            daily_calls: book.day_calls,
            monthly_calls: book.month_calls,
            daily_credits: book.day_credits,
            monthly_credits: book.month_credits,
        },
    }))
}
