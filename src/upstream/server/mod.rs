//! One configured server, which picks the link for each call.

mod adapt;
mod catalog;
mod handshake;
mod lazy_link;
mod watcher;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use futures_util::future::join_all;
use http::HeaderMap;
use parking_lot::Mutex;

use self::adapt::AdaptError;
use self::catalog::Catalog;
pub use self::catalog::Listing;
use self::lazy_link::{LazyLink, SharedLink};
use super::address::LinkAddress;
use super::call_state::CallState;
use super::changes::Changes;
use super::error::{Result, UpstreamError};
use super::exchange::{ChangeReporter, Exchange};
use super::http::{Endpoint, Privacy, ResumedBy};
use super::link::{Link, SEND_TIMEOUT};
use super::stdio::{Children, Launcher};
use super::tunnel_client::TunnelClient;
use crate::config::{ChildSettings, Isolation, Limits, ServerSettings, Transport};
use crate::mcp::description::ServerDescription;
use crate::mcp::json::Object;
use crate::mcp::message::{Request, Response};
use crate::mcp::{Era, method};
use crate::model::backoff::ExponentialBackoff;

const MAX_REMEMBERED_SUBSCRIPTIONS: usize = 1000;
/// A child that keeps crashing is restarted more and more slowly.
const CHILD_RESTART_BACKOFF: ExponentialBackoff =
    ExponentialBackoff::new(Duration::from_millis(100), Duration::from_secs(5));
const NO_BACKOFF: ExponentialBackoff = ExponentialBackoff::new(Duration::ZERO, Duration::ZERO);

/// What all the servers of one node share.
pub(super) struct NodeResources {
    pub limits: Limits,
    pub child_settings: ChildSettings,
    pub changes: Arc<Changes>,
    pub children: Arc<Children>,
    pub tunnel: Arc<TunnelClient>,
}

pub struct Server {
    pub index: usize,
    /// Names it to the operator, with no credential.
    pub label: String,
    transport: ServerTransport,
    resources: Arc<NodeResources>,
    catalog: Catalog,
    /// The resources that a shared link subscribes to again when it is reopened.
    subscriptions: Mutex<BTreeSet<String>>,
    /// Calls go to each in turn. An HTTP server has one.
    workers: Vec<WorkerLinks>,
    next_worker: AtomicUsize,
}

enum ServerTransport {
    Http(Arc<Endpoint>),
    Stdio(Launcher),
}

struct WorkerLinks {
    legacy: LazyLink,
    modern: LazyLink,
}

/// How a request is to be sent.
#[derive(Clone, Copy)]
pub struct CallOptions<'a> {
    pub link_address: &'a LinkAddress,
    pub client_era: Era,
    /// The client's headers that are forwarded, or `None` for a request of the gate's own.
    pub headers: Option<&'a HeaderMap>,
    pub state: &'a Arc<CallState>,
    /// Whether the client may be left to resume a stream that the server closes early.
    pub client_resumes: bool,
}

impl WorkerLinks {
    fn new(backoff: ExponentialBackoff) -> Self {
        Self { legacy: LazyLink::new(backoff), modern: LazyLink::new(backoff) }
    }

    fn of_era(&self, era: Era) -> &LazyLink {
        match era {
            Era::Legacy => &self.legacy,
            Era::Modern => &self.modern,
        }
    }
}

impl Server {
    pub(super) fn new(
        index: usize,
        settings: &ServerSettings,
        resources: Arc<NodeResources>,
    ) -> Result<Arc<Self>> {
        let transport = match settings.transport.clone() {
            Transport::Http { url, headers } => {
                ServerTransport::Http(Endpoint::new(&url, headers, resources.limits)?)
            }
            Transport::Stdio { program, args } => {
                ServerTransport::Stdio(Launcher { program, args })
            }
        };
        let workers = match transport {
            ServerTransport::Http(_) => vec![WorkerLinks::new(NO_BACKOFF)],
            ServerTransport::Stdio(_) => (0..resources.child_settings.workers)
                .map(|_| WorkerLinks::new(CHILD_RESTART_BACKOFF))
                .collect(),
        };
        Ok(Arc::new(Self {
            index,
            label: settings.to_string(),
            transport,
            resources,
            catalog: Catalog::default(),
            subscriptions: Mutex::default(),
            workers,
            next_worker: AtomicUsize::new(0),
        }))
    }

    pub fn is_http(&self) -> bool {
        matches!(self.transport, ServerTransport::Http(_))
    }

    /// Whether callers with a key get children of their own.
    pub fn is_isolated(&self) -> bool {
        !self.is_http() && self.needs_sessions()
    }

    /// Whether an account's requests that have no session get a link of their own.
    pub async fn separates_accounts(self: &Arc<Self>, client_era: Era) -> Result<bool> {
        Ok(self.is_isolated()
            || self.is_http() && self.shared_link(client_era).await?.link.has_session())
    }

    /// Whether the operator has said that its clients need sessions.
    pub fn needs_sessions(&self) -> bool {
        self.resources.child_settings.isolate == Isolation::Session
    }

    fn hides_roots(&self) -> bool {
        !self.is_http() && !self.resources.child_settings.allow_roots
    }

    /// What the server says of itself, in the client's era if it speaks that.
    pub async fn description(
        self: &Arc<Self>,
        client_era: Era,
    ) -> Result<Option<ServerDescription>> {
        Ok(self.shared_link(client_era).await?.description.clone())
    }

    /// A shared link in the client's era if the server speaks that, and else in the other. A server
    /// that takes neither handshake is sent plain requests on the legacy link.
    async fn shared_link(self: &Arc<Self>, client_era: Era) -> Result<Arc<SharedLink>> {
        let turn = self.next_worker.fetch_add(1, Ordering::Relaxed);
        let worker = &self.workers[turn % self.workers.len()];
        if let Some(shared) = worker.of_era(client_era).current()
            && shared.description.is_some()
        {
            return Ok(shared);
        }
        let open_legacy = || worker.legacy.get_or_open(|| self.clone().open_legacy());
        // A child is always started as legacy, and then probed for the modern era.
        let mut legacy = None;
        if client_era == Era::Legacy || !self.is_http() {
            let shared = open_legacy().await?;
            if client_era == Era::Legacy && shared.description.is_some() {
                return Ok(shared);
            }
            legacy = Some(shared);
        }
        let modern = worker.modern.get_or_open(|| self.clone().open_modern(legacy)).await?;
        if modern.description.is_some() { Ok(modern) } else { open_legacy().await }
    }

    pub async fn link(self: &Arc<Self>, address: &LinkAddress, client_era: Era) -> Result<Link> {
        let NodeResources { children, tunnel, .. } = &*self.resources;
        Ok(match (address, &self.transport) {
            (LinkAddress::Shared, _) => self.shared_link(client_era).await?.link.clone(),
            (LinkAddress::Http { session, version }, ServerTransport::Http(endpoint)) => {
                Link::Http(endpoint.legacy_link(
                    Privacy::Private,
                    session.as_deref(),
                    Some(version),
                ))
            }
            (LinkAddress::Account { session, version }, ServerTransport::Http(endpoint)) => {
                Link::Http(endpoint.legacy_link(Privacy::Shared, Some(session), Some(version)))
            }
            (LinkAddress::Child(address), ServerTransport::Stdio(_))
                if children.is_local(address) =>
            {
                Link::Child { child: children.get(address.child)?, era: address.era }
            }
            (LinkAddress::Child(address), ServerTransport::Stdio(_)) => {
                Link::RemoteChild { tunnel: tunnel.clone(), address: *address }
            }
            // The gate has been configured differently since the address was made.
            _ => return Err(UpstreamError::SessionLost),
        })
    }

    /// If the server has forgotten the shared session, another is opened, once. The server ran
    /// nothing, so the request is safe to send again.
    pub async fn call(
        self: &Arc<Self>,
        request: &Request,
        options: &CallOptions<'_>,
    ) -> Result<Exchange> {
        let resumed_by = if options.client_resumes { ResumedBy::Client } else { ResumedBy::Gate };
        let mut may_reopen = *options.link_address == LinkAddress::Shared;
        loop {
            let link = self.link(options.link_address, options.client_era).await?;
            let mut request = request.clone();
            let mut headers = options.headers.cloned().unwrap_or_default();
            let mut bridge = None;
            if link.era() == Era::Modern || options.client_era == Era::Modern {
                // The box keeps this future out of the size of every legacy call.
                match Box::pin(self.adapt(link.era(), &mut request, &mut headers, options)).await {
                    Ok(needed) => bridge = needed,
                    Err(AdaptError::Rpc(error)) => {
                        return Ok(Exchange::from_response(Response::error(
                            request.reply_id(),
                            error,
                        )));
                    }
                    Err(AdaptError::Upstream(error)) => return Err(error),
                }
            }
            // A listen stream exists to carry changes, and the shared link has its own.
            let reports_changes = !link.is_private() && request.method != method::LISTEN;
            let mut exchange = match link.call(request, headers, options.state, resumed_by).await {
                Err(UpstreamError::SessionLost) if may_reopen => {
                    may_reopen = false;
                    continue;
                }
                result => result?,
            };
            if reports_changes {
                let changes = self.resources.changes.clone();
                exchange.change_reporter = Some(ChangeReporter { changes, server: self.index });
            }
            exchange.bridge = bridge;
            return Ok(exchange);
        }
    }

    /// Notes that the shared link is subscribed to a resource. Returns whether it was added.
    pub fn remember_subscription(&self, uri: &str) -> bool {
        let mut subscriptions = self.subscriptions.lock();
        subscriptions.len() < MAX_REMEMBERED_SUBSCRIPTIONS && subscriptions.insert(uri.into())
    }

    /// Takes over a subscription that a session made through another node, which may have gone.
    pub async fn adopt_subscription(self: &Arc<Self>, uri: &str) -> Result<()> {
        if !self.remember_subscription(uri) {
            return Ok(());
        }
        let link = self.link(&LinkAddress::Shared, Era::Legacy).await?;
        let params = Object::default().with("uri", uri);
        match link.request(method::SUBSCRIBE, params, SEND_TIMEOUT).await {
            Ok(_) => Ok(()),
            Err(UpstreamError::SessionLost) => {
                // A new link subscribes to all that is remembered.
                self.shared_link(Era::Legacy).await?;
                Ok(())
            }
            Err(error) => Err(error),
        }
    }

    pub(super) fn close_idle(&self) {
        if let ServerTransport::Http(endpoint) = &self.transport {
            endpoint.client.close_idle();
        }
    }

    pub(super) async fn close(&self) {
        let links = self.workers.iter().flat_map(|worker| [&worker.legacy, &worker.modern]);
        let open: Vec<_> = links.filter_map(LazyLink::current).collect();
        join_all(open.iter().map(|shared| shared.link.close())).await;
    }
}
