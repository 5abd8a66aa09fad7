//! Who may use a route, and the check of it.

use http::StatusCode;
use serde_json::json;

use super::context::Context;
use super::error::{ApiError, ApiResult};
use super::rate_limit::RateLimitStatus;
use crate::auth::{AdminKey, Permission, Role, SignInError, sent_credential};
use crate::model::ids::AccountId;
use crate::model::ledger::{Verdict, WindowName, WindowUse};
use crate::relay::Tenant;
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
        Access::Tenant => ctx.tenant = Some(sign_in_tenant(ctx, rate_limit).await?.into()),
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

async fn sign_in_tenant(
    ctx: &Context,
    rate_limit: &mut Option<RateLimitStatus>,
) -> ApiResult<Tenant> {
    let relay = ctx.relay()?;
    let headers = &ctx.parts.headers;
    let sent = headers.get("x-pag0-api-key").map(|key| key.as_bytes()).or(sent_credential(headers));
    let sent = sent.ok_or_else(ApiError::not_a_tenant)?;
    let tenant = relay.tenants.identify(sent).await?.ok_or_else(ApiError::not_a_tenant)?;
    let outcome = relay.tenants.count_request(&tenant).await?;
    *rate_limit = outcome.window.map(|window| RateLimitStatus::new(window, ctx.app.now()));
    let now = ctx.app.now();
    let exhausted = match (outcome.verdict, *rate_limit) {
        (Verdict::WindowFull(_), Some(minute)) => RateLimitStatus { remaining: 0, ..minute },
        (Verdict::CapReached { .. }, _) => RateLimitStatus {
            limit: relay.users.limits(tenant.user.tier).per_day,
            remaining: 0,
            reset_at: now.next_day(),
        },
        _ => return Ok(tenant),
    };
    *rate_limit = Some(exhausted);
    let RateLimitStatus { limit, reset_at, .. } = exhausted;
    let seconds = reset_at.since(now).as_secs() + 1;
    Err(ApiError::too_many_requests(
        format_args!("Too many requests for this tier; try again in {seconds} seconds"),
        seconds,
    )
    .with("details", json!({"limit": limit, "resetAt": reset_at})))
}
