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
use self::http::error::{ApiError, ErrorFormat};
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
        let router = router(&app, port);
        Self { origins: OriginRules::new(&app.settings.listen), app, port, router }
    }

    /// `/mcp` is served without the router, which would cost it several allocations a call.
    pub async fn handle(&self, mut request: Request<Incoming>, peer: IpAddr) -> Response {
        let request_id = RequestId::random();
        let method = request.method().clone();
        let is_mcp = self.port == Port::Main
            && !self.app.settings.servers.is_empty()
            && matches!(request.uri().path(), "/mcp" | "/mcp/");
        let address =
            client_address(peer, request.headers(), &self.app.settings.listen.trusted_proxies);

        let mut response = match self.origins.check(request.headers()) {
            Err(error) => error.render(ErrorFormat::Plain),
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
        let route = if is_mcp { "/mcp" } else { matched.unwrap_or("other") };
        let status = response.status();
        self.app.usage.metrics.count_request(&method, route, status);
        tracing::debug!(
            %request_id, %address, %method, route, status = status.as_u16(), "answered"
        );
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

fn router(app: &Arc<App>, port: Port) -> Router {
    let mut router = Router::new();
    for route in routes::all().into_iter().filter(|route| is_served(app, port, route.path)) {
        let path = route.path;
        let filter = MethodFilter::try_from(route.method.clone()).unwrap_or(MethodFilter::GET);
        let route = Arc::new(route);
        let app = app.clone();
        let serve = move |Extension(address), request| async move {
            route.serve(app, request, address).await
        };
        router = router.route(path, on(filter, serve));
    }
    let app = app.clone();
    router
        .method_not_allowed_fallback(method_not_allowed)
        .route_layer(middleware::from_fn(label_with_route))
        .fallback(async move |Extension(address), Extension(request_id), request: Request| {
            let error_format = ErrorFormat::of(request.uri().path());
            if port == Port::Metrics {
                return ApiError::new(StatusCode::NOT_FOUND, "Not found").render(error_format);
            }
            let served = rest::serve(&app, request, request_id, address).await;
            served.unwrap_or_else(|error| error.render(error_format))
        })
}

fn is_served(app: &App, port: Port, path: &str) -> bool {
    let has_own_port = path == "/metrics" && app.settings.listen.metrics_port.is_some();
    let port_of_path = if has_own_port { Port::Metrics } else { Port::Main };
    // With the relay off, its paths are left to the REST routes.
    let is_enabled = app.relay.is_some() || ErrorFormat::of(path) != ErrorFormat::Relay;
    port == port_of_path && is_enabled
}

async fn method_not_allowed(uri: Uri) -> Response {
    let advice = if uri.path() == "/" { "; MCP is at /mcp" } else { "" };
    let error =
        ApiError::new(StatusCode::METHOD_NOT_ALLOWED, format!("Method not allowed{advice}"));
    error.render(ErrorFormat::of(uri.path()))
}

/// Metrics are labelled with the route's pattern, which only the router knows.
async fn label_with_route(route: MatchedPath, request: Request, next: Next) -> Response {
    let mut response = next.run(request).await;
    response.extensions_mut().insert(route);
    response
}
