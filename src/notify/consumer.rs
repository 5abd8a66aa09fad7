//! Reads logs from a named cursor, on one node at a time.
//!
//! The cursor's record is its lease too. Its holder writes it every few seconds, and another node
//! takes it once it has seen the same version for long enough, so no two clocks are compared.

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::try_join_all;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};

use crate::model::ids::NodeId;
use crate::model::time::Time;
use crate::model::usage::UsageEvent;
use crate::store::{Document, Documents, IndexEntry, Log, Result, Store, StoreError, Versioned};

pub const POLL_EVERY: Duration = Duration::from_millis(250);
const RENEW_EVERY: Duration = Duration::from_secs(3);
const LAPSES_AFTER: Duration = Duration::from_secs(10);

/// Entries read at once, over all of a consumer's logs.
const ENTRIES_A_READ: usize = 100;
const MOST_CURSORS: usize = 10_000;

pub trait State: Clone + Default + Serialize + DeserializeOwned + Send + Sync {}
impl<S: Clone + Default + Serialize + DeserializeOwned + Send + Sync> State for S {}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Cursor<S = serde_json::Value> {
    pub name: String,
    pub holder: Option<NodeId>,
    pub renewed_at: Time,
    /// For each log, the number of the last event that has been dealt with.
    pub positions: BTreeMap<String, u64>,
    pub state: Option<S>,
}

impl<S: State> Document for Cursor<S> {
    const KIND: &'static str = "cursor";
    const IS_DURABLE: bool = false;
    type Id = str;

    fn index_entries(&self) -> Vec<IndexEntry> {
        vec![IndexEntry { index: Self::KIND.into(), entry: self.name.clone() }]
    }
}

/// An event's place: its log, and its number there.
#[derive(Clone, Copy)]
pub struct Mark(pub Log, pub u64);

#[expect(clippy::large_enum_variant, reason = "nearly all are of usage")]
pub enum Entry {
    Usage(UsageEvent),
    /// From any other log.
    Json(Bytes),
}

pub struct Consumer<S: State> {
    store: Arc<dyn Store>,
    node: NodeId,
    saved: Versioned<Cursor<S>>,
    saved_at: Instant,
    /// How far each log has been read, and how far it has been dealt with.
    places: Vec<(Log, u64, u64)>,
    pub state: S,
}

impl Cursor {
    /// A new cursor starts at the ends of its logs.
    pub async fn enrol(store: &Arc<dyn Store>, name: &str, logs: &[Log]) -> Result<()> {
        let documents = Documents::new(store.clone());
        if documents.get::<Self>(name).await?.is_none() {
            let ends = try_join_all(logs.iter().map(|log| store.log_length(*log))).await?;
            let positions = logs.iter().map(ToString::to_string).zip(ends).collect();
            documents
                .create(
                    name,
                    &Self {
                        name: name.into(),
                        holder: None,
                        renewed_at: Time::now(),
                        positions,
                        state: None,
                    },
                )
                .await?;
        }
        Ok(())
    }

    pub async fn remove(store: &Arc<dyn Store>, name: &str) -> Result<()> {
        Documents::new(store.clone()).remove::<Self>(name).await
    }

    pub async fn all(store: &Arc<dyn Store>) -> Result<Vec<Self>> {
        let (documents, names) =
            (Documents::new(store.clone()), store.list(Self::KIND, "", MOST_CURSORS).await?);
        let cursors = try_join_all(names.iter().map(|name| documents.get::<Self>(name))).await?;
        Ok(cursors.into_iter().flatten().map(|cursor| cursor.document).collect())
    }
}

impl<S> Cursor<S> {
    pub fn position(&self, log: Log) -> Option<u64> {
        self.positions.get(&log.to_string()).copied()
    }

    pub async fn lag(&self, store: &dyn Store, logs: &[Log]) -> Result<u64> {
        let behind = async |log: Log| match self.position(log) {
            Some(position) => Result::Ok(store.log_length(log).await?.saturating_sub(position)),
            None => Ok(0),
        };
        let mut lag = 0;
        for log in logs {
            lag += behind(*log).await?;
        }
        Ok(lag)
    }
}

impl<S: State> Consumer<S> {
    /// Waits until the cursor is this node's.
    pub async fn take(
        store: &Arc<dyn Store>,
        node: NodeId,
        name: &str,
        logs: &[Log],
    ) -> Result<Self> {
        let (documents, mut seen) = (Documents::new(store.clone()), (0, Instant::now()));
        loop {
            let Some(saved) = documents.get::<Cursor<S>>(name).await? else {
                Cursor::enrol(store, name, logs).await?;
                continue;
            };
            if seen.0 != saved.version {
                seen = (saved.version, Instant::now());
            }
            let is_held =
                saved.document.holder.is_some_and(|holder| holder != node) && store.is_shared();
            if is_held && seen.1.elapsed() < LAPSES_AFTER {
                sleep(Duration::from_secs(1)).await;
                continue;
            }
            let mut places = Vec::new();
            for log in logs {
                let end = store.log_length(*log).await?;
                let position = saved.document.position(*log).unwrap_or(end).min(end);
                places.push((*log, position, position));
            }
            let state = saved.document.state.clone().unwrap_or_default();
            let mut consumer =
                Self { store: store.clone(), node, saved, saved_at: Instant::now(), places, state };
            if consumer.write(Some(node)).await? {
                return Ok(consumer);
            }
        }
    }

    pub fn name(&self) -> &str {
        &self.saved.document.name
    }

    /// The next events of each log, in its own order.
    pub async fn read(&mut self) -> Result<Vec<(Mark, Entry)>> {
        let (store, limit) = (&*self.store, (ENTRIES_A_READ / self.places.len().max(1)).max(10));
        let pages =
            self.places.iter().map(|(log, read, _)| read_after(store, Mark(*log, *read), limit));
        let pages = try_join_all(pages).await?;
        for ((_, read, _), page) in self.places.iter_mut().zip(&pages) {
            *read = page.last().map_or(*read, |(mark, _)| mark.1);
        }
        Ok(pages.into_iter().flatten().collect())
    }

    pub fn done(&mut self, Mark(log, number): Mark) {
        self.places.iter_mut().filter(|place| place.0 == log).for_each(|place| place.2 = number);
    }

    pub fn done_with_all_read(&mut self) {
        self.places.iter_mut().for_each(|(_, read, done)| *done = *read);
    }

    /// An error if another node has taken over.
    pub async fn save(&mut self) -> Result<()> {
        let taken = || StoreError::Unavailable("another node has taken over".into());
        self.write(Some(self.node)).await?.then_some(()).ok_or_else(taken)
    }

    /// Saves if there is progress, or if the lease needs renewing.
    pub async fn checkpoint(&mut self) -> Result<()> {
        let has_moved = self
            .places
            .iter()
            .any(|(log, _, done)| self.saved.document.position(*log) != Some(*done));
        if has_moved || self.saved_at.elapsed() >= RENEW_EVERY { self.save().await } else { Ok(()) }
    }

    /// Keeps the lease for as long as `work` takes.
    pub async fn during<T>(&mut self, work: impl Future<Output = T>) -> Result<T> {
        let mut work = pin!(work);
        loop {
            match timeout(RENEW_EVERY.saturating_sub(self.saved_at.elapsed()), &mut work).await {
                Ok(outcome) => return Ok(outcome),
                Err(_) => self.save().await?,
            }
        }
    }

    /// Lets another node take over at once.
    pub async fn release(mut self) {
        if let Err(error) = self.write(None).await {
            tracing::debug!(%error, "a cursor's lease is left to lapse");
        }
    }

    async fn write(&mut self, holder: Option<NodeId>) -> Result<bool> {
        let cursor = Cursor {
            name: self.name().into(),
            holder,
            renewed_at: Time::now(),
            positions: self.places.iter().map(|(log, _, done)| (log.to_string(), *done)).collect(),
            state: Some(self.state.clone()),
        };
        let is_ours = Documents::new(self.store.clone())
            .swap(self.name(), Some(&self.saved), Some(&cursor))
            .await?;
        if is_ours {
            self.saved = Versioned { version: self.saved.version + 1, document: cursor };
            self.saved_at = Instant::now();
        }
        Ok(is_ours)
    }
}

/// The events of up to `limit` entries.
pub async fn read_after(
    store: &dyn Store,
    Mark(log, after): Mark,
    limit: usize,
) -> Result<Vec<(Mark, Entry)>> {
    let mut all = Vec::new();
    for entry in store.read_log(log, after, limit).await? {
        let events: Vec<_> = match log {
            Log::Usage(_) => UsageEvent::unpack_all(&entry.events).map(Entry::Usage).collect(),
            _ => vec![Entry::Json(entry.events)],
        };
        let numbered = ((entry.end + 1).saturating_sub(events.len() as u64)..).zip(events);
        all.extend(
            numbered
                .filter(|(number, _)| *number > after)
                .map(|(number, event)| (Mark(log, number), event)),
        );
    }
    Ok(all)
}

/// The calls among the entries, without the movements of money that share their log.
pub fn calls(entries: Vec<(Mark, Entry)>) -> impl Iterator<Item = UsageEvent> {
    entries.into_iter().filter_map(|(_, entry)| match entry {
        Entry::Usage(event) if event.is_call() => Some(event),
        _ => None,
    })
}
