//! Notifications that concern every client of a server, spread to all listeners on all nodes.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use futures_util::{Stream, StreamExt, stream};
use tokio::sync::broadcast;
use tokio_stream::wrappers::BroadcastStream;

use crate::fleet::{Fleet, FleetMessage};
use crate::mcp::json::Object;
use crate::mcp::message::{Message, Request};
use crate::mcp::{ListKind, meta, method};

const CHANNEL_CAPACITY: usize = 256;

/// A list has changed, or a resource has.
#[derive(Clone, Debug)]
pub struct ServerChange {
    pub server: usize,
    pub notification: Arc<Request>,
}

pub struct Changes {
    sender: broadcast::Sender<ServerChange>,
    /// Each server's count rises whenever the cached copies of its lists go stale.
    generations: Vec<AtomicU64>,
    fleet: Fleet,
}

impl ServerChange {
    /// The list that the notification says has changed, if any.
    pub fn changed_list(notification: &Request) -> Option<ListKind> {
        ListKind::WATCHED.into_iter().find(|list| list.changed_method() == notification.method)
    }

    /// Whether the notification concerns every client of its server.
    pub fn is_change(notification: &Request) -> bool {
        notification.id.is_none()
            && (notification.method == method::RESOURCE_UPDATED
                || Self::changed_list(notification).is_some())
    }
}

impl Changes {
    pub(super) fn new(servers: usize, fleet: Fleet) -> Self {
        let generations = (0..servers).map(|_| AtomicU64::new(0)).collect();
        Self { sender: broadcast::Sender::new(CHANNEL_CAPACITY), generations, fleet }
    }

    pub(super) fn generation(&self, server: usize) -> u64 {
        self.generations[server].load(Ordering::Relaxed)
    }

    /// Publishes a change that only this node has received from the server.
    pub(super) fn publish_to_fleet(&self, server: usize, notification: Request) {
        let message = FleetMessage::ServerChanged { server, notification: notification.to_text() };
        self.fleet.broadcast_in_background(message);
        self.publish_locally(server, notification);
    }

    pub(super) fn publish_locally(&self, server: usize, mut notification: Request) {
        let Some(generation) = self.generations.get(server) else { return };
        if ServerChange::changed_list(&notification).is_some() {
            generation.fetch_add(1, Ordering::Relaxed);
        }
        notification.params.edit("_meta", |fields| fields.remove(meta::SUBSCRIPTION));
        // This fails only if nobody is listening.
        let _ = self.sender.send(ServerChange { server, notification: Arc::new(notification) });
    }

    /// Takes a change that another node published.
    pub fn receive_from_fleet(&self, server: usize, notification: String) {
        if let Some(Message::Request(notification)) = Message::parse(notification.into()) {
            self.publish_locally(server, notification);
        }
    }

    /// A listener that falls behind is told that every list has changed.
    pub fn subscribe(&self) -> impl Stream<Item = ServerChange> + use<> {
        let servers = self.generations.len();
        let all_lists_changed = move || {
            let changed = |list: ListKind| {
                Arc::new(Request::notification(list.changed_method(), Object::default()))
            };
            let of_server = |server| {
                ListKind::WATCHED.map(|list| ServerChange { server, notification: changed(list) })
            };
            (0..servers).flat_map(of_server).collect()
        };
        BroadcastStream::new(self.sender.subscribe()).flat_map(move |change| {
            stream::iter(change.map_or_else(|_| all_lists_changed(), |change| vec![change]))
        })
    }
}
