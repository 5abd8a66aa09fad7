//! The UTC calendar periods by which reports group their figures.

use super::time::Time;

/// A week starts on Monday. Each route has its own spellings of these, and maps them itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Period {
    Hour,
    Day,
    Week,
    Month,
}

impl Period {
    /// The start of the period that holds `time`.
    pub fn start_of(self, time: Time) -> Time {
        match self {
            Self::Hour => Time::from_hour(time.hour()),
            Self::Day => Time::from_day(time.day()),
            Self::Week => Time::from_day(monday_of(time.day())),
            Self::Month => time.start_of_month(),
        }
    }

    /// The start of the period after the one that holds `time`.
    pub fn start_of_next(self, time: Time) -> Time {
        match self {
            Self::Hour => Time::from_hour(time.hour() + 1),
            Self::Day => time.next_day(),
            Self::Week => Time::from_day(monday_of(time.day()) + 7),
            Self::Month => time.next_month(),
        }
    }

    /// The start of the period that holds `time`, in ISO 8601, with no zone. A week is named by
    /// its Monday.
    pub fn label(self, time: Time) -> String {
        let length = match self {
            Self::Hour => "2030-01-31T12:00:00".len(),
            Self::Day | Self::Week => "2030-01-31".len(),
            Self::Month => "2030-01".len(),
        };
        let mut label = self.start_of(time).to_string();
        label.truncate(length);
        label
    }
}

/// Days count from the start of 1970, which was a Thursday.
fn monday_of(day: i64) -> i64 {
    day - (day + 3) % 7
}

#[cfg(test)]
mod tests {
    use super::*;

    fn time(text: &str) -> Time {
        text.parse().unwrap()
    }

    #[test]
    fn a_period_holds_its_start_and_ends_where_the_next_starts() {
        let leap_day = time("2028-02-29T13:45:00Z");
        for (period, start, next) in [
            (Period::Hour, "2028-02-29T13:00:00Z", "2028-02-29T14:00:00Z"),
            (Period::Day, "2028-02-29", "2028-03-01"),
            (Period::Week, "2028-02-28", "2028-03-06"),
            (Period::Month, "2028-02-01", "2028-03-01"),
        ] {
            assert_eq!(period.start_of(leap_day), time(start));
            assert_eq!(period.start_of(time(start)), time(start));
            assert_eq!(period.start_of_next(leap_day), time(next));
        }
    }

    #[test]
    fn a_label_names_the_start_of_the_period() {
        let sunday = time("2027-01-03T05:06:07Z");
        assert_eq!(Period::Hour.label(sunday), "2027-01-03T05:00:00");
        assert_eq!(Period::Day.label(sunday), "2027-01-03");
        assert_eq!(Period::Week.label(sunday), "2026-12-28");
        assert_eq!(Period::Week.label(time("2027-01-04")), "2027-01-04");
        assert_eq!(Period::Month.label(sunday), "2027-01");
    }
}
