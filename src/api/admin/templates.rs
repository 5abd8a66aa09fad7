//! `/keys/templates`.

use axum::Json;
use http::StatusCode;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::keys::WithSettings;
use crate::accounts::{AccountSettings, SavedTemplate, TemplateChanges};
use crate::api::http::context::Context;
use crate::api::http::error::ApiResult;
use crate::api::http::output::RawResponse;
use crate::api::http::paging::{self, Paging, list_of};
use crate::model::sharing::Template;
use crate::usage::audit::action::AuditAction;

list_of!(Templates { templates: Template, total: u64 });

pub async fn list(ctx: Context, query: Paging) -> ApiResult<RawResponse<Templates>> {
    let directory = &ctx.app.directory;
    let read =
        |cursor: String, limit| async move { directory.templates.list(&cursor, limit).await };
    let page = paging::collect(query.limit, query.cursor, read).await?;
    let head = json!({"total": directory.templates.count().await?});
    Ok(RawResponse::from(paging::listed(page).into_object(head, "templates")))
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
pub struct TemplateResponse {
    template: Template,
}

/// Answers 201 for a new template, and 200 for a change.
pub async fn put(ctx: Context, body: PutTemplate) -> ApiResult<RawResponse<TemplateResponse>> {
    let PutTemplate { name, description, expiry_ttl_seconds, .. } = body;
    let changes = TemplateChanges { description, expiry_ttl_seconds, settings: ctx.reread()? };
    let SavedTemplate { template, is_new } =
        ctx.app.directory.templates.save(&name, &changes).await?;
    let name = &template.name;
    let status = if is_new {
        let action = AuditAction::TemplateCreated { name };
        ctx.audit(action, format!("Template created: {name}")).await;
        StatusCode::CREATED
    } else {
        let action = AuditAction::TemplateUpdated { name };
        ctx.audit(action, format!("Template updated: {name}")).await;
        StatusCode::OK
    };
    Ok(RawResponse::from((status, Json(TemplateResponse { template }))))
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

pub async fn delete(
    ctx: Context,
    DeleteTemplate { name }: DeleteTemplate,
) -> ApiResult<Json<Deleted>> {
    ctx.app.directory.templates.delete(&name).await?;
    let action = AuditAction::TemplateDeleted { name: &name };
    ctx.audit(action, format!("Template deleted: {name}")).await;
    Ok(Json(Deleted { deleted: true, name }))
}
