//! What a customer does for themselves: `/signup`, `/account` and `/checkout`.

use std::collections::BTreeMap;
use std::time::Duration;

use axum::Json;
use http::StatusCode;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::api::admin::payments::{self, PurchaseList};
use crate::api::http::context::Context;
use crate::api::http::error::{ApiError, ApiResult};
use crate::api::http::extract::NoInput;
use crate::api::http::output::{Created, MessageResult, RawResponse, WithMessage, with_message};
use crate::api::http::paging::Paging;
use crate::model::account::Email;
use crate::model::credits::Credits;
use crate::model::ids::{AccountId, KeyId};
use crate::model::secret::Secret;
use crate::model::time::Time;
use crate::payments::PurchaseIndex;
use crate::payments::stripe::CheckoutSession;
use crate::usage::audit::action::AuditAction;
use crate::usage::{CallTotals, UsageSummary};

const CHECKOUTS_PER_MINUTE: u32 = 20;
const ROTATIONS_PER_MINUTE: u32 = 20;

#[derive(Deserialize, JsonSchema)]
pub struct SignUp {
    email: Email,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct IssuedKey {
    key: String,
    key_id: KeyId,
    account_id: AccountId,
    credits: Credits,
}

pub async fn sign_up(
    ctx: Context,
    SignUp { email }: SignUp,
) -> ApiResult<Created<WithMessage<IssuedKey>>> {
    let signup =
        ctx.app.terms.get().signup.clone().ok_or_else(|| ApiError::not_configured("Sign-up"))?;
    ctx.throttle_address(*b"\0signup\0", signup.per_minute).await?;
    let secret = Secret::new_api_key();
    let holder = ctx.app.directory.signups.sign_up(email, &secret, &signup).await?;
    let account = holder.account();
    let key = holder.key();
    let action = AuditAction::AccountSignedUp {
        account_id: account.id,
        email: account.email.as_ref(),
        credits: signup.free_credits,
        key: key.into(),
    };
    ctx.audit(action, format!("Signed up: {}", account.id)).await;
    let result = IssuedKey {
        key: secret.expose().into(),
        key_id: key.id,
        account_id: account.id,
        credits: signup.free_credits,
    };
    Ok(Created(WithMessage { result, message: "Save this key: it cannot be shown again.".into() }))
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct CustomerAccountView {
    account_id: AccountId,
    email: Option<Email>,
    key_prefix: String,
    credits: Credits,
    free_credits: Credits,
    debt: Credits,
    total_spent: i64,
    total_calls: i64,
    postpaid: bool,
    /// A key can rotate keys, and a token cannot.
    can_rotate: bool,
}

pub async fn account(ctx: Context, _: NoInput) -> ApiResult<Json<CustomerAccountView>> {
    let caller = ctx.customer().await?;
    let account = caller.account();
    let book = ctx.app.backend.ledger.book(account.id).await?;
    Ok(Json(CustomerAccountView {
        account_id: account.id,
        email: account.email.clone(),
        key_prefix: caller.holder.key().shown_prefix(),
        credits: book.balance(),
        free_credits: book.free_credits(),
        debt: book.debt(),
        total_spent: book.spent,
        total_calls: book.calls,
        postpaid: account.postpaid,
        can_rotate: caller.token().is_none(),
    }))
}

#[derive(Deserialize, JsonSchema)]
pub struct UsageQuery {
    /// UTC days, today among them: 30 by default, and at most 90.
    days: Option<u16>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct CustomerUsageView {
    days: u16,
    #[serde(flatten)]
    totals: UsageSummary,
    /// By date. A day with no calls is left out.
    per_day: BTreeMap<String, CallTotals>,
}

pub async fn usage(ctx: Context, query: UsageQuery) -> ApiResult<Json<CustomerUsageView>> {
    let caller = ctx.customer().await?;
    let days = query.days.unwrap_or(30).clamp(1, 90);
    ctx.app.usage.rollups.refresh_at_most_every(Duration::from_millis(100)).await?;
    let since = Time::from_day(ctx.app.now().day() + 1 - i64::from(days));
    let usage =
        ctx.app.usage.reports.account_usage(caller.account(), Some(since), ctx.app.now()).await?;
    let mut per_day = BTreeMap::<_, CallTotals>::new();
    for hour in usage.time_series {
        *per_day.entry(format!("{:.10}", hour.hour)).or_default() += hour.totals;
    }
    Ok(Json(CustomerUsageView { days, totals: usage.summary, per_day }))
}

pub async fn purchases(ctx: Context, paging: Paging) -> ApiResult<RawResponse<PurchaseList>> {
    let account = ctx.customer().await?.account().id;
    payments::list_page(&ctx, PurchaseIndex::Of(account), paging).await
}

/// A JSON-RPC request, as it would be sent to `/mcp`.
#[derive(Deserialize, JsonSchema)]
pub struct PreviewRequest {
    #[serde(rename = "method")]
    _method: String,
}

#[derive(Serialize, JsonSchema)]
pub struct PreviewResponse {
    /// Null if the request is not metered.
    cost: Option<Credits>,
    /// Why the rules of the caller's account, group or token would refuse it. Balances and limits
    /// are not looked at.
    #[serde(skip_serializing_if = "Option::is_none")]
    refusal: Option<String>,
}

pub async fn preview(ctx: Context, _: PreviewRequest) -> ApiResult<Json<PreviewResponse>> {
    let caller = ctx.customer().await?;
    let preview = ctx.app.gate.mcp.preview(Some(&caller), ctx.body.clone());
    let preview = preview.map_err(ApiError::bad_request)?;
    let refusal = preview.refusal.map(|refusal| refusal.to_string());
    Ok(Json(PreviewResponse { cost: preview.cost, refusal }))
}

/// The new key expires when the one that asked does.
pub async fn rotate(ctx: Context, _: NoInput) -> MessageResult<IssuedKey> {
    let caller = ctx.customer().await?;
    if caller.token().is_some() {
        return Err(ApiError::new(
            StatusCode::FORBIDDEN,
            "A token cannot rotate keys; send the key itself",
        ));
    }
    ctx.throttle(caller.account().id, *b"\0rotate\0", ROTATIONS_PER_MINUTE).await?;
    let secret = Secret::new_api_key();
    let old = caller.holder.key();
    let new = ctx.app.directory.keys.replace_all(&caller.holder, &secret).await?;
    let action = AuditAction::KeyRotated {
        key_prefix: old.shown_prefix(),
        old_key_masked: old.masked(),
        new_key_masked: new.key().masked(),
    };
    ctx.audit(action, format!("All keys of {} rotated", new.account().id)).await;
    // The old keys are gone, so the new one must be shown even if the balance cannot be read.
    let book = ctx.app.backend.ledger.book(new.account().id).await;
    let credits = book.map(|book| book.balance()).unwrap_or_default();
    let issued = IssuedKey {
        key: secret.expose().into(),
        key_id: new.key().id,
        account_id: new.account().id,
        credits,
    };
    with_message(issued, "Every other key is revoked. Save this one: it cannot be shown again.")
}

#[derive(Deserialize, JsonSchema)]
pub struct CheckoutRequest {
    /// The id of a pack that `/pricing` lists. It may be left out if there is only one.
    #[serde(alias = "packId")]
    pack: Option<String>,
}

pub async fn checkout(ctx: Context, body: CheckoutRequest) -> ApiResult<Json<CheckoutSession>> {
    let checkout = ctx.app.payments.checkout.as_ref();
    let checkout = checkout.ok_or_else(|| ApiError::not_configured("Checkout"))?;
    let caller = ctx.customer().await?;
    let pack = checkout.select_pack(body.pack.as_deref())?;
    ctx.throttle(caller.account().id, *b"\0checkou", CHECKOUTS_PER_MINUTE).await?;
    let portal_url = ctx.app.base_url(&ctx.parts.headers) + "/portal";
    Ok(Json(checkout.open(caller.account(), pack, portal_url).await?))
}
