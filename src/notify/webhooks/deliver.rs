//! Sends one destination its events, in order, and at least once.
//!
//! The log is the queue. A batch that fails is kept with the cursor, and tried again before any
//! that follow it, so a receiver that is down gets few requests and leaves few dead letters.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use http::HeaderMap;
use serde::{Deserialize, Serialize};
use tokio::time::sleep;

use super::parcel::{Attempt, Item, Parcel};
use super::{Destination, Webhooks};
use crate::model::time::Time;
use crate::notify::consumer::{Consumer, Mark, POLL_EVERY};
use crate::store::Result;

const LONGEST_BACK_OFF: Duration = Duration::from_secs(300);

/// Progress is saved after this many requests, or [`POLL_EVERY`]. A crash repeats no more.
const BURST: usize = 50;

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Progress {
    pub failing: Option<Parcel>,
    /// These two count events.
    pub delivered: u64,
    pub failed: u64,
    pub retries: u64,
}

impl Parcel {
    fn due_at(&self) -> Time {
        let doublings = self.attempts.checked_sub(1).map(|retries| retries.min(16));
        self.last_attempt.after(
            doublings.map_or(Duration::ZERO, |n| LONGEST_BACK_OFF.min(Duration::from_secs(1 << n))),
        )
    }
}

impl Webhooks {
    /// Returns when the destination is gone.
    pub async fn deliver(&self, consumer: &mut Consumer<Progress>) -> Result<()> {
        let mut queue = VecDeque::new();
        loop {
            let batch_size = self.terms.get().webhooks.batch_size;
            let entries = if queue.len() < batch_size * BURST.min(10) {
                consumer.read().await?
            } else {
                Vec::new()
            };
            // Read after the events, so that a pause or a change holds for all that follow it.
            let found =
                self.destinations().await?.into_iter().find(|to| to.name == consumer.name());
            let Some(to) = found else { return Ok(()) };
            let has_read = !entries.is_empty();
            for (mark, entry) in entries {
                queue.extend(self.select(&to, entry).await?.map(|item| (mark, item)));
            }

            let attempts = match to.paused_at {
                None => self.burst(&to, consumer, &mut queue, has_read).await?,
                Some(_) => Vec::new(),
            };
            if queue.is_empty() {
                consumer.done_with_all_read();
            }
            if attempts.is_empty() {
                consumer.checkpoint().await?;
                if !has_read {
                    sleep(POLL_EVERY).await;
                }
            } else {
                consumer.save().await?;
                self.log_attempts(attempts).await?;
            }
        }
    }

    /// Sends what is due. While `more_to_read`, a batch is not sent short.
    async fn burst(
        &self,
        to: &Destination,
        consumer: &mut Consumer<Progress>,
        queue: &mut VecDeque<(Mark, Item)>,
        more_to_read: bool,
    ) -> Result<Vec<Attempt>> {
        let (settings, started, mut attempts) =
            (&self.terms.get().webhooks, Instant::now(), Vec::new());
        if consumer.state.failing.is_none()
            && let Some(letter) = self.next_replay(to).await?
        {
            consumer.state.failing = Some(Parcel::of(letter.document.parcel.items.clone()));
            consumer.save().await?;
            self.documents.swap(letter.document.id.as_str(), Some(&letter), None).await?;
        }
        while attempts.len() < BURST && started.elapsed() < POLL_EVERY {
            let now = Time::now();
            let is_due = |at: Time| at.after(settings.flush) <= now || at <= to.resumed_at;
            let is_ripe = |(_, item): &(Mark, Item)| {
                is_due(item.at) && (!more_to_read || is_due(item.at.after(POLL_EVERY)))
            };
            if consumer.state.failing.is_none()
                && (queue.len() >= settings.batch_size || queue.iter().any(is_ripe))
            {
                let batch = queue.drain(..queue.len().min(settings.batch_size));
                let items = batch.map(|(mark, item)| (consumer.done(mark), item).1).collect();
                // From here on the batch is saved with the cursor, which has moved past it.
                consumer.state.failing = Some(Parcel::of(items));
            }
            let Some(mut parcel) =
                consumer.state.failing.clone().filter(|parcel| parcel.due_at() <= now)
            else {
                break;
            };

            let attempt = consumer.during(self.post(to, &parcel, HeaderMap::new())).await?;
            let events = parcel.items.len() as u64;
            consumer.state.retries += u64::from(parcel.attempts > 0);
            if let Some(error) = &attempt.error {
                (parcel.attempts, parcel.last_attempt, parcel.last_error) =
                    (parcel.attempts + 1, Time::now(), error.clone());
                let is_dead =
                    parcel.attempts > settings.max_retries && self.bury(to, &parcel).await?;
                consumer.state.failed += if is_dead { events } else { 0 };
                consumer.state.failing = (!is_dead).then_some(parcel);
            } else {
                consumer.state.delivered += events;
                consumer.state.failing = None;
            }
            attempts.push(attempt);
        }
        Ok(attempts)
    }
}
