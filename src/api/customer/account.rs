//! What a customer does for themselves: `/signup`, `/account` and `/checkout`.

use std::collections::BTreeMap;
use std::time::Duration;

use axum::Json;
use http::StatusCode;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;
use uuid::Uuid;

use crate::api::admin::payments::{self, ListedPurchases};
use crate::api::http::error::{ApiError, ApiResult};
use crate::api::http::paging::Paging;
use crate::api::http::route::{
    Created, Ctx, Nothing, RawResponse, Reply, WithMessage, with_message,
};
use crate::config::PackPrice;
use crate::model::account::Email;
use crate::model::credits::Credits;
use crate::model::ids::{AccountId, KeyId};
use crate::model::secret::Secret;
use crate::model::time::Time;
use crate::payments::PurchaseIndex;
use crate::usage::{Summary, Tally};

const CHECKOUTS_A_MINUTE: u32 = 20;
const ROTATIONS_A_MINUTE: u32 = 20;

#[derive(Deserialize, JsonSchema)]
pub struct SignUp {
    email: Email,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Issued {
    key: String,
    key_id: KeyId,
    account_id: AccountId,
    credits: Credits,
}

pub async fn sign_up(
    ctx: Ctx,
    SignUp { email }: SignUp,
) -> ApiResult<Created<WithMessage<Issued>>> {
    let signup =
        ctx.app.terms.get().signup.clone().ok_or_else(|| ApiError::turned_off("Sign-up"))?;
    ctx.throttle_address(*b"\0signup\0", signup.per_minute).await?;
    let secret = Secret::new_api_key();
    let holder = ctx.app.directory.signups.sign_up(email, &secret, &signup).await?;
    let (account, key) = (holder.account(), holder.key());
    let metadata = key.hints(
        json!({"accountId": account.id, "email": account.email, "credits": signup.free_credits}),
    );
    ctx.audit("account.signed_up", format!("Signed up: {}", account.id), metadata).await;
    let result = Issued {
        key: secret.expose().into(),
        key_id: key.id,
        account_id: account.id,
        credits: signup.free_credits,
    };
    Ok(Created(WithMessage { result, message: "Save this key: it cannot be shown again.".into() }))
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct OwnAccount {
    account_id: AccountId,
    email: Option<Email>,
    key_prefix: String,
    credits: Credits,
    free_credits: Credits,
    debt: Credits,
    total_spent: i64,
    total_calls: i64,
    postpaid: bool,
    /// Only a key can, not a token.
    can_rotate: bool,
}

pub async fn account(ctx: Ctx, _: Nothing) -> ApiResult<Json<OwnAccount>> {
    let caller = ctx.customer().await?;
    let (account, book) =
        (caller.account(), ctx.app.backend.ledger.book(caller.account().id).await?);
    Ok(Json(OwnAccount {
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
pub struct OwnUsage {
    days: u16,
    #[serde(flatten)]
    totals: Summary,
    /// By date. A day with no calls is left out.
    per_day: BTreeMap<String, Tally>,
}

pub async fn usage(ctx: Ctx, query: UsageQuery) -> ApiResult<Json<OwnUsage>> {
    let (caller, days) = (ctx.customer().await?, query.days.unwrap_or(30).clamp(1, 90));
    ctx.app.usage.rollups.refresh_at_most_every(Duration::from_millis(100)).await?;
    let since = Time::from_day(Time::now().day() + 1 - i64::from(days));
    let usage = ctx.app.usage.rollups.account_usage(caller.account(), Some(since)).await?;
    let mut per_day = BTreeMap::<_, Tally>::new();
    for hour in usage.time_series {
        per_day.entry(format!("{:.10}", hour.hour)).or_default().add(hour.tally);
    }
    Ok(Json(OwnUsage { days, totals: usage.summary, per_day }))
}

pub async fn purchases(ctx: Ctx, paging: Paging) -> ApiResult<RawResponse<ListedPurchases>> {
    let account = ctx.customer().await?.account().id;
    payments::listed(&ctx, PurchaseIndex::Of(account), paging).await
}

/// A JSON-RPC request, as it would be sent to `/mcp`.
#[derive(Deserialize, JsonSchema)]
pub struct Message {
    #[serde(rename = "method")]
    _method: String,
}

#[derive(Serialize, JsonSchema)]
pub struct Preview {
    /// Null if the request is not metered.
    cost: Option<Credits>,
    /// Why the rules of the caller's account, group or token would refuse it. Balances and limits
    /// are not looked at.
    #[serde(skip_serializing_if = "Option::is_none")]
    refusal: Option<String>,
}

pub async fn preview(ctx: Ctx, _: Message) -> ApiResult<Json<Preview>> {
    let caller = ctx.customer().await?;
    let preview = ctx.app.gate.mcp.preview(Some(&caller), ctx.body.clone());
    let preview = preview.map_err(ApiError::bad_request)?;
    let refusal = preview.refusal.map(|refusal| refusal.to_string());
    Ok(Json(Preview { cost: preview.cost, refusal }))
}

/// The new key expires when the one that asked does.
pub async fn rotate(ctx: Ctx, _: Nothing) -> Reply<Issued> {
    let (caller, secret) = (ctx.customer().await?, Secret::new_api_key());
    if caller.token().is_some() {
        return Err(ApiError::new(
            StatusCode::FORBIDDEN,
            "A token cannot rotate keys; send the key itself",
        ));
    }
    ctx.throttle(caller.account().id, *b"\0rotate\0", ROTATIONS_A_MINUTE).await?;
    let (old, new) =
        (caller.holder.key(), ctx.app.directory.keys.replace_all(&caller.holder, &secret).await?);
    let metadata = json!({"keyPrefix": old.shown_prefix(), "oldKeyMasked": old.masked(), "newKeyMasked": new.key().masked()});
    ctx.audit("key.rotated", format!("All keys of {} rotated", new.account().id), metadata).await;
    let credits = ctx
        .app
        .backend
        .ledger
        .book(new.account().id)
        .await
        .map(|book| book.balance())
        .unwrap_or_default();
    let issued = Issued {
        key: secret.expose().into(),
        key_id: new.key().id,
        account_id: new.account().id,
        credits,
    };
    with_message(issued, "Every other key is revoked. Save this one: it cannot be shown again.")
}

#[derive(Deserialize, JsonSchema)]
pub struct Checkout {
    /// The id of a pack that `/pricing` lists. It may be left out if there is only one.
    #[serde(alias = "packId")]
    pack: Option<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct CheckoutSession {
    id: String,
    /// Where the customer pays.
    url: String,
}

pub async fn checkout(ctx: Ctx, Checkout { pack }: Checkout) -> ApiResult<Json<CheckoutSession>> {
    let (app, settings) = (&ctx.app, &ctx.app.settings.stripe);
    let stripe = settings
        .client(&app.backend.outbound)
        .filter(|_| !settings.packs.is_empty())
        .ok_or_else(|| ApiError::turned_off("Checkout"))?;
    let account = ctx.customer().await?.account().clone();
    let chosen = settings
        .packs
        .iter()
        .find(|known| pack.as_ref().map_or(settings.packs.len() == 1, |id| *id == known.id));
    let ids = || settings.packs.iter().map(|pack| pack.id.as_str()).collect::<Vec<_>>().join(", ");
    let pack = chosen
        .ok_or_else(|| ApiError::bad_request(format_args!("pack: must be one of {}", ids())))?;
    ctx.throttle(account.id, *b"\0checkou", CHECKOUTS_A_MINUTE).await?;

    let back = settings
        .return_url
        .as_ref()
        .map_or_else(|| app.base_url(&ctx.parts.headers) + "/portal", ToString::to_string);
    let (id, credits) = (account.id.to_string(), pack.credits.to_string());
    let mut form = vec![
        ("mode", "payment"),
        ("success_url", &back),
        ("cancel_url", &back),
        ("client_reference_id", &id),
        ("metadata[paygate_account_id]", &id),
        ("metadata[paygate_credits]", &credits),
        ("line_items[0][quantity]", "1"),
    ];
    let cents;
    match &pack.price {
        PackPrice::InStripe(price) => form.push(("line_items[0][price]", price)),
        PackPrice::Dollars(dollars) => {
            cents = dollars.in_units(2).unwrap_or_default().to_string();
            form.extend([
                ("line_items[0][price_data][currency]", "usd"),
                ("line_items[0][price_data][unit_amount]", &cents),
                ("line_items[0][price_data][product_data][name]", &pack.name),
            ]);
        }
    }
    let email = account.email.as_ref().map(|email| ("customer_email", email.0.as_str()));
    form.extend(
        account.stripe_customer_id.as_deref().map(|customer| ("customer", customer)).or(email),
    );
    let session = stripe
        .post("/v1/checkout/sessions", &form, &[("idempotency-key", &Uuid::new_v4().to_string())])
        .await;
    session.map(Json).map_err(|error| {
        tracing::error!(%error, pack = pack.id, "could not open a Checkout Session");
        ApiError::new(
            StatusCode::BAD_GATEWAY,
            "Stripe did not open a checkout; nothing was charged",
        )
    })
}
