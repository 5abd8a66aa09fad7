//! `/admin/keys`.

use axum::Json;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;

use super::key_policy::Revoked;
use super::keys::NamedKey;
use crate::api::http::context::Context;
use crate::api::http::error::{ApiError, ApiResult};
use crate::api::http::extract::NoInput;
use crate::api::http::output::{Created, RawResponse};
use crate::api::http::paging::{self, Paging, list_of};
use crate::auth::{AdminKey, AdminKeySpec, Developer, Role};
use crate::model::ids::KeyId;
use crate::model::secret::Secret;
use crate::model::time::Time;
use crate::store::Page;
use crate::usage::audit::action::AuditAction;

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct AdminKeyView {
    id: KeyId,
    /// Masked, except when it has just been made.
    key: String,
    name: String,
    role: Role,
    created_at: Time,
    created_by: String,
    active: bool,
    last_used_at: Option<Time>,
    #[serde(skip_serializing_if = "Option::is_none")]
    expires_at: Option<Time>,
    #[serde(flatten)]
    developer: Option<Developer>,
}

impl From<AdminKey> for AdminKeyView {
    fn from(key: AdminKey) -> Self {
        Self {
            id: key.id,
            key: key.mask,
            name: key.name,
            role: key.role,
            created_at: key.created_at,
            created_by: key.created_by,
            active: key.active,
            last_used_at: key.last_used_at,
            expires_at: key.expires_at,
            developer: key.developer,
        }
    }
}

list_of!(AdminKeys { keys: AdminKeyView });

pub async fn list(ctx: Context, query: Paging) -> ApiResult<RawResponse<AdminKeys>> {
    let all = ctx.app.auth.admins.list().await?;
    let first = query
        .cursor
        .and_then(|cursor| all.iter().position(|key| key.id.to_string() == cursor))
        .unwrap_or(0);
    let mut rest = all.into_iter().skip(first);
    let limit = query.limit.map_or(usize::MAX, |limit| limit.get() as usize);
    let items: Vec<AdminKeyView> = rest.by_ref().take(limit).map(Into::into).collect();
    let cursor = rest.next().map(|key| key.id.to_string());
    Ok(RawResponse::from(paging::listed(Page { items, cursor }).into_object(json!({}), "keys")))
}

pub async fn me(ctx: Context, _: NoInput) -> ApiResult<Json<Option<AdminKeyView>>> {
    Ok(Json(ctx.admin.map(Into::into)))
}

pub async fn create(ctx: Context, body: AdminKeySpec) -> ApiResult<Created<AdminKeyView>> {
    let secret = Secret::new_admin_key("ak_");
    let key = body.build(&secret, ctx.actor().name(), ctx.app.now())?;
    if key.developer.is_some() {
        ctx.app.billing.register_cursor().await?;
    }
    ctx.app.auth.admins.add(&key).await?;
    let action =
        AuditAction::AdminKeyCreated { new_key_masked: &key.mask, name: &key.name, role: key.role };
    ctx.audit(action, format!("Created admin key \"{}\"", key.name)).await;
    Ok(Created(AdminKeyView { key: secret.expose().into(), ..key.into() }))
}

pub async fn revoke(ctx: Context, body: NamedKey) -> ApiResult<Json<Revoked>> {
    let by =
        ctx.admin.as_ref().ok_or_else(|| ApiError::role_too_low(Role::SuperAdmin, Role::Viewer))?;
    let mask = ctx.app.auth.admins.revoke(&body.key, by).await?;
    let action = AuditAction::AdminKeyRevoked { revoked_key_masked: &mask };
    ctx.audit(action, format!("Revoked admin key {mask}")).await;
    Ok(Json(Revoked { revoked: true }))
}
