//! `/v1/auth`.

use std::sync::Arc;

use axum::Json;
use http::StatusCode;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;
use uuid::Uuid;

use crate::accounts::Caller;
use crate::api::http::error::{ApiError, ApiResult};
use crate::api::http::route::{Ctx, Nothing};
use crate::auth::{Developer, Permission, UserClaims};
use crate::model::account::RevokedToken;
use crate::model::secret::Secret;
use crate::model::time::Time;
use crate::model::token::{Bearer, Credential, Token, UserPermission};

const DAY: i64 = 86_400;
const LONGEST_LIFE: i64 = 365 * DAY;

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ValidKey {
    valid: bool,
    developer_id: String,
    permissions: Vec<Permission>,
}

pub async fn validate_key(ctx: Ctx, _: Nothing) -> ApiResult<Json<ValidKey>> {
    let Developer { namespace, permissions, .. } = ctx.developer()?.clone();
    Ok(Json(ValidKey { valid: true, developer_id: Developer::id_of(&namespace), permissions }))
}

#[derive(Deserialize, JsonSchema)]
pub struct NamedToken {
    token: Secret,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ValidToken {
    valid: bool,
    user_id: Option<String>,
    permissions: Vec<UserPermission>,
    /// The account's tags, with its `username` and `email`.
    metadata: serde_json::Value,
}

/// A token that works, for a user of the developer's own.
async fn read(ctx: &Ctx, token: &Secret) -> ApiResult<(Arc<Token>, Vec<UserPermission>, Caller)> {
    let invalid = || {
        ApiError::new(
            StatusCode::UNAUTHORIZED,
            "The token is not valid, has expired or has been revoked",
        )
        .coded("invalid_token")
    };
    let token =
        Arc::new(ctx.app.auth.sealer.read_token(token.expose().as_bytes()).ok_or_else(invalid)?);
    let Bearer::User { permissions, .. } = &token.bearer else { return Err(invalid()) };
    let namespace = &ctx.developer()?.namespace;
    let caller =
        ctx.app.directory.callers.identify_current(&Credential::Token(token.clone())).await?;
    let works = |caller: &Caller| {
        caller.account().namespace == *namespace && caller.check_usable(Time::now()).is_ok()
    };
    Ok((token.clone(), permissions.clone(), caller.filter(works).ok_or_else(invalid)?))
}

pub async fn verify_token(ctx: Ctx, body: NamedToken) -> ApiResult<Json<ValidToken>> {
    let (_, permissions, caller) = read(&ctx, &body.token).await?;
    let account = caller.account();
    let mut metadata = json!({"username": account.user_id, "email": account.email});
    account.tags.0.iter().for_each(|(name, value)| metadata[name] = json!(value));
    Ok(Json(ValidToken { valid: true, user_id: account.user_id.clone(), permissions, metadata }))
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct GenerateToken {
    user_id: String,
    /// Seconds, or a number followed by `s`, `m`, `h`, `d` or `w`. A day by default.
    expires_in: Option<serde_json::Value>,
    permissions: Option<Vec<UserPermission>>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct UserToken {
    token: String,
    expires_at: Time,
}

fn seconds(lifetime: &serde_json::Value) -> Option<i64> {
    let Some(text) = lifetime.as_str().map(str::trim) else { return lifetime.as_i64() };
    let units = [('s', 1), ('m', 60), ('h', 3600), ('d', DAY), ('w', 7 * DAY)];
    let split =
        units.into_iter().find_map(|(letter, unit)| Some((text.strip_suffix(letter)?, unit)));
    let (count, unit) = split.unwrap_or((text, 1));
    count.trim().parse::<i64>().ok()?.checked_mul(unit)
}

pub async fn generate_token(ctx: Ctx, body: GenerateToken) -> ApiResult<Json<UserToken>> {
    let lifetime = body
        .expires_in
        .as_ref()
        .map_or(Some(DAY), seconds)
        .filter(|seconds| (1..=LONGEST_LIFE).contains(seconds));
    let lifetime = lifetime.ok_or_else(|| {
        ApiError::bad_request("expiresIn: must be from 1s to 365d, such as 30m, 24h or 7d")
    })?;
    let (account, now) = (ctx.user(&body.user_id).await?, Time::now().second());
    let is_wanted =
        |permission: &_| body.permissions.as_ref().is_none_or(|wanted| wanted.contains(permission));
    let permissions = UserPermission::ALL.into_iter().filter(is_wanted).collect();
    // A stale count of sign-outs would make a token that is dead already.
    ctx.app.directory.cache.invalidate(account);
    let stored = ctx.app.directory.accounts.cached(account).await?;
    let claims = UserClaims {
        sign_outs: stored.map_or(0, |stored| stored.document.sign_outs),
        sub: body.user_id,
        account,
        permissions,
        iat: now,
        exp: now + lifetime,
        jti: Uuid::new_v4(),
    };
    Ok(Json(UserToken {
        token: ctx.app.auth.sealer.sign_jwt(&claims),
        expires_at: Time::from_millis(claims.exp * 1000),
    }))
}

#[derive(Serialize, JsonSchema)]
pub struct Succeeded {
    success: bool,
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct RevokeToken {
    token: Option<Secret>,
    /// In place of a token: ends all of this user's.
    user_id: Option<String>,
}

pub async fn revoke_token(ctx: Ctx, body: RevokeToken) -> ApiResult<Json<Succeeded>> {
    let Some(token) = body.token else {
        let user_id =
            body.user_id.ok_or_else(|| ApiError::bad_request("token or userId is required"))?;
        ctx.app.directory.revocations.revoke_user_tokens(ctx.user(&user_id).await?).await?;
        return Ok(Json(Succeeded { success: true }));
    };
    let (token, _, caller) = read(&ctx, &token).await?;
    let revoked = RevokedToken {
        fingerprint: token.fingerprint,
        expires_at: token.claims.expires_at,
        revoked_at: Time::now(),
        reason: None,
    };
    ctx.app.directory.revocations.revoke_token(caller.account().id, &revoked).await?;
    Ok(Json(Succeeded { success: true }))
}
