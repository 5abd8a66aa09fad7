//! The events of a log, decoded and numbered.

use bytes::Bytes;

use crate::model::usage::UsageEvent;
use crate::store::{Log, Result, Store};

/// An event's log, and its number in that log.
#[derive(Clone, Copy)]
pub struct LogPosition {
    pub log: Log,
    pub number: u64,
}

#[expect(clippy::large_enum_variant, reason = "nearly all are of usage")]
pub enum EventBody {
    Usage(UsageEvent),
    /// An event of any other log.
    Json(Bytes),
}

pub struct LoggedEvent {
    pub position: LogPosition,
    pub body: EventBody,
}

/// The events that follow `after`, from at most `max_entries` of the log's entries.
pub async fn read_events(
    store: &dyn Store,
    after: LogPosition,
    max_entries: usize,
) -> Result<Vec<LoggedEvent>> {
    let log = after.log;
    let mut events = Vec::new();
    for entry in store.read_log(log, after.number, max_entries).await? {
        let bodies: Vec<_> = match log {
            Log::Usage(_) => UsageEvent::unpack_all(&entry.events).map(EventBody::Usage).collect(),
            _ => vec![EventBody::Json(entry.events)],
        };
        let first = (entry.end + 1).saturating_sub(bodies.len() as u64);
        for (number, body) in (first..).zip(bodies) {
            if number > after.number {
                events.push(LoggedEvent { position: LogPosition { log, number }, body });
            }
        }
    }
    Ok(events)
}

/// The calls among the events, without the movements of money that share their log.
pub fn calls(events: Vec<LoggedEvent>) -> impl Iterator<Item = UsageEvent> {
    events.into_iter().filter_map(|event| match event.body {
        EventBody::Usage(event) if event.is_call() => Some(event),
        _ => None,
    })
}
