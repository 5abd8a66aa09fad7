//! What the nodes tell each other over the store's bus.
//!
//! Delivery is not guaranteed, so no promise about money rests on it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use crate::config::Reloaded;
use crate::model::credits::Credits;
use crate::model::ids::{AccountId, ID_BYTES, NodeId, SessionId};
use crate::model::time::Time;
use crate::store::{self, Audience, Delivery, Document, Documents, Store};

const OUTBOX: usize = 1024;

/// Where a request id means something, and the hash of the id.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum CallName {
    InSession([u8; ID_BYTES], u64),
    OfAccount([u8; ID_BYTES], u64),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum Notice {
    AccountChanged {
        account: AccountId,
        version: u64,
    },
    /// They bound what a node serves should it lose the store.
    Balances {
        balances: Vec<(AccountId, Credits)>,
    },
    /// Each node is to read its config file again, or this one, and say what it did.
    Reload {
        request: uuid::Uuid,
        path: Option<String>,
    },
    Reloaded {
        request: uuid::Uuid,
        report: Reloaded,
    },
    SessionChanged {
        session: SessionId,
    },
    SessionEnded {
        session: SessionId,
        by_client: bool,
    },
    /// A client cancelled the call that has this name, on whichever node holds it.
    Cancelled {
        call: CallName,
    },
    /// A server's notification that concerns all its clients, as JSON-RPC text.
    ServerChanged {
        server: usize,
        notification: String,
    },
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Envelope {
    instance_id: NodeId,
    #[serde(flatten)]
    notice: Notice,
}

#[derive(Debug, PartialEq)]
pub enum Heard {
    Notice(Notice),
    /// Sent to this node alone.
    Direct(Bytes),
    /// Notices may have been missed.
    Gap,
}

/// What a node last said of itself. It is only for people to look at.
#[derive(Clone, Serialize, Deserialize, schemars::JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Presence {
    pub id: NodeId,
    pub version: String,
    pub started_at: Time,
    pub seen_at: Time,
    pub inflight: usize,
    pub draining: bool,
}

impl Presence {
    pub const EVERY: Duration = Duration::from_secs(5);

    fn is_recent(&self) -> bool {
        Time::now() < self.seen_at.after(3 * Self::EVERY)
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Roll(Vec<Presence>);

impl Document for Roll {
    const KIND: &'static str = "nodes";
    type Id = str;

    fn expires_at(&self) -> Option<Time> {
        Some(Time::now().after(3 * Presence::EVERY))
    }
}

#[derive(Clone)]
pub struct Fleet {
    pub node: NodeId,
    pub joined_at: Time,
    store: Arc<dyn Store>,
    outbox: mpsc::Sender<Notice>,
}

pub struct Inbox {
    node: NodeId,
    deliveries: mpsc::Receiver<Delivery>,
}

impl Fleet {
    pub async fn join(store: Arc<dyn Store>) -> store::Result<(Self, Inbox)> {
        let node = NodeId::random();
        let deliveries = store.subscribe(node).await?;
        let (outbox, mut queued) = mpsc::channel(OUTBOX);
        let sender = store.clone();
        tokio::spawn(async move {
            while let Some(notice) = queued.recv().await {
                publish(&*sender, node, notice).await;
            }
        });
        Ok((Self { node, joined_at: Time::now(), store, outbox }, Inbox { node, deliveries }))
    }

    /// Puts this node on the list, or with `None` takes it off, and drops those that have gone silent.
    pub async fn show_presence(&self, own: Option<Presence>) -> store::Result<()> {
        let show = |Roll(nodes): &mut Roll| {
            nodes.retain(|node| node.id != self.node && node.is_recent());
            nodes.extend(own.clone());
            Ok(())
        };
        Documents::new(self.store.clone()).change(Roll::KIND, show).await
    }

    pub async fn present(&self) -> store::Result<Vec<Presence>> {
        let Roll(nodes) = Documents::new(self.store.clone()).get_or_default(Roll::KIND).await?;
        Ok(nodes.into_iter().filter(Presence::is_recent).collect())
    }

    /// Says how many other nodes were listening.
    pub async fn announce(&self, notice: Notice) -> usize {
        publish(&*self.store, self.node, notice).await.saturating_sub(1)
    }

    /// Whether no other node is listening.
    pub async fn is_alone(&self) -> store::Result<bool> {
        Ok(self.store.publish(Audience::Fleet, "{}".into()).await? <= 1)
    }

    /// Does not wait, and drops the notice if too many are queued.
    pub fn announce_soon(&self, notice: Notice) {
        if self.outbox.try_send(notice).is_err() {
            tracing::debug!("dropped a notice for the other nodes");
        }
    }

    /// Says whether the node was listening.
    pub async fn send(&self, node: NodeId, message: Bytes) -> store::Result<bool> {
        Ok(self.store.publish(Audience::Node(node), message).await? > 0)
    }
}

async fn publish(store: &dyn Store, instance_id: NodeId, notice: Notice) -> usize {
    let Ok(message) = serde_json::to_vec(&Envelope { instance_id, notice }) else { return 0 };
    store.publish(Audience::Fleet, message.into()).await.unwrap_or_else(|error| {
        tracing::warn!(%error, "could not tell the other nodes of a change");
        0
    })
}

impl Inbox {
    /// Skips this node's own notices, and those of other programs or later versions.
    pub async fn next(&mut self) -> Option<Heard> {
        loop {
            match self.deliveries.recv().await? {
                Delivery::Gap => return Some(Heard::Gap),
                Delivery::Message(Audience::Node(_), message) => {
                    return Some(Heard::Direct(message));
                }
                Delivery::Message(Audience::Fleet, message) => {
                    if let Ok(Envelope { instance_id, notice }) = serde_json::from_slice(&message)
                        && instance_id != self.node
                    {
                        return Some(Heard::Notice(notice));
                    }
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::StoreLocation;

    #[tokio::test]
    async fn a_node_hears_the_others_and_not_itself() {
        let store = store::open(&StoreLocation::Memory).await.unwrap();
        let (ours, mut inbox) = Fleet::join(store.clone()).await.unwrap();
        let (theirs, _inbox) = Fleet::join(store.clone()).await.unwrap();
        let account = AccountId::random();
        let changed = |version| Notice::AccountChanged { account, version };

        ours.announce(changed(1)).await;
        store.publish(Audience::Fleet, "not a notice".into()).await.unwrap();
        theirs.announce(changed(2)).await;

        assert_eq!(inbox.next().await, Some(Heard::Notice(changed(2))));
    }
}

crate::store::stores!(Roll);
