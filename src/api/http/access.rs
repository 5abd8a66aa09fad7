//! Who may use a route, and the check of it.

use http::StatusCode;
use serde_json::json;

use super::context::Context;
use super::error::{ApiError, ApiResult};
use super::rate_limit::RateLimitStatus;
use crate::auth::{AdminKey, Permission, Role, SignInError, sent_credential};
use crate::model::ids::AccountId;
use crate::model::ledger::{WindowName, WindowUse};
use crate::usage::audit::action::{Actor, AuditAction};

#[derive(Clone, Copy, PartialEq)]
pub enum Access {
    Anyone,
    /// A caller's own key.
    Key,
    Role(Role),
    Developer(Option<Permission>),
    /// A key or a login of the relay.
    Tenant,
}

/// Puts who is asking into `ctx`. `rate_limit` is set as soon as it is known, since the response
/// to an error shows it too.
pub async fn sign_in(
    ctx: &mut Context,
    access: Access,
    rate_limit: &mut Option<RateLimitStatus>,
) -> ApiResult<()> {
    match access {
        Access::Anyone | Access::Key => {}
        Access::Role(needed) => ctx.admin = Some(sign_in_admin(ctx, needed).await?),
        Access::Tenant => ctx.tenant = Some(ctx.sign_in_tenant(rate_limit).await?.into()),
        Access::Developer(needed) => {
            ctx.admin = Some(sign_in_developer(ctx, needed, rate_limit).await?);
        }
    }
    Ok(())
}

async fn sign_in_admin(ctx: &Context, needed: Role) -> ApiResult<AdminKey> {
    let missing = || ApiError::new(StatusCode::UNAUTHORIZED, "Missing X-Admin-Key header");
    let secret = ctx.parts.headers.get("x-admin-key").ok_or_else(missing)?;
    let admin = check_admin_key(ctx, secret.as_bytes()).await?;
    if admin.role < needed {
        return Err(ApiError::role_too_low(needed, admin.role));
    }
    Ok(admin)
}

async fn sign_in_developer(
    ctx: &Context,
    needed: Option<Permission>,
    rate_limit: &mut Option<RateLimitStatus>,
) -> ApiResult<AdminKey> {
    let secret = sent_credential(&ctx.parts.headers).ok_or_else(ApiError::not_a_developer)?;
    let key = match check_admin_key(ctx, secret).await {
        Err(SignInError::Invalid) => return Err(ApiError::not_a_developer()),
        signed_in => signed_in?,
    };
    let developer = key.developer.as_ref().ok_or_else(ApiError::not_a_developer)?;
    let window =
        WindowUse { name: WindowName::ALL_CALLS, limit: developer.rate_limit_per_min, take: 1 };
    let taken = ctx.app.backend.ledger.check_rate_limit(AccountId(key.id.0), window).await?;
    let (Ok(window) | Err(window)) = taken;
    let status = RateLimitStatus::new(window, ctx.app.now());
    *rate_limit = Some(status);
    if taken.is_err() {
        let why = "This key has made too many requests; try again later";
        let details = json!({"rateLimitReset": status.reset_at.second()});
        return Err(ApiError::too_many_requests(why, window.reset.into()).with("details", details));
    }
    if let Some(lacking) = needed.filter(|needed| !developer.permissions.contains(needed)) {
        let why = format!("This key lacks the permission {}", json!(lacking));
        return Err(ApiError::new(StatusCode::FORBIDDEN, why));
    }
    Ok(key)
}

/// A wrong key is recorded in the audit log.
async fn check_admin_key(ctx: &Context, secret: &[u8]) -> Result<AdminKey, SignInError> {
    let signed_in = ctx.app.auth.admins.sign_in(secret, ctx.address).await;
    if matches!(signed_in, Err(SignInError::Invalid)) {
        let action = AuditAction::AdminSignInFailed { address: ctx.address };
        let message = format!("Admin sign-in failed on {:.200}", ctx.parts.uri.path());
        ctx.app.usage.audit.record(Actor::Unknown, action, message).await;
    }
    signed_in
}
