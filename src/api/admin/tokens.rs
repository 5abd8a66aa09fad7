//! `/tokens`.

use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;
use uuid::Uuid;

use crate::accounts::AccountError;
use crate::api::http::error::{ApiError, ApiResult};
use crate::api::http::paging::{self, Paging, list_of};
use crate::api::http::route::{Created, Ctx, RawResponse, Reply, WithMessage, with_message};
use crate::auth::TOKEN_PREFIX;
use crate::model::account::RevokedToken;
use crate::model::secret::Secret;
use crate::model::time::Time;
use crate::model::token::Claims;
use crate::store::cursor_at;

const DEFAULT_TTL: i64 = 3600;
const MAX_TTL: i64 = 86_400;

/// A token travels in a header.
const MAX_TOKEN_BYTES: usize = 8000;
const MAX_REASON_CHARS: usize = 200;

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct CreateToken {
    key: Secret,
    /// Seconds, brought within 1 to 86,400.
    ttl: Option<i64>,
    allowed_tools: Option<Vec<String>>,
    label: Option<String>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct NewToken {
    token: String,
    expires_at: Time,
    ttl: u64,
    /// The key's name.
    parent_key: String,
    allowed_tools: Vec<String>,
    label: Option<String>,
}

pub async fn create(ctx: Ctx, body: CreateToken) -> ApiResult<Created<WithMessage<NewToken>>> {
    let (holder, now) = (ctx.app.directory.keys.find_active(&body.key).await?, Time::now());
    let ttl = body.ttl.unwrap_or(DEFAULT_TTL).clamp(1, MAX_TTL).unsigned_abs();
    let claims = Claims {
        key_id: holder.key().id,
        account_id: holder.account().id,
        issued_at: now,
        expires_at: now.after(Duration::from_secs(ttl)),
        allowed_tools: body.allowed_tools.unwrap_or_default(),
        label: body.label,
        nonce: Uuid::new_v4(),
    };
    let token = ctx.app.auth.sealer.sign_token(&claims);
    if token.len() > MAX_TOKEN_BYTES {
        return Err(ApiError::bad_request("allowedTools and label: too long for a token"));
    }
    let Claims { expires_at, allowed_tools, label, .. } = claims;
    ctx.audit(
        "token.created",
        "Scoped token created".into(),
        json!({"keyMasked": holder.key().masked(), "ttl": ttl, "label": label}),
    )
    .await;
    let result = NewToken {
        token,
        expires_at,
        ttl,
        parent_key: holder.key().name.clone(),
        allowed_tools,
        label,
    };
    Ok(Created(WithMessage { result, message: "Use as X-API-Key or Bearer token on /mcp".into() }))
}

#[derive(Deserialize, JsonSchema)]
pub struct RevokeToken {
    token: Secret,
    reason: Option<String>,
}

pub async fn revoke(ctx: Ctx, body: RevokeToken) -> Reply<RevokedToken> {
    let token = ctx.app.auth.sealer.read_token(body.token.expose().as_bytes());
    if token.is_none() && !body.token.expose().starts_with(TOKEN_PREFIX) {
        return Err(ApiError::bad_request(format_args!("token: must start with {TOKEN_PREFIX}")));
    }
    let token =
        token.ok_or_else(|| AccountError::Conflict("The token was not signed here".into()))?;
    let reason = body.reason.map(|reason| reason.chars().take(MAX_REASON_CHARS).collect());
    let revoked = RevokedToken {
        fingerprint: token.fingerprint,
        expires_at: token.claims.expires_at,
        revoked_at: Time::now(),
        reason,
    };
    ctx.app.directory.revocations.revoke_token(token.claims.account_id, &revoked).await?;
    ctx.audit("token.revoked", "Scoped token revoked".into(), json!(revoked)).await;
    with_message(revoked, "Token revoked")
}

list_of!(RevokedTokens { entries: RevokedToken });

pub async fn revoked(ctx: Ctx, query: Paging) -> ApiResult<RawResponse<RevokedTokens>> {
    let directory = &ctx.app.directory;
    let read =
        |cursor: String, limit| async move { directory.revocations.list(&cursor, limit).await };
    let page =
        paging::collect(query.limit, query.cursor.or(Some(cursor_at(Time::now()))), read).await?;
    Ok(RawResponse::from(paging::listed(page).into_object(json!({}), "entries")))
}
