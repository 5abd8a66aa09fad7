//! `/webhooks/filters`.

use axum::Json;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::api::http::error::{ApiError, ApiResult};
use crate::api::http::extract::nullable;
use crate::api::http::route::{Created, Ctx, Done, Nothing, Reply, done};
use crate::auth::Role;
use crate::model::key_record::replace;
use crate::model::notify::{Filter, WebUrl};
use crate::model::time::Time;

#[derive(Serialize, JsonSchema)]
pub struct Filters {
    count: usize,
    filters: Vec<Filter>,
}

/// A secret is never listed, and a viewer is not shown the credentials in a URL.
pub async fn list(ctx: Ctx, _: Nothing) -> ApiResult<Json<Filters>> {
    let mut filters = ctx.app.notify.webhooks.filters().await?;
    for filter in &mut filters {
        filter.secret = filter.secret.take().map(|_| "***".into());
        if ctx.role() < Role::Admin {
            filter.url = filter.url.to_string().try_into().map_err(ApiError::bad_request)?;
        }
    }
    Ok(Json(Filters { count: filters.len(), filters }))
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct FilterSettings {
    /// Of the filter to change.
    id: Option<String>,
    name: Option<String>,
    events: Option<Vec<String>>,
    url: Option<WebUrl>,
    #[serde(default, deserialize_with = "nullable")]
    secret: Option<Option<String>>,
    key_prefixes: Option<Vec<String>>,
    active: Option<bool>,
}

impl FilterSettings {
    fn apply(&self, filter: &mut Filter) {
        replace(&mut filter.name, &self.name);
        replace(&mut filter.events, &self.events);
        replace(&mut filter.url, &self.url);
        // What a listing shows can be sent back without changing the secret.
        replace(
            &mut filter.secret,
            &self.secret.clone().filter(|secret| secret.as_deref() != Some("***")),
        );
        filter.secret.take_if(|secret| secret.is_empty());
        replace(&mut filter.key_prefixes, &self.key_prefixes);
        replace(&mut filter.active, &self.active);
    }
}

pub async fn create(ctx: Ctx, body: FilterSettings) -> ApiResult<Created<Filter>> {
    let mut filter = Filter {
        id: format!("wf_{}", hex::encode(rand::random::<[u8; 8]>())),
        url: body.url.clone().ok_or_else(|| ApiError::bad_request("url: is missing"))?,
        name: String::new(),
        events: Vec::new(),
        secret: None,
        key_prefixes: Vec::new(),
        active: true,
        switched_at: Vec::new(),
    };
    body.apply(&mut filter);
    filter.switched_at.extend(filter.active.then(Time::now));
    ctx.app.notify.webhooks.add_filter(&filter).await?;
    ctx.app.notify.consumers.enrol().await?;
    ctx.audit(
        "webhook_filter.created",
        format!("Webhook filter created: {}", filter.name),
        json!({"filterId": filter.id}),
    )
    .await;
    Ok(Created(filter))
}

pub async fn update(ctx: Ctx, body: FilterSettings) -> ApiResult<Json<Filter>> {
    let id = body.id.as_deref().ok_or_else(|| ApiError::bad_request("id: is missing"))?;
    let mut filter = ctx.app.notify.webhooks.change_filter(id, |filter| body.apply(filter)).await?;
    ctx.audit(
        "webhook_filter.updated",
        format!("Webhook filter updated: {}", filter.name),
        json!({"filterId": id}),
    )
    .await;
    if body.secret.is_none() {
        filter.secret = filter.secret.map(|_| "***".into());
    }
    Ok(Json(filter))
}

#[derive(Deserialize, JsonSchema)]
pub struct NamedFilter {
    id: String,
}

pub async fn delete(ctx: Ctx, NamedFilter { id }: NamedFilter) -> Reply<Done> {
    ctx.app.notify.webhooks.remove_filter(&id).await?;
    ctx.audit("webhook_filter.deleted", "Webhook filter deleted".into(), json!({"filterId": id}))
        .await;
    done("Filter deleted")
}
