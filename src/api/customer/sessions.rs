//! Budget sessions. Each is an account of its own, whose one key is the session's id and expires.

use std::time::Duration;

use axum::Json;
use http::{HeaderMap, StatusCode};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::api::admin::keys::{expiry, positive};
use crate::api::gate::request::{BUDGET_SESSION, payment_offer};
use crate::api::gate::rest::{payment_error, render_refusal, write_receipt};
use crate::api::http::error::{ApiError, ApiResult, Dialect};
use crate::api::http::route::{Created, Ctx, Nothing, RawResponse};
use crate::metering::{PaymentOffer, Refused};
use crate::model::account::{Account, Key, Namespace};
use crate::model::credits::Credits;
use crate::model::ids::AccountId;
use crate::model::secret::{Digest, Secret};
use crate::model::time::Time;
use crate::payments::rails::{PayError, Sale};

const ATTEMPTS_A_MINUTE: u32 = 60;

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct OpenSession {
    /// In credits.
    #[serde(alias = "credits")]
    limit: Credits,
    /// Seconds. It beats `expiresAt`.
    expires_in: Option<u32>,
    expires_at: Option<Time>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ShownSession {
    /// What `X-MPP-SESSION` takes. It is shown only when the session is opened.
    #[serde(skip_serializing_if = "Option::is_none")]
    id: Option<String>,
    account_id: AccountId,
    limit: Credits,
    spent: Credits,
    expires_at: Option<Time>,
}

struct Draft {
    secret: Secret,
    account: Account,
    key: Key,
}

impl Draft {
    fn new(seed: &Secret, id: AccountId, expires_at: Option<Time>, usual_life: Duration) -> Self {
        let (secret, now) = (Secret::from(seed.expose().replacen("pg_", "pgs_", 1)), Time::now());
        let key = Key {
            expires_at: expires_at.or(Some(now.after(usual_life))),
            ..Key::new(&secret, "session".into(), now)
        };
        let account = Account {
            id,
            namespace: Namespace::from("sessions".to_owned()),
            keys: vec![key.clone()],
            ..Account::new(now)
        };
        Self { secret, account, key }
    }

    fn shown(&self, limit: Credits) -> ShownSession {
        ShownSession {
            id: Some(self.secret.expose().into()),
            account_id: self.account.id,
            limit,
            spent: Credits::ZERO,
            expires_at: self.key.expires_at,
        }
    }
}

pub async fn open(ctx: Ctx, body: OpenSession) -> ApiResult<Created<ShownSession>> {
    let (limit, operation) = (positive(body.limit)?, ctx.idempotency().await?);
    let draft = Draft::new(
        &operation.secret(),
        operation.account_id(),
        expiry(body.expires_in, body.expires_at),
        ctx.app.settings.rails.session_life,
    );
    ctx.app.directory.keys.open_account(draft.account.clone(), draft.key.clone(), limit).await?;
    ctx.audit_once(
        operation,
        "session.opened",
        format!("Budget session opened: {}", draft.account.id),
        json!({"accountId": draft.account.id, "limit": limit}),
    )
    .await;
    Ok(Created(draft.shown(limit)))
}

#[derive(Deserialize, JsonSchema)]
pub struct BuySession {
    /// In credits.
    #[serde(alias = "credits")]
    limit: Credits,
}

pub async fn buy(
    ctx: Ctx,
    BuySession { limit }: BuySession,
) -> ApiResult<RawResponse<ShownSession>> {
    let (processor, settings) = (&ctx.app.payments.processor, &ctx.app.settings.rails);
    let offer = payment_offer(&ctx.app, &ctx.parts.headers, ctx.parts.uri.path())
        .filter(|_| processor.is_open());
    let offer = offer.ok_or_else(|| ApiError::turned_off("Paying by x402 or MPP"))?;
    if limit.is_zero() || limit > settings.session_credits {
        return Err(ApiError::bad_request(format_args!(
            "limit: must be from 1 to {}",
            settings.session_credits
        )));
    }
    // A payment becomes public on its chain, so it alone must not lead to the session.
    let repeatable = ctx
        .parts
        .headers
        .get("idempotency-key")
        .zip(offer.proof.as_ref().and_then(|proof| processor.identify(proof)));
    let seed = repeatable.as_ref().map_or_else(Secret::new_api_key, |(key, payment)| {
        let text =
            format!("session {} {}", Digest::of(key.as_bytes()), Digest::of(payment.as_bytes()));
        Secret::api_key_from(Digest::of(ctx.app.auth.sealer.tag(&text).as_bytes()))
    });
    let draft = Draft::new(&seed, AccountId::random(), None, settings.session_life);
    let sale = Sale {
        price: processor.price(limit),
        settles_first: true,
        opens: Some((draft.account.clone(), limit)),
        ..offer.sale("session")
    };
    let challenge = processor.challenge(&sale).ok_or_else(|| {
        ApiError::bad_request(format_args!("limit: no rail can take ${}", sale.price))
    })?;
    let challenged = |challenge| {
        Ok(RawResponse::from(render_refusal(&Refused {
            required: limit,
            ..Refused::from(challenge)
        })))
    };
    let Some(proof) = &offer.proof else { return challenged(challenge) };
    ctx.throttle_address(*b"\0session", ATTEMPTS_A_MINUTE).await?;
    if repeatable.is_some()
        && let Some(bought) = find(&ctx, draft.secret.expose().as_bytes())
            .await?
            .filter(|session| !session.limit.is_zero())
    {
        return Ok(RawResponse::from(Json(ShownSession {
            id: Some(draft.secret.expose().into()),
            ..bought
        })));
    }
    match processor.take(proof, sale).await {
        Ok(paid) => {
            let mut headers = HeaderMap::new();
            paid.receipt.iter().for_each(|receipt| write_receipt(receipt, &mut headers));
            Ok(RawResponse::from((StatusCode::OK, headers, Json(draft.shown(limit)))))
        }
        Err(PayError::Refused(challenge)) => challenged(*challenge),
        // Should the payment turn out to have gone through, this session is what it buys.
        Err(error @ PayError::Unknown(_)) => Ok(RawResponse::from(
            payment_error(&error).with("session", draft.shown(limit)).render(Dialect::Plain),
        )),
        Err(error) => Err(payment_error(&error)),
    }
}

pub async fn current(ctx: Ctx, _: Nothing) -> ApiResult<Json<ShownSession>> {
    let unknown =
        || ApiError::new(StatusCode::UNAUTHORIZED, "X-MPP-SESSION must be a session's id");
    let id = ctx.parts.headers.get(BUDGET_SESSION).ok_or_else(unknown)?;
    Ok(Json(find(&ctx, id.as_bytes()).await?.ok_or_else(unknown)?))
}

async fn find(ctx: &Ctx, id: &[u8]) -> ApiResult<Option<ShownSession>> {
    let caller =
        ctx.app.directory.callers.identify_current(&PaymentOffer::session_credential(id)).await?;
    let Some(caller) = caller.filter(|caller| caller.holder.key().is_active()) else {
        return Ok(None);
    };
    let book = ctx.app.backend.ledger.book(caller.account().id).await?;
    Ok(Some(ShownSession {
        id: None,
        account_id: caller.account().id,
        limit: Credits::clamped(book.funded),
        spent: Credits::clamped(book.spent),
        expires_at: caller.holder.key().expires_at,
    }))
}
