//! The queue of one partition, and the task that sends it on in numbered batches.
//!
//! One batch is in flight at a time. Whatever arrives meanwhile goes together in the next.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio::time::{sleep, timeout};

use super::hold::{Hold, HoldId, OpenHolds};
use crate::model::ids::NodeId;
use crate::model::ledger::{Batch, Funds, Op, Outcome};
use crate::model::usage::UsageEvent;
use crate::store::{Result, Store, StoreError};

/// Keeps a script short, and within the 8,000 values that Lua can pass to one command.
const BATCH_ENTRIES: usize = 800;

/// More operations than this go in two batches. In one, every caller would wait on the store at
/// the same time, and the node would have nothing to do.
const SPLIT_ABOVE: usize = 32;

const GATHER_BELOW: usize = 24;
const GATHER_TURNS: usize = 8;

/// Past this, new work is refused. Settlements are always taken: open holds bound them.
const QUEUED_ENTRIES: usize = 50_000;

/// How long a settlement waits for a charge to ride with.
const LINGER: Duration = Duration::from_millis(2);

/// How long callers wait on a failing store. The batch itself is tried until it is resolved.
const PATIENCE: Duration = Duration::from_secs(1);

const LONGEST_PAUSE: Duration = Duration::from_millis(200);

type Answer = Result<(Outcome, Option<Hold>)>;

pub enum Work {
    /// With the hold that the operation ends, if it ends one.
    Ask(Op, Option<HoldId>, oneshot::Sender<Answer>),
    Keep(HoldId),
    Nothing,
}

#[derive(Default)]
pub struct Lane {
    queue: Mutex<Queue>,
    wake: Notify,
}

#[derive(Default)]
struct Queue {
    entries: VecDeque<(Work, Vec<UsageEvent>)>,
    /// How many of the entries someone is waiting for.
    asked: usize,
    failure: Option<StoreError>,
    closed: bool,
}

impl Lane {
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
        if failure.is_none() || ends.is_some() {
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

    pub async fn run(self: Arc<Self>, store: Arc<dyn Store>, node: NodeId, partition: usize) {
        let (mut answers, mut holds) = (Vec::new(), OpenHolds::default());
        for number in 1.. {
            if self.queue.lock().asked == 0 {
                deliver(&mut answers);
                if !self.wait_for_work().await {
                    break;
                }
            }
            self.gather(&mut answers).await;
            let (batch, mut waiters) = self.take_batch(node, number, &mut holds);
            // The next batch leaves before the last one's callers wake, so that the store works
            // on the one while the node works on the other.
            let resolving = self.resolve(&*store, partition, batch, &mut waiters);
            let (outcomes, ()) = tokio::join!(biased; resolving, async { deliver(&mut answers) });

            let mut waiters = waiters.into_iter();
            for outcome in outcomes {
                let hold = outcome.held.map(|funds| holds.open(&self, number, funds));
                answers.extend(waiters.next().map(|waiter| (waiter, Ok((outcome, hold)))));
            }
        }
        self.queue.lock().failure = Some(unavailable("the node is stopping"));
    }

    /// Lets the requests that have already arrived join a small batch, since a script costs as much
    /// as four more charges. It waits on no timer: a lone call goes after one look at the sockets.
    async fn gather(&self, answers: &mut Vec<(oneshot::Sender<Answer>, Answer)>) {
        let mut seen = 0;
        for _ in 0..GATHER_TURNS {
            let asked = self.queue.lock().asked;
            if asked >= GATHER_BELOW || asked == seen && answers.is_empty() {
                return;
            }
            seen = asked;
            deliver(answers);
            tokio::task::yield_now().await;
        }
    }

    /// Returns `false` once the lane is closed and empty.
    async fn wait_for_work(&self) -> bool {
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
            } else if timeout(LINGER, self.wake.notified()).await.is_err() {
                return true;
            }
        }
    }

    fn take_batch(
        &self,
        node: NodeId,
        number: u64,
        holds: &mut OpenHolds,
    ) -> (Batch, Vec<oneshot::Sender<Answer>>) {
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
            let entries: Vec<_> = queue.entries.drain(..count).collect();
            entries
        };

        let (mut ops, mut waiters) =
            (Vec::with_capacity(entries.len()), Vec::with_capacity(entries.len()));
        let (mut log, mut event_count) = (Vec::with_capacity(entries.len() * 48), 0);
        for (work, events) in entries {
            match work {
                Work::Ask(Op::Charge(..), _, waiter) if waiter.is_closed() => {}
                Work::Ask(op, ends, waiter) => {
                    ends.into_iter().for_each(|hold| holds.end(hold));
                    ops.push(op);
                    waiters.push(waiter);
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
                node,
                number,
                at: None,
                ops,
                holds: holds.take_changes(),
                events: log.into(),
                event_count,
            },
            waiters,
        )
    }

    /// Sends the batch, under its own number, until the store says what became of it.
    async fn resolve(
        &self,
        store: &dyn Store,
        partition: usize,
        batch: Batch,
        waiters: &mut Vec<oneshot::Sender<Answer>>,
    ) -> Vec<Outcome> {
        let (mut batch, started, mut pause) =
            (Arc::new(batch), Instant::now(), Duration::from_millis(5));
        loop {
            let error = match store.apply(partition, batch.clone()).await {
                Ok(outcomes) => {
                    if self.queue.lock().failure.take().is_some() {
                        tracing::info!("the store is back");
                    }
                    return outcomes;
                }
                Err(error) => error,
            };
            if matches!(error, StoreError::Unusable(_)) && !batch.ops.is_empty() {
                // One damaged book must not stop every later batch.
                tracing::error!(%error, "the store refused a batch");
                Arc::make_mut(&mut batch).ops.clear();
                waiters.drain(..).for_each(|waiter| drop(waiter.send(Err(error.clone()))));
                continue;
            }
            if started.elapsed() >= PATIENCE {
                waiters.clear();
                self.fail_queued(error);
            }
            sleep(pause).await;
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }

    /// Releases every waiting caller. Only refunds stay queued.
    fn fail_queued(&self, error: StoreError) {
        let mut queue = self.queue.lock();
        if queue.failure.is_some() {
            return;
        }
        tracing::error!(%error, "paid calls are refused until the store is back");
        queue.failure = Some(error);
        queue.entries.retain_mut(|(work, _)| match work {
            Work::Ask(Op::Refund(_), _, waiter) => {
                *waiter = oneshot::channel().0;
                true
            }
            Work::Ask(..) => false,
            Work::Keep(_) | Work::Nothing => true,
        });
        queue.asked =
            queue.entries.iter().filter(|(work, _)| matches!(work, Work::Ask(..))).count();
    }
}

/// With nobody waiting, a hold is dropped here, which refunds it.
fn deliver(answers: &mut Vec<(oneshot::Sender<Answer>, Answer)>) {
    for (waiter, answer) in answers.drain(..) {
        drop(waiter.send(answer));
    }
}

fn unavailable(why: &str) -> StoreError {
    StoreError::Unavailable(why.into())
}
