//! Who may use a route, and the check of it.

use std::time::Duration;

use http::{HeaderName, HeaderValue, StatusCode};
use serde_json::json;

use super::error::{ApiError, ApiResult};
use super::route::Ctx;
use crate::auth::{AdminKey, Developer, Permission, Role, SignInError, sent_credential};
use crate::model::ids::AccountId;
use crate::model::ledger::{WindowName, WindowStatus, WindowUse};
use crate::model::time::Time;
use crate::usage::AuditEvent;

pub const RATE_LIMIT: HeaderName = HeaderName::from_static("x-ratelimit-limit");
pub const RATE_REMAINING: HeaderName = HeaderName::from_static("x-ratelimit-remaining");
pub const RATE_RESET: HeaderName = HeaderName::from_static("x-ratelimit-reset");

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

/// A rate limit as the billing API and the relay show it, with its reset as a time.
#[derive(Clone, Copy)]
pub struct RateLimitStatus {
    pub limit: u32,
    pub remaining: u32,
    pub reset_at: Time,
}

impl From<WindowStatus> for RateLimitStatus {
    fn from(WindowStatus { limit, remaining, reset }: WindowStatus) -> Self {
        Self { limit, remaining, reset_at: Time::now().after(Duration::from_secs(reset.into())) }
    }
}

impl RateLimitStatus {
    pub fn headers(self) -> [(HeaderName, HeaderValue); 3] {
        [
            (RATE_LIMIT, self.limit.into()),
            (RATE_REMAINING, self.remaining.into()),
            (RATE_RESET, self.reset_at.second().into()),
        ]
    }
}

impl Ctx {
    /// `standing` is set as soon as it is known, since a refusal shows it too.
    pub async fn sign_in(
        &mut self,
        access: Access,
        standing: &mut Option<RateLimitStatus>,
    ) -> ApiResult<()> {
        match access {
            Access::Anyone | Access::Key => {}
            Access::Role(needed) => self.admin = Some(self.sign_in_admin(needed).await?),
            Access::Tenant => self.tenant = Some(self.sign_in_tenant(standing).await?.into()),
            Access::Developer(needed) => {
                self.admin = Some(self.sign_in_developer(needed, standing).await?)
            }
        }
        Ok(())
    }

    pub fn developer(&self) -> ApiResult<&Developer> {
        self.admin.as_ref().and_then(|key| key.developer.as_ref()).ok_or_else(not_a_developer)
    }

    async fn sign_in_admin(&self, needed: Role) -> ApiResult<AdminKey> {
        let missing = || ApiError::new(StatusCode::UNAUTHORIZED, "Missing X-Admin-Key header");
        let admin = self
            .admin_key(self.parts.headers.get("x-admin-key").ok_or_else(missing)?.as_bytes())
            .await?;
        if admin.role < needed {
            return Err(ApiError::role_too_low(needed, admin.role));
        }
        Ok(admin)
    }

    async fn sign_in_developer(
        &self,
        needed: Option<Permission>,
        standing: &mut Option<RateLimitStatus>,
    ) -> ApiResult<AdminKey> {
        let key = match self
            .admin_key(sent_credential(&self.parts.headers).ok_or_else(not_a_developer)?)
            .await
        {
            Err(SignInError::Invalid) => return Err(not_a_developer()),
            signed_in => signed_in?,
        };
        let developer = key.developer.as_ref().ok_or_else(not_a_developer)?;
        let window =
            WindowUse { name: WindowName::ALL_CALLS, limit: developer.rate_limit_per_min, take: 1 };
        let taken = self.app.backend.ledger.take_place(AccountId(key.id.0), window).await?;
        let (Ok(window) | Err(window)) = taken;
        let reset_at = standing.insert(window.into()).reset_at;
        if taken.is_err() {
            let refusal = ApiError::too_many(
                "This key has made too many requests; try again later",
                window.reset.into(),
            );
            return Err(refusal.with("details", json!({"rateLimitReset": reset_at.second()})));
        }
        match needed.filter(|needed| !developer.permissions.contains(needed)) {
            Some(lacking) => Err(ApiError::new(
                StatusCode::FORBIDDEN,
                format_args!("This key lacks the permission {}", json!(lacking)),
            )),
            None => Ok(key),
        }
    }

    async fn admin_key(&self, secret: &[u8]) -> Result<AdminKey, SignInError> {
        let signed_in = self.app.auth.admins.sign_in(secret, self.address).await;
        if matches!(signed_in, Err(SignInError::Invalid)) {
            let message = format!("Admin sign-in failed on {:.200}", self.parts.uri.path());
            self.app
                .usage
                .audit
                .record(AuditEvent::new(
                    "admin.auth_failed",
                    "unknown",
                    message,
                    json!({"address": self.address}),
                ))
                .await;
        }
        signed_in
    }
}

fn not_a_developer() -> ApiError {
    ApiError::new(
        StatusCode::UNAUTHORIZED,
        "X-API-Key must be a developer's key that has not expired or been revoked",
    )
}
