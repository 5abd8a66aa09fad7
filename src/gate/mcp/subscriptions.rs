//! Legacy clients' subscriptions to resources, on a link that they share.
//!
//! A shared link is never unsubscribed, since others may want the same resource. Who wants what is
//! kept in their sessions.

use std::future::ready;
use std::sync::Arc;

use futures_util::{Stream, StreamExt};

use super::context::RequestContext;
use super::continuation::Handling;
use super::reply::Reply;
use super::router::Router;
use super::servers::Servers;
use super::sessions::{Session, SessionRecord, Sessions};
use crate::gate::error::GateError;
use crate::mcp::json::Object;
use crate::mcp::message::Request;
use crate::mcp::sse::Event;
use crate::mcp::{Era, method};
use crate::upstream::{LinkAddress, ServerChange};

const MAX_SUBSCRIPTIONS: usize = 100;
const MAX_URI_BYTES: usize = 2048;

#[derive(Clone)]
pub struct Subscriptions {
    servers: Servers,
    sessions: Arc<Sessions>,
    router: Arc<Router>,
}

impl Subscriptions {
    pub fn new(servers: &Servers, sessions: &Arc<Sessions>, router: &Arc<Router>) -> Self {
        Self { servers: servers.clone(), sessions: sessions.clone(), router: router.clone() }
    }

    /// Serves `resources/subscribe` and `resources/unsubscribe`.
    pub async fn update(
        &self,
        context: &RequestContext,
        request: &mut Request,
    ) -> Result<Handling, GateError> {
        let server = self.servers.resolve(request).await?;
        let address = self.router.link_for(context, server).await?;
        if address.is_private() {
            return Ok(Handling::forward_to(server));
        }
        let Some(uri) = request.params.str("uri").filter(|uri| uri.len() <= MAX_URI_BYTES) else {
            return Err(GateError::invalid_params("uri is missing or too long"));
        };
        let (Some(session), Some(account)) = (&context.session, context.account()) else {
            return Err(GateError::invalid_params("subscribing needs a session and a key"));
        };
        let is_subscribing = request.method == method::SUBSCRIBE;
        let change = |record: &mut SessionRecord| {
            let subscription = (server, uri.to_string());
            if is_subscribing {
                record.subscriptions.insert(subscription);
            } else {
                record.subscriptions.remove(&subscription);
            }
            if record.subscriptions.len() > MAX_SUBSCRIPTIONS {
                let message = format!("a session has at most {MAX_SUBSCRIPTIONS} subscriptions");
                return Err(GateError::invalid_params(message));
            }
            Ok(())
        };
        self.sessions.update(session, account, change).await?;
        if !is_subscribing {
            let reply = Reply::result(Era::Legacy, request.reply_id(), Object::default());
            return Ok(Handling::Answered(reply));
        }
        match address {
            LinkAddress::Shared => _ = self.servers[server].remember_subscription(&uri),
            // Only the shared session is listened to.
            LinkAddress::Account { .. } => self.servers[server].adopt_subscription(&uri).await?,
            _ => {}
        }
        Ok(Handling::forward_to(server))
    }

    /// A server's changes that concern a client: every list change, and updates of the resources
    /// that its session has subscribed to.
    pub async fn changes(
        &self,
        session: Option<Session>,
        server: usize,
    ) -> Result<impl Stream<Item = Event> + use<>, GateError> {
        // The subscriptions may have been made on another node, whose link is not this one's.
        if let Some(session) = &session
            && let Some(record) = self.sessions.live_record(session).await?
        {
            for uri in record.document.subscriptions_to(server) {
                self.servers[server].adopt_subscription(uri).await?;
            }
        }
        let sessions = self.sessions.clone();
        let changes = self.servers.changes().subscribe();
        Ok(changes
            .filter(move |change| ready(change.server == server))
            .filter_map(move |change| event_if_wanted(sessions.clone(), session.clone(), change)))
    }
}

async fn event_if_wanted(
    sessions: Arc<Sessions>,
    session: Option<Session>,
    change: ServerChange,
) -> Option<Event> {
    if change.notification.method == method::RESOURCE_UPDATED {
        let uri = change.notification.params.str("uri")?.into_owned();
        let record = sessions.live_record(&session?).await.ok()??;
        record
            .document
            .subscriptions_to(change.server)
            .find(|subscribed| covers(subscribed, &uri))?;
    }
    Some(Event::of((*change.notification).clone()))
}

/// An update may name something inside the resource that was subscribed to.
fn covers(subscribed: &str, updated: &str) -> bool {
    let rest = updated.strip_prefix(subscribed.trim_end_matches('/'));
    rest.is_some_and(|rest| rest.is_empty() || rest.starts_with(['/', '#', '?']))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_subscription_covers_what_is_inside_it_but_not_a_longer_name() {
        assert!(covers("file:///a/", "file:///a"));
        assert!(covers("file:///a", "file:///a/b"));
        assert!(covers("file:///a", "file:///a#top"));
        assert!(!covers("file:///a", "file:///ab"));
    }
}
