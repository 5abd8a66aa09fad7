//! `/api/policies`.

use axum::Json;
use http::StatusCode;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::api::http::context::Context;
use crate::api::http::error::{ApiError, ApiResult};
use crate::api::http::extract::{NoInput, parse_query};
use crate::api::http::output::{Created, NoContent};
use crate::model::ids::ProjectId;
use crate::relay::{PolicyChanges, Project, RelayError, SpendingPolicy, Tier};

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ProjectQuery {
    project_id: Option<ProjectId>,
}

#[derive(Serialize, JsonSchema)]
pub struct PolicyList {
    policies: Vec<SpendingPolicy>,
    total: usize,
}

#[derive(Serialize, JsonSchema)]
pub struct PolicyReply {
    policy: SpendingPolicy,
}

#[derive(Deserialize, JsonSchema)]
pub struct NamedPolicy {
    id: String,
}

pub async fn list(ctx: Context, query: ProjectQuery) -> ApiResult<Json<PolicyList>> {
    let projects = ctx.projects(query.project_id).await?;
    let policies: Vec<_> = projects.iter().flat_map(Project::listed_policies).cloned().collect();
    Ok(Json(PolicyList { total: policies.len(), policies }))
}

pub async fn create(ctx: Context, changes: PolicyChanges) -> ApiResult<Created<PolicyReply>> {
    check_may_edit(&ctx)?;
    check_webhooks(&ctx, &changes)?;
    let project = ctx.project(changes.project_id).await?;
    let policy = ctx.relay()?.policies.add(project.id, &changes).await?;
    Ok(Created(PolicyReply { policy }))
}

pub async fn read(ctx: Context, _: NamedPolicy) -> ApiResult<Json<PolicyReply>> {
    Ok(Json(PolicyReply { policy: policy_in_path(&ctx).await? }))
}

pub async fn update(ctx: Context, changes: PolicyChanges) -> ApiResult<Json<PolicyReply>> {
    check_may_edit(&ctx)?;
    let old = policy_in_path(&ctx).await?;
    check_webhooks(&ctx, &changes)?;
    let policy = ctx.relay()?.policies.update(old.project_id, old.id, &changes).await?;
    Ok(Json(PolicyReply { policy }))
}

pub async fn delete(ctx: Context, _: NoInput) -> ApiResult<NoContent> {
    check_may_edit(&ctx)?;
    let old = policy_in_path(&ctx).await?;
    ctx.relay()?.policies.delete(old.project_id, old.id).await?;
    Ok(NoContent)
}

async fn policy_in_path(ctx: &Context) -> ApiResult<SpendingPolicy> {
    let NamedPolicy { id } = parse_query(&ctx.query)?;
    let projects = ctx.projects(None).await?;
    let found = projects
        .iter()
        .flat_map(Project::listed_policies)
        .find(|policy| policy.id.to_string() == id);
    Ok(found.ok_or(RelayError::NotFound("Policy"))?.clone())
}

fn check_may_edit(ctx: &Context) -> ApiResult<()> {
    let may_edit = ctx.tenant()?.key.is_none() || ctx.relay()?.settings.keys_edit_policies;
    may_edit.then_some(()).ok_or_else(|| {
        ApiError::new(StatusCode::FORBIDDEN, "Here it takes a login to change a policy")
    })
}

fn check_webhooks(ctx: &Context, changes: &PolicyChanges) -> ApiResult<()> {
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
            .check_third_party_url(&url.0)
            .map_err(|why| ApiError::bad_request(format_args!("A webhook is refused: {why}")))?;
    }
    Ok(())
}
