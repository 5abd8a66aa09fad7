//! Requests to any URL, over pooled connections. No redirect is followed.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderValue, Method, Response};
use http_body_util::Either;
use percent_encoding::percent_decode_str;
use quick_cache::sync::Cache;
use tokio::time::{Instant, timeout, timeout_at};
use url::{Host, Origin, Position, Url};

use super::address::{NOT_PUBLIC, is_public};
use super::client::Payload;
use super::{Body, Client, HttpError};

const MAX_ORIGINS: usize = 1000;
const DEFAULT_MAX_CONNECTIONS: usize = 512;

/// Who chose a URL, which decides where it may lead.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ChosenBy {
    Operator,
    /// It must lead to a public address, unless the operator allows private ones.
    Stranger,
}

pub struct Fetch<'a> {
    pub method: Method,
    pub url: &'a Url,
    pub chosen_by: ChosenBy,
    pub headers: HeaderMap,
    pub body: Bytes,
    pub timeout: Duration,
}

pub struct Outbound {
    /// By origin, and by whether it must be at a public address.
    clients: Cache<(Origin, bool), Arc<Client>>,
    allows_private: bool,
    max_connections: usize,
}

impl Outbound {
    pub fn new(allows_private: bool) -> Self {
        Self {
            clients: Cache::new(MAX_ORIGINS),
            allows_private,
            max_connections: DEFAULT_MAX_CONNECTIONS,
        }
    }

    /// A request beyond this many to one origin waits for a connection.
    pub fn with_max_connections(self, max_connections: usize) -> Self {
        Self { max_connections, ..self }
    }

    /// Returns once the reply's head has come. A login in the URL is sent as Basic authorization.
    pub async fn open(&self, fetch: Fetch<'_>) -> Result<Response<Body>, HttpError> {
        let body = fetch.body.clone();
        self.send(fetch, Either::Left(body.into()), || ()).await
    }

    /// As [`Self::open`], with a body that is sent as it comes. `on_send` is called once a
    /// connection is open, which is when the server may begin to see the request.
    pub async fn stream(
        &self,
        fetch: Fetch<'_>,
        body: axum::body::Body,
        on_send: impl Fn(),
    ) -> Result<Response<Body>, HttpError> {
        self.send(fetch, Either::Right(body), on_send).await
    }

    /// As [`Self::open`], and reads the reply's body, which may have `limit` bytes.
    pub async fn fetch(
        &self,
        fetch: Fetch<'_>,
        limit: usize,
    ) -> Result<Response<Bytes>, HttpError> {
        let deadline = Instant::now() + fetch.timeout;
        let (parts, body) = self.open(fetch).await?.into_parts();
        let body = timeout_at(deadline, body.read_all(limit)).await;
        Ok(Response::from_parts(parts, body.unwrap_or(Err(HttpError::TimedOut))?))
    }

    async fn send(
        &self,
        fetch: Fetch<'_>,
        body: Payload,
        on_send: impl Fn(),
    ) -> Result<Response<Body>, HttpError> {
        let Fetch { method, url, chosen_by, mut headers, .. } = fetch;
        let public_only = chosen_by == ChosenBy::Stranger && !self.allows_private;
        let new = || Client::with_reach(url, self.max_connections, public_only).map(Arc::new);
        let client = self.clients.get_or_insert_with(&(url.origin(), public_only), new)?;
        if !url.username().is_empty() || url.password().is_some() {
            let login = format!("{}:{}", url.username(), url.password().unwrap_or_default());
            let login =
                format!("Basic {}", STANDARD.encode(Vec::from_iter(percent_decode_str(&login))));
            headers
                .entry(AUTHORIZATION)
                .or_insert(HeaderValue::try_from(login).map_err(HttpError::connect)?);
        }
        let path =
            url[Position::BeforePath..Position::AfterQuery].parse().map_err(HttpError::connect)?;
        let was_sent = AtomicBool::new(false);
        let on_send = || {
            was_sent.store(true, Ordering::Relaxed);
            on_send();
        };
        match timeout(fetch.timeout, client.send_to(path, method, headers, body, on_send)).await {
            Ok(response) => response,
            Err(_) if was_sent.load(Ordering::Relaxed) => Err(HttpError::TimedOut),
            // Callers give money back only if they know that the request never left.
            Err(_) => Err(HttpError::connect("connecting timed out")),
        }
    }

    /// Refuses early what is plainly private. A name is checked each time that it is connected to.
    pub fn check_stranger(&self, url: &Url) -> Result<(), &'static str> {
        let is_private = match url.host() {
            Some(Host::Ipv4(address)) => !is_public(address.into()),
            Some(Host::Ipv6(address)) => !is_public(address.into()),
            Some(Host::Domain(name)) => {
                name.trim_end_matches('.').rsplit('.').next() == Some("localhost")
            }
            None => true,
        };
        if is_private && !self.allows_private { Err(NOT_PUBLIC) } else { Ok(()) }
    }

    pub fn close_idle(&self) {
        self.clients.iter().for_each(|(_, client)| client.close_idle());
    }
}
