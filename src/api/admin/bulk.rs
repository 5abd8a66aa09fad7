//! `/keys/bulk`: several requests of other routes in one.

use axum::Json;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::credits::top_up_key;
use super::key_policy::revoke_key;
use super::keys::{NamedKey, create_key};
use crate::accounts::Idempotency;
use crate::api::http::context::Context;
use crate::api::http::error::{ApiError, ApiResult};
use crate::api::http::extract::parse_value;

const MAX_OPERATIONS: usize = 100;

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

pub async fn run(mut ctx: Context, body: Bulk) -> ApiResult<Json<BulkReport>> {
    let total = body.operations.len();
    if !(1..=MAX_OPERATIONS).contains(&total) {
        return Err(ApiError::bad_request(format_args!("operations: give 1 to {MAX_OPERATIONS}")));
    }
    let idempotency = ctx.idempotency().await?;
    ctx.audit_suffix = " (bulk)";
    let mut results = Vec::new();
    for (index, fields) in body.operations.iter().enumerate() {
        let action = fields["action"].as_str().unwrap_or("unknown");
        let outcome = run_one(&ctx, action, fields, idempotency.item(index)).await;
        results.push(BulkResult {
            index,
            action: action.into(),
            success: outcome.is_ok(),
            error: outcome.as_ref().err().map(|error| error.message.clone()),
            result: outcome.ok(),
        });
    }
    let succeeded = results.iter().filter(|result| result.success).count();
    Ok(Json(BulkReport { total, succeeded, failed: total - succeeded, results }))
}

async fn run_one(
    ctx: &Context,
    action: &str,
    fields: &Value,
    idempotency: Idempotency,
) -> ApiResult<Value> {
    match action {
        "create" => {
            let body = parse_value(fields)?;
            let created = create_key(ctx, body, parse_value(fields)?, idempotency).await?;
            Ok(json!(created))
        }
        "topup" => {
            let topped_up = top_up_key(ctx, parse_value(fields)?, idempotency).await?;
            Ok(json!(topped_up))
        }
        "revoke" => {
            let revoked = revoke_key(ctx, &parse_value::<NamedKey>(fields)?.key).await?;
            Ok(json!({"keyMasked": revoked.key().masked(), "message": "Key revoked"}))
        }
        _ => Err(ApiError::bad_request("Unknown action: use create, topup or revoke")),
    }
}
