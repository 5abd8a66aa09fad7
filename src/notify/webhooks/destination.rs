//! A URL that is sent events, and which events those are.

use crate::model::notify::{Filter, WebUrl};
use crate::model::time::Time;
use crate::store::Log;

/// The type under which filters know a call.
pub const USAGE_TYPE: &str = "usage";

pub struct Destination {
    /// This also names the destination's cursor and its dead letters.
    pub name: String,
    pub url: WebUrl,
    pub logs: Vec<Log>,
    pub(super) secret: Option<String>,
    /// A destination without a filter is sent every event.
    pub(super) filter: Option<Filter>,
    pub(super) paused_at: Option<Time>,
    /// No event from before this waits for its batch to fill.
    pub(super) resumed_at: Time,
}

impl Destination {
    /// The name of the destination that the `webhookUrl` setting makes.
    pub(super) const DEFAULT: &str = "webhook:default";

    pub(super) fn name_for(filter_id: &str) -> String {
        format!("webhook:{filter_id}")
    }

    pub fn is_default(&self) -> bool {
        self.name == Self::DEFAULT
    }

    pub(super) fn accepts(&self, kind: &str, at: Time, key_start: Option<&str>) -> bool {
        self.filter.as_ref().is_none_or(|filter| filter.takes(kind, at, key_start))
    }
}
