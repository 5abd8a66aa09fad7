//! Webhooks to URLs that tenants chose. Each letter is a record until it is delivered or given up.
//!
//! Any node sends a letter that is due, after putting its due time off so that no other does.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue, Method};
use serde::{Deserialize, Serialize};
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use super::webhooks::sign;
use crate::model::notify::WebUrl;
use crate::model::secret::Digest;
use crate::model::time::Time;
use crate::net::{ChosenBy, Fetch, Outbound};
use crate::store::{Document, Documents, IndexEntry, Result, Versioned, cursor_at};

const LOOK_EVERY: Duration = Duration::from_millis(500);
const PATIENCE: Duration = Duration::from_secs(10);
const ATTEMPTS: u32 = 16;
const LONGEST_BACK_OFF: Duration = Duration::from_secs(3600);

/// For one queue: letters that may wait, and that a node sends at once.
const MOST_WAITING: u64 = 10_000;
const AT_ONCE: usize = 16;
const MOST_QUEUES_AT_ONCE: usize = 256;

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Letter {
    id: String,
    /// A tenant has one for each URL, so that a dead one delays no other. It has no dot.
    queue: String,
    tenant: String,
    url: WebUrl,
    secret: Option<String>,
    body: String,
    attempts: u32,
    due_at: Time,
}

impl Document for Letter {
    const KIND: &'static str = "letter";
    const IS_DURABLE: bool = false;
    type Id = str;

    fn index_entries(&self) -> Vec<IndexEntry> {
        let due = format!("{}.{}.{}", self.queue, cursor_at(self.due_at), self.id);
        vec![
            IndexEntry { index: Self::KIND.into(), entry: due },
            IndexEntry { index: waiting_for(&self.tenant), entry: self.id.clone() },
        ]
    }
}

fn waiting_for(tenant: &str) -> String {
    format!("letters:{tenant}")
}

impl Letter {
    /// While a letter waits, another with its id is not taken.
    pub fn new(
        id: String,
        tenant: String,
        url: WebUrl,
        secret: Option<String>,
        body: &impl Serialize,
    ) -> Self {
        let queue = hex::encode(Digest::of(format!("{tenant} {}", url.0).as_bytes()).short());
        let body = serde_json::to_string(body).unwrap_or_default();
        Self { id, queue, tenant, url, secret, body, attempts: 0, due_at: Time::now() }
    }
}

pub struct Outbox {
    pub documents: Documents,
    pub outbound: Arc<Outbound>,
}

impl Outbox {
    pub async fn post(&self, letter: Letter) -> Result<()> {
        if self.documents.count(&waiting_for(&letter.tenant)).await? >= MOST_WAITING {
            tracing::warn!(
                tenant = letter.tenant,
                "a tenant's webhook is dropped, as too many are waiting"
            );
            return Ok(());
        }
        self.documents.create(letter.id.as_str(), &letter).await.map(drop)
    }

    pub async fn run(self: Arc<Self>) {
        let mut senders = HashMap::<String, AbortOnDropHandle<Result<()>>>::new();
        let mut after = String::new();
        loop {
            senders.retain(|_, sender| !sender.is_finished());
            let next = self.documents.list(Letter::KIND, &after, 1).await.unwrap_or_default().pop();
            match next.as_ref().and_then(|entry| entry.split_once('.')) {
                Some((queue, due)) => {
                    if *due <= *cursor_at(Time::now()) && senders.len() < MOST_QUEUES_AT_ONCE {
                        let send = || {
                            AbortOnDropHandle::new(tokio::spawn(
                                self.clone().send_due(queue.into()),
                            ))
                        };
                        senders.entry(queue.into()).or_insert_with(send);
                    }
                    // A slash sorts just after a dot.
                    after = format!("{queue}/");
                }
                None => {
                    after.clear();
                    sleep(LOOK_EVERY).await;
                }
            }
        }
    }

    async fn send_due(self: Arc<Self>, queue: String) -> Result<()> {
        loop {
            let (first, last) =
                (format!("{queue}."), format!("{queue}.{}", cursor_at(Time::now())));
            let mut entries = self.documents.list(Letter::KIND, &first, AT_ONCE).await?;
            entries.retain(|entry| *entry < last);
            let ids = entries.iter().filter_map(|entry| entry.splitn(3, '.').nth(2));
            if !try_join_all(ids.map(|id| self.attempt(id))).await?.contains(&true) {
                return Ok(());
            }
        }
    }

    /// Says whether it was this node's to send.
    async fn attempt(&self, id: &str) -> Result<bool> {
        let stored = self.documents.get::<Letter>(id).await?;
        let Some(stored) = stored.filter(|stored| stored.document.due_at <= Time::now()) else {
            return Ok(false);
        };
        let taken = Letter { due_at: Time::now().after(2 * PATIENCE), ..stored.document.clone() };
        if !self.documents.swap(id, Some(&stored), Some(&taken)).await? {
            return Ok(false);
        }
        let again = match self.send(&taken).await {
            Ok(()) => None,
            Err(error) if taken.attempts + 1 >= ATTEMPTS => {
                tracing::warn!(tenant = taken.tenant, url = %taken.url, error, "a tenant's webhook is given up");
                None
            }
            Err(_) => {
                let pause = LONGEST_BACK_OFF.min(Duration::from_secs(1 << taken.attempts));
                Some(Letter {
                    attempts: taken.attempts + 1,
                    due_at: Time::now().after(pause),
                    ..taken.clone()
                })
            }
        };
        self.documents
            .swap(
                id,
                Some(&Versioned { version: stored.version + 1, document: taken }),
                again.as_ref(),
            )
            .await
    }

    async fn send(&self, letter: &Letter) -> std::result::Result<(), String> {
        let mut headers =
            HeaderMap::from_iter([(CONTENT_TYPE, HeaderValue::from_static("application/json"))]);
        let signature =
            letter.secret.as_ref().map(|secret| sign(secret, Time::now(), letter.body.as_bytes()));
        if let Some(signature) = signature.and_then(|signature| signature.parse().ok()) {
            headers.insert("x-paygate-signature", signature);
        }
        let fetch = Fetch {
            method: Method::POST,
            url: &letter.url.0,
            chosen_by: ChosenBy::Stranger,
            headers,
            body: letter.body.clone().into(),
            timeout: PATIENCE,
        };
        let reply = self.outbound.open(fetch).await.map_err(|error| error.to_string())?;
        let status = reply.status();
        reply.into_body().finish();
        status.is_success().then_some(()).ok_or_else(|| status.to_string())
    }
}
