//! The MCP servers behind the gate, over HTTP or stdio, in either era.
//!
//! A [`Server`] is one configured server. A [`Link`] is one connection to it, shared by callers
//! or private to a session. A [`Route`] names a link so that any node can find it again. An
//! [`Exchange`] is all that comes back for one request.

mod catalog;
mod changes;
mod exchange;
mod handshake;
mod http;
mod ids;
mod link;
mod relay;
mod server;
mod slot;
mod stdio;

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::join_all;
use serde::{Deserialize, Serialize};

pub use self::catalog::Listing;
pub use self::changes::{Change, Changes};
pub use self::exchange::{CallState, Exchange};
pub use self::link::Route;
use self::relay::Relay;
pub use self::server::{Call, Server};
use self::stdio::Children;
use crate::config::{ChildSettings, Limits, Settings};
use crate::fleet::Fleet;
use crate::net::HttpError;

/// These texts reach callers, so none names an address, a command or a credential.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, thiserror::Error)]
pub enum UpstreamError {
    #[error("the upstream server is unreachable: {0}")]
    Unreachable(String),
    #[error("the upstream server failed: {0}")]
    Broken(String),
    #[error("the upstream server answered with HTTP status {0}")]
    Status(u16),
    #[error("the upstream server did not answer in time")]
    TimedOut,
    #[error("the upstream server's message is too large")]
    TooLarge,
    #[error("the upstream server has ended the session")]
    SessionLost,
    #[error("{0}")]
    Busy(String),
}

pub type Result<T> = std::result::Result<T, UpstreamError>;

impl From<HttpError> for UpstreamError {
    fn from(error: HttpError) -> Self {
        match error {
            HttpError::Connect(cause) => Self::Unreachable(cause),
            HttpError::Broken(cause) => Self::Broken(cause.to_string()),
            HttpError::TimedOut => Self::TimedOut,
            HttpError::TooLarge => Self::TooLarge,
        }
    }
}

/// What all the servers of one node share.
struct Context {
    limits: Limits,
    settings: ChildSettings,
    changes: Arc<Changes>,
    children: Arc<Children>,
    relay: Arc<Relay>,
}

pub struct Upstreams {
    pub servers: Vec<Arc<Server>>,
    context: Arc<Context>,
}

impl Upstreams {
    pub fn new(settings: &Settings, fleet: &Fleet) -> Result<Self> {
        let children = Arc::new(Children::new(fleet.node, settings.limits));
        let context = Arc::new(Context {
            limits: settings.limits,
            settings: settings.children.clone(),
            changes: Arc::new(Changes::new(settings.servers.len(), fleet.clone())),
            relay: Arc::new(Relay::new(fleet.clone(), children.clone(), settings.limits)),
            children,
        });
        let servers = settings.servers.iter().enumerate();
        let servers = servers.map(|(index, server)| Server::new(index, server, context.clone()));
        Ok(Self { servers: servers.collect::<Result<_>>()?, context })
    }

    pub fn changes(&self) -> &Changes {
        &self.context.changes
    }

    /// Takes a message that another node sent to this one.
    pub fn receive(&self, message: Bytes) {
        self.context.relay.receive(message);
    }

    /// Frees idle connections and children. Call it every second or so.
    pub fn tidy(&self) {
        self.context.children.stop_idle();
        self.servers.iter().for_each(|server| server.tidy());
    }

    pub async fn close(&self) {
        tokio::join!(
            join_all(self.servers.iter().map(|server| server.close())),
            self.context.children.close()
        );
    }
}
