//! `/`, `/health`, `/ready` and `/metrics`.

use std::collections::BTreeMap;

use axum::Json;
use http::StatusCode;
use http::header::CONTENT_TYPE;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;

use super::http::error::ApiResult;
use super::http::paging::{list_of, listed};
use super::http::route::{Ctx, Nothing, RawResponse};
use super::{App, routes};
use crate::fleet::Presence;
use crate::plugin::Listed;
use crate::store::{self, Links, Page};

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// A scrape must not wait on a store that is down.
const GAUGE_PATIENCE: std::time::Duration = std::time::Duration::from_secs(1);

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Index {
    name: String,
    version: &'static str,
    endpoints: BTreeMap<String, &'static str>,
    shadow_mode: bool,
    oauth: bool,
    relay: bool,
    redis: bool,
}

pub async fn index(Ctx { app, .. }: Ctx, _: Nothing) -> ApiResult<Json<Index>> {
    let routes = routes::all()
        .into_iter()
        .map(|route| (format!("{} {}", route.method, route.path), route.summary));
    Ok(Json(Index {
        name: app.settings.name.clone(),
        version: VERSION,
        endpoints: routes.chain([("POST /mcp".into(), "MCP over Streamable HTTP")]).collect(),
        shadow_mode: app.terms.get().shadow,
        oauth: app.auth.oauth.is_some(),
        relay: app.relay.is_some(),
        redis: app.backend.store().links().is_some(),
    }))
}

#[derive(Serialize, JsonSchema)]
pub struct Health {
    status: &'static str,
    uptime: u64,
    version: &'static str,
    inflight: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    redis: Option<Links>,
    #[serde(skip_serializing_if = "Option::is_none")]
    webhooks: Option<WebhookHealth>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct WebhookHealth {
    pending_retries: u64,
    dead_letter_count: u64,
}

/// Of the default URL. A probe must not wait on the store, so it is left out if that is slow.
async fn webhook_health(app: &App) -> Option<WebhookHealth> {
    app.terms.get().webhooks.url.as_ref()?;
    let reading = async {
        app.notify
            .webhooks
            .stats(app.notify.webhooks.destinations().await.ok()?.first()?, false)
            .await
            .ok()
    };
    let stats = tokio::time::timeout(GAUGE_PATIENCE / 4, reading).await.ok()??;
    Some(WebhookHealth {
        pending_retries: stats.pending_retries,
        dead_letter_count: stats.dead_letter_count,
    })
}

pub async fn health(Ctx { app, .. }: Ctx, _: Nothing) -> ApiResult<RawResponse<Health>> {
    let (code, status) = match app.gate.capacity.is_draining() {
        true => (StatusCode::SERVICE_UNAVAILABLE, "draining"),
        false => (StatusCode::OK, "healthy"),
    };
    let (uptime, inflight) =
        (app.usage.metrics.uptime_seconds(), app.gate.capacity.calls_in_flight());
    Ok(RawResponse::from((
        code,
        Json(Health {
            status,
            uptime,
            version: VERSION,
            inflight,
            redis: app.backend.store().links(),
            webhooks: webhook_health(&app).await,
        }),
    )))
}

#[derive(Serialize, JsonSchema)]
pub struct Readiness {
    ready: bool,
    /// Whether this node's batches are being applied.
    store: bool,
}

/// A node stays ready without its store: taking every node out of a balancer would help nobody.
pub async fn ready(Ctx { app, .. }: Ctx, _: Nothing) -> ApiResult<RawResponse<Readiness>> {
    let ready = !app.stopping.is_cancelled();
    let code = if ready { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
    Ok(RawResponse::from((
        code,
        Json(Readiness { ready, store: app.backend.ledger.is_store_up() }),
    )))
}

list_of!(Nodes { nodes: ShownNode });

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct ShownNode {
    #[serde(flatten)]
    presence: Presence,
    is_this_node: bool,
}

pub async fn nodes(Ctx { app, .. }: Ctx, _: Nothing) -> ApiResult<RawResponse<Nodes>> {
    let others = app
        .backend
        .fleet
        .present()
        .await?
        .into_iter()
        .filter(|node| node.id != app.backend.fleet.node);
    let mut all: Vec<_> = others.chain([app.presence()]).collect();
    all.sort_by_key(|node| node.started_at);
    let shown = all.into_iter().map(|presence| ShownNode {
        is_this_node: presence.id == app.backend.fleet.node,
        presence,
    });
    Ok(RawResponse::from(
        listed(Page { items: shown.collect(), cursor: None }).into_object(json!({}), "nodes"),
    ))
}

list_of!(ListedPlugins { plugins: Listed });

pub async fn plugins(Ctx { app, .. }: Ctx, _: Nothing) -> ApiResult<RawResponse<ListedPlugins>> {
    Ok(RawResponse::from(
        listed(Page { items: app.plugins.list(), cursor: None }).into_object(json!({}), "plugins"),
    ))
}

pub async fn metrics(Ctx { app, .. }: Ctx, _: Nothing) -> ApiResult<RawResponse<String>> {
    let of_fleet = tokio::time::timeout(GAUGE_PATIENCE, fleet_gauges(&app)).await;
    let mut gauges = of_fleet.ok().and_then(Result::ok).unwrap_or_default();
    gauges.extend([
        ("paygate_inflight_requests", app.gate.capacity.calls_in_flight() as f64),
        ("paygate.mcp.active_sessions_total", app.gate.mcp.active_sessions() as f64),
        ("paygate_store_up", app.backend.ledger.is_store_up().into()),
        ("paygate_pubsub_up", app.backend.store().links().is_none_or(|links| links.pubsub).into()),
        ("paygate_outage_credits_unbooked", app.backend.ledger.unbooked() as f64),
    ]);
    let text = app.usage.metrics.render(&gauges);
    Ok(RawResponse::from(([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text)))
}

/// Every node reports the same figures for these.
async fn fleet_gauges(app: &App) -> store::Result<Vec<(&'static str, f64)>> {
    let directory = &app.directory;
    app.notify
        .consumers
        .lags()
        .await?
        .iter()
        .for_each(|(consumer, lag)| app.usage.metrics.lag(consumer, *lag));
    let (totals, teams, groups, templates, admins) = tokio::try_join!(
        app.usage.rollups.namespace_totals(None),
        directory.teams.count(),
        directory.groups.count(),
        directory.templates.count(),
        app.auth.admins.list(),
    )?;
    Ok(vec![
        ("paygate_active_keys_total", totals.active_keys as f64),
        ("paygate_total_credits_available", totals.total_credits as f64),
        ("paygate_active_teams_total", teams as f64),
        ("paygate_pending_alerts_total", app.notify.alerts.pending().await? as f64),
        (
            "paygate_webhook_dead_letters",
            app.notify.webhooks.count_dead_letters(None).await? as f64,
        ),
        ("paygate_meter_events_unreported", app.notify.consumers.meter.unreported().await? as f64),
        ("paygate_groups_total", groups as f64),
        ("paygate_templates_total", templates as f64),
        ("paygate_admin_keys_total", admins.iter().filter(|key| key.active).count() as f64),
    ])
}
