//! `/v1/billing`.

use axum::Json;
use http::StatusCode;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::span;
use crate::accounts::Idempotency;
use crate::api::http::error::{ApiError, ApiResult};
use crate::api::http::route::{Ctx, RawResponse};
use crate::billing_api::ChargeReceipt;
use crate::metering::{CompletedWork, Quote};
use crate::model::dollars::Dollars;
use crate::model::refusal::Refusal;
use crate::model::secret::Digest;
use crate::model::time::Time;
use crate::model::usage::{ApiCharge, OperationType};
use crate::store::StoreError;

const MAX_ID_BYTES: usize = 1024;
const MAX_METADATA_BYTES: usize = 4096;
const MAX_PAGE: usize = 1000;

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Work {
    user_id: String,
    #[schemars(with = "OperationType")]
    operation_type: Value,
    operation_id: String,
    /// The developer's price for the type, if absent. `check-funds` calls it `estimatedCost`.
    #[serde(alias = "estimatedCost")]
    #[schemars(with = "Option<Dollars>")]
    cost: Option<Box<serde_json::value::RawValue>>,
    /// A `requestId` in it makes the charge safe to repeat.
    metadata: Option<Map<String, Value>>,
}

impl Work {
    async fn order(&self, ctx: &Ctx) -> ApiResult<CompletedWork> {
        let unknown = |_| {
            ApiError::bad_request("operationType must be tool, resource or prompt")
                .coded("invalid_operation_type")
        };
        let kind = OperationType::deserialize(&self.operation_type).map_err(unknown)?;
        let metadata = self.metadata.clone().unwrap_or_default();
        if !(1..=MAX_ID_BYTES).contains(&self.operation_id.len())
            || json!(metadata).to_string().len() > MAX_METADATA_BYTES
        {
            return Err(ApiError::bad_request(format_args!(
                "operationId is 1 to {MAX_ID_BYTES} bytes, and metadata at most {MAX_METADATA_BYTES}"
            )));
        }
        let billing = &ctx.app.billing;
        let cost = match &self.cost {
            Some(cost) => {
                let unreadable = |_| {
                    ApiError::bad_request("The cost must be an amount of dollars")
                        .coded("invalid_cost")
                };
                ctx.credits(
                    serde_json::from_str(cost.get()).map_err(unreadable)?,
                    1,
                    "Cost",
                    "invalid_cost",
                )?
            }
            None => billing.price(&billing.settings(&ctx.developer()?.namespace).await?, kind),
        };
        let about = ApiCharge { kind, operation_id: self.operation_id.clone(), metadata };
        Ok(CompletedWork { account: ctx.user(&self.user_id).await?, cost, details: about })
    }
}

/// Its status and its code.
fn classify(refusal: &Refusal) -> (StatusCode, &'static str) {
    match refusal {
        Refusal::InsufficientCredits { .. } => (StatusCode::PAYMENT_REQUIRED, "insufficient_funds"),
        Refusal::ToolDenied(_) | Refusal::ToolNotAllowed(_) => {
            (StatusCode::FORBIDDEN, refusal.reason())
        }
        _ => (StatusCode::PAYMENT_REQUIRED, refusal.reason()),
    }
}

fn explain(refusal: &Refusal) -> String {
    match refusal {
        Refusal::InsufficientCredits { .. } => {
            "The user's balance does not cover this operation".into()
        }
        _ => refusal.to_string(),
    }
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Funds {
    sufficient_funds: bool,
    balance: Dollars,
    operation_cost: Dollars,
    /// Absent if the operation is free.
    #[serde(skip_serializing_if = "Option::is_none")]
    estimated_remaining_operations: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    message: Option<String>,
}

pub async fn check_funds(ctx: Ctx, work: Work) -> ApiResult<RawResponse<Funds>> {
    let (billing, order) = (&ctx.app.billing, work.order(&ctx).await?);
    let Quote { balance, refusal } = ctx.app.metering.quote(&order).await?;
    let (status, error) = refusal.as_ref().map(classify).unzip();
    let funds = Funds {
        sufficient_funds: refusal.is_none(),
        balance: billing.dollars(balance),
        operation_cost: billing.dollars(order.cost),
        estimated_remaining_operations: balance
            .get()
            .checked_div(order.cost.get())
            .filter(|_| refusal.is_none()),
        error,
        message: refusal.as_ref().map(explain),
    };
    Ok(RawResponse::from((status.unwrap_or_default(), Json(funds))))
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Charged {
    success: bool,
    transaction_id: String,
    updated_balance: Dollars,
    receipt: Receipt,
}

#[derive(Serialize, JsonSchema)]
struct Receipt {
    timestamp: Time,
    amount: Dollars,
    description: String,
}

/// A request id belongs to its user, and an `Idempotency-Key` to the developer. Metadata may differ
/// between repeats, as it holds such things as timings.
async fn idempotency(ctx: &Ctx, work: &Work, order: &CompletedWork) -> ApiResult<Idempotency> {
    let request_id =
        order.details.metadata.get("requestId").filter(|id| !id.is_null() && *id != "");
    let request_id = request_id.map(|id| id.as_str().map_or_else(|| id.to_string(), Into::into));
    let cost = work.cost.as_ref().map(|_| order.cost);
    let request = Digest::of(
        json!([order.account, order.details.kind, order.details.operation_id, cost, request_id])
            .to_string()
            .as_bytes(),
    );
    let by_key = ctx
        .parts
        .headers
        .get("idempotency-key")
        .map(|key| key.as_bytes())
        .filter(|key| !key.is_empty());
    let scopes =
        [format!("developer {}", ctx.developer()?.namespace), format!("user {}", order.account)];
    let mut idempotency = Idempotency::none();
    for (scope, name) in scopes.iter().zip([by_key, request_id.as_ref().map(String::as_bytes)]) {
        if let Some(name) = name {
            idempotency =
                ctx.app.directory.idempotency.claim(scope.as_bytes(), name, request).await?;
        }
    }
    Ok(idempotency)
}

pub async fn process_charge(ctx: Ctx, work: Work) -> ApiResult<Json<Charged>> {
    let (billing, order) = (ctx.app.billing.clone(), work.order(&ctx).await?);
    let idempotency = idempotency(&ctx, &work, &order).await?;
    // On a task of its own, so that a caller who hangs up cannot leave the team's share out.
    let charged = tokio::spawn(async move { billing.charge(&order, idempotency).await }).await;
    let charged = charged.map_err(|_| StoreError::Unavailable("the node is stopping".into()))??;
    let ChargeReceipt { transaction, balance } = charged.map_err(|refusal| {
        let (status, code) = classify(&refusal);
        ApiError::new(status, explain(&refusal)).coded(code)
    })?;
    let (billing, about) = (&ctx.app.billing, transaction.about);
    Ok(Json(Charged {
        success: true,
        transaction_id: transaction.id,
        updated_balance: billing.dollars(balance),
        receipt: Receipt {
            timestamp: transaction.at,
            amount: billing.dollars(transaction.cost),
            description: format!("Charge for {}: {}", about.kind.name(), about.operation_id),
        },
    }))
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct NamedUser {
    user_id: String,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct UserBalance {
    user_id: String,
    balance: Dollars,
    currency: &'static str,
    /// When it was read from the ledger.
    last_updated: Time,
}

pub async fn balance(ctx: Ctx, NamedUser { user_id }: NamedUser) -> ApiResult<Json<UserBalance>> {
    let book = ctx.app.backend.ledger.book(ctx.user(&user_id).await?).await?;
    Ok(Json(UserBalance {
        user_id,
        balance: ctx.app.billing.dollars(book.balance()),
        currency: "USD",
        last_updated: Time::now(),
    }))
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct HistoryQuery {
    user_id: String,
    start_date: Option<Time>,
    end_date: Option<String>,
    /// 50 by default, and at most 1,000.
    limit: Option<usize>,
    #[serde(default)]
    offset: usize,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct History {
    user_id: String,
    total_records: usize,
    returned_records: usize,
    usage: Vec<UsageRecord>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct UsageRecord {
    transaction_id: String,
    timestamp: Time,
    operation_type: OperationType,
    operation_id: String,
    cost: Dollars,
    metadata: Map<String, Value>,
}

pub async fn usage(ctx: Ctx, query: HistoryQuery) -> ApiResult<Json<History>> {
    let (billing, span) = (&ctx.app.billing, span(query.start_date, query.end_date.as_deref())?);
    let (account, limit) =
        (ctx.user(&query.user_id).await?, query.limit.unwrap_or(50).min(MAX_PAGE));
    let (page, total_records) = billing.history(account, span, query.offset, limit).await?;
    let usage = page.into_iter().map(|transaction| UsageRecord {
        transaction_id: transaction.id,
        timestamp: transaction.at,
        operation_type: transaction.about.kind,
        operation_id: transaction.about.operation_id,
        cost: billing.dollars(transaction.cost),
        metadata: transaction.about.metadata,
    });
    Ok(Json(History {
        user_id: query.user_id,
        total_records,
        returned_records: usage.len(),
        usage: usage.collect(),
    }))
}
