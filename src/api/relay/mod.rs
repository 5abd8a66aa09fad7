//! The relay's routes: `/proxy`, `/api`, and the operator's `/relay`.

pub mod analytics;
pub mod curation;
pub mod policies;
pub mod users;

use std::sync::Arc;

use axum::Json;
use http::StatusCode;
use serde_json::json;

use super::http::context::Context;
use super::http::error::{ApiError, ApiResult};
use super::http::output::RawResponse;
use super::http::rate_limit::RateLimitStatus;
use crate::auth::sent_credential;
use crate::model::ids::ProjectId;
use crate::model::ledger::Verdict;
use crate::relay::{Project, ProxyReply, ProxyRequest, Relay, RelayError, Tenant};
use crate::store::StoreError;

fn unauthorized() -> ApiError {
    ApiError::new(
        StatusCode::UNAUTHORIZED,
        "X-Pag0-API-Key must be a project's key, or Authorization the token of a login",
    )
}

impl Context {
    fn relay(&self) -> ApiResult<&Arc<Relay>> {
        self.app.relay.as_ref().ok_or_else(|| ApiError::not_configured("The relay"))
    }

    fn tenant(&self) -> ApiResult<&Tenant> {
        self.tenant.as_deref().ok_or_else(unauthorized)
    }

    pub(super) async fn sign_in_tenant(
        &self,
        rate_limit: &mut Option<RateLimitStatus>,
    ) -> ApiResult<Tenant> {
        let relay = self.relay()?;
        let headers = &self.parts.headers;
        let sent =
            headers.get("x-pag0-api-key").map(|key| key.as_bytes()).or(sent_credential(headers));
        let sent = sent.ok_or_else(unauthorized)?;
        let tenant = relay.tenants.identify(sent).await?.ok_or_else(unauthorized)?;
        let outcome = relay.tenants.count_request(&tenant).await?;
        *rate_limit = outcome.window.map(|window| RateLimitStatus::new(window, self.app.now()));
        let now = self.app.now();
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

    /// A key reaches its own project alone, and a login all of its user's.
    async fn projects(&self, named: Option<ProjectId>) -> ApiResult<Vec<Project>> {
        let mut projects = match self.tenant()? {
            Tenant { key: Some(key), .. } => vec![key.project.document.clone()],
            Tenant { user, .. } => self.relay()?.projects.get_many(&user.projects).await?,
        };
        projects.retain(|project| named.is_none_or(|id| id == project.id));
        if projects.is_empty() { Err(RelayError::NotFound("Project").into()) } else { Ok(projects) }
    }

    /// Gives the tenant's first project if none is named.
    async fn project(&self, named: Option<ProjectId>) -> ApiResult<Project> {
        Ok(self.projects(named).await?.swap_remove(0))
    }

    /// Also brings the figures up to the present.
    async fn project_for_report(&self, named: Option<ProjectId>) -> ApiResult<Project> {
        let project = self.project(named).await?;
        self.relay()?.analytics.refresh().await?;
        Ok(project)
    }
}

pub async fn proxy(ctx: Context, request: ProxyRequest) -> ApiResult<RawResponse<ProxyReply>> {
    let relay = ctx.relay()?.clone();
    let Tenant { user, key } = ctx.tenant()?.clone();
    let key = key.ok_or_else(|| {
        ApiError::new(StatusCode::UNAUTHORIZED, "/proxy takes a project's key, and not a login")
    })?;
    // It runs on a task of its own, so that what is paid for is cached and recorded even if the
    // agent hangs up.
    let relayed =
        tokio::spawn(async move { relay.proxy.handle(user.tier, key, request).await }).await;
    let mut reply =
        relayed.map_err(|_| StoreError::Unavailable("the node is stopping".into()))??;
    match reply.response.status {
        402 => Ok(RawResponse::from((StatusCode::PAYMENT_REQUIRED, Json(reply)))),
        status @ 500.. => {
            if reply.response.body.parse::<serde_json::Value>().is_err() {
                reply.response.body = crate::mcp::json::Json::of(reply.response.body.text());
            }
            let why = format!("The seller answered with status {status}");
            Err(ApiError::new(StatusCode::BAD_GATEWAY, why).with("details", reply))
        }
        _ => Ok(RawResponse::from(Json(reply))),
    }
}
