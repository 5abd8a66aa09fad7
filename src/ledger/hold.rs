//! An accepted charge that has not been settled yet.

use std::sync::Arc;

use super::lane::{Lane, Work};
use crate::model::ledger::{Funds, HoldId, Op, Outcome};
use crate::model::usage::UsageEvent;
use crate::store::Result;

/// Ends exactly once. Dropped unsettled, it is refunded.
pub struct Hold {
    /// `None` once it has ended.
    lane: Option<Arc<Lane>>,
    id: HoldId,
    pub funds: Funds,
}

impl Hold {
    pub(super) fn new(lane: Arc<Lane>, id: HoldId, funds: Funds) -> Self {
        Self { lane: Some(lane), id, funds }
    }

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
        let asked = self.lane.take().map(|lane| lane.ask(Op::Refund(Some(self.id), part), events));
        async move {
            let answer: Result<_> = asked?.await;
            let late = |error: &_| tracing::warn!(%error, "a refund is waiting for the store");
            Some(answer.inspect_err(late).ok()?.0)
        }
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        if let Some(lane) = self.lane.take() {
            drop(lane.ask(Op::Refund(Some(self.id), self.funds), Vec::new()));
        }
    }
}
