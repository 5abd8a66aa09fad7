//! Trims logs by count and by age. Any number of nodes may do so at once.

use super::Cursor;
use super::sinks::Meter;
use crate::config::Retention;
use crate::model::time::Time;
use crate::model::usage::UsageEvent;
use crate::store::{Log, Result, Store};
use crate::usage::Rollups;
use crate::usage::audit::Announcement;
use crate::usage::trim::trim_log;

/// Events that may wait for a consumer, beyond those kept anyway, before they are dropped.
const MOST_UNREAD: u64 = 10_000_000;

/// Keeps what the rollups or any consumer has yet to read, short of a hard cap, and says how many
/// events that cap dropped. What has not been set aside for Stripe is never dropped.
pub async fn trim(
    store: &dyn Store,
    cursors: &[Cursor],
    retention: Retention,
    now: Time,
) -> Result<u64> {
    let slowest =
        |log| cursors.iter().filter_map(|cursor| cursor.position(log)).min().unwrap_or(u64::MAX);
    let (partitions, mut dropped) = (store.partitions() as u64, 0);
    for partition in 0..store.partitions() {
        let log = Log::Usage(partition);
        let surplus =
            store.log_length(log).await?.saturating_sub(retention.events.div_ceil(partitions));
        let read_by_all = Rollups::counted(store, partition).await?.min(slowest(log));
        let billed = cursors
            .iter()
            .find(|cursor| cursor.name == Meter::CURSOR)
            .and_then(|cursor| cursor.position(log));
        let forced =
            surplus.saturating_sub(MOST_UNREAD / partitions).min(billed.unwrap_or(u64::MAX));
        if forced > read_by_all
            && let Some(oldest) = store
                .read_log(log, read_by_all, 1)
                .await?
                .pop()
                .filter(|oldest| oldest.end <= forced)
        {
            let events =
                forced - oldest.end + UsageEvent::unpack_all(&oldest.events).count() as u64;
            tracing::error!(events, "dropping usage events that a consumer has not read");
            dropped += events;
        }
        let has_expired = |events: &[u8]| {
            UsageEvent::unpack_all(events).all(|event| event.at.after(retention.age) <= now)
        };
        trim_log(store, log, surplus, read_by_all.max(forced), has_expired).await?;
    }
    // A minute's worth stays, for a cursor that was made after these were read.
    let is_stale = |entry: &[u8]| {
        serde_json::from_slice(entry)
            .is_ok_and(|event: Announcement| event.timestamp.second() + 60 < now.second())
    };
    trim_log(store, Log::Announcements, 0, slowest(Log::Announcements), is_stale).await?;
    Ok(dropped)
}
