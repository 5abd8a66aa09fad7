//! `/keys/templates`.

use axum::Json;
use http::StatusCode;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::keys::{AccountSettings, WithSettings};
use crate::api::http::error::{ApiError, ApiResult};
use crate::api::http::paging::{self, Paging, list_of};
use crate::api::http::route::{Ctx, RawResponse};
use crate::model::key_record::replace;
use crate::model::sharing::Template;
use crate::model::time::Time;

const MAX_NAME_CHARS: usize = 50;

list_of!(Templates { templates: Template, total: u64 });

pub async fn list(ctx: Ctx, query: Paging) -> ApiResult<RawResponse<Templates>> {
    let directory = &ctx.app.directory;
    let read =
        |cursor: String, limit| async move { directory.templates.list(&cursor, limit).await };
    let page = paging::collect(query.limit, query.cursor, read).await?;
    Ok(RawResponse::from(
        paging::listed(page)
            .into_object(json!({"total": directory.templates.count().await?}), "templates"),
    ))
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct PutTemplate {
    name: String,
    description: Option<String>,
    expiry_ttl_seconds: Option<u32>,
    #[serde(flatten)]
    #[schemars(with = "AccountSettings")]
    _settings: WithSettings,
}

#[derive(Serialize, JsonSchema)]
pub struct OneTemplate {
    template: Template,
}

/// 201 for a new one, and 200 for a change.
pub async fn put(ctx: Ctx, body: PutTemplate) -> ApiResult<RawResponse<OneTemplate>> {
    let (name, settings, now) = (
        body.name.trim().chars().take(MAX_NAME_CHARS).collect::<String>(),
        AccountSettings::of(&ctx)?,
        Time::now(),
    );
    if name.is_empty()
        || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    {
        return Err(ApiError::bad_request("name: use letters, digits, hyphens and underscores"));
    }
    let is_new = ctx.app.directory.templates.get(&name).await?.is_none();
    let make = |old: Option<&Template>| {
        let fresh = || Template {
            name: name.clone(),
            credits: super::keys::DEFAULT_CREDITS.into(),
            created_at: now,
            ..Template::default()
        };
        let mut template = Template { updated_at: now, ..old.cloned().unwrap_or_else(fresh) };
        settings.apply(&mut template.policy, &mut template.tags, &mut template.namespace);
        replace(&mut template.credits, &settings.credits);
        replace(&mut template.description, &body.description);
        replace(&mut template.expiry_ttl_seconds, &body.expiry_ttl_seconds);
        Ok(template)
    };
    let template = ctx.app.directory.templates.put(&name, make).await?;
    let (status, verb) =
        if is_new { (StatusCode::CREATED, "created") } else { (StatusCode::OK, "updated") };
    ctx.audit(
        &format!("template.{verb}"),
        format!("Template {verb}: {name}"),
        json!({"name": name}),
    )
    .await;
    Ok(RawResponse::from((status, Json(OneTemplate { template }))))
}

#[derive(Deserialize, JsonSchema)]
pub struct DeleteTemplate {
    name: String,
}

#[derive(Serialize, JsonSchema)]
pub struct Deleted {
    deleted: bool,
    name: String,
}

pub async fn delete(ctx: Ctx, DeleteTemplate { name }: DeleteTemplate) -> ApiResult<Json<Deleted>> {
    ctx.app.directory.templates.delete(&name).await?;
    ctx.audit("template.deleted", format!("Template deleted: {name}"), json!({"name": name})).await;
    Ok(Json(Deleted { deleted: true, name }))
}
