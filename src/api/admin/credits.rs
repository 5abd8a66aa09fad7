//! `/topup` and `/keys/transfer`.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::accounts::{Idempotency, KeyHolder, TransferOutcome, input};
use crate::api::http::context::Context;
use crate::api::http::error::{ApiError, ApiResult};
use crate::api::http::output::{MessageResult, with_message};
use crate::model::credits::Credits;
use crate::model::ledger::{CreditKind, OpOutcome, Verdict};
use crate::model::secret::Secret;
use crate::usage::audit::action::AuditAction;

#[derive(Deserialize, JsonSchema)]
pub struct TopUp {
    key: Secret,
    credits: Credits,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ToppedUp {
    key_masked: String,
    credits_added: Credits,
    new_balance: Credits,
    /// The same as `newBalance`.
    credits: Credits,
}

pub async fn top_up(ctx: Context, body: TopUp) -> MessageResult<ToppedUp> {
    let message = format!("Added {} credits", body.credits);
    with_message(top_up_key(&ctx, body, ctx.idempotency().await?).await?, message)
}

pub async fn top_up_key(
    ctx: &Context,
    body: TopUp,
    idempotency: Idempotency,
) -> ApiResult<ToppedUp> {
    let directory = &ctx.app.directory;
    let amount = input::positive(body.credits)?;
    let holder = directory.keys.find_active(&body.key).await?;
    let OpOutcome { verdict, balance, .. } = directory
        .balances
        .top_up(holder.account().id, amount, CreditKind::Paid, idempotency)
        .await?;

    let key_masked = holder.key().masked();
    if verdict == Verdict::Applied {
        let action = AuditAction::KeyToppedUp {
            key_masked: key_masked.clone(),
            credits_added: amount,
            new_balance: balance,
            credits: balance,
            key_prefix: holder.key().shown_prefix(),
        };
        ctx.audit(action, format!("Added {amount} credits ({key_masked})")).await;
    }
    Ok(ToppedUp { key_masked, credits_added: amount, new_balance: balance, credits: balance })
}

#[derive(Deserialize, JsonSchema)]
pub struct TransferRequest {
    from: Secret,
    to: Secret,
    /// A fraction is dropped.
    credits: serde_json::Number,
    memo: Option<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct Transferred {
    transferred: Credits,
    from: TransferSide,
    to: TransferSide,
    #[serde(skip_serializing_if = "Option::is_none")]
    memo: Option<String>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct TransferSide {
    key_masked: String,
    balance: Credits,
    credits: Credits,
}

impl TransferSide {
    fn new(holder: &KeyHolder, balance: Credits) -> Self {
        Self { key_masked: holder.key().masked(), balance, credits: balance }
    }
}

pub async fn transfer(ctx: Context, body: TransferRequest) -> MessageResult<Transferred> {
    let directory = &ctx.app.directory;
    let amount = input::positive(whole_credits(&body.credits)?)?;
    let [from, to] = directory.keys.find_for_transfer(&body.from, &body.to).await?;
    let idempotency = ctx.idempotency().await?;
    let TransferOutcome { debit, credit } = directory
        .transfers
        .transfer(from.account().id, to.account().id, amount, idempotency)
        .await?;

    let message = format!("Transferred {amount} credits");
    if debit.verdict == Verdict::Applied {
        let action = AuditAction::CreditsTransferred {
            key_prefix: from.key().shown_prefix(),
            to_key_prefix: to.key().shown_prefix(),
            from_key_masked: from.key().masked(),
            to_key_masked: to.key().masked(),
            credits: amount,
            from_balance: debit.balance,
            to_balance: credit.balance,
            memo: body.memo.as_deref(),
        };
        ctx.audit(action, &message).await;
    }
    let from = TransferSide::new(&from, debit.balance);
    let to = TransferSide::new(&to, credit.balance);
    with_message(Transferred { transferred: amount, from, to, memo: body.memo }, message)
}

/// A negative number gets the same error as one that is too large.
fn whole_credits(number: &serde_json::Number) -> ApiResult<Credits> {
    let truncated = number.as_f64().filter(|amount| *amount >= 0.0).map(|amount| amount as u64);
    let whole = number.as_u64().or(truncated).unwrap_or(u64::MAX);
    Credits::new(whole).map_err(|error| ApiError::bad_request(format_args!("credits: {error}")))
}
