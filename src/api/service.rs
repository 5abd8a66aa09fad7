//! `/`, `/health` and `/metrics`.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::response::IntoResponse;
use http::StatusCode;
use http::header::CONTENT_TYPE;
use serde::Serialize;

use super::App;
use crate::store::Links;

const VERSION: &str = env!("CARGO_PKG_VERSION");

const ENDPOINTS: [(&str, &str); 10] = [
    ("mcp", "POST /mcp: MCP over Streamable HTTP (X-API-Key)"),
    ("balance", "GET /balance: a key's own credits and limits (X-API-Key)"),
    ("createKey", "POST /keys: create a key (X-Admin-Key)"),
    ("listKeys", "GET /keys: list keys (X-Admin-Key)"),
    ("revokeKey", "POST /keys/revoke: revoke a key (X-Admin-Key)"),
    ("topUp", "POST /topup: add credits (X-Admin-Key)"),
    ("pricing", "GET /pricing: the price of each tool"),
    ("paymentMetadata", "GET /.well-known/mcp-payment: how this server bills"),
    ("health", "GET /health: this node's state"),
    ("metrics", "GET /metrics: Prometheus metrics"),
];

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Index {
    name: String,
    version: &'static str,
    endpoints: BTreeMap<&'static str, &'static str>,
    shadow_mode: bool,
    oauth: bool,
    redis: bool,
}

pub async fn index(State(app): State<Arc<App>>) -> Json<Index> {
    Json(Index {
        name: app.settings.name.clone(),
        version: VERSION,
        endpoints: ENDPOINTS.into(),
        shadow_mode: app.gate.terms().shadow,
        oauth: false,
        redis: app.store.links().is_some(),
    })
}

#[derive(Serialize)]
pub struct Health {
    status: &'static str,
    uptime: u64,
    version: &'static str,
    inflight: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    redis: Option<Links>,
}

pub async fn health(State(app): State<Arc<App>>) -> (StatusCode, Json<Health>) {
    let (code, status) = match app.gate.is_draining() {
        true => (StatusCode::SERVICE_UNAVAILABLE, "draining"),
        false => (StatusCode::OK, "healthy"),
    };
    let (uptime, inflight) = (app.metrics.uptime_seconds(), app.gate.in_flight());
    (code, Json(Health { status, uptime, version: VERSION, inflight, redis: app.store.links() }))
}

pub async fn metrics(State(app): State<Arc<App>>) -> impl IntoResponse {
    (
        [(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")],
        app.metrics.render(app.gate.in_flight()),
    )
}
