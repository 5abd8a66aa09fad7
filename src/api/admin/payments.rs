//! `/payments`, an account's purchases, and Stripe's webhook.

use std::num::NonZeroU32;
use std::sync::Arc;

use axum::Json;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::api::http::error::{ApiError, ApiResult};
use crate::api::http::paging::{self, Paging, list_of};
use crate::api::http::route::{Ctx, Nothing, RawResponse};
use crate::model::credits::Credits;
use crate::model::ids::AccountId;
use crate::model::time::Time;
use crate::payments::{
    Purchase, PurchaseIndex, PurchaseTerms, StripeEvent, StripeOutcome, check_signature,
};

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ShownPurchase {
    id: String,
    created_at: Time,
    #[serde(flatten)]
    terms: PurchaseTerms,
    /// For refunds and disputes.
    credits_taken_back: Credits,
}

impl From<Purchase> for ShownPurchase {
    fn from(purchase: Purchase) -> Self {
        let credits_taken_back = purchase.taken_back();
        Self {
            id: purchase.id,
            created_at: purchase.created_at,
            terms: purchase.terms.unwrap_or_default(),
            credits_taken_back,
        }
    }
}

list_of!(ListedPurchases { purchases: ShownPurchase });

pub async fn listed(
    ctx: &Ctx,
    index: PurchaseIndex,
    Paging { limit, cursor }: Paging,
) -> ApiResult<RawResponse<ListedPurchases>> {
    let (purchases, index) = (ctx.app.payments.purchases.clone(), Arc::new(index));
    let read = move |cursor: String, limit| {
        let (purchases, index) = (purchases.clone(), index.clone());
        async move {
            Ok(purchases
                .list(&index, &cursor, limit)
                .await?
                .filter_map(|purchase| Some(ShownPurchase::from(purchase))))
        }
    };
    Ok(RawResponse::from(
        paging::items(limit, cursor, read).await?.into_object(json!({}), "purchases"),
    ))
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
    ctx: Ctx,
    ListPayments { account_id, attention, limit, cursor }: ListPayments,
) -> ApiResult<RawResponse<ListedPurchases>> {
    let index = match account_id {
        Some(id) => PurchaseIndex::Of(ctx.app.directory.accounts.get(id).await?.id),
        None if attention => PurchaseIndex::NeedingAttention,
        None => PurchaseIndex::All,
    };
    listed(&ctx, index, Paging { limit, cursor }).await
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Resolve {
    id: String,
    /// The account to credit. Without one, the payment is only taken as dealt with.
    account_id: Option<AccountId>,
    /// In place of those that the payment names.
    credits: Option<Credits>,
}

pub async fn resolve(
    ctx: Ctx,
    Resolve { id, account_id, credits }: Resolve,
) -> ApiResult<Json<ShownPurchase>> {
    if let Some(account) = account_id {
        ctx.app.directory.accounts.get(account).await?;
    }
    let purchase = ctx.app.payments.purchases.resolve(&id, account_id, credits).await?;
    ctx.audit(
        "admin.payment_resolved",
        format!("Payment resolved: {id}"),
        json!({"purchaseId": id, "accountId": account_id}),
    )
    .await;
    Ok(Json(purchase.into()))
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Heard {
    success: bool,
    event: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    api_key: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    credits_added: Option<Credits>,
}

/// Whatever has been written down is answered with 200, or Stripe would send it for days.
pub async fn stripe_webhook(ctx: Ctx, _: Nothing) -> ApiResult<Json<Heard>> {
    let secret = ctx
        .app
        .settings
        .stripe
        .webhook_secret
        .as_ref()
        .ok_or_else(|| ApiError::turned_off("Stripe's webhook"))?;
    let header = ctx.parts.headers.get("stripe-signature").and_then(|value| value.to_str().ok());
    let refused = |why| ApiError::bad_request(why).with("success", false);
    check_signature(header.unwrap_or_default(), &ctx.body, secret, Time::now()).map_err(refused)?;

    let event: StripeEvent = ctx.reread()?;
    let StripeOutcome { account, credits_added } =
        ctx.app.payments.purchases.hear_from_stripe(&event).await?;
    let stored = match account {
        Some(id) => ctx.app.directory.accounts.cached(id).await?,
        None => None,
    };
    let api_key = stored.and_then(|stored| Some(stored.document.main_key()?.shown_prefix()));
    Ok(Json(Heard {
        success: true,
        event: event.kind,
        api_key,
        credits_added: account.map(|_| credits_added),
    }))
}
