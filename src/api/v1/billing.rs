//! `/v1/billing`.

use axum::Json;
use http::StatusCode;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::params::{AmountField, date_range, find_user};
use crate::api::http::context::Context;
use crate::api::http::error::{ApiError, ApiResult};
use crate::api::http::output::RawResponse;
use crate::billing_api::{ChargeReceipt, RepeatableCharge};
use crate::metering::{CompletedWork, Quote};
use crate::model::dollars::Dollars;
use crate::model::refusal::Refusal;
use crate::model::time::Time;
use crate::model::usage::{ApiCharge, OperationType};
use crate::store::StoreError;

const MAX_ID_BYTES: usize = 1024;
const MAX_METADATA_BYTES: usize = 4096;
const DEFAULT_PAGE_SIZE: usize = 50;
const MAX_PAGE_SIZE: usize = 1000;

const COST: AmountField = AmountField { label: "Cost", error_code: "invalid_cost", min_credits: 1 };

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ChargeRequest {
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

impl ChargeRequest {
    async fn to_work(&self, ctx: &Context) -> ApiResult<CompletedWork> {
        let details = self.details()?;
        let cost = match &self.cost {
            Some(cost) => {
                let amount = serde_json::from_str(cost.get()).map_err(|_| {
                    ApiError::bad_request("The cost must be an amount of dollars")
                        .with_code(COST.error_code)
                })?;
                COST.credits(amount, ctx.app.settings.credit_value)?
            }
            None => {
                let namespace = &ctx.developer()?.namespace;
                ctx.app.billing.settings.price(namespace, details.kind).await?
            }
        };
        Ok(CompletedWork { account: find_user(ctx, &self.user_id).await?, cost, details })
    }

    fn details(&self) -> ApiResult<ApiCharge> {
        let kind = OperationType::deserialize(&self.operation_type).map_err(|_| {
            ApiError::bad_request("operationType must be tool, resource or prompt")
                .with_code("invalid_operation_type")
        })?;
        let metadata = self.metadata.clone().unwrap_or_default();
        if !(1..=MAX_ID_BYTES).contains(&self.operation_id.len())
            || json!(metadata).to_string().len() > MAX_METADATA_BYTES
        {
            return Err(ApiError::bad_request(format_args!(
                "operationId is 1 to {MAX_ID_BYTES} bytes, and metadata at most \
                 {MAX_METADATA_BYTES}"
            )));
        }
        Ok(ApiCharge { kind, operation_id: self.operation_id.clone(), metadata })
    }
}

fn refusal_status(refusal: &Refusal) -> StatusCode {
    match refusal {
        Refusal::ToolDenied(_) | Refusal::ToolNotAllowed(_) => StatusCode::FORBIDDEN,
        _ => StatusCode::PAYMENT_REQUIRED,
    }
}

fn refusal_code(refusal: &Refusal) -> &'static str {
    match refusal {
        Refusal::InsufficientCredits { .. } => "insufficient_funds",
        _ => refusal.reason(),
    }
}

fn refusal_message(refusal: &Refusal) -> String {
    match refusal {
        Refusal::InsufficientCredits { .. } => {
            "The user's balance does not cover this operation".into()
        }
        _ => refusal.to_string(),
    }
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct FundsCheck {
    sufficient_funds: bool,
    balance: Dollars,
    operation_cost: Dollars,
    /// This is absent if the operation is free.
    #[serde(skip_serializing_if = "Option::is_none")]
    estimated_remaining_operations: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    message: Option<String>,
}

pub async fn check_funds(ctx: Context, body: ChargeRequest) -> ApiResult<RawResponse<FundsCheck>> {
    let billing = &ctx.app.billing;
    let work = body.to_work(&ctx).await?;
    let Quote { balance, refusal } = ctx.app.metering.quote(&work).await?;
    let remaining = balance.get().checked_div(work.cost.get());
    let check = FundsCheck {
        sufficient_funds: refusal.is_none(),
        balance: billing.dollars(balance),
        operation_cost: billing.dollars(work.cost),
        estimated_remaining_operations: remaining.filter(|_| refusal.is_none()),
        error: refusal.as_ref().map(refusal_code),
        message: refusal.as_ref().map(refusal_message),
    };
    let status = refusal.as_ref().map_or(StatusCode::OK, refusal_status);
    Ok(RawResponse::from((status, Json(check))))
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ChargeResponse {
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

pub async fn process_charge(ctx: Context, body: ChargeRequest) -> ApiResult<Json<ChargeResponse>> {
    let billing = &ctx.app.billing;
    let charges = billing.charges.clone();
    let work = body.to_work(&ctx).await?;
    let charge = RepeatableCharge {
        namespace: &ctx.developer()?.namespace,
        work: &work,
        stated_cost: body.cost.is_some().then_some(work.cost),
        idempotency_key: ctx.parts.headers.get("idempotency-key").map(|key| key.as_bytes()),
    };
    let idempotency = charges.claim_idempotency(charge).await?;
    // It has its own task, so that a caller who hangs up cannot leave the team's share uncharged.
    let joined = tokio::spawn(async move { charges.charge(&work, idempotency).await }).await;
    let outcome = joined.map_err(|_| StoreError::Unavailable("the node is stopping".into()))??;
    let ChargeReceipt { transaction, balance } = outcome.map_err(|refusal| {
        ApiError::new(refusal_status(&refusal), refusal_message(&refusal))
            .with_code(refusal_code(&refusal))
    })?;
    let details = transaction.details;
    Ok(Json(ChargeResponse {
        success: true,
        transaction_id: transaction.id,
        updated_balance: billing.dollars(balance),
        receipt: Receipt {
            timestamp: transaction.at,
            amount: billing.dollars(transaction.cost),
            description: format!("Charge for {}: {}", details.kind.name(), details.operation_id),
        },
    }))
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct BalanceQuery {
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

pub async fn balance(
    ctx: Context,
    BalanceQuery { user_id }: BalanceQuery,
) -> ApiResult<Json<UserBalance>> {
    let book = ctx.app.backend.ledger.book(find_user(&ctx, &user_id).await?).await?;
    Ok(Json(UserBalance {
        user_id,
        balance: ctx.app.billing.dollars(book.balance()),
        currency: "USD",
        last_updated: ctx.app.now(),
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

pub async fn usage(ctx: Context, query: HistoryQuery) -> ApiResult<Json<History>> {
    let billing = &ctx.app.billing;
    let range = date_range(query.start_date, query.end_date.as_deref())?;
    let account = find_user(&ctx, &query.user_id).await?;
    let limit = query.limit.unwrap_or(DEFAULT_PAGE_SIZE).min(MAX_PAGE_SIZE);
    let page = billing.transactions.list(account, range, query.offset, limit).await?;
    let usage = page.transactions.into_iter().map(|transaction| UsageRecord {
        transaction_id: transaction.id,
        timestamp: transaction.at,
        operation_type: transaction.details.kind,
        operation_id: transaction.details.operation_id,
        cost: billing.dollars(transaction.cost),
        metadata: transaction.details.metadata,
    });
    Ok(Json(History {
        user_id: query.user_id,
        total_records: page.total,
        returned_records: usage.len(),
        usage: usage.collect(),
    }))
}
