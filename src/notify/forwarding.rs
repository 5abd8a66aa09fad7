//! Older names and signatures that other modules still use. Each forwards to its replacement.

use std::sync::Arc;

use super::cursor::{Cursor, Cursors};
pub use super::events::EventBody as Entry;
use super::events::{LogPosition, read_events};
pub use super::expiry::format_duration as roughly;
pub use super::outbox::OutboxMessage as Letter;
use super::sinks::{MeterTarget, StripeMeter};
use super::webhooks::{Destination, QueueStats, Webhooks};
use crate::net::{Stripe, StripeError};
use crate::store::{Documents, Log, Result, Store};

pub struct Mark(pub Log, pub u64);

pub async fn read_after(
    store: &dyn Store,
    Mark(log, number): Mark,
    limit: usize,
) -> Result<Vec<(Mark, Entry)>> {
    let events = read_events(store, LogPosition { log, number }, limit).await?;
    Ok(events.into_iter().map(|event| (Mark(log, event.position.number), event.body)).collect())
}

impl Cursor {
    pub async fn remove(store: &Arc<dyn Store>, name: &str) -> Result<()> {
        Cursors::new(&Documents::new(store.clone())).remove(name).await
    }

    pub async fn all(store: &Arc<dyn Store>) -> Result<Vec<Self>> {
        Cursors::new(&Documents::new(store.clone())).all().await
    }
}

impl StripeMeter {
    pub fn new(store: Arc<dyn Store>, stripe: Option<(Stripe, String)>) -> Self {
        let target = stripe.map(|(stripe, event_name)| MeterTarget { stripe, event_name });
        Self::with_target(&Documents::new(store), target)
    }

    pub async fn send_all(&self) -> Result<(usize, Option<StripeError>)> {
        let outcome = self.send_unsent().await?;
        Ok((outcome.finished, outcome.error))
    }
}

impl Webhooks {
    pub async fn destinations(&self) -> Result<Vec<Destination>> {
        self.router.destinations().await
    }

    pub async fn stats(
        &self,
        destination: &Destination,
        with_buffered: bool,
    ) -> Result<QueueStats> {
        if with_buffered {
            self.queues.stats_with_buffered(destination).await
        } else {
            self.queues.stats(destination).await
        }
    }

    pub async fn count_dead_letters(&self, destination: Option<&str>) -> Result<u64> {
        self.dead_letters.count(destination).await
    }
}
