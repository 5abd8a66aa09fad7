//! The client side of Streamable HTTP.

mod reader;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use bytes::Bytes;
use http::header::{ACCEPT, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use url::Url;

use self::reader::Reader;
use super::exchange::{CallState, Events, Exchange, Source};
use super::ids::{self, Original};
use super::{Result, Route, UpstreamError};
use crate::config::Limits;
use crate::mcp::message::{Message, Request, Response};
use crate::mcp::{Era, headers, version};
use crate::net::{Body, Client};

pub struct Endpoint {
    pub client: Client,
    /// The operator's, such as the server's own credential.
    headers: HeaderMap,
    max_message: usize,
    next_id: AtomicU64,
}

pub struct HttpLink {
    endpoint: Arc<Endpoint>,
    pub era: Era,
    pub is_private: bool,
    session: Option<HeaderValue>,
    version: Option<HeaderValue>,
    lost: AtomicBool,
}

impl Endpoint {
    pub fn new(url: &Url, headers: HeaderMap, limits: Limits) -> Result<Arc<Self>> {
        let client = Client::new(url, limits.calls_in_flight + limits.streams)?;
        let max_message = limits.upstream_message_bytes;
        // Nodes share an account's session, so each counts from somewhere else.
        let next_id = AtomicU64::new(rand::random_range(1..1 << 30));
        Ok(Arc::new(Self { client, headers, max_message, next_id }))
    }

    pub fn link(
        self: &Arc<Self>,
        era: Era,
        is_private: bool,
        session: Option<&str>,
        version: Option<&str>,
    ) -> Arc<HttpLink> {
        let value = |text: Option<&str>| text.and_then(|text| HeaderValue::from_str(text).ok());
        let version = if era == Era::Modern { Some(version::MODERN) } else { version };
        let (session, version) = (value(session), value(version));
        Arc::new(HttpLink {
            endpoint: self.clone(),
            era,
            is_private,
            session,
            version,
            lost: false.into(),
        })
    }

    /// Sends `initialize`, and returns the answer with the session that it opened.
    pub async fn initialize(
        self: &Arc<Self>,
        mut request: Request,
    ) -> Result<(Response, Option<String>)> {
        let link = self.link(Era::Legacy, false, None, None);
        let original = link.rename(&mut request);
        let reply = link.post(request.to_text(), HeaderMap::new(), || {}).await?;
        let session =
            reply.headers().get(headers::SESSION).and_then(|id| Some(id.to_str().ok()?.to_owned()));
        let link = self.link(Era::Legacy, false, session.as_deref(), None);
        Ok((link.read(reply, &request, original, false).await?.response().await?, session))
    }
}

impl HttpLink {
    pub fn has_session(&self) -> bool {
        self.session.is_some()
    }

    pub fn is_lost(&self) -> bool {
        self.lost.load(Ordering::Relaxed)
    }

    pub fn route(&self) -> Route {
        let text = |value: &Option<HeaderValue>| Some(value.as_ref()?.to_str().ok()?.to_owned());
        match (self.era, text(&self.version)) {
            (Era::Legacy, Some(version)) => Route::Http { session: text(&self.session), version },
            _ => Route::Shared,
        }
    }

    /// Returns what must be put back, unless the request itself carries that.
    pub fn rename(&self, request: &mut Request) -> Option<Original> {
        if self.is_private {
            ids::tag(request);
            return None;
        }
        Some(ids::rename(request, self.endpoint.next_id.fetch_add(1, Ordering::Relaxed).into()))
    }

    pub async fn call(
        self: &Arc<Self>,
        request: &Request,
        original: Option<Original>,
        mut extra: HeaderMap,
        flight: &CallState,
        client_resumes: bool,
    ) -> Result<Exchange> {
        if self.era == Era::Modern {
            headers::mirror(request, &mut extra);
        }
        let reply = self.post(request.to_text(), extra, || flight.mark_sent()).await?;
        self.read(reply, request, original, client_resumes).await
    }

    pub async fn send(&self, message: &Message) -> Result<()> {
        let mut extra = HeaderMap::new();
        if let (Era::Modern, Message::Request(notification)) = (self.era, message) {
            headers::mirror(notification, &mut extra);
        }
        let reply = self.post(message.to_text(), extra, || {}).await?;
        let status = reply.status();
        if status.is_success() {
            reply.into_body().finish();
            return Ok(());
        }
        self.read_whole(reply).await.and(Err(UpstreamError::Status(status.as_u16())))
    }

    pub async fn listen(self: &Arc<Self>, last_event_id: Option<&str>) -> Result<Option<Events>> {
        let body = self.get(last_event_id).await?;
        Ok(body.map(|body| Reader::new(self, body, None, None, false).into_events()))
    }

    pub async fn delete(&self) {
        self.lost.store(true, Ordering::Relaxed);
        if self.session.is_some() {
            // A server need not allow this, and nothing depends on its answer.
            let _ = self.request(Method::DELETE, HeaderMap::new(), Bytes::new(), || {}).await;
        }
    }

    async fn post(
        &self,
        body: String,
        mut extra: HeaderMap,
        on_send: impl Fn(),
    ) -> Result<http::Response<Body>> {
        extra.insert(CONTENT_TYPE, const { HeaderValue::from_static("application/json") });
        extra.insert(
            ACCEPT,
            const { HeaderValue::from_static("application/json, text/event-stream") },
        );
        self.request(Method::POST, extra, body.into(), on_send).await
    }

    async fn get(&self, last_event_id: Option<&str>) -> Result<Option<Body>> {
        let mut extra =
            HeaderMap::from_iter([(ACCEPT, HeaderValue::from_static("text/event-stream"))]);
        extra.extend(last_event_id.and_then(|id| Some((headers::LAST_EVENT_ID, id.parse().ok()?))));
        let reply = self.request(Method::GET, extra, Bytes::new(), || {}).await?;
        let status = reply.status();
        match status {
            _ if status.is_success() => {
                Ok(headers::is_sse(reply.headers()).then(|| reply.into_body()))
            }
            // Many servers have no route for GET, so a 404 here does not prove the session lost.
            StatusCode::METHOD_NOT_ALLOWED | StatusCode::NOT_FOUND => Ok(None),
            _ => self.read_whole(reply).await.and(Err(UpstreamError::Status(status.as_u16()))),
        }
    }

    async fn request(
        &self,
        method: Method,
        mut extra: HeaderMap,
        body: Bytes,
        on_send: impl Fn(),
    ) -> Result<http::Response<Body>> {
        for (name, value) in [(headers::SESSION, &self.session), (headers::VERSION, &self.version)]
        {
            if let Some(value) = value {
                extra.insert(name, value.clone());
            }
        }
        for (name, value) in &self.endpoint.headers {
            extra.insert(name, value.clone());
        }
        Ok(self.endpoint.client.send(method, extra, body, on_send).await?)
    }

    async fn read(
        self: &Arc<Self>,
        reply: http::Response<Body>,
        request: &Request,
        original: Option<Original>,
        client_resumes: bool,
    ) -> Result<Exchange> {
        let status = reply.status();
        if status.is_success() && headers::is_sse(reply.headers()) {
            let resumes = self.era == Era::Legacy && !client_resumes;
            let reader =
                Reader::new(self, reply.into_body(), request.id.clone(), original, resumes);
            let mut exchange = Exchange::new(Source::Stream(reader.into_events()));
            exchange.is_sse = true;
            return Ok(exchange);
        }

        // The body answers this POST whatever id it bears; an early error often bears none.
        let mut response = self.read_whole(reply).await?;
        response.id = request.reply_id();
        let mut message = response.into();
        restore(original.as_ref(), &mut message);
        let Message::Response(response) = message else { return Err(Exchange::cut_short()) };
        let mut exchange = Exchange::answered(response);
        exchange.status = status;
        Ok(exchange)
    }

    async fn read_whole(&self, reply: http::Response<Body>) -> Result<Response> {
        let status = reply.status();
        let body = reply.into_body().read_all(self.endpoint.max_message).await?;
        // The protocol says 404, but servers built from the SDKs' examples say 400.
        let mentions_session = || String::from_utf8_lossy(&body).to_lowercase().contains("session");
        let is_lost = status == StatusCode::NOT_FOUND
            || status == StatusCode::BAD_REQUEST && mentions_session();
        if is_lost && self.session.is_some() {
            self.lost.store(true, Ordering::Relaxed);
            return Err(UpstreamError::SessionLost);
        }
        match Message::parse(body) {
            // These would tell a client that its own credential is at fault.
            _ if [401, 403].contains(&status.as_u16()) => {
                Err(UpstreamError::Status(status.as_u16()))
            }
            Some(Message::Response(response)) if status.is_success() || response.body.is_err() => {
                Ok(response)
            }
            _ if status.is_success() => {
                Err(UpstreamError::Broken("its answer is not JSON-RPC".into()))
            }
            _ => Err(UpstreamError::Status(status.as_u16())),
        }
    }
}

fn restore(original: Option<&Original>, message: &mut Message) {
    match original {
        Some(original) => original.restore(message),
        None => ids::untag(message),
    }
}
