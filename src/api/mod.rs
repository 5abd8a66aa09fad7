//! HTTP handlers: each parses, calls one service, and renders.

mod admin;
mod customer;
mod gate;
mod http;
mod oauth;
mod pages;
mod relay;
mod routes;
mod service;
mod v1;

use std::net::IpAddr;
use std::sync::Arc;

use ::http::{HeaderName, HeaderValue, Method, StatusCode, Uri};
use axum::body::Body;
use axum::extract::{MatchedPath, Request};
use axum::middleware::{self, Next};
use axum::response::Response;
use axum::routing::{MethodFilter, on};
use axum::{Extension, Router};
use hyper::body::Incoming;
use tokio_util::sync::CancellationToken;
use tower_service::Service;
use tracing::Instrument;

pub use self::admin::reload::Reloads;
pub use self::gate::mcp::write_standing;
use self::gate::{mcp, rest};
pub use self::http::body::Bodies;
use self::http::error::{ApiError, Dialect};
use self::http::origin;
use self::http::origin::OriginRules;
use crate::accounts::Directory;
use crate::auth::oauth::OAuth;
use crate::auth::{Admins, Sealer};
use crate::billing_api::Billing;
use crate::config::{Flags, Settings};
use crate::fleet::Fleet;
use crate::gate::Gate;
use crate::ledger::Ledger;
use crate::model::ids::RequestId;
use crate::net::Outbound;
use crate::net::address::client_address;
use crate::notify::{Alerts, Consumers, Outbox, Scanner, Webhooks};
use crate::payments::Purchases;
use crate::payments::rails::PaymentProcessor;
use crate::plugin::Plugins;
use crate::relay::Relay;
use crate::store::{Documents, Store};
use crate::usage::{Audit, Metrics, Rollups};

const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

/// The services that handlers call.
pub struct App {
    pub settings: Settings,
    pub store: Arc<dyn Store>,
    pub ledger: Arc<Ledger>,
    pub directory: Arc<Directory>,
    pub admins: Arc<Admins>,
    pub gate: Arc<Gate>,
    pub metrics: Arc<Metrics>,
    pub sealer: Arc<Sealer>,
    pub rollups: Arc<Rollups>,
    pub audit: Arc<Audit>,
    pub webhooks: Arc<Webhooks>,
    pub alerts: Arc<Alerts>,
    pub consumers: Arc<Consumers>,
    pub outbound: Arc<Outbound>,
    pub purchases: Arc<Purchases>,
    pub oauth: Option<OAuth>,
    pub billing: Arc<Billing>,
    pub outbox: Arc<Outbox>,
    pub processor: Arc<PaymentProcessor>,
    pub relay: Option<Arc<Relay>>,
    pub plugins: Arc<Plugins>,
    pub documents: Documents,
    pub fleet: Fleet,
    /// What the node was started with, which still beats the file at a reload.
    pub flags: Flags,
    pub reloads: Reloads,
    pub bodies: Bodies,
    /// From the signal to stop, which may be a while before calls are refused.
    pub stopping: CancellationToken,
}

impl App {
    pub fn scanner(&self) -> Scanner<'_> {
        Scanner {
            settings: &self.settings.scanner,
            documents: &self.documents,
            directory: &self.directory,
            audit: &self.audit,
        }
    }
}

/// Which of the node's ports is served.
#[derive(Clone, Copy, PartialEq)]
pub enum Port {
    Main,
    Metrics,
}

pub struct Api {
    app: Arc<App>,
    port: Port,
    router: Router,
    origins: OriginRules,
}

impl Api {
    pub fn new(app: Arc<App>, port: Port) -> Self {
        let mut router = Router::new();
        let of_metrics = app.settings.listen.metrics_port.map_or(Port::Main, |_| Port::Metrics);
        let port_of = |path| if path == "/metrics" { of_metrics } else { Port::Main };
        // With the relay off, its paths are left to the REST routes.
        let is_on = |path| app.relay.is_some() || Dialect::of(path) != Dialect::Relay;
        for route in routes::all()
            .into_iter()
            .filter(|route| port_of(route.path) == port && is_on(route.path))
        {
            let (path, filter) = (
                route.path,
                MethodFilter::try_from(route.method.clone()).unwrap_or(MethodFilter::GET),
            );
            let (route, app) = (Arc::new(route), app.clone());
            let serve = move |Extension(address), request| async move {
                route.serve(app, request, address).await
            };
            router = router.route(path, on(filter, serve));
        }
        let fallback = app.clone();
        let router = router
            .method_not_allowed_fallback(async |uri: Uri| {
                let advice = if uri.path() == "/" { "; MCP is at /mcp" } else { "" };
                ApiError::new(
                    StatusCode::METHOD_NOT_ALLOWED,
                    format_args!("Method not allowed{advice}"),
                )
                .render(Dialect::of(uri.path()))
            })
            .route_layer(middleware::from_fn(note_route))
            .fallback(async move |Extension(address), Extension(request_id), request: Request| {
                let dialect = Dialect::of(request.uri().path());
                if port == Port::Metrics {
                    return ApiError::new(StatusCode::NOT_FOUND, "Not found").render(dialect);
                }
                rest::serve(&fallback, request, request_id, address)
                    .await
                    .unwrap_or_else(|error| error.render(dialect))
            });
        Self { origins: OriginRules::new(&app.settings.listen), app, port, router }
    }

    /// `/mcp` is served without the router, which would cost it several allocations a call.
    pub async fn handle(&self, mut request: Request<Incoming>, peer: IpAddr) -> Response {
        let (request_id, method) = (RequestId::random(), request.method().clone());
        let is_mcp = self.port == Port::Main
            && !self.app.settings.servers.is_empty()
            && matches!(request.uri().path(), "/mcp" | "/mcp/");
        let address =
            client_address(peer, request.headers(), &self.app.settings.listen.trusted_proxies);

        let mut response = match self.origins.check(request.headers()) {
            Err(refusal) => refusal.render(Dialect::Plain),
            Ok(allowed) => {
                let mut response = if method == Method::OPTIONS {
                    origin::preflight(request.headers())
                } else if is_mcp {
                    mcp::handle(&self.app, request, request_id, address).await
                } else {
                    request.extensions_mut().insert(address);
                    request.extensions_mut().insert(request_id);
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
            headers.insert(::http::header::RETRY_AFTER, 1.into());
        }
        response
    }
}

async fn note_route(route: MatchedPath, request: Request, next: Next) -> Response {
    let mut response = next.run(request).await;
    response.extensions_mut().insert(route);
    response
}
