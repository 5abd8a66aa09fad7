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
use crate::mcp::{Era, ListKind, method};
use crate::model::ids::AccountId;
use crate::upstream::{CallOptions, Exchange, LinkAddress, Listing, Server, UpstreamError};

/// One retry is for a cached link that has ended, and one for a stored link that has too.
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
        mut call: CallOptions<'_>,
    ) -> Result<Exchange, GateError> {
        let mut retries = 0..MAX_RETRIES;
        loop {
            let address = self.link_for(context, server).await?;
            call.client_resumes &= address.is_private();
            match self.servers[server]
                .call(request, &CallOptions { link_address: &address, ..call })
                .await
            {
                Err(UpstreamError::SessionLost) if retries.next().is_some() => {
                    Box::pin(self.on_link_lost(context, server, &address)).await?;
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
        list: ListKind,
        request: &Request,
        call: CallOptions<'_>,
    ) -> Result<Listing, GateError> {
        let mut retries = 0..MAX_RETRIES;
        loop {
            let address = self.link_for(context, server).await?;
            match self.servers[server]
                .list(list, request, &CallOptions { link_address: &address, ..call })
                .await
            {
                Err(UpstreamError::SessionLost) if retries.next().is_some() => {
                    self.on_link_lost(context, server, &address).await?;
                }
                other => return Ok(other?),
            }
        }
    }

    /// The caller's link: their session's, their account's, or else the shared one. It starts a
    /// child for them if that is due.
    pub async fn link_for(
        &self,
        context: &RequestContext,
        server: usize,
    ) -> Result<LinkAddress, GateError> {
        let session = context.session.as_ref().filter(|session| session.had_handshake());
        let of_session = session.map(|session| session.address(server));
        if let Some(address) = of_session.filter(|address| *address != LinkAddress::Shared) {
            return Ok(address);
        }
        let upstream = &self.servers[server];
        let Some(account) = context.account() else { return Ok(LinkAddress::Shared) };
        let awaits_child =
            |session: &&Session| session.initialize_params().is_some() && upstream.is_isolated();
        match session.filter(awaits_child) {
            Some(session) => Box::pin(self.start_deferred_child(session, account, server)).await,
            None if upstream.separates_accounts(context.era).await? => {
                Box::pin(self.account_links.link_for(account, upstream, context.era)).await
            }
            None => Ok(LinkAddress::Shared),
        }
    }

    /// As [`Self::link_for`], but it opens no session for an account, which would not be private
    /// anyway.
    pub async fn private_link_for(
        &self,
        context: &RequestContext,
        server: usize,
    ) -> Result<Option<LinkAddress>, GateError> {
        let address = if self.servers[server].is_http() {
            context.session_address(server)
        } else {
            self.link_for(context, server).await?
        };
        Ok(Some(address).filter(LinkAddress::is_private))
    }

    /// Returns `Ok` if the request may be tried on a new link. If the link was the client's own,
    /// its session ends with it.
    pub async fn on_link_lost(
        &self,
        context: &RequestContext,
        server: usize,
        address: &LinkAddress,
    ) -> Result<(), GateError> {
        if *address == LinkAddress::Shared {
            return Ok(());
        }
        if let Some(session) = context.session.as_ref().filter(|it| it.address(server) == *address)
        {
            self.end_session(session, false).await?;
            return Err(GateError::SessionEnded);
        }
        if let Some(account) = context.account() {
            self.account_links.forget(account, &self.servers[server], context.era, address).await?;
        }
        Ok(())
    }

    /// Ends a session on every node, and closes its links.
    pub async fn end_session(&self, session: &Session, by_client: bool) -> Result<(), GateError> {
        self.sessions.end(session, by_client).await?;
        let close = |server: &Arc<Server>| {
            let server = server.clone();
            let address = session.address(server.index);
            async move {
                if address != LinkAddress::Shared
                    && let Ok(link) = server.link(&address, Era::Legacy).await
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
    ) -> Result<LinkAddress, GateError> {
        let upstream = &self.servers[server];
        let lock = &self.spawn_locks[usize::from(account.0[2]) % self.spawn_locks.len()];
        let _guard = lock.lock().await;
        self.sessions.reload(session).await?;
        if session.address(server) != LinkAddress::Shared {
            return Ok(session.address(server));
        }

        let description = upstream.description(Era::Legacy).await?;
        let ours = if description.is_some_and(|description| description.era == Era::Modern) {
            upstream.open_for_account(account, Era::Legacy).await?
        } else {
            let params = session.initialize_params().and_then(Json::as_object).unwrap_or_default();
            let initialize = Request::new(0, method::INITIALIZE, params);
            let (address, _) = upstream.open_session(initialize, Some(account)).await?;
            let initialized = Request::notification(method::INITIALIZED, Object::default());
            upstream.link(&address, Era::Legacy).await?.send(initialized.into()).await?;
            address
        };
        let adopt = |record: &mut SessionRecord| {
            record.children.entry(server).or_insert_with(|| ours.clone());
            Ok(())
        };
        self.sessions.update(session, account, adopt).await?;
        let stored = session.address(server);
        if stored != ours {
            upstream.link(&ours, Era::Legacy).await?.close().await;
        }
        Ok(stored)
    }
}
