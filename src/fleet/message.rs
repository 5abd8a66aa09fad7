//! The messages that a node broadcasts. Nodes of different versions exchange them during an
//! upgrade, so the serialized names must stay.

use serde::{Deserialize, Serialize};

use crate::config::ReloadReport;
use crate::model::credits::Credits;
use crate::model::ids::{AccountId, ID_BYTES, NodeId, SessionId};

/// Identifies a call across nodes: the session or account in which its request id is unique, and
/// the hash of that id.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum FleetCallId {
    InSession([u8; ID_BYTES], u64),
    OfAccount([u8; ID_BYTES], u64),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum FleetMessage {
    AccountChanged {
        account: AccountId,
        version: u64,
    },
    /// The last known balances limit what a node serves while it cannot reach the store.
    Balances {
        balances: Vec<(AccountId, Credits)>,
    },
    /// Each node is to read its config file again, or `path`, and answer with `ReloadReport`.
    Reload {
        request: uuid::Uuid,
        path: Option<String>,
    },
    Reloaded {
        request: uuid::Uuid,
        report: ReloadReport,
    },
    SessionChanged {
        session: SessionId,
    },
    SessionEnded {
        session: SessionId,
        by_client: bool,
    },
    /// A client cancelled this call, which may be running on any node.
    Cancelled {
        call: FleetCallId,
    },
    /// A server's notification that concerns all its clients, as JSON-RPC text.
    ServerChanged {
        server: usize,
        notification: String,
    },
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Envelope {
    pub instance_id: NodeId,
    #[serde(flatten)]
    pub message: FleetMessage,
}
