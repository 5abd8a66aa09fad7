//! Webhooks. Each destination reads the logs from a cursor of its own, so none delays another.

mod deliver;
mod letters;
mod parcel;
mod stats;

use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub use self::letters::{DeadLetter, ShownLetter};
pub use self::parcel::{Attempt, sign};
pub use self::stats::QueueStats;
use super::consumer::Cursor;
use crate::accounts::{AccountError, Result};
use crate::model::notify::{Filter, MAX_FILTERS, WebUrl};
use crate::model::terms::LiveTerms;
use crate::model::time::Time;
use crate::net::{ChosenBy, Outbound};
use crate::store::{self, Document, Documents, Log, Store, Versioned};
use crate::usage::Rollups;

const DEFAULT: &str = "webhook:default";
const RECORD: &str = "routing";

/// The type under which filters know a call.
const USAGE: &str = "usage";

/// What admins have set, as against the config file.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Routing {
    filters: Vec<Filter>,
    paused_at: Option<Time>,
    resumed_at: Time,
}

impl Document for Routing {
    const KIND: &'static str = "webhooks";
    type Id = str;
}

pub struct Destination {
    /// Of its cursor.
    pub name: String,
    pub url: WebUrl,
    pub logs: Vec<Log>,
    secret: Option<String>,
    chosen_by: ChosenBy,
    filter: Option<Filter>,
    paused_at: Option<Time>,
    /// No event from before this waits for its batch to fill.
    resumed_at: Time,
}

pub struct Webhooks {
    store: Arc<dyn Store>,
    documents: Documents,
    rollups: Arc<Rollups>,
    outbound: Arc<Outbound>,
    terms: LiveTerms,
}

impl Destination {
    pub fn is_default(&self) -> bool {
        self.name == DEFAULT
    }
}

fn cursor_of(filter: &str) -> String {
    format!("webhook:{filter}")
}

impl Webhooks {
    pub fn new(
        store: Arc<dyn Store>,
        rollups: Arc<Rollups>,
        outbound: Arc<Outbound>,
        terms: LiveTerms,
    ) -> Self {
        Self { documents: Documents::new(store.clone()), store, rollups, outbound, terms }
    }

    pub async fn destinations(&self) -> store::Result<Vec<Destination>> {
        let (routing, terms) = (self.routing().await?, self.terms.get());
        let destination = |name, url: &WebUrl, secret, filter: Option<&Filter>| {
            let reads_usage = filter.is_none_or(|filter| filter.takes_kind(USAGE));
            let usage = Log::all_usage(&*self.store).into_iter().filter(|_| reads_usage);
            Destination {
                name,
                url: url.clone(),
                logs: [Log::Announcements].into_iter().chain(usage).collect(),
                secret,
                chosen_by: ChosenBy::Operator,
                filter: filter.cloned(),
                paused_at: routing.paused_at,
                resumed_at: routing.resumed_at,
            }
        };
        let secret = terms.webhooks.secret.as_ref().map(|secret| secret.expose().to_owned());
        let default =
            terms.webhooks.url.as_ref().map(|url| destination(DEFAULT.into(), url, secret, None));
        let filtered = terms.webhooks.filters.iter().chain(&routing.filters);
        let filtered = filtered.map(|filter| {
            destination(cursor_of(&filter.id), &filter.url, filter.secret.clone(), Some(filter))
        });
        Ok(default.into_iter().chain(filtered).collect())
    }

    /// Those of the config file come first.
    pub async fn filters(&self) -> store::Result<Vec<Filter>> {
        Ok([self.terms.get().webhooks.filters.clone(), self.routing().await?.filters].concat())
    }

    pub async fn add_filter(&self, filter: &Filter) -> Result<()> {
        filter.check().map_err(AccountError::Invalid)?;
        self.change(|routing| {
            routing.filters.retain(|other| other.id != filter.id);
            routing.filters.push(filter.clone());
            let too_many =
                || AccountError::Invalid(format!("There can be at most {MAX_FILTERS} filters"));
            (routing.filters.len() <= MAX_FILTERS).then_some(()).ok_or_else(too_many)
        })
        .await
    }

    pub async fn change_filter(&self, id: &str, change: impl Fn(&mut Filter)) -> Result<Filter> {
        self.refuse_if_configured(id)?;
        let changed = self
            .change(|routing| {
                let filter = routing.filters.iter_mut().find(|filter| filter.id == id);
                let filter = filter.ok_or(AccountError::Invalid("Filter not found".into()))?;
                let was_active = filter.active;
                change(filter);
                if filter.active != was_active {
                    filter.note_switch(Time::now());
                }
                filter.check().map_err(AccountError::Invalid)?;
                Ok(filter.clone())
            })
            .await?;
        // A cursor starts a new log at its end, so the calls that follow this reply must find it there.
        let covers_calls =
            |cursor: Versioned<Cursor>| cursor.document.position(Log::Usage(0)).is_some();
        for _ in 0..if changed.takes_kind(USAGE) { 60 } else { 0 } {
            if self.documents.get(cursor_of(id).as_str()).await?.is_none_or(covers_calls) {
                break;
            }
            tokio::time::sleep(std::time::Duration::from_millis(50)).await;
        }
        Ok(changed)
    }

    /// What it had not delivered goes with it.
    pub async fn remove_filter(&self, id: &str) -> Result<()> {
        self.refuse_if_configured(id)?;
        self.change(|routing| {
            let removed = routing.filters.extract_if(.., |filter| filter.id == id).count();
            (removed > 0).then_some(()).ok_or(AccountError::NotFound("Filter"))
        })
        .await?;
        Cursor::remove(&self.store, &cursor_of(id)).await?;
        Ok(self.clear_dead_letters(Some(&cursor_of(id))).await.map(drop)?)
    }

    /// Says whether that changed anything.
    pub async fn set_paused(&self, is_paused: bool) -> Result<bool> {
        self.change(|routing| {
            let changes = routing.paused_at.is_some() != is_paused;
            if changes {
                (routing.paused_at, routing.resumed_at) = (is_paused.then(Time::now), Time::now());
            }
            Ok(changes)
        })
        .await
    }

    fn refuse_if_configured(&self, id: &str) -> Result<()> {
        match self.terms.get().webhooks.filters.iter().any(|filter| filter.id == id) {
            true => Err(AccountError::Invalid(
                "This filter is in the config file; change it there".into(),
            )),
            false => Ok(()),
        }
    }

    async fn routing(&self) -> store::Result<Routing> {
        self.documents.get_or_default(RECORD).await
    }

    async fn change<T>(&self, change: impl Fn(&mut Routing) -> Result<T>) -> Result<T> {
        self.documents.change(RECORD, change).await
    }
}
