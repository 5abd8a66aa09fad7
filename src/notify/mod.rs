//! Consumers of the logs that tell the outside world: webhooks, alerts and sinks.

mod alerts;
mod consumer;
mod consumers;
mod expiry;
mod outbox;
pub mod retention;
pub mod sinks;
pub mod webhooks;

pub use self::alerts::{Alert, AlertRules, Alerts};
pub use self::consumer::{Consumer, Cursor, Entry, Mark, POLL_EVERY, calls, read_after};
pub use self::consumers::{Consumers, Reader};
pub use self::expiry::{Scanner, roughly};
pub use self::outbox::{Letter, Outbox};
pub use self::webhooks::Webhooks;

crate::store::stores!(
    sinks::Report,
    Cursor,
    AlertRules,
    Letter,
    webhooks::DeadLetter,
    webhooks::Routing,
    expiry::Scans
);
