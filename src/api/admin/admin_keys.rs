//! `/admin/keys`.

use std::num::NonZeroU32;

use axum::Json;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::key_policy::Revoked;
use super::keys::{NamedKey, expiry, name};
use crate::api::http::error::{ApiError, ApiResult};
use crate::api::http::paging::{self, Paging, list_of};
use crate::api::http::route::{Created, Ctx, Nothing, RawResponse};
use crate::auth::{AdminKey, Developer, Permission, Role};
use crate::model::ids::KeyId;
use crate::model::secret::Secret;
use crate::model::time::Time;
use crate::store::Page;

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
    #[serde(skip_serializing_if = "Option::is_none")]
    expires_at: Option<Time>,
    #[serde(flatten)]
    developer: Option<Developer>,
}

impl From<AdminKey> for ShownAdminKey {
    fn from(
        AdminKey {
            id,
            mask,
            name,
            role,
            created_at,
            created_by,
            active,
            last_used_at,
            expires_at,
            developer,
            ..
        }: AdminKey,
    ) -> Self {
        Self {
            id,
            key: mask,
            name,
            role,
            created_at,
            created_by,
            active,
            last_used_at,
            expires_at,
            developer,
        }
    }
}

list_of!(AdminKeys { keys: ShownAdminKey });

pub async fn list(ctx: Ctx, query: Paging) -> ApiResult<RawResponse<AdminKeys>> {
    let all = ctx.app.auth.admins.list().await?;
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
    Ok(RawResponse::from(
        paging::listed(Page { items, cursor: rest.next().map(|key| key.id.to_string()) })
            .into_object(json!({}), "keys"),
    ))
}

pub async fn me(ctx: Ctx, _: Nothing) -> ApiResult<Json<Option<ShownAdminKey>>> {
    Ok(Json(ctx.admin.map(Into::into)))
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct CreateAdminKey {
    name: String,
    role: Option<Role>,
    /// This and the rest are for a developer alone.
    namespace: Option<String>,
    permissions: Option<Vec<Permission>>,
    rate_limit_per_min: Option<NonZeroU32>,
    /// Seconds. It beats `expiresAt`.
    expires_in: Option<u32>,
    expires_at: Option<Time>,
}

impl CreateAdminKey {
    const RATE_LIMIT: u32 = 6000;

    fn developer(&self) -> ApiResult<Option<Developer>> {
        if self.role != Some(Role::Developer) {
            let is_narrowed = self.namespace.is_some()
                || self.permissions.is_some()
                || self.rate_limit_per_min.is_some()
                || self.expires_in.is_some()
                || self.expires_at.is_some();
            let why =
                "Only a developer's key has a namespace, permissions, a rate limit or an expiry";
            return if is_narrowed { Err(ApiError::bad_request(why)) } else { Ok(None) };
        }
        let namespace = paging::namespace(self.namespace.as_deref())?;
        let mut permissions = self.permissions.clone().unwrap_or(Permission::USUAL.into());
        permissions.sort_by_key(|permission| *permission as u8);
        permissions.dedup();
        Ok(Some(Developer {
            namespace: namespace
                .ok_or_else(|| ApiError::bad_request("namespace: a developer's key needs one"))?,
            permissions,
            rate_limit_per_min: self.rate_limit_per_min.map_or(Self::RATE_LIMIT, Into::into),
        }))
    }
}

pub async fn create(ctx: Ctx, body: CreateAdminKey) -> ApiResult<Created<ShownAdminKey>> {
    let (secret, developer) = (Secret::new_admin_key("ak_"), body.developer()?);
    let mut key = AdminKey::new(
        &secret,
        &name(Some(body.name), "")?,
        body.role.unwrap_or_default(),
        ctx.actor().name(),
    );
    (key.developer, key.expires_at) = (developer, expiry(body.expires_in, body.expires_at));
    if key.developer.is_some() {
        ctx.app.billing.enrol().await?;
    }
    ctx.app.auth.admins.add(&key).await?;
    let metadata = json!({"newKeyMasked": key.mask, "name": key.name, "role": key.role});
    ctx.audit("admin_key.created", format!("Created admin key \"{}\"", key.name), metadata).await;
    Ok(Created(ShownAdminKey { key: secret.expose().into(), ..key.into() }))
}

pub async fn revoke(ctx: Ctx, body: NamedKey) -> ApiResult<Json<Revoked>> {
    let by =
        ctx.admin.as_ref().ok_or_else(|| ApiError::role_too_low(Role::SuperAdmin, Role::Viewer))?;
    let mask = ctx.app.auth.admins.revoke(&body.key, by).await?;
    ctx.audit(
        "admin_key.revoked",
        format!("Revoked admin key {mask}"),
        json!({"revokedKeyMasked": mask}),
    )
    .await;
    Ok(Json(Revoked { revoked: true }))
}
