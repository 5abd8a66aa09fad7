//! `/api/policies`.

use axum::Json;
use http::StatusCode;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::accounts::AccountError;
use crate::api::http::error::{ApiError, ApiResult};
use crate::api::http::extract::parse_query;
use crate::api::http::route::{Created, Ctx, NoContent, Nothing};
use crate::model::ids::ProjectId;
use crate::relay::{Policy, PolicyChanges, Project, Tier};

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct OfProject {
    project_id: Option<ProjectId>,
}

#[derive(Serialize, JsonSchema)]
pub struct Policies {
    policies: Vec<Policy>,
    total: usize,
}

#[derive(Serialize, JsonSchema)]
pub struct OnePolicy {
    policy: Policy,
}

#[derive(Deserialize, JsonSchema)]
pub struct NamedPolicy {
    id: String,
}

pub async fn list(ctx: Ctx, query: OfProject) -> ApiResult<Json<Policies>> {
    let policies: Vec<_> = ctx
        .projects(query.project_id)
        .await?
        .iter()
        .flat_map(Project::listed_policies)
        .cloned()
        .collect();
    Ok(Json(Policies { total: policies.len(), policies }))
}

pub async fn create(ctx: Ctx, changes: PolicyChanges) -> ApiResult<Created<OnePolicy>> {
    check_may_edit(&ctx)?;
    check_webhooks(&ctx, &changes)?;
    Ok(Created(OnePolicy {
        policy: ctx
            .relay()?
            .add_policy(ctx.project(changes.project_id).await?.id, &changes)
            .await?,
    }))
}

pub async fn read(ctx: Ctx, _: NamedPolicy) -> ApiResult<Json<OnePolicy>> {
    Ok(Json(OnePolicy { policy: in_path(&ctx).await? }))
}

pub async fn update(ctx: Ctx, changes: PolicyChanges) -> ApiResult<Json<OnePolicy>> {
    check_may_edit(&ctx)?;
    let old = in_path(&ctx).await?;
    check_webhooks(&ctx, &changes)?;
    Ok(Json(OnePolicy {
        policy: ctx.relay()?.change_policy(old.project_id, old.id, &changes).await?,
    }))
}

pub async fn delete(ctx: Ctx, _: Nothing) -> ApiResult<NoContent> {
    check_may_edit(&ctx)?;
    let old = in_path(&ctx).await?;
    Ok(ctx.relay()?.delete_policy(old.project_id, old.id).await.map(|()| NoContent)?)
}

async fn in_path(ctx: &Ctx) -> ApiResult<Policy> {
    let (NamedPolicy { id }, projects) = (parse_query(&ctx.query)?, ctx.projects(None).await?);
    let found = projects
        .iter()
        .flat_map(Project::listed_policies)
        .find(|policy| policy.id.to_string() == id);
    Ok(found.ok_or(AccountError::NotFound("Policy"))?.clone())
}

fn check_may_edit(ctx: &Ctx) -> ApiResult<()> {
    let may = ctx.tenant()?.key.is_none() || ctx.relay()?.settings.keys_edit_policies;
    may.then_some(()).ok_or_else(|| {
        ApiError::new(StatusCode::FORBIDDEN, "Here it takes a login to change a policy")
    })
}

fn check_webhooks(ctx: &Ctx, changes: &PolicyChanges) -> ApiResult<()> {
    for url in changes.webhooks() {
        if ctx.tenant()?.user.tier != Tier::Pro {
            return Err(ApiError::new(
                StatusCode::FORBIDDEN,
                "Approvals and anomaly alerts are for the pro tier",
            ));
        }
        ctx.app
            .backend
            .outbound
            .check_stranger(&url.0)
            .map_err(|why| ApiError::bad_request(format_args!("A webhook is refused: {why}")))?;
    }
    Ok(())
}
