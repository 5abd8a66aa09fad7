//! `/v1/auth`.

use axum::Json;
use http::StatusCode;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::params::find_user;
use crate::api::http::context::Context;
use crate::api::http::error::{ApiError, ApiResult};
use crate::api::http::extract::NoInput;
use crate::auth::{Developer, Permission};
use crate::billing_api::{TokenRequest, VerifiedToken};
use crate::model::secret::Secret;
use crate::model::time::Time;
use crate::model::token::UserPermission;

const DAY_SECONDS: i64 = 86_400;
const MAX_LIFETIME_SECONDS: i64 = 365 * DAY_SECONDS;

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ValidKey {
    valid: bool,
    developer_id: String,
    permissions: Vec<Permission>,
}

pub async fn validate_key(ctx: Context, _: NoInput) -> ApiResult<Json<ValidKey>> {
    let Developer { namespace, permissions, .. } = ctx.developer()?.clone();
    Ok(Json(ValidKey { valid: true, developer_id: Developer::id_of(&namespace), permissions }))
}

#[derive(Deserialize, JsonSchema)]
pub struct VerifyToken {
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

async fn verify(ctx: &Context, token: &Secret) -> ApiResult<VerifiedToken> {
    let tokens = &ctx.app.billing.user_tokens;
    let verified = tokens.verify(&ctx.developer()?.namespace, token).await?;
    verified.ok_or_else(|| {
        let message = "The token is not valid, has expired or has been revoked";
        ApiError::new(StatusCode::UNAUTHORIZED, message).with_code("invalid_token")
    })
}

pub async fn verify_token(ctx: Context, body: VerifyToken) -> ApiResult<Json<ValidToken>> {
    let VerifiedToken { permissions, caller, .. } = verify(&ctx, &body.token).await?;
    let account = caller.account();
    let mut metadata = json!({"username": account.user_id, "email": account.email});
    for (name, value) in &account.tags.0 {
        metadata[name] = json!(value);
    }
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

fn parse_lifetime(lifetime: &serde_json::Value) -> Option<i64> {
    let Some(text) = lifetime.as_str().map(str::trim) else { return lifetime.as_i64() };
    let units = [('s', 1), ('m', 60), ('h', 3600), ('d', DAY_SECONDS), ('w', 7 * DAY_SECONDS)];
    let split =
        units.into_iter().find_map(|(letter, unit)| Some((text.strip_suffix(letter)?, unit)));
    let (count, unit) = split.unwrap_or((text, 1));
    count.trim().parse::<i64>().ok()?.checked_mul(unit)
}

pub async fn generate_token(ctx: Context, body: GenerateToken) -> ApiResult<Json<UserToken>> {
    let lifetime = body.expires_in.as_ref().map_or(Some(DAY_SECONDS), parse_lifetime);
    let Some(lifetime_seconds @ 1..=MAX_LIFETIME_SECONDS) = lifetime else {
        let message = "expiresIn: must be from 1s to 365d, such as 30m, 24h or 7d";
        return Err(ApiError::bad_request(message));
    };
    let account = find_user(&ctx, &body.user_id).await?;
    let mut permissions = UserPermission::ALL.to_vec();
    if let Some(wanted) = &body.permissions {
        permissions.retain(|permission| wanted.contains(permission));
    }
    let request = TokenRequest { user_id: body.user_id, account, permissions, lifetime_seconds };
    let issued = ctx.app.billing.user_tokens.issue(request).await?;
    Ok(Json(UserToken { token: issued.token, expires_at: issued.expires_at }))
}

#[derive(Serialize, JsonSchema)]
pub struct Succeeded {
    success: bool,
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct RevokeToken {
    token: Option<Secret>,
    /// Without a token, all of this user's tokens are revoked.
    user_id: Option<String>,
}

pub async fn revoke_token(ctx: Context, body: RevokeToken) -> ApiResult<Json<Succeeded>> {
    if let Some(token) = &body.token {
        let verified = verify(&ctx, token).await?;
        ctx.app.billing.user_tokens.revoke(&verified).await?;
    } else if let Some(user_id) = &body.user_id {
        let account = find_user(&ctx, user_id).await?;
        ctx.app.directory.revocations.revoke_user_tokens(account).await?;
    } else {
        return Err(ApiError::bad_request("token or userId is required"));
    }
    Ok(Json(Succeeded { success: true }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lifetime_is_seconds_or_a_count_with_a_unit() {
        assert_eq!(parse_lifetime(&json!(90)), Some(90));
        assert_eq!(parse_lifetime(&json!("90")), Some(90));
        assert_eq!(parse_lifetime(&json!(" 2 h ")), Some(7200));
        assert_eq!(parse_lifetime(&json!("1y")), None);
        assert_eq!(parse_lifetime(&json!("9223372036854775807w")), None);
    }
}
