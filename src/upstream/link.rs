//! One logical connection to a server, wherever it is and however it is carried.
//!
//! The operations that get something back are in [`super::exchange`].

use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::time::timeout;

use super::address::{ChildAddress, LinkAddress};
use super::error::{Result, UpstreamError};
use super::http::HttpLink;
use super::stdio::Child;
use super::tunnel_client::TunnelClient;
use crate::mcp::Era;
use crate::mcp::message::Message;

/// The time allowed for a message that needs no work from the server.
pub const SEND_TIMEOUT: Duration = Duration::from_secs(10);
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub enum Link {
    Http(Arc<HttpLink>),
    Child {
        child: Arc<Child>,
        era: Era,
    },
    /// A child of another node.
    RemoteChild {
        tunnel: Arc<TunnelClient>,
        address: ChildAddress,
    },
}

impl Link {
    pub fn era(&self) -> Era {
        match self {
            Self::Http(link) => link.era,
            Self::Child { era, .. } => *era,
            Self::RemoteChild { address, .. } => address.era,
        }
    }

    pub fn address(&self) -> LinkAddress {
        match self {
            Self::Http(link) => link.address(),
            Self::Child { child, era } => LinkAddress::Child(child.address(*era)),
            Self::RemoteChild { address, .. } => LinkAddress::Child(*address),
        }
    }

    pub(super) fn is_private(&self) -> bool {
        match self {
            Self::Http(link) => link.is_private(),
            Self::Child { child, .. } => child.is_private(),
            Self::RemoteChild { address, .. } => address.is_private,
        }
    }

    pub(super) fn is_http(&self) -> bool {
        matches!(self, Self::Http(_))
    }

    pub(super) fn has_session(&self) -> bool {
        matches!(self, Self::Http(link) if link.has_session())
    }

    pub(super) fn is_alive(&self) -> bool {
        match self {
            Self::Http(link) => !link.is_lost(),
            Self::Child { child, .. } => child.is_alive(),
            Self::RemoteChild { .. } => true,
        }
    }

    pub(super) fn hides_roots(&self) -> bool {
        matches!(self, Self::Child { child, .. } if child.hides_roots())
    }

    /// Sends a notification or a response.
    pub async fn send(&self, message: Message) -> Result<()> {
        let sending = async {
            match self {
                Self::Http(link) => link.send(&message).await,
                Self::Child { child, .. } => child.send(&message).await,
                Self::RemoteChild { tunnel, address } => tunnel.send(*address, &message).await,
            }
        };
        timeout(SEND_TIMEOUT, sending).await.map_err(|_| UpstreamError::TimedOut)?
    }

    /// Does nothing outside a runtime, where a destructor may run.
    pub(super) fn send_in_background(&self, message: Message) {
        let link = self.clone();
        if let Ok(runtime) = Handle::try_current() {
            runtime.spawn(async move { link.send(message).await });
        }
    }

    /// Ends the session, or the child.
    pub async fn close(&self) {
        let closing = async {
            match self {
                Self::Http(link) => link.delete().await,
                Self::Child { child, .. } => child.stop(),
                Self::RemoteChild { tunnel, address } => tunnel.stop(*address).await,
            }
        };
        // A server that does not answer will let the session expire.
        let _ = timeout(CLOSE_TIMEOUT, closing).await;
    }
}
