//! Trims logs by count and by age. Any number of nodes may do so at once.

use super::cursor::Cursor;
use super::sinks::StripeMeter;
use crate::config::Retention;
use crate::model::time::Time;
use crate::model::usage::UsageEvent;
use crate::store::{Log, Result, Store};
use crate::usage::Rollups;
use crate::usage::audit::Announcement;
use crate::usage::trim::trim_log;

/// Events that may wait for a consumer, beyond those kept anyway, before they are dropped.
const MAX_UNREAD: u64 = 10_000_000;

/// Announcements stay this long, for a cursor that was made after the others were read.
const ANNOUNCEMENT_GRACE_SECONDS: i64 = 60;

/// Keeps what the rollups or any consumer has yet to read, short of a hard cap, and says how many
/// events that cap dropped. What has not been queued for Stripe is never dropped.
pub async fn trim(
    store: &dyn Store,
    cursors: &[Cursor],
    retention: Retention,
    now: Time,
) -> Result<u64> {
    let mut dropped = 0;
    for partition in 0..store.partitions() {
        dropped += trim_usage(store, partition, cursors, retention, now).await?;
    }
    let is_stale = |entry: &[u8]| {
        serde_json::from_slice(entry).is_ok_and(|event: Announcement| {
            event.timestamp.second() + ANNOUNCEMENT_GRACE_SECONDS < now.second()
        })
    };
    let read_by_all = slowest_position(cursors, Log::Announcements);
    trim_log(store, Log::Announcements, 0, read_by_all, is_stale).await?;
    Ok(dropped)
}

/// Returns how many unread events were dropped.
async fn trim_usage(
    store: &dyn Store,
    partition: usize,
    cursors: &[Cursor],
    retention: Retention,
    now: Time,
) -> Result<u64> {
    let log = Log::Usage(partition);
    let partitions = store.partitions() as u64;
    let kept = retention.events.div_ceil(partitions);
    let surplus = store.log_length(log).await?.saturating_sub(kept);
    let read_by_all = Rollups::counted(store, partition).await?.min(slowest_position(cursors, log));
    let meter_cursor = cursors.iter().find(|cursor| cursor.name == StripeMeter::CURSOR);
    let queued_for_stripe =
        meter_cursor.and_then(|cursor| cursor.position(log)).unwrap_or(u64::MAX);
    let over_cap = surplus.saturating_sub(MAX_UNREAD / partitions).min(queued_for_stripe);

    let mut dropped = 0;
    if over_cap > read_by_all
        && let Some(oldest) = store.read_log(log, read_by_all, 1).await?.pop()
        && oldest.end <= over_cap
    {
        dropped = over_cap - oldest.end + UsageEvent::unpack_all(&oldest.events).count() as u64;
        tracing::error!(events = dropped, "dropping usage events that a consumer has not read");
    }
    let has_expired = |events: &[u8]| {
        UsageEvent::unpack_all(events).all(|event| event.at.after(retention.age) <= now)
    };
    trim_log(store, log, surplus, read_by_all.max(over_cap), has_expired).await?;
    Ok(dropped)
}

fn slowest_position(cursors: &[Cursor], log: Log) -> u64 {
    cursors.iter().filter_map(|cursor| cursor.position(log)).min().unwrap_or(u64::MAX)
}
