//! HTTP handlers: each parses, calls one service, and renders.

mod admin;
mod app;
mod customer;
mod gate;
mod http;
mod oauth;
mod pages;
mod relay;
mod reloader;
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
use tower_service::Service;
use tracing::Instrument;

pub use self::app::{App, Backend};
pub use self::gate::mcp::{render_reply, write_remaining};
pub use self::gate::request::incoming_request;
use self::gate::{mcp, rest};
pub use self::http::body::Bodies;
use self::http::error::{ApiError, Dialect};
use self::http::origin;
use self::http::origin::OriginRules;
pub use self::reloader::Reloader;
use crate::model::ids::RequestId;
use crate::net::address::client_address;

const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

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
        self.app.usage.metrics.answered(&method, route, status);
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
