//! What a lane's latest batches did, so that it can do it again if the store loses them, as Redis
//! does in a failover or a restart.

use std::collections::VecDeque;

use bytes::Bytes;

use super::lane::BATCH_ENTRIES;
use crate::model::ledger::{Batch, Credit, CreditKind, Funds, Op, Outcome, Verdict};

/// What one batch did, in a form that no limit can refuse.
struct Effects {
    /// Kept apart from the other operations, which are larger and far fewer.
    booked: Vec<Funds>,
    others: Vec<Op>,
    events: Bytes,
    event_count: u32,
}

/// One line of history, however often the store has gone back on it.
pub struct Journal {
    entries: VecDeque<Effects>,
    /// How many entries came before the first.
    forgotten: usize,
    /// From each of these batches on, the store had that many entries.
    marks: VecDeque<(u64, usize)>,
    size: usize,
    most: usize,
}

impl Effects {
    fn of(batch: &Batch, outcomes: &[Outcome]) -> Self {
        let booked = outcomes.iter().filter_map(|outcome| outcome.held).collect();
        let other = |(op, outcome): (&Op, &Outcome)| match op {
            _ if outcome.verdict != Verdict::Applied => None,
            Op::Charge(charge) => charge.top_up.filter(|_| outcome.topped_up).map(|top_up| {
                Op::Credit(Credit {
                    account: charge.account,
                    amount: top_up.amount,
                    kind: CreditKind::Paid,
                    reference: None,
                })
            }),
            // The other half of its transfer stands, whatever has been spent since.
            Op::Credit(credit) if credit.kind == CreditKind::Withdrawal => {
                Some(Op::Credit(Credit { kind: CreditKind::Clawback, ..credit.clone() }))
            }
            _ => Some(op.clone()),
        };
        let others = batch.ops.iter().zip(outcomes).filter_map(other).collect();
        Self { booked, others, events: batch.events.clone(), event_count: batch.event_count }
    }

    fn size(&self) -> usize {
        (self.booked.len() + self.others.len()).max(self.event_count as usize)
    }
}

impl Journal {
    /// It remembers about `most` operations.
    pub fn new(most: usize) -> Self {
        Self { entries: VecDeque::new(), forgotten: 0, marks: VecDeque::new(), size: 0, most }
    }

    pub fn end(&self) -> usize {
        self.forgotten + self.entries.len()
    }

    pub fn record(&mut self, batch: &Batch, outcomes: &[Outcome]) {
        let Some(effects) = (self.most > 0)
            .then(|| Effects::of(batch, outcomes))
            .filter(|effects| effects.size() > 0)
        else {
            return;
        };
        self.size += effects.size();
        self.entries.push_back(effects);
        self.mark(batch.number, self.end());
        while self.size > self.most
            && let Some(oldest) = self.entries.pop_front()
        {
            (self.size, self.forgotten) = (self.size - oldest.size(), self.forgotten + 1);
        }
        while self.marks.pop_front_if(|(_, position)| *position < self.forgotten).is_some() {}
    }

    pub fn mark(&mut self, batch: u64, position: usize) {
        self.marks.push_back((batch, position));
    }

    /// How many entries a store has whose last batch is this one, as far as can be made good.
    pub fn position_at(&self, last_batch: u64) -> usize {
        let known = self
            .marks
            .iter()
            .rfind(|(batch, _)| *batch <= last_batch)
            .map_or(0, |(_, position)| *position);
        if known >= self.forgotten {
            return known;
        }
        tracing::error!("the store has lost more than this node remembers");
        // With no trace of a long-serving node, it may be only that trace which was deleted.
        if last_batch == 0 { self.end() } else { self.forgotten }
    }

    /// Adds the entries from `position` to the batch, as many as fit, and says where they end.
    pub fn replay_into(&self, batch: &mut Batch, mut position: usize) -> usize {
        let (mut events, mut size) = (Vec::new(), batch.ops.len());
        while size < BATCH_ENTRIES
            && let Some(effects) = self.entries.get(position - self.forgotten)
        {
            batch.ops.extend(
                effects
                    .others
                    .iter()
                    .cloned()
                    .chain(effects.booked.iter().copied().map(Op::ForceCharge)),
            );
            events.extend_from_slice(&effects.events);
            batch.event_count += effects.event_count;
            (size, position) = (size + effects.size(), position + 1);
        }
        batch.events = events.into();
        position
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::ids::NodeId;

    #[test]
    fn a_store_is_sent_only_what_it_lacks_whichever_server_answers() {
        let (mut journal, empty) = (Journal::new(100), Batch::of(NodeId::random()));
        let log = |journal: &mut Journal, number, event| {
            journal.record(
                &Batch {
                    number,
                    events: Bytes::from_static(event),
                    event_count: 1,
                    ..empty.clone()
                },
                &[],
            );
        };
        let lacks = |journal: &Journal, last_batch| {
            let mut batch = empty.clone();
            journal.replay_into(&mut batch, journal.position_at(last_batch));
            batch.events
        };
        log(&mut journal, 1, b"a");
        log(&mut journal, 2, b"b");
        assert_eq!(lacks(&journal, 1), "b");

        // The server that lacked "b" is sent it as batch 4, and then something new.
        journal.mark(4, 2);
        log(&mut journal, 5, b"c");

        assert_eq!(
            [0, 1, 2, 4, 5].map(|last_batch| lacks(&journal, last_batch)),
            ["abc", "bc", "c", "c", ""]
        );
    }
}
