//! Notifications that concern every client of a server, spread to all listeners on all nodes.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use futures_util::{Stream, StreamExt, stream};
use tokio::sync::broadcast;
use tokio_stream::wrappers::BroadcastStream;

use crate::fleet::{Fleet, Notice};
use crate::mcp::json::Object;
use crate::mcp::message::{Message, Request};
use crate::mcp::{List, meta, method};

const BACKLOG: usize = 256;

/// A list has changed, or a resource has.
#[derive(Clone, Debug)]
pub struct Change {
    pub server: usize,
    pub notification: Arc<Request>,
}

pub struct Changes {
    sender: broadcast::Sender<Change>,
    /// For each server, raised whenever a copy of one of its lists goes stale.
    generations: Vec<AtomicU64>,
    fleet: Fleet,
}

impl Change {
    pub fn list(notification: &Request) -> Option<List> {
        List::WATCHED.into_iter().find(|list| list.changed_method() == notification.method)
    }

    pub fn is_one(notification: &Request) -> bool {
        notification.id.is_none()
            && (notification.method == method::RESOURCE_UPDATED
                || Self::list(notification).is_some())
    }
}

impl Changes {
    pub(super) fn new(servers: usize, fleet: Fleet) -> Self {
        let generations = (0..servers).map(|_| AtomicU64::new(0)).collect();
        Self { sender: broadcast::Sender::new(BACKLOG), generations, fleet }
    }

    pub(super) fn generation(&self, server: usize) -> u64 {
        self.generations[server].load(Ordering::Relaxed)
    }

    /// For a change that only this node has heard of.
    pub(super) fn tell_fleet(&self, server: usize, notification: Request) {
        self.fleet
            .announce_soon(Notice::ServerChanged { server, notification: notification.to_text() });
        self.tell_node(server, notification);
    }

    pub(super) fn tell_node(&self, server: usize, mut notification: Request) {
        let Some(generation) = self.generations.get(server) else { return };
        generation.fetch_add(Change::list(&notification).is_some().into(), Ordering::Relaxed);
        notification.params.edit("_meta", |fields| fields.remove(meta::SUBSCRIPTION));
        // It is no fault if nobody is listening.
        let _ = self.sender.send(Change { server, notification: Arc::new(notification) });
    }

    pub fn heard(&self, server: usize, notification: String) {
        if let Some(Message::Request(notification)) = Message::parse(notification.into()) {
            self.tell_node(server, notification);
        }
    }

    /// A listener that falls behind is told that every list has changed.
    pub fn subscribe(&self) -> impl Stream<Item = Change> + use<> {
        let servers = self.generations.len();
        let everything = move || {
            let changed = |list: List| {
                Arc::new(Request::notification(list.changed_method(), Object::default()))
            };
            let of_server =
                |server| List::WATCHED.map(|list| Change { server, notification: changed(list) });
            (0..servers).flat_map(of_server).collect()
        };
        BroadcastStream::new(self.sender.subscribe()).flat_map(move |change| {
            stream::iter(change.map_or_else(|_| everything(), |one| vec![one]))
        })
    }
}
