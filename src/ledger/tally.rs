//! Folds a flood of calls that took no money into a few events with counts.

use std::collections::HashMap;

use crate::model::usage::{Payer, Status, UsageEvent};

/// Events logged one by one between two flushes.
const SINGLES: usize = 100;

/// Kinds of event counted apart between two flushes. The rest keep only their reason.
const KINDS: usize = 1000;

type Kind = (Option<Payer>, String, Status, Option<String>);

#[derive(Default)]
pub struct Tally {
    singles: usize,
    counted: HashMap<Kind, UsageEvent>,
}

impl Tally {
    /// Hands the event back if it should be logged on its own.
    pub fn offer(&mut self, mut event: UsageEvent, must_count: bool) -> Option<UsageEvent> {
        if event.payer.is_some() && self.singles < SINGLES && !must_count {
            self.singles += 1;
            return Some(event);
        }
        event.extra.reason = event.short_reason().map(Into::into);
        let kind = |event: &UsageEvent| {
            (event.payer, event.operation.clone(), event.status, event.extra.reason.clone())
        };
        if self.counted.len() >= KINDS && !self.counted.contains_key(&kind(&event)) {
            (event.payer, event.operation) = (None, UsageEvent::OTHER.into());
        }
        self.counted
            .entry(kind(&event))
            .and_modify(|earlier| earlier.extra.count = Some(earlier.count() + 1))
            .or_insert(event);
        None
    }

    pub fn take(&mut self) -> Vec<UsageEvent> {
        self.singles = 0;
        self.counted.drain().map(|(_, event)| event).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::ids::{AccountId, KeyId};

    #[test]
    fn a_flood_is_counted_exactly_in_bounded_space() {
        let payer = Some(Payer(AccountId::random(), KeyId::random()));
        let refusal = |n| UsageEvent::new(payer, &format!("tool{n}"), Status::Denied);
        let mut tally = Tally::default();

        let mut logged: Vec<_> = (0..5000).filter_map(|n| tally.offer(refusal(n), false)).collect();
        logged.extend(tally.take());

        assert_eq!(logged.iter().map(UsageEvent::count).sum::<u64>(), 5000);
        assert_eq!(logged.len(), SINGLES + KINDS + 1);
    }
}
