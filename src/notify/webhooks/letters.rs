//! Batches that ran out of retries.

use futures_util::future::try_join_all;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::parcel::Parcel;
use super::{Destination, Webhooks};
use crate::model::secret::Digest;
use crate::model::time::Time;
use crate::store::{Document, IndexEntry, Page, Result, Versioned, cursor_at};

/// With this many for one destination, a failing batch is retried for ever, and the log holds the rest.
const MOST_LETTERS: u64 = 1000;
const PAGE: usize = 100;

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct DeadLetter {
    /// Sorts by time.
    pub(super) id: String,
    destination: String,
    url: String,
    pub(super) parcel: Parcel,
    is_replayed: bool,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ShownLetter {
    id: String,
    #[schemars(with = "Vec<serde_json::Value>")]
    events: Vec<Box<RawValue>>,
    attempts: u32,
    last_error: String,
    first_attempt: Time,
    last_attempt: Time,
    url: String,
}

impl Document for DeadLetter {
    const KIND: &'static str = "dead-letter";
    type Id = str;

    fn index_entries(&self) -> Vec<IndexEntry> {
        let indexes = match self.is_replayed {
            true => vec![replay_index(&self.destination)],
            false => vec![index(None), index(Some(&self.destination))],
        };
        indexes.into_iter().map(|index| IndexEntry { index, entry: self.id.clone() }).collect()
    }
}

fn index(destination: Option<&str>) -> String {
    destination.map_or(DeadLetter::KIND.into(), |name| format!("{}:{name}", DeadLetter::KIND))
}

fn replay_index(destination: &str) -> String {
    format!("replay:{destination}")
}

impl Webhooks {
    /// Says whether there was room.
    pub(super) async fn bury(&self, to: &Destination, parcel: &Parcel) -> Result<bool> {
        if self.count_dead_letters(Some(&to.name)).await? >= MOST_LETTERS {
            return Ok(false);
        }
        let first = parcel.items.first().map_or("", |item| item.body.get());
        let name = hex::encode(Digest::of(format!("{}{first}", to.name).as_bytes()).short());
        let id = format!("{}-{name}", cursor_at(parcel.first_attempt));
        let letter = DeadLetter {
            id,
            destination: to.name.clone(),
            url: to.url.to_string(),
            parcel: parcel.clone(),
            is_replayed: false,
        };
        self.documents.create(letter.id.as_str(), &letter).await?;
        tracing::warn!(
            url = letter.url,
            error = parcel.last_error,
            events = parcel.items.len(),
            "a webhook batch is a dead letter"
        );
        Ok(true)
    }

    pub async fn count_dead_letters(&self, destination: Option<&str>) -> Result<u64> {
        self.store.count(&index(destination)).await
    }

    pub(super) async fn count_replays(&self, to: &Destination) -> Result<u64> {
        self.store.count(&replay_index(&to.name)).await
    }

    /// Oldest first.
    pub async fn dead_letters(&self, cursor: &str, limit: usize) -> Result<Page<ShownLetter>> {
        let ids = self.store.list(&index(None), cursor, limit).await?;
        let letters =
            try_join_all(ids.iter().map(|id| self.documents.get::<DeadLetter>(id))).await?;
        let show = |Versioned { document: DeadLetter { id, url, parcel, .. }, .. }| {
            let Parcel { items, attempts, first_attempt, last_attempt, last_error } = parcel;
            let events = items.into_iter().map(|item| item.body).collect();
            ShownLetter { id, events, attempts, last_error, first_attempt, last_attempt, url }
        };
        Ok(Page::new(letters.into_iter().map(|letter| letter.map(show)), &ids, limit))
    }

    pub async fn clear_dead_letters(&self, destination: Option<&str>) -> Result<usize> {
        let ids = self.letter_ids(&index(destination)).await?;
        let replays = match destination {
            Some(name) => self.letter_ids(&replay_index(name)).await?,
            None => Vec::new(),
        };
        for id in ids.iter().chain(&replays) {
            self.documents.remove::<DeadLetter>(id).await?;
        }
        Ok(ids.len())
    }

    /// `is_chosen` is given each letter's place in the list, and its id. A letter whose destination
    /// is gone stays where it is.
    pub async fn replay(&self, is_chosen: impl Fn(usize, &str) -> bool) -> Result<usize> {
        let (destinations, mut replayed) = (self.destinations().await?, 0);
        for (place, id) in self.letter_ids(&index(None)).await?.into_iter().enumerate() {
            if is_chosen(place, &id)
                && let Some(old) = self.documents.get::<DeadLetter>(&id).await?
                && destinations.iter().any(|to| to.name == old.document.destination)
            {
                let new = DeadLetter { is_replayed: true, ..old.document.clone() };
                replayed +=
                    usize::from(self.documents.swap(id.as_str(), Some(&old), Some(&new)).await?);
            }
        }
        Ok(replayed)
    }

    pub(super) async fn next_replay(
        &self,
        to: &Destination,
    ) -> Result<Option<Versioned<DeadLetter>>> {
        match self.store.list(&replay_index(&to.name), "", 1).await?.pop() {
            Some(id) => self.documents.get(id.as_str()).await,
            None => Ok(None),
        }
    }

    async fn letter_ids(&self, index: &str) -> Result<Vec<String>> {
        let mut ids = Vec::<String>::new();
        loop {
            let page = self.store.list(index, ids.last().map_or("", String::as_str), PAGE).await?;
            if page.is_empty() {
                return Ok(ids);
            }
            ids.extend(page);
        }
    }
}
