//! `/topup`, `/keys/transfer` and `/keys/bulk`.

use axum::Json;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::key_policy::revoke_key;
use super::keys::{self, NamedKey, positive};
use crate::accounts::{Idempotency, KeyHolder, TransferOutcome};
use crate::api::http::error::{ApiError, ApiResult};
use crate::api::http::extract::parse_value;
use crate::api::http::route::{Ctx, Reply, with_message};
use crate::model::credits::Credits;
use crate::model::ledger::{CreditKind, Outcome, Verdict};
use crate::model::secret::Secret;
use crate::model::time::Time;

const MAX_BULK: usize = 100;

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

pub async fn top_up(ctx: Ctx, body: TopUp) -> Reply<ToppedUp> {
    let message = format!("Added {} credits", body.credits);
    with_message(add_credits(&ctx, body, ctx.idempotency().await?).await?, message)
}

async fn add_credits(ctx: &Ctx, body: TopUp, idempotency: Idempotency) -> ApiResult<ToppedUp> {
    let (amount, holder) =
        (positive(body.credits)?, ctx.app.directory.keys.find_active(&body.key).await?);
    let Outcome { verdict, balance, .. } = ctx
        .app
        .directory
        .balances
        .top_up(holder.account().id, amount, CreditKind::Paid, idempotency)
        .await?;
    let added = ToppedUp {
        key_masked: holder.key().masked(),
        credits_added: amount,
        new_balance: balance,
        credits: balance,
    };
    if verdict == Verdict::Applied {
        ctx.audit(
            "key.topup",
            format!("Added {amount} credits ({})", added.key_masked),
            holder.key().hints(json!(added)),
        )
        .await;
    }
    Ok(added)
}

#[derive(Deserialize, JsonSchema)]
pub struct Transfer {
    from: Secret,
    to: Secret,
    /// A fraction is dropped.
    credits: serde_json::Number,
    memo: Option<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct Transferred {
    transferred: Credits,
    from: Side,
    to: Side,
    #[serde(skip_serializing_if = "Option::is_none")]
    memo: Option<String>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct Side {
    key_masked: String,
    balance: Credits,
    credits: Credits,
}

pub async fn transfer(ctx: Ctx, body: Transfer) -> Reply<Transferred> {
    let whole = body.credits.as_u64().or(body
        .credits
        .as_f64()
        .filter(|amount| *amount >= 0.0)
        .map(|amount| amount as u64));
    let amount = Credits::new(whole.unwrap_or(u64::MAX))
        .map_err(|error| ApiError::bad_request(format_args!("credits: {error}")))?;
    let (amount, directory) = (positive(amount)?, &ctx.app.directory);
    let (from, to) = tokio::try_join!(
        directory.keys.find_active(&body.from),
        directory.keys.find_active(&body.to)
    )?;
    if from.key().is_expired(Time::now()) || to.key().is_expired(Time::now()) {
        return Err(ApiError::bad_request("Credits cannot move to or from an expired key"));
    }
    let TransferOutcome { debit, credit } = directory
        .transfers
        .transfer(from.account().id, to.account().id, amount, ctx.idempotency().await?)
        .await?;

    let [key_prefix, to_key_prefix] = [&from, &to].map(|holder| holder.key().shown_prefix());
    let side = |holder: &KeyHolder, Outcome { balance, .. }| Side {
        key_masked: holder.key().masked(),
        balance,
        credits: balance,
    };
    let (from, to, message) =
        (side(&from, debit), side(&to, credit), format!("Transferred {amount} credits"));
    if debit.verdict == Verdict::Applied {
        let metadata = json!({
            "keyPrefix": key_prefix, "toKeyPrefix": to_key_prefix, "fromKeyMasked": from.key_masked, "toKeyMasked": to.key_masked, "credits": amount,
            "fromBalance": from.balance, "toBalance": to.balance, "memo": body.memo,
        });
        ctx.audit("key.credits_transferred", message.clone(), metadata).await;
    }
    with_message(Transferred { transferred: amount, from, to, memo: body.memo }, message)
}

#[derive(Deserialize, JsonSchema)]
pub struct Bulk {
    /// Each has an `action` of `create`, `topup` or `revoke`, and that route's fields.
    operations: Vec<Value>,
}

#[derive(Serialize, JsonSchema)]
pub struct BulkReport {
    total: usize,
    succeeded: usize,
    failed: usize,
    results: Vec<BulkResult>,
}

#[derive(Serialize, JsonSchema)]
struct BulkResult {
    index: usize,
    action: String,
    success: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    result: Option<Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

pub async fn bulk(mut ctx: Ctx, body: Bulk) -> ApiResult<Json<BulkReport>> {
    if !(1..=MAX_BULK).contains(&body.operations.len()) {
        return Err(ApiError::bad_request(format_args!("operations: give 1 to {MAX_BULK}")));
    }
    let (whole, mut results) = (ctx.idempotency().await?, Vec::new());
    ctx.audit_suffix = " (bulk)";
    for (index, fields) in body.operations.iter().enumerate() {
        let (action, idempotency) =
            (fields["action"].as_str().unwrap_or("unknown"), whole.item(index));
        let running = async {
            Ok(match action {
                "create" => json!(
                    keys::make(&ctx, parse_value(fields)?, parse_value(fields)?, idempotency)
                        .await?
                ),
                "topup" => json!(add_credits(&ctx, parse_value(fields)?, idempotency).await?),
                "revoke" => {
                    let revoked = revoke_key(&ctx, &parse_value::<NamedKey>(fields)?.key).await?;
                    json!({"keyMasked": revoked.key().masked(), "message": "Key revoked"})
                }
                _ => {
                    return Err(ApiError::bad_request(
                        "Unknown action: use create, topup or revoke",
                    ));
                }
            })
        };
        let (result, error) = running
            .await
            .map_or_else(|error| (None, Some(error.error)), |result| (Some(result), None));
        results.push(BulkResult {
            index,
            action: action.into(),
            success: error.is_none(),
            result,
            error,
        });
    }
    let succeeded = results.iter().filter(|result| result.success).count();
    Ok(Json(BulkReport {
        total: results.len(),
        succeeded,
        failed: results.len() - succeeded,
        results,
    }))
}
