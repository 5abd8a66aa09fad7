//! Keeps a stream open on a shared link, to learn of changes to the server's lists and resources.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::time::sleep;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::mcp::description::ServerDescription;
use crate::mcp::json::Object;
use crate::mcp::message::{Message, Request};
use crate::mcp::{Era, ListKind, bridge, method};
use crate::model::backoff::ExponentialBackoff;
use crate::upstream::changes::{Changes, ServerChange};
use crate::upstream::error::Result;
use crate::upstream::exchange::Exchange;
use crate::upstream::link::{Link, SEND_TIMEOUT};

/// A stream that lasted this long is reopened after `REOPEN_DELAY`, and any other with back-off.
const STABLE_AFTER: Duration = Duration::from_secs(10);
const REOPEN_DELAY: Duration = Duration::from_millis(100);
const REOPEN_BACKOFF: ExponentialBackoff =
    ExponentialBackoff::new(Duration::from_millis(200), Duration::from_secs(60));

pub struct ChangeWatcher {
    pub link: Link,
    pub changes: Arc<Changes>,
    pub server: usize,
}

impl ChangeWatcher {
    pub fn is_needed(link: &Link, description: &ServerDescription) -> bool {
        let notifies_of =
            |list: &ListKind| description.has_feature(list.capability(), "listChanged");
        let sends_changes = ListKind::WATCHED.iter().any(notifies_of)
            || description.has_feature("resources", "subscribe");
        // A legacy child sends its changes without being asked.
        sends_changes && (link.is_http() || link.era() == Era::Modern)
    }

    /// It runs until the link has gone or the guard is dropped.
    pub fn spawn(self) -> DropGuard {
        let stop = CancellationToken::new();
        tokio::spawn(stop.clone().run_until_cancelled_owned(self.run()));
        stop.drop_guard()
    }

    async fn run(self) {
        let mut backoff = REOPEN_BACKOFF;
        while self.link.is_alive() {
            let started = Instant::now();
            match self.open_stream().await {
                Ok(Some(exchange)) => self.publish_changes(exchange).await,
                // A GET that is turned down does not show whether the session is lost, and there
                // may be no calls that would. A ping does.
                Ok(None) if self.link.has_session() => {
                    let _ = self.link.request(method::PING, Object::default(), SEND_TIMEOUT).await;
                }
                Ok(None) | Err(_) => {}
            }
            if started.elapsed() > STABLE_AFTER {
                backoff.reset();
                sleep(REOPEN_DELAY).await;
            } else {
                sleep(backoff.next_delay()).await;
            }
        }
    }

    async fn open_stream(&self) -> Result<Option<Exchange>> {
        if self.link.era() == Era::Legacy {
            return self.link.listen(None).await;
        }
        let mut filter = Object::default();
        for list in ListKind::WATCHED {
            filter.set(list.filter(), true);
        }
        let params = Object::default().with("notifications", filter);
        let mut request = Request::new(0, method::LISTEN, params);
        bridge::translate_request(&mut request, Era::Modern);
        self.link.call_for_gate(request).await.map(Some)
    }

    async fn publish_changes(&self, mut exchange: Exchange) {
        while let Ok(Some(event)) = exchange.next().await {
            match event.message {
                Some(Message::Request(change)) if ServerChange::is_change(&change) => {
                    // An HTTP server sends a list change to every node. A child tells only its own.
                    if self.link.is_http() && ServerChange::changed_list(&change).is_some() {
                        self.changes.publish_locally(self.server, change);
                    } else {
                        self.changes.publish_to_fleet(self.server, change);
                    }
                }
                Some(Message::Response(_)) => break,
                _ => {}
            }
        }
    }
}
