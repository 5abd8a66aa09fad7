//! The task that sends a lane's queue on in numbered batches, and sees each one through.
//!
//! One batch is in flight at a time. Whatever arrives meanwhile goes together in the next.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::time::sleep;

use super::LedgerMetrics;
use super::hold::OpenHolds;
use super::journal::Journal;
use super::lane::{Answer, BATCH_ENTRIES, Lane, Waiter};
use super::linger::Linger;
use crate::model::ids::{AccountId, NodeId};
use crate::model::ledger::{Applied, Batch, Funds, Op, Outcome, Progress, Purpose};
use crate::store::{Store, StoreError};

const GATHER_BELOW: usize = 24;
const GATHER_TURNS: usize = 8;

/// How long callers wait on a store that has failed. The batch itself is tried until it is resolved.
const PATIENCE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_millis(200);

/// Operations that a node remembers, over all its lanes, for a store that can lose them.
const JOURNAL: usize = 50_000;

/// Each lane has a range of batch numbers to itself, so that none can take another's reply.
const NUMBERS_A_LANE: u64 = 1 << 44;

pub struct Sender {
    lane: Arc<Lane>,
    store: Arc<dyn Store>,
    node: NodeId,
    partition: usize,
    meters: LedgerMetrics,
    holds: OpenHolds,
    journal: Journal,
    last_number: u64,
    progress: Progress,
}

impl Sender {
    pub fn new(
        lane: Arc<Lane>,
        store: Arc<dyn Store>,
        node: NodeId,
        partition: usize,
        meters: LedgerMetrics,
    ) -> Self {
        let remembered = if store.is_shared() {
            (JOURNAL / store.partitions()).max(4 * BATCH_ENTRIES)
        } else {
            0
        };
        Self {
            holds: OpenHolds::default(),
            journal: Journal::new(remembered),
            last_number: partition as u64 * NUMBERS_A_LANE,
            progress: Progress::default(),
            lane,
            store,
            node,
            partition,
            meters,
        }
    }

    pub async fn run(mut self) {
        let (mut answers, mut linger) = (Vec::new(), Linger::new());
        loop {
            if self.lane.asked() == 0 {
                deliver(&mut answers);
                if !self.lane.wait_for_work(&mut linger).await {
                    break;
                }
            }
            self.gather(&mut answers).await;
            let (batch, mut waiters) = self.lane.take_batch(self.node, &mut self.holds);
            // The next batch leaves before the last one's callers wake, so that the store works
            // on the one while the node works on the other.
            let resolving = self.resolve(batch, &mut waiters);
            let (outcomes, ()) = tokio::join!(biased; resolving, async { deliver(&mut answers) });

            for (outcome, waiter) in outcomes.into_iter().zip(waiters) {
                let number = self.progress.last_batch;
                let hold = outcome.held.map(|funds| self.holds.open(&self.lane, number, funds));
                answers.extend(waiter.map(|waiter| (waiter, Ok((outcome, hold)))));
            }
        }
        self.lane.stop();
    }

    /// Lets the requests that have already arrived join a small batch, since a script costs as much
    /// as four more charges. It waits on no timer: a lone call goes after one look at the sockets.
    async fn gather(&self, answers: &mut Vec<(Waiter, Answer)>) {
        let mut seen = 0;
        for _ in 0..GATHER_TURNS {
            let asked = self.lane.asked();
            if asked >= GATHER_BELOW || asked == seen && answers.is_empty() {
                return;
            }
            seen = asked;
            deliver(answers);
            tokio::task::yield_now().await;
        }
    }

    /// Gets the batch applied, after whatever the store turns out to lack.
    async fn resolve(&mut self, batch: Batch, waiters: &mut Vec<Option<Waiter>>) -> Vec<Outcome> {
        let mut batch = Arc::new(batch);
        loop {
            match self.send(&mut batch, waiters).await {
                Ok(Applied::Whole(outcomes)) => {
                    self.journal.record(&batch, &outcomes);
                    self.lane.outage.learn(&batch.ops, &outcomes);
                    self.lane.recover();
                    return outcomes;
                }
                Ok(Applied::Not { last_batch, swept }) => {
                    Box::pin(self.mend(last_batch, swept, waiters)).await
                }
                Err(error) => {
                    let kept = self.drop_damaged(Arc::make_mut(&mut batch), &error).await;
                    let mut kept = kept.into_iter();
                    for waiter in waiters.extract_if(.., |_| kept.next() == Some(false)).flatten() {
                        drop(waiter.send(Err(error.clone())));
                    }
                }
            }
        }
    }

    /// Sends the batch under one new number until the store says what became of it.
    async fn send(
        &mut self,
        batch: &mut Arc<Batch>,
        waiters: &mut [Option<Waiter>],
    ) -> Result<Applied, StoreError> {
        self.last_number += 1;
        let numbered = Arc::make_mut(batch);
        (numbered.number, numbered.after) = (self.last_number, self.progress);
        let (mut failing_since, mut pause) = (None, Duration::from_millis(5));
        loop {
            let sent_at = Instant::now();
            let error = match self.store.apply(self.partition, batch.clone()).await {
                Ok(applied) => {
                    self.meters.store_seconds.record(sent_at.elapsed());
                    self.meters.batch_size.record(batch.ops.len() as f64);
                    if let Applied::Whole(_) = &applied {
                        self.progress = Progress { last_batch: batch.number, swept: 0 };
                    }
                    return Ok(applied);
                }
                Err(error @ StoreError::Unusable(_)) if !batch.ops.is_empty() => return Err(error),
                Err(error) => error,
            };
            if failing_since.get_or_insert_with(Instant::now).elapsed() >= PATIENCE {
                self.lane.fail(error);
                waiters.fill_with(|| None);
            }
            sleep(pause).await;
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }

    /// Does again what the store has lost, takes back the holds that it swept, and lists the open
    /// ones afresh. From there on, each hold ends as if nothing had happened.
    async fn mend(&mut self, last_batch: u64, swept: Vec<Funds>, waiters: &mut [Option<Waiter>]) {
        let (mut upset, mut mended_at) = (Some((last_batch, swept)), u64::MAX);
        let (mut position, mut to_take_back, mut open) = (0, Vec::new(), Vec::new());
        while upset.is_some()
            || position < self.journal.end()
            || !to_take_back.is_empty()
            || !open.is_empty()
        {
            let mut batch = Batch::of(self.node);
            if let Some((last_batch, swept)) = upset.take() {
                position = self.journal.position_at(last_batch);
                tracing::warn!(
                    lost_batches = self.journal.end() - position,
                    swept_holds = swept.len(),
                    "mending this node's part of the books"
                );
                self.progress = Progress { last_batch, swept: swept.len() };
                // A store that has not seen our last mending lists again whatever that took back.
                to_take_back.retain(|_| last_batch >= mended_at);
                to_take_back.extend(swept);
                (open, batch.purpose, mended_at) =
                    (self.holds.all(), Purpose::Mend, self.last_number + 1);
                self.lane.note_mending();
            }
            let taken_back = to_take_back.len().min(BATCH_ENTRIES);
            batch.ops.extend(to_take_back[..taken_back].iter().copied().map(Op::ForceCharge));
            batch.holds = open.split_off(open.len().saturating_sub(BATCH_ENTRIES));
            position = self.journal.replay_into(&mut batch, position);

            let mut batch = Arc::new(batch);
            let applied = loop {
                match self.send(&mut batch, waiters).await {
                    Ok(applied) => break applied,
                    Err(error) => drop(self.drop_damaged(Arc::make_mut(&mut batch), &error).await),
                }
            };
            match applied {
                Applied::Whole(_) => {
                    to_take_back.drain(..taken_back);
                    self.journal.mark(batch.number, position);
                }
                Applied::Not { last_batch, swept } => upset = Some((last_batch, swept)),
            }
        }
    }

    /// One damaged book must not stop the other accounts. If none is found, new work is given up
    /// and what is owed waits. Says which operations stay.
    async fn drop_damaged(&self, batch: &mut Batch, error: &StoreError) -> Vec<bool> {
        tracing::error!(%error, "the store refused a batch; run `paygate verify`");
        let mut kept = Vec::new();
        for op in &batch.ops {
            kept.push(!is_damaged(&*self.store, op.account()).await);
        }
        if !kept.contains(&false) {
            kept = batch
                .ops
                .iter()
                .map(|op| matches!(op, Op::Refund(_) | Op::ForceCharge(_)))
                .collect();
        }
        if !kept.contains(&false) {
            self.lane.fail(error.clone());
            sleep(10 * LONGEST_PAUSE).await;
        }
        let mut stays = kept.iter();
        batch
            .ops
            .extract_if(.., |_| stays.next() == Some(&false))
            .for_each(|op| self.lane.outage.write_off(&op));
        kept
    }
}

pub async fn is_damaged(store: &dyn Store, account: AccountId) -> bool {
    matches!(store.books(&[account]).await, Err(StoreError::Unusable(_)))
}

/// With nobody waiting, a hold is dropped here, which refunds it.
fn deliver(answers: &mut Vec<(Waiter, Answer)>) {
    for (waiter, answer) in answers.drain(..) {
        drop(waiter.send(answer));
    }
}
