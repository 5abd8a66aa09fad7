//! HTTP handlers: each parses, calls one service, and renders.

mod balance;
mod error;
mod extract;
mod keys;
mod mcp;
mod origin;
mod pricing;
mod service;

use std::net::IpAddr;
use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::extract::{MatchedPath, Request};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use http::{HeaderName, HeaderValue, Method, StatusCode};
use hyper::body::Incoming;
use tower_service::Service;
use tracing::Instrument;

use self::error::ApiError;
use self::origin::OriginRules;
use crate::auth::Admins;
use crate::config::Settings;
use crate::directory::Directory;
use crate::events::Metrics;
use crate::gate::Gate;
use crate::ledger::Ledger;
use crate::model::ids::RequestId;
use crate::net::address::client_address;
use crate::store::Store;

const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

/// The services that handlers call.
pub struct App {
    pub settings: Settings,
    pub store: Arc<dyn Store>,
    pub ledger: Arc<Ledger>,
    pub directory: Arc<Directory>,
    pub admins: Admins,
    pub gate: Arc<Gate>,
    pub metrics: Arc<Metrics>,
}

pub struct Api {
    app: Arc<App>,
    router: Router,
    origins: OriginRules,
}

impl Api {
    pub fn new(app: Arc<App>) -> Self {
        let router = Router::new()
            .route("/", get(service::index))
            .route("/health", get(service::health))
            .route("/metrics", get(service::metrics))
            .route("/pricing", get(pricing::pricing))
            .route("/.well-known/mcp-payment", get(pricing::payment_metadata))
            .route("/balance", get(balance::balance))
            .route("/keys", get(keys::list).post(keys::create))
            .route("/keys/revoke", post(keys::revoke))
            .route("/topup", post(keys::top_up))
            .method_not_allowed_fallback(async || {
                ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "Method not allowed")
            })
            .route_layer(middleware::from_fn(note_route))
            .fallback(async || ApiError::new(StatusCode::NOT_FOUND, "Not found"))
            .with_state(app.clone());
        Self { origins: OriginRules::new(&app.settings.listen), app, router }
    }

    /// `/mcp` is served without the router, which would cost it several allocations a call.
    pub async fn handle(&self, request: Request<Incoming>, peer: IpAddr) -> Response {
        let (request_id, method) = (RequestId::random(), request.method().clone());
        let is_mcp = matches!(request.uri().path(), "/mcp" | "/mcp/");
        let address =
            client_address(peer, request.headers(), &self.app.settings.listen.trusted_proxies);

        let mut response = match self.origins.check(request.headers()) {
            Err(refusal) => refusal.into_response(),
            Ok(allowed) => {
                let mut response = if method == Method::OPTIONS {
                    origin::preflight(request.headers())
                } else if is_mcp {
                    mcp::handle(&self.app, request, request_id, address).await
                } else {
                    let routed = self.router.clone().call(request.map(Body::new));
                    let Ok(response) =
                        routed.instrument(tracing::warn_span!("request", %request_id)).await;
                    response
                };
                origin::allow(allowed, response.headers_mut());
                response
            }
        };

        let matched = response.extensions().get::<MatchedPath>().map(MatchedPath::as_str);
        let (route, status) =
            (if is_mcp { "/mcp" } else { matched.unwrap_or("other") }, response.status());
        self.app.metrics.answered(&method, route, status);
        tracing::debug!(%request_id, %address, %method, route, status = status.as_u16(), "answered");
        let headers = response.headers_mut();
        if let Ok(id) = HeaderValue::from_bytes(&request_id.ascii()) {
            headers.insert(REQUEST_ID, id);
        }
        if status == StatusCode::SERVICE_UNAVAILABLE {
            headers.insert(http::header::RETRY_AFTER, 1.into());
        }
        response
    }
}

async fn note_route(route: MatchedPath, request: Request, next: Next) -> Response {
    let mut response = next.run(request).await;
    response.extensions_mut().insert(route);
    response
}
