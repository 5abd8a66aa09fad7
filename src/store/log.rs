//! The append-only logs that a store keeps.

use bytes::Bytes;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Log {
    /// The usage events that are written with the batches of one partition.
    Usage(usize),
    Audit,
    /// Failed sign-ins, kept apart so that they cannot push anything out of the audit log.
    SignIns,
    /// What traffic sets off, such as auto top-ups and alerts, kept apart for the same reason.
    Automatic,
    /// The events other than calls that are sent to webhooks.
    Announcements,
    /// The alerts that `/alerts` lists.
    Alerts,
    /// Attempts to deliver a webhook.
    Deliveries,
}

impl Log {
    pub const AUDITED: [Self; 3] = [Self::Audit, Self::SignIns, Self::Automatic];

    /// The stored name, which is unique within a partition.
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Usage(_) => "usage",
            Self::Audit => "audit",
            Self::SignIns => "sign-ins",
            Self::Automatic => "automatic",
            Self::Announcements => "announcements",
            Self::Alerts => "alerts",
            Self::Deliveries => "deliveries",
        }
    }
}

impl std::fmt::Display for Log {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Usage(partition) => write!(f, "{}.{partition}", self.name()),
            _ => f.write_str(self.name()),
        }
    }
}

/// The events that were written together.
#[derive(Clone, Debug, PartialEq)]
pub struct LogEntry {
    /// The number of the last of them, counted from the start of the partition's log.
    pub end: u64,
    pub events: Bytes,
}
