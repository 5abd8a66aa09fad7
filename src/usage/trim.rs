//! Drops the start of a log, a little at a time.

use crate::store::{Log, Result, Store};

/// Events dropped by one command, so that none keeps the store busy for long.
const MAX_EVENTS_PER_TRIM: u64 = 20_000;

/// Entries read at a time when looking for old ones.
const ENTRIES_PER_READ: usize = 100;

/// Drops the first `surplus` events and those that have expired, but none after `limit`.
pub async fn trim_log(
    store: &dyn Store,
    log: Log,
    surplus: u64,
    limit: u64,
    has_expired: impl Fn(&[u8]) -> bool,
) -> Result<()> {
    while let Some(oldest) = store.read_log(log, 0, 1).await?.pop()
        && oldest.end <= limit
    {
        let through = if oldest.end <= surplus {
            surplus.min(oldest.end + MAX_EVENTS_PER_TRIM)
        } else if has_expired(&oldest.events) {
            let page = store.read_log(log, 0, ENTRIES_PER_READ).await?;
            page.iter()
                .take_while(|entry| has_expired(&entry.events))
                .last()
                .map_or(oldest.end, |entry| entry.end)
        } else {
            break;
        };
        store.trim_log(log, through.min(limit)).await?;
    }
    Ok(())
}
