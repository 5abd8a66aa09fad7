//! Opens links: finds out which eras a server speaks, and does the handshake of each.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::time::timeout;

use super::lazy_link::SharedLink;
use super::watcher::ChangeWatcher;
use super::{Server, ServerTransport};
use crate::mcp::description::{ServerDescription, implementation_info};
use crate::mcp::json::{Json, Object};
use crate::mcp::message::{Request, Response};
use crate::mcp::{Era, code, method, version};
use crate::model::ids::AccountId;
use crate::upstream::address::LinkAddress;
use crate::upstream::error::{Result, UpstreamError};
use crate::upstream::http::{Initialized, Privacy};
use crate::upstream::link::{Link, SEND_TIMEOUT};
use crate::upstream::stdio::ChildScope;

/// This is long because the first run of `npx` or `uvx` downloads the server.
const START_TIMEOUT: Duration = Duration::from_secs(120);
/// A child that has just been started needs longer to answer than an HTTP server.
const CHILD_DISCOVER_TIMEOUT: Duration = Duration::from_secs(30);
/// A running legacy server may never answer a method that it does not know.
const PROBE_TIMEOUT: Duration = Duration::from_secs(3);
/// An HTTP server can be upgraded while we run, so an era that it lacks is tried again.
const RECHECK_INTERVAL: Duration = Duration::from_secs(60);
const RECHECK_AFTER_PROBE_TIMEOUT: Duration = Duration::from_secs(600);
const RECHECK_AFTER_SERVER_ERROR: Duration = Duration::from_secs(2);

struct LegacyHandshake {
    link: Link,
    /// It is `None` if the server turned `initialize` down.
    description: Option<ServerDescription>,
}

struct ModernHandshake {
    link: Link,
    /// An error here is one that a legacy server might give to `server/discover`.
    description: Result<Option<ServerDescription>>,
}

impl Server {
    /// Opens a worker's legacy link, and renews the subscriptions that the last one had.
    pub(super) async fn open_legacy(self: Arc<Self>) -> Result<SharedLink> {
        let LegacyHandshake { link, description } =
            self.legacy_handshake(ChildScope::Shared).await?;
        if description.is_some() {
            let subscriptions: Vec<_> = self.subscriptions.lock().iter().cloned().collect();
            for uri in subscriptions {
                let params = Object::default().with("uri", &*uri);
                link.request(method::SUBSCRIBE, params, SEND_TIMEOUT).await?;
            }
        }
        Ok(self.share(link, description))
    }

    /// Opens a worker's modern link, given its legacy link if that is open.
    pub(super) async fn open_modern(
        self: Arc<Self>,
        legacy: Option<Arc<SharedLink>>,
    ) -> Result<SharedLink> {
        if let Some(legacy) = &legacy
            && let Some(shared) = self.probe_child(legacy).await?
        {
            return Ok(shared);
        }
        let ModernHandshake { link, description } =
            self.modern_handshake(ChildScope::Shared).await?;
        // Some legacy servers answer 500 to any method that they do not know, but a modern
        // server may have failed just this once.
        let is_inconclusive = matches!(description, Err(UpstreamError::Status(500)));
        let mut shared = self.share(link, description.ok().flatten());
        if is_inconclusive {
            shared.recheck_at = Some(Instant::now() + RECHECK_AFTER_SERVER_ERROR);
        }
        Ok(shared)
    }

    /// Tries `server/discover` on the running legacy child, so that a legacy server is never
    /// started twice. Returns `None` if a handshake is still needed: the link is not a child's, or
    /// the child seems to know the method but will not take it on that connection.
    async fn probe_child(&self, legacy: &SharedLink) -> Result<Option<SharedLink>> {
        let Link::Child { child, .. } = &legacy.link else { return Ok(None) };
        let link = Link::Child { child: child.clone(), era: Era::Modern };
        match link.request(method::DISCOVER, Object::default(), PROBE_TIMEOUT).await {
            // It may only have been busy.
            Err(UpstreamError::TimedOut) => {
                let recheck_at = Some(Instant::now() + RECHECK_AFTER_PROBE_TIMEOUT);
                Ok(Some(SharedLink { recheck_at, ..self.share(link, None) }))
            }
            Err(error) if legacy.description.is_none() => Err(error),
            // A legacy server that the probe crashed is not probed again.
            Err(_) => Ok(Some(self.share(link, None))),
            Ok(answer) if answer.error_code().is_none_or(|code| code == code::METHOD_NOT_FOUND) => {
                Ok(Some(self.share(link, read_description(Era::Modern, &answer))))
            }
            Ok(_) => Ok(None),
        }
    }

    /// Opens a client's own legacy session with the `initialize` that it sent.
    /// A child needs an account to belong to.
    pub async fn open_session(
        &self,
        mut request: Request,
        owner: Option<AccountId>,
    ) -> Result<(LinkAddress, Response)> {
        if self.hides_roots() {
            let mut capabilities = request.params.object("capabilities").unwrap_or_default();
            capabilities.remove("roots");
            request.params.set("capabilities", capabilities);
        }
        let scope = owner.map_or(ChildScope::Shared, ChildScope::Session);
        let (link, response) = self.initialize(request, scope, Privacy::Private).await?;
        if response.body.is_err() {
            link.close().await;
        }
        Ok((link.address(), response))
    }

    /// Starts the child, or opens the session, that serves one account's requests when they have
    /// no session of their own.
    pub async fn open_for_account(
        self: &Arc<Self>,
        account: AccountId,
        client_era: Era,
    ) -> Result<LinkAddress> {
        let shared = self.shared_link(client_era).await?;
        let scope = ChildScope::Account(account);
        let link = match shared.link.era() {
            Era::Legacy => self.legacy_handshake(scope).await?.link,
            Era::Modern => self.modern_handshake(scope).await?.link,
        };
        match link.address() {
            LinkAddress::Http { session: Some(session), version } => {
                Ok(LinkAddress::Account { session, version })
            }
            child @ LinkAddress::Child(_) => Ok(child),
            // The server has stopped giving sessions, which the shared link has to find out too.
            LinkAddress::Http { session: None, .. } => {
                shared.link.close().await;
                Ok(LinkAddress::Shared)
            }
            _ => Err(UpstreamError::Broken("it opened no session".into())),
        }
    }

    async fn legacy_handshake(&self, scope: ChildScope) -> Result<LegacyHandshake> {
        let params = Object::default()
            .with("protocolVersion", version::LATEST_LEGACY)
            .with("capabilities", Json::EMPTY_OBJECT)
            .with("clientInfo", implementation_info("paygate"));
        let request = Request::new(0, method::INITIALIZE, params);
        let result = self.initialize(request, scope, Privacy::Shared).await;
        if let ServerTransport::Http(endpoint) = &self.transport
            && matches!(result, Err(UpstreamError::Status(400 | 404 | 405 | 501)))
        {
            let link = Link::Http(endpoint.sessionless_link(Era::Legacy));
            return Ok(LegacyHandshake { link, description: None });
        }
        let (link, response) = result?;
        let description = read_description(Era::Legacy, &response);
        if description.is_some() {
            let initialized = Request::notification(method::INITIALIZED, Object::default());
            if let Err(error) = link.send(initialized.into()).await {
                tracing::debug!(%error, server = self.label, "the server refused notifications/initialized");
            }
        }
        Ok(LegacyHandshake { link, description })
    }

    async fn modern_handshake(&self, scope: ChildScope) -> Result<ModernHandshake> {
        let link = match &self.transport {
            ServerTransport::Http(endpoint) => Link::Http(endpoint.sessionless_link(Era::Modern)),
            ServerTransport::Stdio(_) => self.spawn_child(scope, Era::Modern)?,
        };
        let time_limit = if self.is_http() { SEND_TIMEOUT } else { CHILD_DISCOVER_TIMEOUT };
        let description = match link.request(method::DISCOVER, Object::default(), time_limit).await
        {
            Ok(answer) => Ok(read_description(Era::Modern, &answer)),
            Err(error) if is_outage(&error) => return Err(error),
            Err(error) => Err(error),
        };
        if !matches!(description, Ok(Some(_))) {
            link.close().await;
        }
        Ok(ModernHandshake { link, description })
    }

    /// Sends `initialize` on a new link. `scope` applies to a child, and `privacy` to HTTP.
    async fn initialize(
        &self,
        request: Request,
        scope: ChildScope,
        privacy: Privacy,
    ) -> Result<(Link, Response)> {
        let timed_out = |_| UpstreamError::TimedOut;
        let time_limit = self.resources.limits.call.clamp(SEND_TIMEOUT, START_TIMEOUT);
        if let ServerTransport::Http(endpoint) = &self.transport {
            let Initialized { response, session } =
                timeout(time_limit, endpoint.initialize(request)).await.map_err(timed_out)??;
            let version = read_description(Era::Legacy, &response).map(|server| server.version());
            let link = endpoint.legacy_link(privacy, session.as_deref(), version.as_deref());
            return Ok((Link::Http(link), response));
        }
        let link = self.spawn_child(scope, Era::Legacy)?;
        let response = async { link.call_for_gate(request).await?.response().await };
        match timeout(time_limit, response).await.map_err(timed_out).flatten() {
            Ok(response) => Ok((link, response)),
            Err(error) => {
                link.close().await;
                Err(error)
            }
        }
    }

    fn spawn_child(&self, scope: ChildScope, era: Era) -> Result<Link> {
        let ServerTransport::Stdio(launcher) = &self.transport else {
            return Err(UpstreamError::SessionLost);
        };
        let child = self.resources.children.spawn(launcher, self.index, scope)?;
        Ok(Link::Child { child, era })
    }

    /// Readies a link that has had its handshake to be shared.
    fn share(&self, link: Link, description: Option<ServerDescription>) -> SharedLink {
        self.catalog.forget_failures();
        let needs_watcher =
            description.as_ref().is_some_and(|server| ChangeWatcher::is_needed(&link, server));
        let watcher = needs_watcher.then(|| {
            let changes = self.resources.changes.clone();
            ChangeWatcher { link: link.clone(), changes, server: self.index }.spawn()
        });
        let recheck_at = link.is_http().then(|| Instant::now() + RECHECK_INTERVAL);
        SharedLink { link, description, recheck_at, _watcher: watcher }
    }
}

fn read_description(era: Era, response: &Response) -> Option<ServerDescription> {
    ServerDescription::read(era, response.result_object()?)
}

/// Such an error says nothing about which eras the server speaks.
fn is_outage(error: &UpstreamError) -> bool {
    matches!(error, UpstreamError::Unreachable(_) | UpstreamError::Status(408 | 429 | 502..=504))
}
