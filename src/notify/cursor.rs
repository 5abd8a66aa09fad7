//! The records that say how far each consumer has read.

use std::collections::BTreeMap;

use futures_util::future::try_join_all;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::model::ids::NodeId;
use crate::model::time::Time;
use crate::store::{Document, Documents, IndexEntry, Log, Result, Store};

const MAX_CURSORS: usize = 10_000;

/// What a consumer saves together with its positions.
pub trait ConsumerState: Clone + Default + Serialize + DeserializeOwned + Send + Sync {}
impl<S: Clone + Default + Serialize + DeserializeOwned + Send + Sync> ConsumerState for S {}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Cursor<S = serde_json::Value> {
    pub name: String,
    pub holder: Option<NodeId>,
    pub renewed_at: Time,
    /// For each log, the number of the last event that has been acknowledged.
    pub positions: BTreeMap<String, u64>,
    pub state: Option<S>,
}

impl<S: ConsumerState> Document for Cursor<S> {
    const KIND: &'static str = "cursor";
    const IS_DURABLE: bool = false;
    type Id = str;

    fn index_entries(&self) -> Vec<IndexEntry> {
        vec![IndexEntry { index: Self::KIND.into(), entry: self.name.clone() }]
    }
}

impl<S> Cursor<S> {
    pub fn position(&self, log: Log) -> Option<u64> {
        self.positions.get(&log.to_string()).copied()
    }

    /// How many events of these logs have yet to be acknowledged.
    pub async fn lag(&self, store: &dyn Store, logs: &[Log]) -> Result<u64> {
        let mut lag = 0;
        for log in logs {
            if let Some(position) = self.position(*log) {
                lag += store.log_length(*log).await?.saturating_sub(position);
            }
        }
        Ok(lag)
    }
}

#[derive(Clone)]
pub struct Cursors {
    documents: Documents,
}

impl Cursors {
    pub fn new(documents: &Documents) -> Self {
        Self { documents: documents.clone() }
    }

    pub async fn get(&self, name: &str) -> Result<Option<Cursor>> {
        Ok(self.documents.get(name).await?.map(|stored| stored.document))
    }

    /// Creates the cursor at the ends of its logs, unless it exists.
    pub async fn register(&self, name: &str, logs: &[Log]) -> Result<()> {
        if self.get(name).await?.is_some() {
            return Ok(());
        }
        let store = self.documents.store();
        let ends = try_join_all(logs.iter().map(|log| store.log_length(*log))).await?;
        let cursor: Cursor = Cursor {
            name: name.into(),
            holder: None,
            renewed_at: self.documents.now(),
            positions: logs.iter().map(ToString::to_string).zip(ends).collect(),
            state: None,
        };
        self.documents.create(name, &cursor).await?;
        Ok(())
    }

    pub async fn remove(&self, name: &str) -> Result<()> {
        self.documents.remove::<Cursor>(name).await
    }

    pub async fn all(&self) -> Result<Vec<Cursor>> {
        let names = self.documents.list(<Cursor>::KIND, "", MAX_CURSORS).await?;
        let cursors = try_join_all(names.iter().map(|name| self.get(name))).await?;
        Ok(cursors.into_iter().flatten().collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::clock::Clock;

    #[tokio::test]
    async fn a_cursor_starts_at_the_end_and_is_not_moved_by_registering_again() {
        let documents = Documents::in_memory(&Clock::at("2030-01-01")).await;
        let store = documents.store();
        let cursors = Cursors::new(&documents);
        for _ in 0..3 {
            store.append(Log::Announcements, "{}".into(), 1, 100).await.unwrap();
            cursors.register("test", &[Log::Announcements]).await.unwrap();
        }
        let cursor = cursors.get("test").await.unwrap().unwrap();
        assert_eq!(cursor.position(Log::Announcements), Some(1));
        assert_eq!(cursor.lag(&**store, &[Log::Announcements]).await.unwrap(), 2);
    }
}
