//! One connection to a server, wherever it is and however it is carried.

use std::sync::Arc;
use std::time::Duration;

use http::HeaderMap;
use serde::{Deserialize, Serialize};
use tokio::runtime::Handle;
use tokio::time::timeout;

use super::exchange::{Abandon, CallState, Exchange, Source};
use super::http::HttpLink;
use super::relay::Relay;
use super::stdio::{Child, ChildAddress};
use super::{Result, UpstreamError};
use crate::mcp::Era;
use crate::mcp::json::Object;
use crate::mcp::message::{Message, Request, Response};

/// For messages that need no work from the server.
pub const SEND_TIMEOUT: Duration = Duration::from_secs(10);

/// Names a link in a form that can be sealed into a token or stored.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Route {
    /// Whichever connection the node at hand shares among its callers.
    #[default]
    Shared,
    /// A legacy HTTP server that the client shook hands with. It may have given no session.
    Http {
        session: Option<String>,
        version: String,
    },
    /// A session of a legacy HTTP server that the gate opened for one account's callers to share.
    Account {
        session: String,
        version: String,
    },
    Child(ChildAddress),
}

#[derive(Clone)]
pub struct Link(pub(super) Wire);

#[derive(Clone)]
pub(super) enum Wire {
    Http(Arc<HttpLink>),
    Child(Arc<Child>, Era),
    /// A child of another node.
    Relayed(Arc<Relay>, ChildAddress),
}

impl Route {
    /// Whether one client has the link to itself, so that all it carries is that client's.
    pub fn is_private(&self) -> bool {
        match self {
            Self::Shared | Self::Account { .. } => false,
            Self::Http { .. } => true,
            Self::Child(address) => address.is_private,
        }
    }
}

impl Link {
    pub fn era(&self) -> Era {
        match &self.0 {
            Wire::Http(link) => link.era,
            Wire::Child(_, era) => *era,
            Wire::Relayed(_, address) => address.era,
        }
    }

    pub fn route(&self) -> Route {
        match &self.0 {
            Wire::Http(link) => link.route(),
            Wire::Child(child, era) => Route::Child(child.address(*era)),
            Wire::Relayed(_, address) => Route::Child(*address),
        }
    }

    pub(super) fn is_private(&self) -> bool {
        match &self.0 {
            Wire::Http(link) => link.is_private,
            Wire::Child(child, _) => child.is_private(),
            Wire::Relayed(_, address) => address.is_private,
        }
    }

    pub(super) fn has_session(&self) -> bool {
        matches!(&self.0, Wire::Http(link) if link.has_session())
    }

    pub(super) fn is_alive(&self) -> bool {
        match &self.0 {
            Wire::Http(link) => !link.is_lost(),
            Wire::Child(child, _) => child.is_alive(),
            Wire::Relayed(..) => true,
        }
    }

    pub(super) fn hides_roots(&self) -> bool {
        matches!(&self.0, Wire::Child(child, _) if child.hides_roots())
    }

    /// With `client_resumes`, a stream that the server closes early is left for the client to
    /// resume. Otherwise that is done here.
    pub(super) async fn call(
        &self,
        mut request: Request,
        headers: HeaderMap,
        flight: &Arc<CallState>,
        client_resumes: bool,
    ) -> Result<Exchange> {
        let mut exchange = match &self.0 {
            Wire::Http(link) => {
                let original = link.rename(&mut request);
                // In the modern era, closing the connection is the cancellation.
                let abandon = (link.era == Era::Legacy)
                    .then(|| Abandon::new(self, request.reply_id(), flight));
                let mut exchange =
                    link.call(&request, original, headers, flight, client_resumes).await?;
                exchange.abandon = abandon;
                exchange
            }
            Wire::Child(child, _) => {
                let (id, events) = child.call(request, flight).await?;
                let mut exchange = Exchange::new(Source::Stream(events));
                exchange.abandon = Some(Abandon::new(self, id, flight));
                exchange
            }
            Wire::Relayed(relay, address) => Exchange::new(Source::Stream(
                Box::pin(relay.call(*address, request, flight)).await?,
            )),
        };
        (exchange.link, exchange.relays_requests) = (Some(self.clone()), self.is_private());
        Ok(exchange)
    }

    /// A request of the gate's own.
    pub(super) async fn ask(
        &self,
        method: &str,
        params: Object,
        patience: Duration,
    ) -> Result<Response> {
        let mut request = Request::new(0, method, params);
        if self.era() == Era::Modern {
            crate::mcp::bridge::request(&mut request, Era::Modern);
        }
        let asking = async {
            self.call(request, HeaderMap::new(), &Arc::default(), false).await?.response().await
        };
        timeout(patience, asking).await.map_err(|_| UpstreamError::TimedOut)?
    }

    /// Sends a notification or a response.
    pub async fn send(&self, message: Message) -> Result<()> {
        let sending = async {
            match &self.0 {
                Wire::Http(link) => link.send(&message).await,
                Wire::Child(child, _) => child.send(&message).await,
                Wire::Relayed(relay, address) => relay.send(*address, &message).await,
            }
        };
        timeout(SEND_TIMEOUT, sending).await.map_err(|_| UpstreamError::TimedOut)?
    }

    pub(super) fn send_soon(&self, message: Message) {
        let link = self.clone();
        if let Ok(runtime) = Handle::try_current() {
            runtime.spawn(async move { link.send(message).await });
        }
    }

    /// What a legacy server sends outside any request, or `None` if it has no such stream.
    pub async fn listen(&self, last_event_id: Option<&str>) -> Result<Option<Exchange>> {
        let events = match &self.0 {
            Wire::Http(link) => link.listen(last_event_id).await?,
            Wire::Child(child, _) => Some(child.listen()),
            Wire::Relayed(relay, address) => Some(relay.listen(*address).await?),
        };
        Ok(events.map(|events| {
            let mut exchange = Exchange::new(Source::Stream(events));
            (exchange.link, exchange.relays_requests) = (Some(self.clone()), self.is_private());
            exchange
        }))
    }

    /// Ends the session, or the child.
    pub async fn close(&self) {
        let closing = async {
            match &self.0 {
                Wire::Http(link) => link.delete().await,
                Wire::Child(child, _) => child.stop(),
                Wire::Relayed(relay, address) => relay.stop(*address).await,
            }
        };
        // A server that does not answer will let the session expire.
        let _ = timeout(Duration::from_secs(2), closing).await;
    }
}
