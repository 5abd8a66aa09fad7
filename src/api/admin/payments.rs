//! `/payments`, an account's purchases, and Stripe's webhook.

use std::num::NonZeroU32;
use std::sync::Arc;

use axum::Json;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::api::http::context::Context;
use crate::api::http::error::{ApiError, ApiResult};
use crate::api::http::extract::NoInput;
use crate::api::http::output::RawResponse;
use crate::api::http::paging::{self, Paging, list_of};
use crate::model::credits::Credits;
use crate::model::ids::AccountId;
use crate::model::time::Time;
use crate::payments::stripe::{StripeEvent, check_signature};
use crate::payments::{Purchase, PurchaseDetails, PurchaseIndex};
use crate::usage::audit::action::AuditAction;

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct PurchaseView {
    id: String,
    created_at: Time,
    #[serde(flatten)]
    details: PurchaseDetails,
    /// What refunds and disputes have taken back.
    credits_taken_back: Credits,
}

impl From<Purchase> for PurchaseView {
    fn from(purchase: Purchase) -> Self {
        let credits_taken_back = purchase.taken_back();
        Self {
            id: purchase.id,
            created_at: purchase.created_at,
            details: purchase.terms.unwrap_or_default(),
            credits_taken_back,
        }
    }
}

list_of!(PurchaseList { purchases: PurchaseView });

pub async fn list_page(
    ctx: &Context,
    index: PurchaseIndex,
    Paging { limit, cursor }: Paging,
) -> ApiResult<RawResponse<PurchaseList>> {
    let purchases = ctx.app.payments.purchases.clone();
    let index = Arc::new(index);
    let read = move |cursor: String, limit| {
        let purchases = purchases.clone();
        let index = index.clone();
        async move {
            let page = purchases.list(&index, &cursor, limit).await?;
            Ok(page.filter_map(|purchase| Some(PurchaseView::from(purchase))))
        }
    };
    let items = paging::items(limit, cursor, read).await?;
    Ok(RawResponse::from(items.into_object(json!({}), "purchases")))
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ListPayments {
    account_id: Option<AccountId>,
    /// Only those that need an admin.
    #[serde(default)]
    attention: bool,
    limit: Option<NonZeroU32>,
    cursor: Option<String>,
}

pub async fn list(
    ctx: Context,
    ListPayments { account_id, attention, limit, cursor }: ListPayments,
) -> ApiResult<RawResponse<PurchaseList>> {
    let index = match account_id {
        Some(id) => PurchaseIndex::Of(ctx.app.directory.accounts.get(id).await?.id),
        None if attention => PurchaseIndex::NeedingAttention,
        None => PurchaseIndex::All,
    };
    list_page(&ctx, index, Paging { limit, cursor }).await
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ResolvePayment {
    id: String,
    /// The account to credit. Without one, the payment is only taken as dealt with.
    account_id: Option<AccountId>,
    /// The credits to give, in place of those that the payment names.
    credits: Option<Credits>,
}

pub async fn resolve(
    ctx: Context,
    ResolvePayment { id, account_id, credits }: ResolvePayment,
) -> ApiResult<Json<PurchaseView>> {
    if let Some(account) = account_id {
        ctx.app.directory.accounts.get(account).await?;
    }
    let purchase = ctx.app.payments.purchases.resolve(&id, account_id, credits).await?;
    let action = AuditAction::PaymentResolved { purchase_id: &id, account_id };
    ctx.audit(action, format!("Payment resolved: {id}")).await;
    Ok(Json(purchase.into()))
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct EventAcknowledgement {
    success: bool,
    event: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    api_key: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    credits_added: Option<Credits>,
}

/// Whatever has been written down is answered with 200, or Stripe would send it for days.
pub async fn stripe_webhook(ctx: Context, _: NoInput) -> ApiResult<Json<EventAcknowledgement>> {
    let secret = ctx.app.settings.stripe.webhook_secret.as_ref();
    let secret = secret.ok_or_else(|| ApiError::not_configured("Stripe's webhook"))?;
    let header = ctx.parts.headers.get("stripe-signature").and_then(|value| value.to_str().ok());
    let invalid = |why| ApiError::bad_request(why).with("success", false);
    check_signature(header.unwrap_or_default(), &ctx.body, secret, ctx.app.now())
        .map_err(invalid)?;

    let event: StripeEvent = ctx.reread()?;
    let credited = ctx.app.payments.stripe_events.handle(&event).await?;
    let stored = match credited.account {
        Some(id) => ctx.app.directory.accounts.cached(id).await?,
        None => None,
    };
    let api_key = stored.and_then(|stored| Some(stored.document.main_key()?.shown_prefix()));
    Ok(Json(EventAcknowledgement {
        success: true,
        event: event.kind,
        api_key,
        credits_added: credited.account.map(|_| credited.credits_added),
    }))
}
