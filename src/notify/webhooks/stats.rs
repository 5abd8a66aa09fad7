//! How each destination's queue stands, read from the store so that every node says the same.

use schemars::JsonSchema;
use serde::Serialize;

use super::deliver::Progress;
use super::{Destination, Webhooks};
use crate::model::time::Time;
use crate::notify::consumer::{Cursor, Mark, read_after};
use crate::store::Result;

/// A backlog up to this long is counted by reading it. A longer one is taken to be all for the destination.
const COUNTED_EXACTLY: u64 = 2000;

#[derive(Clone, Copy, Default, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct QueueStats {
    /// These two count batches.
    pub pending_retries: u64,
    pub dead_letter_count: u64,
    /// These two count events.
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
        (self.paused, self.paused_at) = (other.paused, other.paused_at);
    }
}

impl Webhooks {
    /// `bufferedEvents` takes longer to work out, and is 0 unless it is asked for.
    pub async fn stats(&self, to: &Destination, with_backlog: bool) -> Result<QueueStats> {
        let cursor =
            self.documents.get::<Cursor<Progress>>(&to.name).await?.map(|stored| stored.document);
        let buffered_events = match cursor.as_ref().filter(|_| with_backlog) {
            Some(cursor) => self.backlog(to, cursor).await?,
            None => 0,
        };
        let progress = cursor.and_then(|cursor| cursor.state).unwrap_or_default();
        Ok(QueueStats {
            pending_retries: u64::from(progress.failing.is_some()) + self.count_replays(to).await?,
            dead_letter_count: self.count_dead_letters(Some(&to.name)).await?,
            total_delivered: progress.delivered,
            total_failed: progress.failed,
            total_retries: progress.retries,
            paused: to.paused_at.is_some(),
            paused_at: to.paused_at,
            buffered_events,
        })
    }

    async fn backlog(&self, to: &Destination, cursor: &Cursor<Progress>) -> Result<u64> {
        let lag = cursor.lag(&*self.store, &to.logs).await?;
        if !(1..=COUNTED_EXACTLY).contains(&lag) {
            return Ok(lag);
        }
        let mut waiting = 0;
        for mark in to.logs.iter().filter_map(|log| Some(Mark(*log, cursor.position(*log)?))) {
            for (_, entry) in read_after(&*self.store, mark, lag as usize).await? {
                waiting += u64::from(self.select(to, entry).await?.is_some());
            }
        }
        Ok(waiting)
    }
}
