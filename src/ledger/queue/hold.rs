//! An accepted charge that has not been settled yet. It queues its own settlement.

use std::sync::Arc;

use super::{PartitionQueue, PendingReply, Work};
use crate::ledger::open_holds::HoldId;
use crate::model::credits::Credits;
use crate::model::ledger::{Funds, Op, OpOutcome};
use crate::model::usage::UsageEvent;

/// A hold ends exactly once. If it is dropped unsettled, it is refunded.
pub struct Hold {
    /// This is `None` once the hold has ended.
    queue: Option<Arc<PartitionQueue>>,
    /// This is `None` if the hold was taken in an outage, so that the store knows nothing of it.
    id: Option<HoldId>,
    pub funds: Funds,
}

/// Where the outcome of a refund comes from.
enum RefundOutcome {
    FromStore(PendingReply),
    /// In an outage there is at best this node's own estimate.
    Local(Option<OpOutcome>),
}

impl Hold {
    pub(in crate::ledger) fn booked(queue: &Arc<PartitionQueue>, id: HoldId, funds: Funds) -> Self {
        Self { queue: Some(queue.clone()), id: Some(id), funds }
    }

    pub(in crate::ledger) fn unbooked(queue: &Arc<PartitionQueue>, funds: Funds) -> Self {
        Self { queue: Some(queue.clone()), id: None, funds }
    }

    /// Keeps the money. The store learns of it with a later batch.
    pub fn keep(mut self, events: Vec<UsageEvent>) {
        if let Some(id) = self.id
            && let Some(queue) = self.queue.take()
        {
            queue.push_deferred(Work::KeepHold(id), events);
        } else {
            let nothing = self.funds.part(Credits::ZERO, 0);
            self.end(nothing, events);
        }
    }

    /// Gives back `part` and keeps the rest, whether or not the future is awaited.
    pub fn refund(
        mut self,
        part: Funds,
        events: Vec<UsageEvent>,
    ) -> impl Future<Output = Option<OpOutcome>> {
        self.end(part, events).wait()
    }

    /// Queues the settlement, unless the hold has ended already.
    fn end(&mut self, refund: Funds, events: Vec<UsageEvent>) -> RefundOutcome {
        let Some(queue) = self.queue.take() else { return RefundOutcome::Local(None) };
        if self.id.is_some() {
            return RefundOutcome::FromStore(queue.refund(refund, self.id, events));
        }
        // The store never took the money, so it is charged for the part that is kept.
        let estimate = queue.outage.refund(&refund);
        let kept = self.funds.without(&refund);
        queue.push_deferred(Work::Deferred(Op::ForceCharge(kept)), events);
        RefundOutcome::Local(estimate)
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.end(self.funds, Vec::new());
    }
}

impl RefundOutcome {
    async fn wait(self) -> Option<OpOutcome> {
        match self {
            Self::Local(estimate) => estimate,
            Self::FromStore(pending) => match pending.wait().await {
                Ok(reply) => Some(reply.outcome),
                Err(error) => {
                    tracing::warn!(%error, "a refund is waiting for the store");
                    None
                }
            },
        }
    }
}
