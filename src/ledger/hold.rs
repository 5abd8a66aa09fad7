//! Accepted charges that have not been settled yet.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::lane::{Lane, Work};
use crate::model::credits::Credits;
use crate::model::ledger::{Funds, Op, Outcome};
use crate::model::usage::UsageEvent;

/// The batch that opened a hold, and its place among that batch's holds.
#[derive(Clone, Copy, Debug)]
pub struct HoldId(u64, usize);

/// Ends exactly once. Dropped unsettled, it is refunded.
pub struct Hold {
    /// `None` once it has ended.
    lane: Option<Arc<Lane>>,
    /// `None` if it was taken in an outage, so that the store knows nothing of it.
    id: Option<HoldId>,
    pub funds: Funds,
}

/// A lane's copy of the holds that the store has open for it.
#[derive(Default)]
pub struct OpenHolds {
    by_batch: BTreeMap<u64, Vec<Option<Funds>>>,
    changed: BTreeSet<u64>,
}

impl Hold {
    pub(super) fn unbooked(lane: &Arc<Lane>, funds: Funds) -> Self {
        Self { lane: Some(lane.clone()), id: None, funds }
    }

    /// Keeps the money. This rides a later batch.
    pub fn keep(mut self, events: Vec<UsageEvent>) {
        if let Some(id) = self.id
            && let Some(lane) = self.lane.take()
        {
            lane.push(Work::Keep(id), events);
        } else {
            drop(self.end(self.funds.part(Credits::ZERO, 0), events));
        }
    }

    /// Gives back `part` and keeps the rest, whether or not the future is awaited.
    pub fn refund(
        mut self,
        part: Funds,
        events: Vec<UsageEvent>,
    ) -> impl Future<Output = Option<Outcome>> {
        self.end(part, events)
    }

    fn end(
        &mut self,
        part: Funds,
        events: Vec<UsageEvent>,
    ) -> impl Future<Output = Option<Outcome>> + use<> {
        let (mut asked, mut estimate) = (None, None);
        match (self.lane.take(), self.id) {
            (Some(lane), Some(id)) => asked = Some(lane.refund(id, part, events)),
            (Some(lane), None) => {
                estimate = lane.outage.give_back(&part);
                lane.push(Work::Tell(Op::ForceCharge(self.funds.without(&part))), events);
            }
            (None, _) => {}
        }
        async move {
            let late = |error: &_| tracing::warn!(%error, "a refund is waiting for the store");
            let Some(asked) = asked else { return estimate };
            Some(asked.await.inspect_err(late).ok()?.0)
        }
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        drop(self.end(self.funds, Vec::new()));
    }
}

impl OpenHolds {
    pub fn open(&mut self, lane: &Arc<Lane>, batch: u64, funds: Funds) -> Hold {
        let holds = self.by_batch.entry(batch).or_default();
        holds.push(Some(funds));
        Hold { lane: Some(lane.clone()), id: Some(HoldId(batch, holds.len() - 1)), funds }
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

    pub fn all(&self) -> Vec<(u64, Vec<Funds>)> {
        let open =
            |(batch, holds): (&u64, &Vec<_>)| (*batch, holds.iter().flatten().copied().collect());
        self.by_batch.iter().map(open).collect()
    }
}
