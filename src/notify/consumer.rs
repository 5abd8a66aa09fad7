//! Reads logs from a named cursor, on one node at a time.
//!
//! The cursor's record is its lease too. Its holder writes it every few seconds, and another node
//! takes it once it has seen the same version for long enough, so no two clocks are compared.

use std::pin::pin;
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use tokio::time::{sleep, timeout};

use super::cursor::{ConsumerState, Cursor, Cursors};
use super::events::{LogPosition, LoggedEvent, read_events};
use crate::model::ids::NodeId;
use crate::store::{Documents, Log, Result, StoreError, Versioned};

pub const POLL_INTERVAL: Duration = Duration::from_millis(250);
const RENEW_INTERVAL: Duration = Duration::from_secs(3);
const LEASE_DURATION: Duration = Duration::from_secs(10);
const LEASE_POLL_INTERVAL: Duration = Duration::from_secs(1);

/// Entries read at once, over all of a consumer's logs.
const ENTRIES_PER_READ: usize = 100;
const MIN_ENTRIES_PER_LOG: usize = 10;

pub struct Consumer<S: ConsumerState> {
    documents: Documents,
    node: NodeId,
    saved: Versioned<Cursor<S>>,
    saved_at: Instant,
    logs: Vec<LogProgress>,
    pub state: S,
}

/// Only `acknowledged` is saved, so whatever was merely read is read again after a crash.
struct LogProgress {
    log: Log,
    read: u64,
    acknowledged: u64,
}

impl<S: ConsumerState> Consumer<S> {
    /// Waits until this node has the cursor's lease.
    pub async fn acquire(
        documents: &Documents,
        node: NodeId,
        name: &str,
        logs: &[Log],
    ) -> Result<Self> {
        let mut seen_version = 0;
        let mut seen_at = Instant::now();
        loop {
            let Some(saved) = documents.get::<Cursor<S>>(name).await? else {
                Cursors::new(documents).register(name, logs).await?;
                continue;
            };
            if seen_version != saved.version {
                seen_version = saved.version;
                seen_at = Instant::now();
            }
            let is_held = saved.document.holder.is_some_and(|holder| holder != node);
            if is_held && documents.store().is_shared() && seen_at.elapsed() < LEASE_DURATION {
                sleep(LEASE_POLL_INTERVAL).await;
                continue;
            }
            let mut consumer = Self::resume(documents, node, saved, logs).await?;
            if consumer.write(Some(node)).await? {
                return Ok(consumer);
            }
        }
    }

    /// A log that is new to the cursor is read from its end.
    async fn resume(
        documents: &Documents,
        node: NodeId,
        saved: Versioned<Cursor<S>>,
        logs: &[Log],
    ) -> Result<Self> {
        let mut progress = Vec::new();
        for log in logs {
            let end = documents.store().log_length(*log).await?;
            let position = saved.document.position(*log).unwrap_or(end).min(end);
            progress.push(LogProgress { log: *log, read: position, acknowledged: position });
        }
        Ok(Self {
            documents: documents.clone(),
            node,
            state: saved.document.state.clone().unwrap_or_default(),
            saved,
            saved_at: Instant::now(),
            logs: progress,
        })
    }

    pub fn name(&self) -> &str {
        &self.saved.document.name
    }

    /// The next events of each log, in its own order.
    pub async fn read(&mut self) -> Result<Vec<LoggedEvent>> {
        let store = &**self.documents.store();
        let limit = (ENTRIES_PER_READ / self.logs.len().max(1)).max(MIN_ENTRIES_PER_LOG);
        let pages = self.logs.iter().map(|progress| {
            read_events(store, LogPosition { log: progress.log, number: progress.read }, limit)
        });
        let pages = try_join_all(pages).await?;
        for (progress, page) in self.logs.iter_mut().zip(&pages) {
            if let Some(last) = page.last() {
                progress.read = last.position.number;
            }
        }
        Ok(pages.into_iter().flatten().collect())
    }

    /// Takes this event, and those before it in its log, as handled.
    pub fn acknowledge(&mut self, position: LogPosition) {
        if let Some(progress) = self.logs.iter_mut().find(|progress| progress.log == position.log) {
            progress.acknowledged = position.number;
        }
    }

    pub fn acknowledge_all(&mut self) {
        for progress in &mut self.logs {
            progress.acknowledged = progress.read;
        }
    }

    /// Fails if another node has taken over.
    pub async fn save(&mut self) -> Result<()> {
        if !self.write(Some(self.node)).await? {
            return Err(StoreError::Unavailable("another node has taken over".into()));
        }
        Ok(())
    }

    /// Saves if there is progress, or if the lease needs renewing.
    pub async fn checkpoint(&mut self) -> Result<()> {
        let saved = &self.saved.document;
        let is_saved = |own: &LogProgress| saved.position(own.log) == Some(own.acknowledged);
        if !self.logs.iter().all(is_saved) || self.saved_at.elapsed() >= RENEW_INTERVAL {
            self.save().await?;
        }
        Ok(())
    }

    /// Keeps renewing the lease for as long as `work` takes.
    pub async fn with_lease<T>(&mut self, work: impl Future<Output = T>) -> Result<T> {
        let mut work = pin!(work);
        loop {
            let until_renewal = RENEW_INTERVAL.saturating_sub(self.saved_at.elapsed());
            match timeout(until_renewal, &mut work).await {
                Ok(outcome) => return Ok(outcome),
                Err(_) => self.save().await?,
            }
        }
    }

    /// Saves what has been acknowledged, and lets another node take over at once.
    pub async fn release(mut self) {
        if let Err(error) = self.write(None).await {
            tracing::debug!(%error, "a cursor's lease is left to lapse");
        }
    }

    /// Returns `false` if another node has written the cursor since this one did.
    async fn write(&mut self, holder: Option<NodeId>) -> Result<bool> {
        let positions = self.logs.iter().map(|own| (own.log.to_string(), own.acknowledged));
        let cursor = Cursor {
            name: self.name().into(),
            holder,
            renewed_at: self.documents.now(),
            positions: positions.collect(),
            state: Some(self.state.clone()),
        };
        let is_written = self.documents.swap(self.name(), Some(&self.saved), Some(&cursor)).await?;
        if is_written {
            self.saved = Versioned { version: self.saved.version + 1, document: cursor };
            self.saved_at = Instant::now();
        }
        Ok(is_written)
    }
}
