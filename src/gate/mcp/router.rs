//! Picks the caller's link to a server, and finds another if that one has ended.

use std::sync::Arc;

use futures_util::future::join_all;

use super::account_links::AccountLinks;
use super::context::RequestContext;
use super::servers::Servers;
use super::sessions::{Session, SessionRecord, Sessions};
use crate::gate::error::GateError;
use crate::mcp::json::{Json, Object};
use crate::mcp::message::Request;
use crate::mcp::{Era, List, method};
use crate::model::ids::AccountId;
use crate::upstream::{Call, Exchange, Listing, Route, Server, UpstreamError};

/// The link that this node has cached may have ended, and the one in the store too.
const MAX_RETRIES: u8 = 2;

pub struct Router {
    servers: Servers,
    sessions: Arc<Sessions>,
    account_links: AccountLinks,
    /// Keep an account's parallel requests from each starting the same child.
    spawn_locks: [tokio::sync::Mutex<()>; 32],
}

impl Router {
    pub fn new(servers: &Servers, sessions: &Arc<Sessions>, account_links: AccountLinks) -> Self {
        Self {
            servers: servers.clone(),
            sessions: sessions.clone(),
            account_links,
            spawn_locks: Default::default(),
        }
    }

    /// Sends a request down the caller's link to a server.
    pub async fn send(
        &self,
        context: &RequestContext,
        server: usize,
        request: &Request,
        mut call: Call<'_>,
    ) -> Result<Exchange, GateError> {
        let mut retries = 0..MAX_RETRIES;
        loop {
            let route = self.route(context, server).await?;
            call.client_resumes &= route.is_private();
            match self.servers[server].call(request, &Call { route: &route, ..call }).await {
                Err(UpstreamError::SessionLost) if retries.next().is_some() => {
                    Box::pin(self.on_link_lost(context, server, &route)).await?;
                }
                other => return Ok(other?),
            }
        }
    }

    /// As [`Self::send`], for every page of a list.
    pub async fn list(
        &self,
        context: &RequestContext,
        server: usize,
        list: List,
        request: &Request,
        call: Call<'_>,
    ) -> Result<Listing, GateError> {
        let mut retries = 0..MAX_RETRIES;
        loop {
            let route = self.route(context, server).await?;
            match self.servers[server].list(list, request, &Call { route: &route, ..call }).await {
                Err(UpstreamError::SessionLost) if retries.next().is_some() => {
                    self.on_link_lost(context, server, &route).await?;
                }
                other => return Ok(other?),
            }
        }
    }

    /// The caller's link: their session's, their account's, or else the shared one. It starts a
    /// child for them if that is due.
    pub async fn route(&self, context: &RequestContext, server: usize) -> Result<Route, GateError> {
        let session = context.session.as_ref().filter(|session| session.had_handshake());
        let of_session = session.map(|session| session.route(server));
        if let Some(route) = of_session.filter(|route| *route != Route::Shared) {
            return Ok(route);
        }
        let upstream = &self.servers[server];
        let Some(account) = context.account() else { return Ok(Route::Shared) };
        let awaits_child =
            |session: &&Session| session.initialize_params().is_some() && upstream.is_isolated();
        match session.filter(awaits_child) {
            Some(session) => Box::pin(self.start_deferred_child(session, account, server)).await,
            None if upstream.separates_accounts(context.era).await? => {
                Box::pin(self.account_links.route(account, upstream, context.era)).await
            }
            None => Ok(Route::Shared),
        }
    }

    /// As [`Self::route`], but it opens no session for an account, which would not be private anyway.
    pub async fn private_route(
        &self,
        context: &RequestContext,
        server: usize,
    ) -> Result<Option<Route>, GateError> {
        let route = if self.servers[server].is_http() {
            context.session_route(server)
        } else {
            self.route(context, server).await?
        };
        Ok(Some(route).filter(Route::is_private))
    }

    /// Returns `Ok` if the request may be tried on a new link. If the link was the client's own,
    /// its session ends with it.
    pub async fn on_link_lost(
        &self,
        context: &RequestContext,
        server: usize,
        route: &Route,
    ) -> Result<(), GateError> {
        if *route == Route::Shared {
            return Ok(());
        }
        if let Some(session) = context.session.as_ref().filter(|it| it.route(server) == *route) {
            self.end_session(session, false).await?;
            return Err(GateError::SessionEnded);
        }
        if let Some(account) = context.account() {
            self.account_links.forget(account, &self.servers[server], context.era, route).await?;
        }
        Ok(())
    }

    /// Ends a session on every node, and closes its links.
    pub async fn end_session(&self, session: &Session, by_client: bool) -> Result<(), GateError> {
        self.sessions.end(session, by_client).await?;
        let close = |server: &Arc<Server>| {
            let server = server.clone();
            let route = session.route(server.index);
            async move {
                if route != Route::Shared
                    && let Ok(link) = server.link(&route, Era::Legacy).await
                {
                    link.close().await;
                }
            }
        };
        join_all(self.servers.all().iter().map(close)).await;
        Ok(())
    }

    /// Starts the child of a session whose handshake came before its first key. If another node
    /// does the same, the child that is stored first is used, and the other closed.
    async fn start_deferred_child(
        &self,
        session: &Session,
        account: AccountId,
        server: usize,
    ) -> Result<Route, GateError> {
        let upstream = &self.servers[server];
        let lock = &self.spawn_locks[usize::from(account.0[2]) % self.spawn_locks.len()];
        let _guard = lock.lock().await;
        self.sessions.reload(session).await?;
        if session.route(server) != Route::Shared {
            return Ok(session.route(server));
        }

        let greeting = upstream.greeting(Era::Legacy).await?;
        let ours = if greeting.is_some_and(|greeting| greeting.era == Era::Modern) {
            upstream.open_for_account(account, Era::Legacy).await?
        } else {
            let params = session.initialize_params().and_then(Json::as_object).unwrap_or_default();
            let initialize = Request::new(0, method::INITIALIZE, params);
            let (route, _) = upstream.open_session(initialize, Some(account)).await?;
            let initialized = Request::notification(method::INITIALIZED, Object::default());
            upstream.link(&route, Era::Legacy).await?.send(initialized.into()).await?;
            route
        };
        let adopt = |record: &mut SessionRecord| {
            record.children.entry(server).or_insert_with(|| ours.clone());
            Ok(())
        };
        self.sessions.update(session, account, adopt).await?;
        let stored = session.route(server);
        if stored != ours {
            upstream.link(&ours, Era::Legacy).await?.close().await;
        }
        Ok(stored)
    }
}
