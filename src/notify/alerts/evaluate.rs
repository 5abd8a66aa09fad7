//! Whether an account meets an alert rule. Nothing here does I/O.

use std::collections::VecDeque;
use std::time::Duration;

use crate::model::ledger::Book;
use crate::model::notify::{AlertKind, AlertRule};
use crate::model::time::Time;

const SPIKE_WINDOW: Duration = Duration::from_secs(300);

/// What the rules ask about an account, and about the key that it used.
pub struct AccountSnapshot<'a> {
    pub key_name: &'a str,
    pub key_expires_at: Option<Time>,
    pub is_postpaid: bool,
    pub book: &'a Book,
    pub daily_call_limit: u32,
    /// Refusals by a rate limit, within the spike window.
    pub rate_limited: u64,
}

/// The figure that met a rule, and a sentence on it.
pub struct Breach {
    pub value: i64,
    pub message: String,
}

impl AccountSnapshot<'_> {
    pub fn evaluate(&self, rule: &AlertRule, now: Time) -> Option<Breach> {
        let threshold = i64::try_from(rule.threshold).unwrap_or(i64::MAX);
        let breach = |value: i64, what: String| Breach {
            value,
            message: format!("Key \"{}\" {what}", self.key_name),
        };
        match rule.kind {
            AlertKind::SpendingThreshold | AlertKind::CreditsLow if self.is_postpaid => None,
            AlertKind::SpendingThreshold => {
                let share = percent(self.book.spent, self.book.funded)?;
                (share >= threshold)
                    .then(|| breach(share, format!("has spent {share}% of its credits")))
            }
            AlertKind::CreditsLow => {
                let left = self.book.balance().signed();
                (left < threshold).then(|| breach(left, format!("has {left} credits left")))
            }
            AlertKind::QuotaWarning => {
                let share = percent(self.book.day_calls, self.daily_call_limit.into())?;
                (share >= threshold)
                    .then(|| breach(share, format!("has used {share}% of its daily calls")))
            }
            AlertKind::KeyExpirySoon => {
                let left = self.key_expires_at?.since(now).as_secs().cast_signed();
                (1..=threshold)
                    .contains(&left)
                    .then(|| breach(left, format!("expires in {left} s")))
            }
            AlertKind::RateLimitSpike => {
                let count = self.rate_limited.cast_signed();
                (count > 0 && count >= threshold)
                    .then(|| breach(count, format!("was rate limited {count} times in 5 minutes")))
            }
        }
    }
}

fn percent(part: i64, whole: i64) -> Option<i64> {
    (whole > 0).then(|| (i128::from(part) * 100 / i128::from(whole)) as i64)
}

/// One account's recent refusals by a rate limit, counted by the second.
#[derive(Default)]
pub struct SpikeWindow(VecDeque<SecondCount>);

struct SecondCount {
    second: i64,
    count: u64,
}

impl SpikeWindow {
    /// Adds refusals, and says how many there are in the window that ends `at`.
    pub fn add(&mut self, at: Time, count: u64) -> u64 {
        match self.0.back_mut().filter(|last| last.second >= at.second()) {
            Some(last) => last.count += count,
            None => self.0.push_back(SecondCount { second: at.second(), count }),
        }
        self.0.retain(|slot| slot.second > at.before(SPIKE_WINDOW).second());
        self.0.iter().map(|slot| slot.count).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn evaluate(kind: AlertKind, threshold: u64, is_postpaid: bool) -> Option<i64> {
        let book = Book { spent: 80, funded: 100, day_calls: 9, ..Book::default() };
        let snapshot = AccountSnapshot {
            key_name: "test",
            key_expires_at: Some(Time::from_millis(60_000)),
            is_postpaid,
            book: &book,
            daily_call_limit: 10,
            rate_limited: 3,
        };
        let rule = AlertRule { kind, threshold, cooldown_seconds: 0 };
        snapshot.evaluate(&rule, Time::default()).map(|breach| breach.value)
    }

    #[test]
    fn a_rule_is_met_at_its_threshold() {
        for (kind, met, missed) in [
            (AlertKind::SpendingThreshold, 80, 81),
            (AlertKind::QuotaWarning, 90, 91),
            (AlertKind::KeyExpirySoon, 60, 59),
            (AlertKind::RateLimitSpike, 3, 4),
        ] {
            assert_eq!(evaluate(kind, met, false), Some(met.cast_signed()));
            assert_eq!(evaluate(kind, missed, false), None);
        }
    }

    #[test]
    fn a_postpaid_account_is_never_low_on_credits() {
        assert_eq!(evaluate(AlertKind::CreditsLow, 1, false), Some(0));
        assert_eq!(evaluate(AlertKind::CreditsLow, 1, true), None);
    }

    #[test]
    fn refusals_leave_the_window_after_five_minutes() {
        let start = Time::from_day(1);
        let mut window = SpikeWindow::default();
        assert_eq!(window.add(start, 2), 2);
        assert_eq!(window.add(start.after(Duration::from_secs(299)), 1), 3);
        assert_eq!(window.add(start.after(SPIKE_WINDOW), 1), 2);
    }
}
