//! How far back a report looks.

use std::ops::RangeInclusive;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::model::period::Period;
use crate::model::time::Time;
use crate::usage::relay_totals::Slot;

/// It reaches back to the start of the UTC hour, or day, in which it begins.
#[derive(Clone, Copy, Default, Serialize, Deserialize, JsonSchema)]
pub enum TimeRange {
    #[serde(rename = "1h")]
    Hour,
    #[serde(rename = "24h")]
    Day,
    #[default]
    #[serde(rename = "7d")]
    Week,
    #[serde(rename = "30d")]
    Month,
    #[serde(rename = "90d")]
    Quarter,
}

impl TimeRange {
    /// The rollups have hours only for the last two days.
    fn is_hourly(self) -> bool {
        matches!(self, Self::Hour | Self::Day)
    }

    pub(super) fn start(self, now: Time) -> Time {
        let hours = match self {
            Self::Hour => 1,
            Self::Day => 24,
            Self::Week => 7 * 24,
            Self::Month => 30 * 24,
            Self::Quarter => 90 * 24,
        };
        let resolution = if self.is_hourly() { Period::Hour } else { Period::Day };
        resolution.start_of(now.before(Duration::from_secs(hours * 3600)))
    }

    pub(super) fn days(self, now: Time) -> RangeInclusive<i64> {
        self.start(now).day()..=now.day()
    }

    pub(super) fn slots(self, now: Time) -> Vec<Slot> {
        if self.is_hourly() {
            (self.start(now).hour()..=now.hour()).map(Slot::Hour).collect()
        } else {
            self.days(now).map(Slot::Day).collect()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_starts_with_a_whole_hour_or_day_and_includes_the_current_one() {
        let time = |text: &str| text.parse::<Time>().unwrap();
        let now = time("2030-01-10T12:30:00Z");
        assert_eq!(TimeRange::Hour.start(now), time("2030-01-10T11:00:00Z"));
        assert_eq!(TimeRange::Hour.slots(now).len(), 2);
        assert_eq!(TimeRange::Week.start(now), time("2030-01-03"));
        assert_eq!(TimeRange::Week.slots(now).len(), 8);
    }
}
