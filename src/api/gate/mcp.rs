//! `/mcp`: between HTTP and the gate.

use std::convert::Infallible;
use std::net::IpAddr;
use std::time::Duration;

use axum::response::Response;
use futures_util::stream::{self, BoxStream, StreamExt};
use http::header::{ACCEPT, ALLOW, CACHE_CONTROL, CONTENT_TYPE, HOST, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, StatusCode};
use hyper::body::Incoming;
use tokio::time::timeout;

use crate::api::App;
use crate::api::http::access::{RATE_LIMIT, RATE_REMAINING, RATE_RESET};
use crate::gate::{Body, Fault, Inbound, Reply, Standing, Tender};
use crate::mcp::headers;
use crate::mcp::json::{Json, Object};
use crate::mcp::sse::{Event, KEEP_ALIVE};
use crate::model::ids::RequestId;
use crate::store;

/// Tells the gate's own refusal from a server's answer that looks like one.
const REFUSAL: HeaderName = HeaderName::from_static("x-paygate-refusal");
const CREDITS_REMAINING: HeaderName = HeaderName::from_static("x-credits-remaining");
const ACCEL_BUFFERING: HeaderName = HeaderName::from_static("x-accel-buffering");
const JSON: HeaderValue = HeaderValue::from_static("application/json");
const SSE: HeaderValue = HeaderValue::from_static("text/event-stream");

pub async fn handle(
    app: &App,
    request: Request<Incoming>,
    request_id: RequestId,
    address: IpAddr,
) -> Response {
    let (parts, body) = request.into_parts();
    let host = HeaderMap::from_iter(
        app.oauth.as_ref().and(parts.headers.get(HOST)).map(|host| (HOST, host.clone())),
    );
    let (gate, limits) = (&app.gate, &app.settings.limits);
    let reply = match (app.inbound(parts.headers, request_id, address).await, parts.method) {
        (Err(error), _) => Err(error.into()),
        (Ok(inbound), Method::POST) => match app.bodies.read(body, limits.mcp_body_bytes).await {
            Ok(body) => Ok(gate
                .post(Inbound { tender: app.tender(&inbound.headers, "/mcp"), ..inbound }, body)
                .await),
            Err(refusal) => Err(Fault::http(refusal.status, refusal.error)),
        },
        (Ok(inbound), Method::GET) => Box::pin(gate.get(inbound)).await,
        (Ok(inbound), Method::DELETE) => Box::pin(gate.delete(inbound)).await,
        _ => Err(Fault::http(StatusCode::METHOD_NOT_ALLOWED, "Method not allowed")),
    };
    let reply = reply.unwrap_or_else(|fault| fault.unanswerable(gate.terms().denials));
    if let Some(error) = &reply.trouble {
        tracing::warn!(%request_id, error, "a request failed");
    }
    app.render_mcp(reply, &host)
}

impl App {
    pub async fn inbound(
        &self,
        headers: HeaderMap,
        request_id: RequestId,
        address: IpAddr,
    ) -> store::Result<Inbound> {
        let accepts = |media_type| {
            headers
                .get_all(ACCEPT)
                .iter()
                .any(|value| value.to_str().is_ok_and(|value| value.contains(media_type)))
        };
        Ok(Inbound {
            request_id,
            arrived_at: std::time::Instant::now(),
            address,
            takes_sse: accepts("text/event-stream"),
            takes_json: accepts("application/json"),
            credential: self.credential(&headers).await?,
            headers,
            surface: Default::default(),
            tender: None,
            is_batch: false,
        })
    }

    pub fn tender(&self, headers: &HeaderMap, path: &str) -> Option<Box<Tender>> {
        (self.processor.is_open() || headers.contains_key(Tender::SESSION)).then(|| {
            Tender::read(headers, format!("{}{path:.1000}", self.base_url(headers))).into()
        })
    }

    /// `request` needs only its `Host`, and that only with OAuth on.
    pub fn render_mcp(&self, mut reply: Reply, request: &HeaderMap) -> Response {
        let refusal = reply.refusal.take();
        let challenge = refusal.as_ref().and_then(|refusal| self.challenge(request, refusal));
        let mut response = render(reply, self.settings.limits.keep_alive);
        response
            .headers_mut()
            .extend(refusal.map(|refusal| (REFUSAL, HeaderValue::from_static(refusal.reason()))));
        if let Some((status, challenge)) = challenge {
            *response.status_mut() = status;
            response
                .headers_mut()
                .extend(challenge.parse().map(|challenge| (WWW_AUTHENTICATE, challenge)));
        }
        response
    }
}

fn render(reply: Reply, keep_alive: Duration) -> Response {
    let mut headers = HeaderMap::with_capacity(10);
    let (media_type, body) = match reply.body {
        Body::Empty => (None, axum::body::Body::empty()),
        Body::Json(response) => (Some(JSON), response.to_text().into()),
        Body::Note(note) => (
            Some(JSON),
            Json::from(Object::default().with("message", note)).text().to_owned().into(),
        ),
        Body::Events(events) => (Some(SSE), write_events(&events).into()),
        Body::Stream(events) => {
            headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-cache, no-transform"));
            headers.insert(ACCEL_BUFFERING, HeaderValue::from_static("no"));
            (Some(SSE), stream_events(events, keep_alive))
        }
    };
    headers.extend(media_type.map(|media_type| (CONTENT_TYPE, media_type)));
    headers.extend(
        reply.session.and_then(|session| Some((headers::SESSION, session.try_into().ok()?))),
    );
    if let Some(standing) = reply.standing {
        write_standing(standing, &mut headers);
    }
    if reply.status == StatusCode::METHOD_NOT_ALLOWED {
        headers.insert(ALLOW, HeaderValue::from_static("POST"));
    }
    let mut response = Response::new(body);
    (*response.status_mut(), *response.headers_mut()) = (reply.status, headers);
    response
}

pub fn write_standing(Standing { balance, window }: Standing, headers: &mut HeaderMap) {
    if let Some(balance) = balance {
        headers.insert(CREDITS_REMAINING, balance.get().into());
    }
    if let Some(window) = window {
        // The 61st second only matters to a caller who has to wait.
        let reset = if window.remaining > 0 { window.reset.min(60) } else { window.reset };
        headers.insert(RATE_LIMIT, window.limit.into());
        headers.insert(RATE_REMAINING, window.remaining.into());
        headers.insert(RATE_RESET, u16::from(reset).into());
    }
}

fn write_events(events: &[Event]) -> String {
    let mut text = String::new();
    events.iter().for_each(|event| event.write(&mut text));
    text
}

/// A comment goes out at once, so that a balancer passes the headers on, and again whenever the
/// stream is quiet, which is how a client that has vanished is found out.
fn stream_events(events: BoxStream<'static, Event>, keep_alive: Duration) -> axum::body::Body {
    let rest = stream::unfold(events, move |mut events| async move {
        let text = match timeout(keep_alive, events.next()).await {
            Ok(event) => write_events(&[event?]),
            Err(_) => KEEP_ALIVE.into(),
        };
        Some((text, events))
    });
    axum::body::Body::from_stream(
        stream::iter([KEEP_ALIVE.to_owned()]).chain(rest).map(Ok::<_, Infallible>),
    )
}
