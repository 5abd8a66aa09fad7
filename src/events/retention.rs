//! Trims the usage log by count and by age.

use std::time::Duration;

use crate::config::Retention;
use crate::model::time::Time;
use crate::model::usage::UsageEvent;
use crate::store::{Result, Store};

/// Events dropped by one command, so that none keeps the store busy for long.
const STEP: u64 = 20_000;

/// Entries read at a time when looking for old ones.
const PAGE: usize = 100;

pub const INTERVAL: Duration = Duration::from_secs(1);

/// Safe for any number of nodes to do at once.
pub async fn trim(store: &dyn Store, retention: Retention, now: Time) -> Result<()> {
    for partition in 0..store.partitions() {
        let share = retention.events.div_ceil(store.partitions() as u64);
        let surplus = store.log_length(partition).await?.saturating_sub(share);
        while let Some(oldest) = store.read_log(partition, 0, 1).await?.pop() {
            let has_expired = |events: &[u8]| {
                UsageEvent::unpack_all(events).all(|event| event.at.after(retention.age) <= now)
            };
            let through = if oldest.end <= surplus {
                surplus.min(oldest.end + STEP)
            } else if has_expired(&oldest.events) {
                let page = store.read_log(partition, 0, PAGE).await?;
                let expired = page.iter().take_while(|entry| has_expired(&entry.events));
                expired.last().map_or(oldest.end, |entry| entry.end)
            } else {
                break;
            };
            store.trim_log(partition, through).await?;
        }
    }
    Ok(())
}
