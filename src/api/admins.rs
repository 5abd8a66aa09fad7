//! `/admin/keys`.

use axum::Json;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::error::{ApiError, ApiResult};
use super::key_policy::Revoked;
use super::keys::{NamedKey, name};
use super::paging::{self, Paging, list_of};
use super::route::{Created, Ctx, Made};
use crate::auth::{AdminKey, Role};
use crate::directory::Page;
use crate::model::ids::KeyId;
use crate::model::secret::Secret;
use crate::model::time::Time;

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ShownAdminKey {
    id: KeyId,
    /// Masked, except when it has just been made.
    key: String,
    name: String,
    role: Role,
    created_at: Time,
    created_by: String,
    active: bool,
    last_used_at: Option<Time>,
}

impl From<AdminKey> for ShownAdminKey {
    fn from(
        AdminKey { id, mask, name, role, created_at, created_by, active, last_used_at, .. }: AdminKey,
    ) -> Self {
        Self { id, key: mask, name, role, created_at, created_by, active, last_used_at }
    }
}

list_of!(AdminKeys { keys: ShownAdminKey });

pub async fn list(ctx: Ctx, query: Paging) -> ApiResult<Made<AdminKeys>> {
    let all = ctx.app.admins.list().await?;
    let first = query
        .cursor
        .and_then(|cursor| all.iter().position(|key| key.id.to_string() == cursor))
        .unwrap_or(0);
    let mut rest = all.into_iter().skip(first);
    let items: Vec<ShownAdminKey> = rest
        .by_ref()
        .take(query.limit.map_or(usize::MAX, |limit| limit.get() as usize))
        .map(Into::into)
        .collect();
    Ok(Made::from(
        paging::listed(Page { items, cursor: rest.next().map(|key| key.id.to_string()) })
            .into_object(json!({}), "keys"),
    ))
}

#[derive(Deserialize, JsonSchema)]
pub struct CreateAdminKey {
    name: String,
    role: Option<Role>,
}

pub async fn create(ctx: Ctx, body: CreateAdminKey) -> ApiResult<Created<ShownAdminKey>> {
    let secret = Secret::new_admin_key("ak_");
    let key = AdminKey::new(
        &secret,
        &name(Some(body.name), "")?,
        body.role.unwrap_or_default(),
        ctx.actor(),
    );
    ctx.app.admins.add(&key).await?;
    let metadata = json!({"newKeyMasked": key.mask, "name": key.name, "role": key.role});
    ctx.audit("admin_key.created", format!("Created admin key \"{}\"", key.name), metadata).await;
    Ok(Created(ShownAdminKey { key: secret.expose().into(), ..key.into() }))
}

pub async fn revoke(ctx: Ctx, body: NamedKey) -> ApiResult<Json<Revoked>> {
    let by =
        ctx.admin.as_ref().ok_or_else(|| ApiError::role_too_low(Role::SuperAdmin, Role::Viewer))?;
    let mask = ctx.app.admins.revoke(&body.key, by).await?;
    ctx.audit(
        "admin_key.revoked",
        format!("Revoked admin key {mask}"),
        json!({"revokedKeyMasked": mask}),
    )
    .await;
    Ok(Json(Revoked { revoked: true }))
}
