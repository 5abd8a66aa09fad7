//! `/groups`.

use axum::Json;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::keys::NamedKey;
use crate::accounts::{AccountError, GroupSettings, KeyIndex};
use crate::api::http::context::Context;
use crate::api::http::error::{ApiError, ApiResult};
use crate::api::http::output::{Acknowledgement, Created, MessageResult, RawResponse, acknowledge};
use crate::api::http::paging::{self, Paging, list_of};
use crate::model::secret::Secret;
use crate::model::sharing::Group;
use crate::store::Page;
use crate::usage::audit::action::AuditAction;

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct GroupView {
    #[serde(flatten)]
    group: Group,
    member_count: u64,
}

list_of!(Groups { groups: GroupView });

pub async fn list(ctx: Context, query: Paging) -> ApiResult<RawResponse<Groups>> {
    let directory = &ctx.app.directory;
    let read = |cursor: String, limit| async move { directory.groups.list(&cursor, limit).await };
    let page = paging::collect(query.limit, query.cursor, read).await?;
    let mut items = Vec::new();
    for group in page.items {
        let member_count = directory.keys.count(&KeyIndex::Group(group.id)).await?;
        items.push(GroupView { group, member_count });
    }
    let groups = paging::listed(Page { items, cursor: page.cursor });
    Ok(RawResponse::from(groups.into_object(json!({}), "groups")))
}

/// On these routes paygate-mcp answers an unknown group with 400.
async fn find_group(ctx: &Context, id: &str) -> ApiResult<Group> {
    ctx.app.directory.groups.get(id).await.map_err(|error| match error {
        AccountError::NotFound(_) => ApiError::bad_request(error),
        other => other.into(),
    })
}

pub async fn create(ctx: Context, body: GroupSettings) -> ApiResult<Created<Group>> {
    let group = ctx.app.directory.groups.create_from(&body).await?;
    let action = AuditAction::GroupCreated { group_id: group.id };
    ctx.audit(action, format!("Group created: {}", group.name)).await;
    Ok(Created(group))
}

pub async fn update(ctx: Context, body: GroupSettings) -> ApiResult<Json<Group>> {
    let old = find_group(&ctx, body.id.as_deref().unwrap_or_default()).await?;
    let group = ctx.app.directory.groups.configure(&old, &body).await?;
    let action = AuditAction::GroupUpdated { group_id: group.id };
    ctx.audit(action, format!("Group updated: {}", group.name)).await;
    Ok(Json(group))
}

#[derive(Deserialize, JsonSchema)]
pub struct NamedGroup {
    id: String,
}

pub async fn delete(ctx: Context, body: NamedGroup) -> MessageResult<Acknowledgement> {
    let group = ctx.app.directory.groups.delete(&body.id).await?;
    let action = AuditAction::GroupDeleted { group_id: group.id };
    ctx.audit(action, format!("Group deleted: {}", group.name)).await;
    acknowledge("Group deleted")
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Assign {
    group_id: String,
    key: Secret,
}

pub async fn assign(ctx: Context, body: Assign) -> MessageResult<Acknowledgement> {
    let holder = ctx.app.directory.keys.find_active(&body.key).await?;
    let group_id = find_group(&ctx, &body.group_id).await?.id;
    ctx.app.directory.groups.join(&holder, group_id).await?;
    let action = AuditAction::GroupKeyAssigned { group_id, key: holder.key().into() };
    ctx.audit(action, "Key assigned to group").await;
    acknowledge("Key assigned to group")
}

pub async fn remove(ctx: Context, body: NamedKey) -> MessageResult<Acknowledgement> {
    let holder = ctx.app.directory.groups.leave(&body.key).await?;
    let action = AuditAction::GroupKeyRemoved(holder.key().into());
    ctx.audit(action, "Key removed from group").await;
    acknowledge("Key removed from group")
}
