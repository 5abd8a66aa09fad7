//! The relay's routes: `/proxy`, `/api`, and the operator's `/relay`.

pub mod analytics;
pub mod curation;
pub mod policies;
pub mod users;

use std::sync::Arc;

use axum::Json;
use http::StatusCode;
use serde_json::json;

use super::http::access::RateLimitStatus;
use super::http::error::{ApiError, ApiResult};
use super::http::route::{Ctx, RawResponse};
use crate::accounts::AccountError;
use crate::auth::sent_credential;
use crate::model::ids::ProjectId;
use crate::model::ledger::Verdict;
use crate::model::time::Time;
use crate::net::HttpError;
use crate::relay::{Project, ProxyError, ProxyReply, ProxyRequest, Relay, Tenant};
use crate::store::StoreError;

fn unauthorized() -> ApiError {
    ApiError::new(
        StatusCode::UNAUTHORIZED,
        "X-Pag0-API-Key must be a project's key, or Authorization the token of a login",
    )
}

impl Ctx {
    fn relay(&self) -> ApiResult<&Arc<Relay>> {
        self.app.relay.as_ref().ok_or_else(|| ApiError::turned_off("The relay"))
    }

    fn tenant(&self) -> ApiResult<&Tenant> {
        self.tenant.as_deref().ok_or_else(unauthorized)
    }

    pub(super) async fn sign_in_tenant(
        &self,
        standing: &mut Option<RateLimitStatus>,
    ) -> ApiResult<Tenant> {
        let (relay, headers) = (self.relay()?, &self.parts.headers);
        let sent =
            headers.get("x-pag0-api-key").map(|key| key.as_bytes()).or(sent_credential(headers));
        let tenant =
            relay.identify(sent.ok_or_else(unauthorized)?).await?.ok_or_else(unauthorized)?;
        let outcome = relay.count_request(&tenant).await?;
        *standing = outcome.window.map(Into::into);
        let (limit, reset_at) = match (outcome.verdict, *standing) {
            (Verdict::WindowFull(_), Some(minute)) => (minute.limit, minute.reset_at),
            (Verdict::CapReached { .. }, _) => {
                (relay.limits(tenant.user.tier).per_day, Time::now().next_day())
            }
            _ => return Ok(tenant),
        };
        *standing = Some(RateLimitStatus { limit, remaining: 0, reset_at });
        let seconds = reset_at.since(Time::now()).as_secs() + 1;
        Err(ApiError::too_many(
            format_args!("Too many requests for this tier; try again in {seconds} seconds"),
            seconds,
        )
        .with("details", json!({"limit": limit, "resetAt": reset_at})))
    }

    /// A key reaches its own project alone, and a login all of its user's.
    async fn projects(&self, named: Option<ProjectId>) -> ApiResult<Vec<Project>> {
        let mut projects = match self.tenant()? {
            Tenant { key: Some((project, _)), .. } => vec![project.document.clone()],
            Tenant { user, .. } => self.relay()?.projects(&user.projects).await?,
        };
        projects.retain(|project| named.is_none_or(|id| id == project.id));
        if projects.is_empty() {
            Err(AccountError::NotFound("Project").into())
        } else {
            Ok(projects)
        }
    }

    /// The first, if none is named.
    async fn project(&self, named: Option<ProjectId>) -> ApiResult<Project> {
        Ok(self.projects(named).await?.swap_remove(0))
    }
}

pub async fn proxy(ctx: Ctx, request: ProxyRequest) -> ApiResult<RawResponse<ProxyReply>> {
    let (relay, Tenant { user, key }) = (ctx.relay()?.clone(), ctx.tenant()?.clone());
    let key = key.ok_or_else(|| {
        ApiError::new(StatusCode::UNAUTHORIZED, "/proxy takes a project's key, and not a login")
    })?;
    // On a task of its own, so that what is paid for is cached and recorded even if the agent hangs up.
    let relayed = tokio::spawn(async move { relay.proxy(user.tier, key, request).await }).await;
    let mut reply =
        relayed.map_err(|_| StoreError::Unavailable("the node is stopping".into()))??;
    match reply.answer.status {
        402 => Ok(RawResponse::from((StatusCode::PAYMENT_REQUIRED, Json(reply)))),
        status @ 500.. => {
            if reply.answer.body.parse::<serde_json::Value>().is_err() {
                reply.answer.body = crate::mcp::json::Json::of(reply.answer.body.text());
            }
            let why = format!("The seller answered with status {status}");
            Err(ApiError::new(StatusCode::BAD_GATEWAY, why).with("details", reply))
        }
        _ => Ok(RawResponse::from(Json(reply))),
    }
}

impl From<ProxyError> for ApiError {
    fn from(error: ProxyError) -> Self {
        match error {
            ProxyError::Invalid(_) => Self::bad_request(error),
            ProxyError::KeyReplaced => Self::new(StatusCode::UNAUTHORIZED, error),
            ProxyError::Busy => Self::new(StatusCode::SERVICE_UNAVAILABLE, error),
            ProxyError::Violation(violation) => Self::new(StatusCode::FORBIDDEN, violation.message)
                .coded("POLICY_VIOLATION")
                .with("reason", violation.reason)
                .with("details", violation.details),
            ProxyError::Seller(HttpError::TimedOut, cost) => {
                Self::new(StatusCode::GATEWAY_TIMEOUT, error).with("details", json!({"cost": cost}))
            }
            ProxyError::Seller(_, cost) => {
                Self::new(StatusCode::BAD_GATEWAY, error).with("details", json!({"cost": cost}))
            }
            ProxyError::Account(error) => error.into(),
        }
    }
}
