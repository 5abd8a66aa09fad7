//! How each destination's queue stands, read from the store so that every node says the same.

use schemars::JsonSchema;
use serde::Serialize;

use super::batch::WebhookEvent;
use super::dead_letters::DeadLetterQueue;
use super::deliver::DeliveryProgress;
use super::destination::Destination;
use crate::model::time::Time;
use crate::notify::cursor::Cursor;
use crate::notify::events::{LogPosition, read_events};
use crate::store::{Documents, Result};
use crate::usage::UsageLog;

/// A lag up to this long is read, to count only the destination's events. Of a longer one, all
/// events are taken to be for the destination.
const MAX_COUNTED_EXACTLY: u64 = 2000;

#[derive(Clone, Copy, Default, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct QueueStats {
    /// This and `deadLetterCount` count batches.
    pub pending_retries: u64,
    pub dead_letter_count: u64,
    /// This and `totalFailed` count events.
    pub total_delivered: u64,
    pub total_failed: u64,
    pub total_retries: u64,
    pub paused: bool,
    pub paused_at: Option<Time>,
    pub buffered_events: u64,
}

impl std::ops::AddAssign for QueueStats {
    fn add_assign(&mut self, other: Self) {
        self.pending_retries += other.pending_retries;
        self.dead_letter_count += other.dead_letter_count;
        self.total_delivered += other.total_delivered;
        self.total_failed += other.total_failed;
        self.total_retries += other.total_retries;
        self.buffered_events += other.buffered_events;
        self.paused = other.paused;
        self.paused_at = other.paused_at;
    }
}

pub struct QueueInspector {
    pub(super) documents: Documents,
    pub(super) dead_letters: DeadLetterQueue,
    pub(super) usage_log: UsageLog,
}

impl QueueInspector {
    /// Leaves `buffered_events` at 0, since it takes longer to work out.
    pub async fn stats(&self, destination: &Destination) -> Result<QueueStats> {
        let cursor = self.cursor(destination).await?;
        self.stats_at(destination, cursor).await
    }

    pub async fn stats_with_buffered(&self, destination: &Destination) -> Result<QueueStats> {
        let cursor = self.cursor(destination).await?;
        let buffered_events = match &cursor {
            Some(cursor) => self.count_buffered(destination, cursor).await?,
            None => 0,
        };
        Ok(QueueStats { buffered_events, ..self.stats_at(destination, cursor).await? })
    }

    async fn cursor(&self, destination: &Destination) -> Result<Option<Cursor<DeliveryProgress>>> {
        let stored = self.documents.get(destination.name.as_str()).await?;
        Ok(stored.map(|stored| stored.document))
    }

    async fn stats_at(
        &self,
        destination: &Destination,
        cursor: Option<Cursor<DeliveryProgress>>,
    ) -> Result<QueueStats> {
        let progress = cursor.and_then(|cursor| cursor.state).unwrap_or_default();
        let replays = self.dead_letters.count_replays(destination).await?;
        Ok(QueueStats {
            pending_retries: u64::from(progress.current.is_some()) + replays,
            dead_letter_count: self.dead_letters.count(Some(&destination.name)).await?,
            total_delivered: progress.delivered_events,
            total_failed: progress.failed_events,
            total_retries: progress.retries,
            paused: destination.paused_at.is_some(),
            paused_at: destination.paused_at,
            buffered_events: 0,
        })
    }

    async fn count_buffered(
        &self,
        destination: &Destination,
        cursor: &Cursor<DeliveryProgress>,
    ) -> Result<u64> {
        let store = &**self.documents.store();
        let lag = cursor.lag(store, &destination.logs).await?;
        if !(1..=MAX_COUNTED_EXACTLY).contains(&lag) {
            return Ok(lag);
        }
        let mut buffered = 0;
        for &log in &destination.logs {
            let Some(number) = cursor.position(log) else { continue };
            for event in read_events(store, LogPosition { log, number }, lag as usize).await? {
                let selected =
                    WebhookEvent::select(event.body, destination, &self.usage_log).await?;
                buffered += u64::from(selected.is_some());
            }
        }
        Ok(buffered)
    }
}
