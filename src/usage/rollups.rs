//! Folds the usage log into totals, so that no report has to read events.
//!
//! A stretch of the log becomes a list of additions that any node would work out the same. Each
//! moves the partition's cursor one step, and only from the step before. So every event is counted
//! once, and no node needs a lease: whoever comes next finishes a stretch that was cut off.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;

use super::additions::{Kind, SUMS_A_STEP, Step, Sums};
use crate::accounts::Directory;
use crate::ledger::Ledger;
use crate::model::dollars::CreditValue;
use crate::model::usage::UsageEvent;
use crate::store::{Addition, Log, Result, Row, Store, Table};

/// Events in one stretch. A longer one is cheaper, since each account is written once for it.
const STRETCH: u64 = 200_000;

const ENTRIES_A_READ: usize = 100;

pub struct Rollups {
    pub(super) store: Arc<dyn Store>,
    pub(super) directory: Arc<Directory>,
    ledger: Arc<Ledger>,
    pub(super) credit_value: CreditValue,
    running: tokio::sync::Mutex<()>,
    shared_refresh: tokio::sync::Mutex<Instant>,
}

/// All events up to `done` are counted. So are the first `step` additions of those up to `end`.
#[derive(Clone, Copy, Default)]
struct Cursor {
    done: u64,
    end: u64,
    step: usize,
}

impl Cursor {
    fn parse(text: &str) -> Self {
        let mut numbers = text.split(':').map(|number| number.parse().unwrap_or(0));
        let mut next = || numbers.next().unwrap_or(0);
        Self { done: next(), end: next(), step: next() as usize }
    }

    fn text(self) -> String {
        if self.end == 0 {
            String::new()
        } else {
            format!("{}:{}:{}", self.done, self.end, self.step)
        }
    }
}

impl Rollups {
    pub const INTERVAL: Duration = Duration::from_secs(5);

    pub fn new(
        store: Arc<dyn Store>,
        directory: Arc<Directory>,
        ledger: Arc<Ledger>,
        credit_value: CreditValue,
    ) -> Self {
        Self {
            store,
            directory,
            ledger,
            credit_value,
            running: Default::default(),
            shared_refresh: Instant::now().into(),
        }
    }

    /// Brings the totals up to the present, for a report.
    pub async fn refresh(&self) -> Result<()> {
        self.ledger.flush().await?;
        self.catch_up().await
    }

    /// For callers who are many: those that come together share one refresh, and they come no faster than this.
    pub async fn refresh_at_most_every(&self, pace: Duration) -> Result<()> {
        let asked_at = Instant::now();
        let mut began_at = self.shared_refresh.lock().await;
        if *began_at < asked_at {
            tokio::time::sleep_until((*began_at + pace).into()).await;
            let now = Instant::now();
            self.refresh().await?;
            *began_at = now;
        }
        Ok(())
    }

    pub async fn catch_up(&self) -> Result<()> {
        let _alone = self.running.lock().await;
        for partition in 0..self.store.partitions() {
            let length = self.store.log_length(Log::Usage(partition)).await?;
            loop {
                let cursor = Cursor::parse(&self.store.totals_cursor(partition).await?);
                if cursor.done >= length {
                    break;
                }
                self.count_stretch(partition, cursor, length).await?;
            }
        }
        Ok(())
    }

    /// How many events of a partition have been counted.
    pub async fn counted(store: &dyn Store, partition: usize) -> Result<u64> {
        Ok(Cursor::parse(&store.totals_cursor(partition).await?).done)
    }

    pub async fn lag(&self) -> Result<u64> {
        let mut lag = 0;
        for partition in 0..self.store.partitions() {
            let counted = Self::counted(&*self.store, partition).await?;
            lag += self.store.log_length(Log::Usage(partition)).await?.saturating_sub(counted);
        }
        Ok(lag)
    }

    /// Takes the whole log as counted, for a store whose totals were copied with it.
    pub async fn skip_log(store: &dyn Store) -> Result<()> {
        for partition in 0..store.partitions() {
            let (from, end) = (
                store.totals_cursor(partition).await?,
                store.log_length(Log::Usage(partition)).await?,
            );
            store
                .add_totals(
                    partition,
                    Addition {
                        from,
                        to: Cursor { done: end, end, step: 0 }.text(),
                        tables: Vec::new(),
                    },
                )
                .await?;
        }
        Ok(())
    }

    async fn count_stretch(&self, partition: usize, mut cursor: Cursor, length: u64) -> Result<()> {
        let wanted = if cursor.step > 0 { cursor.end } else { length.min(cursor.done + STRETCH) };
        let (mut sums, mut end) = (Sums::default(), cursor.done);
        while end < wanted {
            let entries = self.store.read_log(Log::Usage(partition), end, ENTRIES_A_READ).await?;
            if entries.is_empty() {
                end = wanted;
            }
            for entry in entries {
                if end < wanted {
                    UsageEvent::unpack_all(&entry.events).for_each(|event| sums.take(event));
                    end = entry.end;
                }
            }
        }

        let sums = sums.into_sorted();
        // Even a stretch that adds nothing takes a step, to move the cursor.
        let count = sums.len().div_ceil(SUMS_A_STEP).max(1);
        for step in cursor.step.min(count - 1)..count {
            let tables =
                self.tables(sums.chunks(SUMS_A_STEP).nth(step).unwrap_or_default()).await?;
            let next = if cursor.step + 1 >= count {
                Cursor { done: end, end, step: 0 }
            } else {
                Cursor { end, step: cursor.step + 1, ..cursor }
            };
            if !self
                .store
                .add_totals(partition, Addition { from: cursor.text(), to: next.text(), tables })
                .await?
            {
                // Another node is at it. Let it get on.
                tokio::time::sleep(Duration::from_millis(50)).await;
                break;
            }
            cursor = next;
        }
        Ok(())
    }

    async fn tables(&self, sums: &[(Kind, Row)]) -> Result<Vec<Table>> {
        let ids = sums.iter().filter_map(|(kind, _)| kind.account());
        let accounts = try_join_all(ids.map(|id| self.directory.accounts.cached(id))).await?;
        let accounts: foldhash::HashMap<_, _> = accounts
            .iter()
            .flatten()
            .map(|account| (account.document.id, &account.document.namespace))
            .collect();
        Ok(Step::of(sums, |id| accounts.get(&id).copied()))
    }
}
