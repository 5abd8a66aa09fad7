//! Opens links: finds out which eras a server speaks, and greets it in them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::HeaderMap;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::changes::{Change, Changes};
use super::link::{Link, SEND_TIMEOUT, Wire};
use super::server::{Server, Transport};
use super::slot::Opened;
use super::stdio::Tenancy;
use super::{CallState, Result, Route, UpstreamError};
use crate::mcp::greeting::{Greeting, identity};
use crate::mcp::json::{Json, Object};
use crate::mcp::message::{Message, Request, Response};
use crate::mcp::{Era, List, bridge, code, method, version};
use crate::model::ids::AccountId;

/// Long, because the first run of `npx` or `uvx` downloads the server.
const START_TIMEOUT: Duration = Duration::from_secs(120);

/// A running legacy server may never answer a method that it does not know.
const PROBE_TIMEOUT: Duration = Duration::from_secs(3);

/// An HTTP server can be upgraded while we run.
const RECHECK_AFTER: Duration = Duration::from_secs(60);
const RECHECK_A_DOUBT: Duration = Duration::from_secs(2);

/// Before a stream that the server closed is opened again.
const FIRST_PAUSE: Duration = Duration::from_millis(100);

impl Server {
    /// Opens the legacy link of one slot. Its greeting is `None` if `initialize` was refused.
    pub(super) async fn open_legacy(self: Arc<Self>) -> Result<Opened> {
        let (link, greeting) = self.greet_legacy(Tenancy::Shared).await?;
        if greeting.is_some() {
            let subscribed: Vec<_> = self.subscribed.lock().iter().cloned().collect();
            for uri in subscribed {
                link.ask(method::SUBSCRIBE, Object::default().with("uri", &*uri), SEND_TIMEOUT)
                    .await?;
            }
        }
        Ok(self.opened(link, greeting))
    }

    /// Opens the modern link of one slot.
    ///
    /// A child is first asked on its legacy link, so that a legacy server is never started twice.
    /// Only if it seems to know the method, but not on that connection, is a second one started.
    pub(super) async fn open_modern(
        self: Arc<Self>,
        legacy: Option<Arc<Opened>>,
    ) -> Result<Opened> {
        if let Some(Opened { link: Link(Wire::Child(child, _)), greeting, .. }) = legacy.as_deref()
        {
            let link = Link(Wire::Child(child.clone(), Era::Modern));
            match link.ask(method::DISCOVER, Object::default(), PROBE_TIMEOUT).await {
                // It may only have been busy.
                Err(UpstreamError::TimedOut) => {
                    return Ok(Opened {
                        recheck_at: Some(Instant::now() + 10 * RECHECK_AFTER),
                        ..self.opened(link, None)
                    });
                }
                Err(error) if greeting.is_none() => return Err(error),
                // A legacy server that dies of the question is not asked again.
                Err(_) => return Ok(self.opened(link, None)),
                Ok(answer)
                    if answer.error_code().is_none_or(|code| code == code::METHOD_NOT_FOUND) =>
                {
                    return Ok(self.opened(link, read(Era::Modern, &answer)));
                }
                Ok(_) => {}
            }
        }
        let (link, greeting) = self.greet_modern(Tenancy::Shared).await?;
        // Some legacy servers answer so to any method that they do not know, but it may be a hiccup.
        let is_in_doubt =
            greeting.as_ref().is_err_and(|error| *error == UpstreamError::Status(500));
        let opened = self.opened(link, greeting.ok().flatten());
        Ok(Opened {
            recheck_at: is_in_doubt.then(|| Instant::now() + RECHECK_A_DOUBT).or(opened.recheck_at),
            ..opened
        })
    }

    /// Opens a client's own legacy session with the `initialize` that it sent.
    /// A child needs an account to belong to.
    pub async fn open_session(
        &self,
        mut request: Request,
        owner: Option<AccountId>,
    ) -> Result<(Route, Response)> {
        if self.hides_roots() {
            let mut capabilities = request.params.object("capabilities").unwrap_or_default();
            capabilities.remove("roots");
            request.params.set("capabilities", capabilities);
        }
        let (link, response) =
            self.initialize(request, owner.map_or(Tenancy::Shared, Tenancy::Session), true).await?;
        if response.body.is_err() {
            link.close().await;
        }
        Ok((link.route(), response))
    }

    /// Starts the child, or opens the session, that serves one account's requests when they have no session.
    pub async fn open_for_account(
        self: &Arc<Self>,
        account: AccountId,
        client: Era,
    ) -> Result<Route> {
        let shared = self.shared(client).await?;
        let link = match shared.link.era() {
            Era::Legacy => self.greet_legacy(Tenancy::Account(account)).await?.0,
            Era::Modern => self.greet_modern(Tenancy::Account(account)).await?.0,
        };
        match link.route() {
            Route::Http { session: Some(session), version } => {
                Ok(Route::Account { session, version })
            }
            child @ Route::Child(_) => Ok(child),
            // The server has stopped giving sessions, which the shared link has to find out too.
            Route::Http { session: None, .. } => {
                shared.link.close().await;
                Ok(Route::Shared)
            }
            _ => Err(UpstreamError::Broken("it opened no session".into())),
        }
    }

    async fn greet_legacy(&self, tenancy: Tenancy) -> Result<(Link, Option<Greeting>)> {
        let params = Object::default()
            .with("protocolVersion", version::LATEST_LEGACY)
            .with("capabilities", Json::EMPTY_OBJECT)
            .with("clientInfo", identity("paygate"));
        let (link, response) = match (
            self.initialize(Request::new(0, method::INITIALIZE, params), tenancy, false).await,
            &self.transport,
        ) {
            (Err(UpstreamError::Status(400 | 404 | 405 | 501)), Transport::Http(endpoint)) => {
                return Ok((Link(Wire::Http(endpoint.link(Era::Legacy, false, None, None))), None));
            }
            (other, _) => other?,
        };
        let greeting = read(Era::Legacy, &response);
        if greeting.is_some() {
            let initialized = Request::notification(method::INITIALIZED, Object::default());
            if let Err(error) = link.send(initialized.into()).await {
                tracing::debug!(%error, server = self.label, "the server refused notifications/initialized");
            }
        }
        Ok((link, greeting))
    }

    /// The inner error is one that a legacy server might give.
    async fn greet_modern(&self, tenancy: Tenancy) -> Result<(Link, Result<Option<Greeting>>)> {
        let (link, patience) = match &self.transport {
            Transport::Http(endpoint) => {
                (Link(Wire::Http(endpoint.link(Era::Modern, false, None, None))), SEND_TIMEOUT)
            }
            Transport::Stdio(_) => (self.spawn(tenancy, Era::Modern)?, 3 * SEND_TIMEOUT),
        };
        let greeting = match link.ask(method::DISCOVER, Object::default(), patience).await {
            Err(
                error @ (UpstreamError::Unreachable(_)
                | UpstreamError::Status(408 | 429 | 502..=504)),
            ) => {
                return Err(error);
            }
            answer => answer.map(|answer| read(Era::Modern, &answer)),
        };
        if !matches!(greeting, Ok(Some(_))) {
            link.close().await;
        }
        Ok((link, greeting))
    }

    async fn initialize(
        &self,
        request: Request,
        tenancy: Tenancy,
        is_private: bool,
    ) -> Result<(Link, Response)> {
        let timed_out = |_| UpstreamError::TimedOut;
        let patience = START_TIMEOUT.min(self.context.limits.call.max(SEND_TIMEOUT));
        if let Transport::Http(endpoint) = &self.transport {
            let (response, session) =
                timeout(patience, endpoint.initialize(request)).await.map_err(timed_out)??;
            let version = read(Era::Legacy, &response).map(|greeting| greeting.version());
            let link =
                endpoint.link(Era::Legacy, is_private, session.as_deref(), version.as_deref());
            return Ok((Link(Wire::Http(link)), response));
        }
        let link = self.spawn(tenancy, Era::Legacy)?;
        let asking = async {
            link.call(request, HeaderMap::new(), &Arc::default(), false).await?.response().await
        };
        match timeout(patience, asking).await.map_err(timed_out).flatten() {
            Ok(response) => Ok((link, response)),
            Err(error) => {
                link.close().await;
                Err(error)
            }
        }
    }

    fn opened(&self, link: Link, greeting: Option<Greeting>) -> Opened {
        self.catalog.forget_failures();
        let is_http = matches!(link.0, Wire::Http(_));
        let announces = |greeting: &Greeting| {
            List::WATCHED.iter().any(|list| greeting.has_feature(list.capability(), "listChanged"))
                || greeting.has_feature("resources", "subscribe")
        };
        // A legacy child announces its changes unasked.
        let needs_watching =
            greeting.as_ref().is_some_and(announces) && (is_http || link.era() == Era::Modern);
        let watching = needs_watching.then(|| {
            let stop = CancellationToken::new();
            let watch = watch(link.clone(), self.context.changes.clone(), self.index);
            tokio::spawn(stop.clone().run_until_cancelled_owned(watch));
            stop.drop_guard()
        });
        Opened {
            link,
            greeting,
            recheck_at: is_http.then(|| Instant::now() + RECHECK_AFTER),
            _watching: watching,
        }
    }
}

fn read(era: Era, response: &Response) -> Option<Greeting> {
    Greeting::read(era, response.result_object()?)
}

/// Keeps a stream open on a shared link, to hear of changes.
async fn watch(link: Link, changes: Arc<Changes>, server: usize) {
    let mut pause = FIRST_PAUSE;
    while link.is_alive() {
        let started = Instant::now();
        let opened = match link.era() {
            Era::Legacy => link.listen(None).await,
            Era::Modern => {
                let filter = List::WATCHED
                    .iter()
                    .fold(Object::default(), |all, list| all.with(list.filter(), true));
                let mut request = Request::new(
                    0,
                    method::LISTEN,
                    Object::default().with("notifications", filter),
                );
                bridge::request(&mut request, Era::Modern);
                link.call(request, HeaderMap::new(), &Arc::new(CallState::default()), false)
                    .await
                    .map(Some)
            }
        };
        // A GET that is refused does not show that the session is lost, and calls may not be using it.
        if matches!(opened, Ok(None)) && link.has_session() {
            let _ = link.ask(method::PING, Object::default(), SEND_TIMEOUT).await;
        }
        if let Some(Ok(mut exchange)) = opened.transpose() {
            while let Ok(Some(event)) = exchange.next().await {
                match event.message {
                    // Each node has its own stream from an HTTP server, but its own child too.
                    Some(Message::Request(change)) if Change::is_one(&change) => match link.0 {
                        Wire::Http(_) if Change::list(&change).is_some() => {
                            changes.tell_node(server, change)
                        }
                        _ => changes.tell_fleet(server, change),
                    },
                    Some(Message::Response(_)) => break,
                    _ => {}
                }
            }
        }
        pause = if started.elapsed() > SEND_TIMEOUT {
            FIRST_PAUSE
        } else {
            (pause * 2).min(RECHECK_AFTER)
        };
        sleep(pause).await;
    }
}
