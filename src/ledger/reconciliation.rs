//! The batches that bring the store back in line with a node after a [`Divergence`].

use super::journal::Journal;
use super::queue::MAX_BATCH_ENTRIES;
use crate::model::ids::NodeId;
use crate::model::ledger::{Batch, BatchHolds, BatchPurpose, Divergence, Funds, Op};

/// What is left to send. It may take several batches, and any of them may diverge again.
#[derive(Default)]
pub struct Reconciliation {
    /// The first entry of the journal that has not been replayed.
    journal_position: usize,
    /// The holds that a sweep refunded, which must be charged again.
    swept: Vec<Funds>,
    /// How many of `swept` the batch in flight charges.
    swept_in_flight: usize,
    /// The open holds that have not been listed afresh yet.
    unlisted_holds: Vec<BatchHolds>,
    /// The number of the first batch since the last restart.
    first_batch: u64,
    is_first_batch_due: bool,
}

impl Reconciliation {
    /// Starts over from `divergence`. `next_batch` is the number that the next batch will get.
    pub fn restart(
        &mut self,
        divergence: Divergence,
        journal_position: usize,
        open_holds: Vec<BatchHolds>,
        next_number: u64,
    ) {
        // The first batch clears the store's list of swept holds. A store that has not applied it
        // has just sent the same holds again, and they must not be charged twice.
        if divergence.last_batch < self.first_batch {
            self.swept.clear();
        }
        self.swept.extend(divergence.swept);
        self.journal_position = journal_position;
        self.unlisted_holds = open_holds;
        self.first_batch = next_number;
        self.is_first_batch_due = true;
    }

    /// Returns `None` once the store is in line. Each batch must be followed by
    /// [`Self::confirm`] or [`Self::restart`].
    pub fn next_batch(&mut self, node: NodeId, journal: &Journal) -> Option<Batch> {
        let mut batch = Batch::empty(node);
        if std::mem::take(&mut self.is_first_batch_due) {
            batch.purpose = BatchPurpose::Reconcile;
        } else if self.is_done(journal) {
            return None;
        }
        self.swept_in_flight = self.swept.len().min(MAX_BATCH_ENTRIES);
        batch.ops.extend(self.swept[..self.swept_in_flight].iter().copied().map(Op::ForceCharge));
        let left_for_later = self.unlisted_holds.len().saturating_sub(MAX_BATCH_ENTRIES);
        batch.holds = self.unlisted_holds.split_off(left_for_later);
        self.journal_position = journal.replay_into(&mut batch, self.journal_position);
        Some(batch)
    }

    /// Records that the store has applied the batch in flight, under the number `batch`.
    pub fn confirm(&mut self, batch: u64, journal: &mut Journal) {
        self.swept.drain(..self.swept_in_flight);
        journal.add_checkpoint(batch, self.journal_position);
    }

    fn is_done(&self, journal: &Journal) -> bool {
        self.journal_position >= journal.end()
            && self.swept.is_empty()
            && self.unlisted_holds.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::ids::AccountId;

    fn swept(last_batch: u64, holds: usize) -> Divergence {
        let account = AccountId::default();
        let funds = Funds { account, free: 0, paid: 1, billed: 0, calls: 1, day: 0, month: 0 };
        Divergence { last_batch, swept: vec![funds; holds] }
    }

    #[test]
    fn each_swept_hold_is_charged_once_however_often_the_store_diverges() {
        let node = NodeId::random();
        let mut journal = Journal::new(100);
        let mut reconciliation = Reconciliation::default();
        reconciliation.restart(swept(1, MAX_BATCH_ENTRIES + 5), 0, Vec::new(), 3);
        reconciliation.next_batch(node, &journal).unwrap();

        // Batch 3 is not applied, so the store lists the same holds again, and one more.
        reconciliation.restart(swept(1, MAX_BATCH_ENTRIES + 6), 0, Vec::new(), 4);
        let batch = reconciliation.next_batch(node, &journal).unwrap();
        assert_eq!((batch.purpose, batch.ops.len()), (BatchPurpose::Reconcile, MAX_BATCH_ENTRIES));
        reconciliation.confirm(4, &mut journal);
        let batch = reconciliation.next_batch(node, &journal).unwrap();
        assert_eq!((batch.purpose, batch.ops.len()), (BatchPurpose::Normal, 6));

        // Batch 4 has cleared the store's list, so these two are new.
        reconciliation.restart(swept(4, 2), 0, Vec::new(), 6);
        assert_eq!(reconciliation.next_batch(node, &journal).unwrap().ops.len(), 8);
        reconciliation.confirm(6, &mut journal);
        assert!(reconciliation.next_batch(node, &journal).is_none());
    }
}
