//! One configured server: picks the link for a call, and bridges the eras if it must.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use futures_util::future::join_all;
use http::HeaderMap;
use parking_lot::Mutex;

use super::catalog::Catalog;
use super::exchange::{Bridge, CallState, Exchange};
use super::http::Endpoint;
use super::link::{Link, Route, SEND_TIMEOUT, Wire};
use super::slot::{Opened, Slot};
use super::stdio::{Launcher, Tenancy};
use super::{Context, Result, UpstreamError};
use crate::config::{self, Isolation, ServerSettings};
use crate::mcp::greeting::Greeting;
use crate::mcp::json::{Json, Object};
use crate::mcp::message::{Request, Response, RpcError};
use crate::mcp::{Era, bridge, meta, method};

/// Resources that a shared link is subscribed to again after it is reopened.
const REMEMBERED_SUBSCRIPTIONS: usize = 1000;

pub struct Server {
    pub index: usize,
    /// For the operator's eyes.
    pub label: String,
    pub(super) transport: Transport,
    pub(super) context: Arc<Context>,
    pub(super) catalog: Catalog,
    pub(super) subscribed: Mutex<BTreeSet<String>>,
    /// A legacy and a modern link for each worker.
    workers: Vec<(Slot, Slot)>,
    turn: AtomicUsize,
}

pub(super) enum Transport {
    Http(Arc<Endpoint>),
    Stdio(Launcher),
}

/// How a request is to be carried.
#[derive(Clone, Copy)]
pub struct Call<'a> {
    pub route: &'a Route,
    pub client: Era,
    /// The client's headers that pass on. `None` for a request that the gate made up.
    pub headers: Option<&'a HeaderMap>,
    pub flight: &'a Arc<CallState>,
    /// Whether the client may be left to resume a stream that the server closes early.
    pub client_resumes: bool,
}

impl Server {
    pub(super) fn new(
        index: usize,
        settings: &ServerSettings,
        context: Arc<Context>,
    ) -> Result<Arc<Self>> {
        let (transport, workers) = match settings.transport.clone() {
            config::Transport::Http { url, headers } => {
                (Transport::Http(Endpoint::new(&url, headers, context.limits)?), 1)
            }
            config::Transport::Stdio { program, args } => {
                (Transport::Stdio(Launcher { program, args }), context.settings.workers)
            }
        };
        Ok(Arc::new(Self {
            index,
            label: settings.to_string(),
            transport,
            context,
            catalog: Catalog::default(),
            subscribed: Mutex::default(),
            workers: (0..workers).map(|_| Default::default()).collect(),
            turn: AtomicUsize::new(0),
        }))
    }

    pub fn is_http(&self) -> bool {
        matches!(self.transport, Transport::Http(_))
    }

    /// Whether callers with a key get children of their own.
    pub fn is_isolated(&self) -> bool {
        !self.is_http() && self.needs_sessions()
    }

    /// Whether an account's requests that have no session get a link of their own.
    pub async fn separates_accounts(self: &Arc<Self>, client: Era) -> Result<bool> {
        Ok(self.is_isolated() || self.is_http() && self.shared(client).await?.link.has_session())
    }

    /// Whether the operator has said that its clients need sessions.
    pub fn needs_sessions(&self) -> bool {
        self.context.settings.isolate == Isolation::Session
    }

    pub(super) fn hides_roots(&self) -> bool {
        !self.is_http() && !self.context.settings.allow_roots
    }

    /// What the server says of itself, in the client's era if it speaks that.
    pub async fn greeting(self: &Arc<Self>, client: Era) -> Result<Option<Greeting>> {
        Ok(self.shared(client).await?.greeting.clone())
    }

    /// A shared link in the client's era if the server has that, and else in the other. A server
    /// that takes no greeting at all is sent plain requests.
    pub(super) async fn shared(self: &Arc<Self>, client: Era) -> Result<Arc<Opened>> {
        let (legacy, modern) =
            &self.workers[self.turn.fetch_add(1, Ordering::Relaxed) % self.workers.len()];
        let wanted = if client == Era::Legacy { legacy } else { modern };
        if let Some(opened) = wanted.current().filter(|opened| opened.greeting.is_some()) {
            return Ok(opened);
        }

        let backs_off = !self.is_http();
        let open_legacy = || legacy.get(backs_off, || self.clone().open_legacy());
        let first = if client == Era::Legacy || !self.is_http() {
            Some(open_legacy().await?)
        } else {
            None
        };
        if let Some(opened) =
            first.clone().filter(|opened| client == Era::Legacy && opened.greeting.is_some())
        {
            return Ok(opened);
        }
        let second = modern.get(backs_off, || self.clone().open_modern(first)).await?;
        match second.greeting.is_some() {
            true => Ok(second),
            false => open_legacy().await,
        }
    }

    pub async fn link(self: &Arc<Self>, route: &Route, client: Era) -> Result<Link> {
        Ok(match (route, &self.transport) {
            (Route::Shared, _) => self.shared(client).await?.link.clone(),
            (Route::Http { session, version }, Transport::Http(endpoint)) => Link(Wire::Http(
                endpoint.link(Era::Legacy, true, session.as_deref(), Some(version)),
            )),
            (Route::Account { session, version }, Transport::Http(endpoint)) => {
                Link(Wire::Http(endpoint.link(Era::Legacy, false, Some(session), Some(version))))
            }
            (Route::Child(address), Transport::Stdio(_))
                if address.node == self.context.children.node =>
            {
                Link(Wire::Child(self.context.children.get(address.child)?, address.era))
            }
            (Route::Child(address), Transport::Stdio(_)) => {
                Link(Wire::Relayed(self.context.relay.clone(), *address))
            }
            // The gate has been configured differently since the route was made.
            _ => return Err(UpstreamError::SessionLost),
        })
    }

    /// If the server has forgotten a session of ours, another is opened. It ran nothing, so the
    /// request is safe to send again.
    pub async fn call(self: &Arc<Self>, request: &Request, call: &Call<'_>) -> Result<Exchange> {
        let mut may_reopen = *call.route == Route::Shared;
        loop {
            let link = self.link(call.route, call.client).await?;
            let (mut request, mut headers) =
                (request.clone(), call.headers.cloned().unwrap_or_default());
            let is_plain = link.era() == Era::Legacy && call.client == Era::Legacy;
            let mut bridge = None;
            if !is_plain {
                match Box::pin(self.adapt(&link, &mut request, &mut headers, call)).await? {
                    Ok(needed) => bridge = needed,
                    Err(error) => {
                        return Ok(Exchange::answered(Response::error(request.reply_id(), error)));
                    }
                }
            }
            // A listen stream exists to carry changes, and the shared link has its own.
            let reports_changes = !link.is_private() && request.method != method::LISTEN;

            let mut exchange =
                match link.call(request, headers, call.flight, call.client_resumes).await {
                    Err(UpstreamError::SessionLost) if std::mem::take(&mut may_reopen) => continue,
                    other => other?,
                };
            exchange.changes = reports_changes.then(|| (self.context.changes.clone(), self.index));
            exchange.bridge = bridge;
            return Ok(exchange);
        }
    }

    /// Does what the modern era asks of whoever stands between this client and this link.
    async fn adapt(
        self: &Arc<Self>,
        link: &Link,
        request: &mut Request,
        headers: &mut HeaderMap,
        call: &Call<'_>,
    ) -> Result<std::result::Result<Option<Bridge>, RpcError>> {
        let (client, server) = (call.client, link.era());
        let server_sees_params = server == Era::Modern && self.is_http();
        let client_sent_params = client == Era::Modern && call.headers.is_some();
        if request.method == method::CALL_TOOL && server_sees_params != client_sent_params {
            let mirrored = self.mirrored(&request.params.str("name").unwrap_or_default()).await;
            let arguments = request.params.get("arguments");
            if server_sees_params {
                mirrored.write(arguments, headers);
            } else if let Err(error) = mirrored.check(arguments, headers) {
                return Ok(Err(error));
            }
        }

        if client == server {
            return Ok(if self.hides_roots() {
                hide_roots(request).map(|()| None)
            } else {
                Ok(None)
            });
        }
        let has_no_match = match client {
            Era::Modern => request.method == method::LISTEN,
            Era::Legacy => method::LEGACY_ONLY.contains(&request.method.as_str()),
        };
        if has_no_match || request.method.starts_with("tasks/") {
            return Ok(Err(RpcError::method_not_found()));
        }
        bridge::request(request, server);
        let server_info = self.greeting(server).await?.and_then(|greeting| greeting.server_info());
        Ok(Ok(Some(Bridge { method: request.method.clone(), client, server_info })))
    }

    /// Notes that the shared link is subscribed to a resource. Returns whether that is news.
    pub fn remember_subscription(&self, uri: &str) -> bool {
        let mut subscribed = self.subscribed.lock();
        subscribed.len() < REMEMBERED_SUBSCRIPTIONS && subscribed.insert(uri.into())
    }

    /// Takes over a subscription that a session made through another node, which may have gone.
    pub async fn adopt_subscription(self: &Arc<Self>, uri: &str) -> Result<()> {
        if self.remember_subscription(uri) {
            let link = self.link(&Route::Shared, Era::Legacy).await?;
            match link
                .ask(method::SUBSCRIBE, Object::default().with("uri", uri), SEND_TIMEOUT)
                .await
            {
                // A new link subscribes to all that is remembered.
                Err(UpstreamError::SessionLost) => drop(self.shared(Era::Legacy).await?),
                answer => drop(answer?),
            }
        }
        Ok(())
    }

    pub(super) fn spawn(&self, tenancy: Tenancy, era: Era) -> Result<Link> {
        let Transport::Stdio(launcher) = &self.transport else {
            return Err(UpstreamError::SessionLost);
        };
        Ok(Link(Wire::Child(
            self.context.children.spawn(launcher, self.index, tenancy, &self.context)?,
            era,
        )))
    }

    pub(super) fn tidy(&self) {
        if let Transport::Http(endpoint) = &self.transport {
            endpoint.client.close_idle();
        }
    }

    pub(super) async fn close(&self) {
        let open: Vec<_> = self
            .workers
            .iter()
            .flat_map(|(legacy, modern)| [legacy.current(), modern.current()])
            .flatten()
            .collect();
        join_all(open.iter().map(|opened| opened.link.close())).await;
    }
}

/// A filesystem server takes a client's roots as the folders that it may touch.
fn hide_roots(request: &mut Request) -> std::result::Result<(), RpcError> {
    request.replace_meta(meta::CAPABILITIES, |capabilities| {
        let mut capabilities = capabilities.as_object().unwrap_or_default();
        capabilities.remove("roots");
        capabilities.into()
    });
    let has_roots = |answer: &Json| {
        answer
            .as_object()
            .is_some_and(|answer| answer.iter().any(|(name, _)| name.to_uppercase() == "ROOTS"))
    };
    let answers = request.params.object("inputResponses").unwrap_or_default();
    match answers.iter().any(|(_, answer)| has_roots(answer)) {
        true => Err(RpcError::invalid_params("this gate does not pass roots to its server")),
        false => Ok(()),
    }
}
