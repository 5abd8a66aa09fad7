//! The queue of one partition.

use std::collections::VecDeque;

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use super::hold::{Hold, HoldId, OpenHolds};
use super::linger::Linger;
use super::outage::Outage;
use crate::model::ids::{AccountId, NodeId};
use crate::model::ledger::{Batch, Charge, Funds, Op, Outcome};
use crate::model::usage::UsageEvent;
use crate::store::{Result, StoreError};

/// Keeps a script short, and within the 8,000 values that Lua can pass to one command.
pub const BATCH_ENTRIES: usize = 800;

/// More operations than this go in two batches. In one, every caller would wait on the store at
/// the same time, and the node would have nothing to do.
const SPLIT_ABOVE: usize = 32;

/// Past this, new work is refused. Settlements are always taken: open holds bound them.
const QUEUED_ENTRIES: usize = 50_000;

pub type Answer = Result<(Outcome, Option<Hold>)>;
pub type Waiter = oneshot::Sender<Answer>;

pub enum Work {
    /// With the hold that the operation ends, if it ends one.
    Ask(Op, Option<HoldId>, Waiter),
    /// Nobody waits for it, and it stays queued however long the store is down.
    Tell(Op),
    Keep(HoldId),
    Nothing,
}

pub struct Lane {
    queue: Mutex<Queue>,
    wake: Notify,
    pub outage: Outage,
}

#[derive(Default)]
struct Queue {
    entries: VecDeque<(Work, Vec<UsageEvent>)>,
    /// How many of the entries someone is waiting for.
    asked: usize,
    failure: Option<StoreError>,
    closed: bool,
    mendings: u64,
}

impl Lane {
    pub fn new(outage: Outage) -> Self {
        Self { queue: Mutex::default(), wake: Notify::new(), outage }
    }

    /// Answered once all that was queued before it is in the store.
    pub fn barrier(&self) -> impl Future<Output = Answer> + use<> {
        self.ask(Op::Charge(Charge::probe(AccountId::default(), 0)), Vec::new())
    }

    pub fn ask(&self, op: Op, events: Vec<UsageEvent>) -> impl Future<Output = Answer> + use<> {
        self.enqueue(op, None, events)
    }

    pub fn refund(
        &self,
        hold: HoldId,
        part: Funds,
        events: Vec<UsageEvent>,
    ) -> impl Future<Output = Answer> + use<> {
        self.enqueue(Op::Refund(part), Some(hold), events)
    }

    /// Queues the operation at once; the future only waits for its outcome.
    fn enqueue(
        &self,
        op: Op,
        ends: Option<HoldId>,
        events: Vec<UsageEvent>,
    ) -> impl Future<Output = Answer> + use<> {
        let (sender, receiver) = oneshot::channel();
        let mut queue = self.queue.lock();
        let is_full = queue.entries.len() >= QUEUED_ENTRIES;
        let failure = queue
            .failure
            .clone()
            .or_else(|| is_full.then(|| unavailable("too many calls are queued")));
        if failure.is_none() || op.refunded().is_some() {
            queue.entries.push_back((Work::Ask(op, ends, sender), events));
            queue.asked += 1;
            if queue.asked == 1 {
                self.wake.notify_one();
            }
        }
        async move {
            match failure {
                Some(failure) => Err(failure),
                None => receiver.await.unwrap_or_else(|_| Err(unavailable("it does not answer"))),
            }
        }
    }

    pub fn push(&self, work: Work, events: Vec<UsageEvent>) {
        let mut queue = self.queue.lock();
        queue.entries.push_back((work, events));
        if queue.entries.len() == 1 {
            self.wake.notify_one();
        }
    }

    pub fn is_backed_up(&self) -> bool {
        self.queue.lock().entries.len() >= QUEUED_ENTRIES / 2
    }

    pub fn close(&self) {
        self.queue.lock().closed = true;
        self.wake.notify_one();
    }

    /// Whether the store has failed, and there is still room to note what is served meanwhile.
    pub fn can_ride_out(&self) -> bool {
        let queue = self.queue.lock();
        queue.failure.is_some() && !queue.closed && queue.entries.len() < QUEUED_ENTRIES / 5 * 4
    }

    pub fn has_failed(&self) -> bool {
        self.queue.lock().failure.is_some()
    }

    pub fn asked(&self) -> usize {
        self.queue.lock().asked
    }

    /// How often the store has turned out to lack some of what it had confirmed.
    pub fn mendings(&self) -> u64 {
        self.queue.lock().mendings
    }

    pub fn note_mending(&self) {
        self.queue.lock().mendings += 1;
    }

    pub fn stop(&self) {
        self.queue.lock().failure = Some(unavailable("the node is stopping"));
    }

    pub fn recover(&self) {
        if self.queue.lock().failure.take().is_some() {
            tracing::info!("the store is back");
        }
    }

    /// Returns `false` once the lane is closed and empty.
    pub async fn wait_for_work(&self, linger: &mut Linger) -> bool {
        loop {
            let (is_empty, asked, closed) = {
                let queue = self.queue.lock();
                (queue.entries.is_empty(), queue.asked, queue.closed)
            };
            if closed || asked > 0 {
                return !is_empty;
            }
            if is_empty {
                self.wake.notified().await;
            } else if linger.runs_out_before(self.wake.notified()).await {
                return true;
            }
        }
    }

    /// With whoever waits for each operation. The sender numbers it.
    pub fn take_batch(&self, node: NodeId, holds: &mut OpenHolds) -> (Batch, Vec<Option<Waiter>>) {
        let entries: Vec<_> = {
            let mut queue = self.queue.lock();
            let (mut count, mut asked, most) = (0, 0, queue.asked.div_ceil(2).max(SPLIT_ABOVE));
            for (work, _) in queue.entries.iter().take(BATCH_ENTRIES) {
                if matches!(work, Work::Ask(..)) {
                    if asked == most {
                        break;
                    }
                    asked += 1;
                }
                count += 1;
            }
            queue.asked -= asked;
            queue.entries.drain(..count).collect()
        };

        let (mut ops, mut waiters) =
            (Vec::with_capacity(entries.len()), Vec::with_capacity(entries.len()));
        let (mut log, mut event_count) = (Vec::with_capacity(entries.len() * 48), 0);
        for (work, events) in entries {
            match work {
                Work::Ask(Op::Charge(charge), _, waiter)
                    if waiter.is_closed() && charge.takes_anything() => {}
                Work::Ask(op, ends, waiter) => {
                    ends.into_iter().for_each(|hold| holds.end(hold));
                    ops.push(op);
                    waiters.push(Some(waiter));
                }
                Work::Tell(op) => {
                    ops.push(op);
                    waiters.push(None);
                }
                Work::Keep(hold) => holds.end(hold),
                Work::Nothing => {}
            }
            for event in events {
                event.pack(&mut log);
                event_count += 1;
            }
        }
        (
            Batch {
                ops,
                holds: holds.take_changes(),
                events: log.into(),
                event_count,
                ..Batch::of(node)
            },
            waiters,
        )
    }

    /// Releases every waiting caller. Only refunds stay queued.
    pub fn fail(&self, error: StoreError) {
        let mut queue = self.queue.lock();
        if queue.failure.is_some() {
            return;
        }
        tracing::error!(%error, "the store is down");
        queue.failure = Some(error);
        queue.entries.retain_mut(|(work, _)| match work {
            Work::Ask(Op::Refund(_), _, waiter) => {
                *waiter = oneshot::channel().0;
                true
            }
            Work::Ask(..) => false,
            Work::Tell(_) | Work::Keep(_) | Work::Nothing => true,
        });
        queue.asked =
            queue.entries.iter().filter(|(work, _)| matches!(work, Work::Ask(..))).count();
    }
}

fn unavailable(why: &str) -> StoreError {
    StoreError::Unavailable(why.into())
}
