//! Accepted charges that have not been settled yet.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::lane::{Lane, Work};
use crate::model::ledger::{Funds, Outcome};
use crate::model::usage::UsageEvent;

/// The batch that opened a hold, and its place among that batch's holds.
#[derive(Clone, Copy, Debug)]
pub struct HoldId(u64, usize);

/// Ends exactly once. Dropped unsettled, it is refunded.
pub struct Hold {
    /// `None` once it has ended.
    lane: Option<Arc<Lane>>,
    id: HoldId,
    pub funds: Funds,
}

/// A lane's copy of the holds that the store has open for it.
#[derive(Default)]
pub struct OpenHolds {
    by_batch: BTreeMap<u64, Vec<Option<Funds>>>,
    changed: BTreeSet<u64>,
}

impl Hold {
    /// Keeps the money. This rides a later batch.
    pub fn keep(mut self, events: Vec<UsageEvent>) {
        if let Some(lane) = self.lane.take() {
            lane.push(Work::Keep(self.id), events);
        }
    }

    /// Gives back `part` and keeps the rest, whether or not the future is awaited.
    pub fn refund(
        mut self,
        part: Funds,
        events: Vec<UsageEvent>,
    ) -> impl Future<Output = Option<Outcome>> {
        let asked = self.lane.take().map(|lane| lane.refund(self.id, part, events));
        async move {
            let late = |error: &_| tracing::warn!(%error, "a refund is waiting for the store");
            Some(asked?.await.inspect_err(late).ok()?.0)
        }
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        if let Some(lane) = self.lane.take() {
            drop(lane.refund(self.id, self.funds, Vec::new()));
        }
    }
}

impl OpenHolds {
    pub fn open(&mut self, lane: &Arc<Lane>, batch: u64, funds: Funds) -> Hold {
        let holds = self.by_batch.entry(batch).or_default();
        holds.push(Some(funds));
        Hold { lane: Some(lane.clone()), id: HoldId(batch, holds.len() - 1), funds }
    }

    pub fn end(&mut self, HoldId(batch, index): HoldId) {
        if let Some(hold) = self.by_batch.get_mut(&batch).and_then(|holds| holds.get_mut(index)) {
            *hold = None;
            self.changed.insert(batch);
        }
    }

    /// What is still open of each batch that has had a hold end since the last call.
    pub fn take_changes(&mut self) -> Vec<(u64, Vec<Funds>)> {
        let still_open = |batch| {
            let open: Vec<_> =
                self.by_batch.get(&batch).into_iter().flatten().flatten().copied().collect();
            if open.is_empty() {
                self.by_batch.remove(&batch);
            }
            (batch, open)
        };
        std::mem::take(&mut self.changed).into_iter().map(still_open).collect()
    }
}
