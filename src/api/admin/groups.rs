//! `/groups`.

use std::collections::BTreeMap;

use axum::Json;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::keys::{NamedKey, name};
use crate::accounts::{AccountError, KeyIndex};
use crate::api::http::error::{ApiError, ApiResult};
use crate::api::http::extract::nullable;
use crate::api::http::paging::{self, Paging, list_of};
use crate::api::http::route::{Created, Ctx, Done, RawResponse, Reply, done};
use crate::model::account::{Account, TagChanges};
use crate::model::credits::Credits;
use crate::model::ids::GroupId;
use crate::model::key_record::replace;
use crate::model::policy::{AddressRange, Quota};
use crate::model::pricing::ToolPricing;
use crate::model::secret::Secret;
use crate::model::sharing::Group;
use crate::model::time::Time;
use crate::store::Page;

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct GroupSettings {
    /// To change a group.
    id: Option<String>,
    name: Option<String>,
    description: Option<String>,
    allowed_tools: Option<Vec<String>>,
    denied_tools: Option<Vec<String>>,
    rate_limit_per_min: Option<u32>,
    tool_pricing: Option<BTreeMap<String, ToolPricing>>,
    /// Null removes it.
    #[serde(default, deserialize_with = "nullable")]
    quota: Option<Option<Quota>>,
    ip_allowlist: Option<Vec<AddressRange>>,
    default_credits: Option<Credits>,
    max_spending_limit: Option<Credits>,
    #[serde(default)]
    tags: TagChanges,
}

impl GroupSettings {
    fn apply(&self, group: &mut Group) -> Result<(), AccountError> {
        group.name = name(self.name.clone(), &group.name)
            .map_err(|error| AccountError::Invalid(error.error))?;
        replace(&mut group.description, &self.description);
        replace(&mut group.allowed_tools, &self.allowed_tools);
        replace(&mut group.denied_tools, &self.denied_tools);
        replace(&mut group.rate_limit_per_min, &self.rate_limit_per_min);
        replace(&mut group.tool_pricing, &self.tool_pricing);
        replace(&mut group.quota, &self.quota);
        replace(&mut group.ip_allowlist, &self.ip_allowlist);
        replace(&mut group.default_credits, &self.default_credits);
        replace(&mut group.max_spending_limit, &self.max_spending_limit);
        group.tags = group.tags.merged(&self.tags).map_err(AccountError::Invalid)?;
        if group.tool_pricing.values().filter(|pricing| pricing.rate_limit_per_min > 0).count()
            > ToolPricing::MAX_LIMITED
        {
            return Err(AccountError::Invalid(format!(
                "toolPricing: at most {} rate limits",
                ToolPricing::MAX_LIMITED
            )));
        }
        Ok(())
    }
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ShownGroup {
    #[serde(flatten)]
    group: Group,
    member_count: u64,
}

list_of!(Groups { groups: ShownGroup });

pub async fn list(ctx: Ctx, query: Paging) -> ApiResult<RawResponse<Groups>> {
    let directory = &ctx.app.directory;
    let read = |cursor: String, limit| async move { directory.groups.list(&cursor, limit).await };
    let (page, mut items) = (paging::collect(query.limit, query.cursor, read).await?, Vec::new());
    for group in page.items {
        items.push(ShownGroup {
            member_count: directory.keys.count(&KeyIndex::Group(group.id)).await?,
            group,
        });
    }
    Ok(RawResponse::from(
        paging::listed(Page { items, cursor: page.cursor }).into_object(json!({}), "groups"),
    ))
}

/// On these routes paygate-mcp answers an unknown group with 400.
async fn named(ctx: &Ctx, id: &str) -> ApiResult<Group> {
    ctx.app.directory.groups.get(id).await.map_err(|error| match error {
        AccountError::NotFound(_) => ApiError::bad_request(error),
        other => other.into(),
    })
}

pub async fn create(ctx: Ctx, body: GroupSettings) -> ApiResult<Created<Group>> {
    let mut group =
        Group { id: GroupId::random(), created_at: Time::now(), active: true, ..Group::default() };
    body.apply(&mut group)?;
    let group = ctx.app.directory.groups.create(group).await?;
    ctx.audit(
        "group.created",
        format!("Group created: {}", group.name),
        json!({"groupId": group.id}),
    )
    .await;
    Ok(Created(group))
}

pub async fn update(ctx: Ctx, body: GroupSettings) -> ApiResult<Json<Group>> {
    let old = named(&ctx, body.id.as_deref().unwrap_or_default()).await?;
    let group = ctx.app.directory.groups.update(&old, |group| body.apply(group)).await?;
    ctx.audit(
        "group.updated",
        format!("Group updated: {}", group.name),
        json!({"groupId": group.id}),
    )
    .await;
    Ok(Json(group))
}

#[derive(Deserialize, JsonSchema)]
pub struct NamedGroup {
    id: String,
}

pub async fn delete(ctx: Ctx, body: NamedGroup) -> Reply<Done> {
    let deactivate = |group: &mut Group| {
        group.active = false;
        Ok(())
    };
    let group = ctx
        .app
        .directory
        .groups
        .update(&ctx.app.directory.groups.get(&body.id).await?, deactivate)
        .await?;
    ctx.audit(
        "group.deleted",
        format!("Group deleted: {}", group.name),
        json!({"groupId": group.id}),
    )
    .await;
    done("Group deleted")
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Assign {
    group_id: String,
    key: Secret,
}

pub async fn assign(ctx: Ctx, body: Assign) -> Reply<Done> {
    let holder = ctx.app.directory.keys.find_active(&body.key).await?;
    let group = named(&ctx, &body.group_id).await?.id;
    let join = |account: &mut Account| {
        account.group = Some(group);
        Ok(())
    };
    ctx.app.directory.keys.update_account(&holder, join).await?;
    ctx.audit(
        "group.key_assigned",
        "Key assigned to group".into(),
        holder.key().hints(json!({"groupId": group})),
    )
    .await;
    done("Key assigned to group")
}

pub async fn remove(ctx: Ctx, body: NamedKey) -> Reply<Done> {
    let leave = |account: &mut Account| {
        account.group.take().map(drop).ok_or(AccountError::NotFound("Member"))
    };
    let holder = ctx
        .app
        .directory
        .keys
        .update_account(&ctx.app.directory.keys.find(&body.key).await?, leave)
        .await?;
    ctx.audit("group.key_removed", "Key removed from group".into(), holder.key().hints(json!({})))
        .await;
    done("Key removed from group")
}
