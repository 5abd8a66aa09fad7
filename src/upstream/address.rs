//! Addresses by which any node can find a link again. They are stored and sealed into tokens.

use serde::{Deserialize, Serialize};

use crate::mcp::Era;
use crate::model::ids::NodeId;

/// Names a link in a form that can be sealed into a token or stored.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum LinkAddress {
    /// Whichever link the current node shares among its callers.
    #[default]
    Shared,
    /// The client's own handshake with a legacy HTTP server, which may have given no session.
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

impl LinkAddress {
    /// Whether one client has the link to itself, so that all it carries is that client's.
    pub fn is_private(&self) -> bool {
        match self {
            Self::Shared | Self::Account { .. } => false,
            Self::Http { .. } => true,
            Self::Child(address) => address.is_private,
        }
    }
}

/// Where a child is in the fleet.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ChildAddress {
    pub node: NodeId,
    pub child: u64,
    pub era: Era,
    pub is_private: bool,
}
