//! `/tokens`.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::api::http::context::Context;
use crate::api::http::error::ApiResult;
use crate::api::http::output::{Created, MessageResult, RawResponse, WithMessage, with_message};
use crate::api::http::paging::{self, Paging, list_of};
use crate::auth::{ScopedToken, TokenSpec};
use crate::model::account::RevokedToken;
use crate::model::secret::Secret;
use crate::model::time::Time;
use crate::store::cursor_at;
use crate::usage::audit::action::AuditAction;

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

pub async fn create(ctx: Context, body: TokenSpec) -> ApiResult<Created<WithMessage<NewToken>>> {
    let ScopedToken { text, claims, ttl_seconds, holder } =
        ctx.app.auth.scoped_tokens.issue(body).await?;
    let action = AuditAction::TokenCreated {
        key_masked: holder.key().masked(),
        ttl: ttl_seconds,
        label: claims.label.as_deref(),
    };
    ctx.audit(action, "Scoped token created").await;
    let result = NewToken {
        token: text,
        expires_at: claims.expires_at,
        ttl: ttl_seconds,
        parent_key: holder.key().name.clone(),
        allowed_tools: claims.allowed_tools,
        label: claims.label,
    };
    Ok(Created(WithMessage { result, message: "Use as X-API-Key or Bearer token on /mcp".into() }))
}

#[derive(Deserialize, JsonSchema)]
pub struct RevokeToken {
    token: Secret,
    reason: Option<String>,
}

pub async fn revoke(ctx: Context, body: RevokeToken) -> MessageResult<RevokedToken> {
    let revoked = ctx.app.auth.scoped_tokens.revoke(&body.token, body.reason.as_deref()).await?;
    ctx.audit(AuditAction::TokenRevoked(&revoked), "Scoped token revoked").await;
    with_message(revoked, "Token revoked")
}

list_of!(RevokedTokens { entries: RevokedToken });

pub async fn revoked(ctx: Context, query: Paging) -> ApiResult<RawResponse<RevokedTokens>> {
    let directory = &ctx.app.directory;
    let read =
        |cursor: String, limit| async move { directory.revocations.list(&cursor, limit).await };
    let cursor = query.cursor.unwrap_or_else(|| cursor_at(ctx.app.now()));
    let page = paging::collect(query.limit, Some(cursor), read).await?;
    Ok(RawResponse::from(paging::listed(page).into_object(json!({}), "entries")))
}
