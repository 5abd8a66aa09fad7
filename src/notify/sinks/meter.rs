//! Reports usage to Stripe's meters, each event once.
//!
//! Billable events are first set aside as records, which lets the log move on whatever Stripe does.
//! A record that has been sent stays as a mark, since Stripe knows an identifier for only 24 hours.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt, stream};
use schemars::JsonSchema;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use tokio::time::sleep;

use crate::model::time::Time;
use crate::model::usage::Status;
use crate::net::{Stripe, StripeError};
use crate::notify::consumer::{Consumer, Cursor, POLL_EVERY, calls};
use crate::store::{Document, Documents, IndexEntry, Page, Result, Store, Versioned, cursor_at};

const UNSENT: &str = "meter:unsent";
const HELD: &str = "meter:held";
const PAGE: usize = 200;
const CUSTOMERS_AT_ONCE: usize = 16;
const LONGEST_BACK_OFF: Duration = Duration::from_secs(30);

/// Each is a little short of what Stripe allows.
const SAFE_TO_REPEAT: Duration = Duration::from_secs(23 * 3600);
const OLDEST_TAKEN: Duration = Duration::from_secs(34 * 86_400);

/// Longer than any event that is taken is old, so a mark outlives every replay of its event.
const MARK_KEPT: Duration = Duration::from_secs(36 * 86_400);

#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Report {
    pub id: String,
    pub at: Time,
    pub customer: String,
    pub units: i64,
    /// When Stripe may first have got it.
    #[serde(skip_serializing_if = "Option::is_none")]
    tried_at: Option<Time>,
    #[serde(skip_serializing_if = "Option::is_none")]
    settled_at: Option<Time>,
    /// Why it waits for an admin.
    #[serde(skip_serializing_if = "Option::is_none")]
    held: Option<String>,
}

impl Document for Report {
    const KIND: &'static str = "meter-event";
    const IS_DURABLE: bool = false;
    type Id = str;

    fn expires_at(&self) -> Option<Time> {
        self.settled_at.map(|at| at.max(self.at).after(MARK_KEPT))
    }

    fn index_entries(&self) -> Vec<IndexEntry> {
        let index = self.held.as_ref().map_or(UNSENT, |_| HELD).into();
        Vec::from_iter(
            self.settled_at.is_none().then(|| IndexEntry {
                index,
                entry: format!("{}.{}", cursor_at(self.at), self.id),
            }),
        )
    }
}

impl Report {
    /// `None` unless the event is billable.
    pub fn of(
        id: String,
        at: Time,
        status: Status,
        units: i64,
        customer: Option<String>,
    ) -> Option<Self> {
        let customer = customer.filter(|_| status == Status::Ok && units > 0)?;
        Some(Self { id, at, customer, units, tried_at: None, settled_at: None, held: None })
    }

    /// Whether its mark could have expired, so that nothing says if it has been reported.
    pub fn is_too_old_to_replay(&self, now: Time) -> bool {
        self.at < now.before(OLDEST_TAKEN)
    }
}

pub struct Meter {
    store: Arc<dyn Store>,
    documents: Documents,
    /// With the name of the meter's event.
    stripe: Option<(Stripe, String)>,
}

impl Meter {
    pub const CURSOR: &str = "stripe";

    pub fn new(store: Arc<dyn Store>, stripe: Option<(Stripe, String)>) -> Self {
        Self { documents: Documents::new(store.clone()), store, stripe }
    }

    pub async fn cursor(&self) -> Result<Option<Cursor>> {
        Ok(self.documents.get(Self::CURSOR).await?.map(|stored| stored.document))
    }

    pub async fn unreported(&self) -> Result<u64> {
        Ok(self.store.count(UNSENT).await? + self.store.count(HELD).await?)
    }

    pub async fn held(&self, cursor: &str, limit: usize) -> Result<Page<Report>> {
        Ok(self.page(HELD, cursor, limit).await?.filter_map(|stored| Some(stored.document)))
    }

    /// Has a held report sent again, or else taken as dealt with. Says whether it was held.
    pub async fn resolve(&self, id: &str, send: bool) -> Result<bool> {
        let Some(old) =
            self.documents.get::<Report>(id).await?.filter(|old| old.document.held.is_some())
        else {
            return Ok(false);
        };
        let new = Report {
            held: None,
            tried_at: None,
            settled_at: (!send).then(Time::now),
            ..old.document.clone()
        };
        self.documents.swap(id, Some(&old), Some(&new)).await
    }

    /// Says how many had not been set aside before.
    pub async fn set_aside(&self, reports: Vec<Report>) -> Result<usize> {
        let create = |report: Report| async move {
            self.documents.create(report.id.as_str(), &report).await
        };
        stream::iter(reports)
            .map(create)
            .buffer_unordered(32)
            .try_fold(0, async |new, is_new| Ok(new + usize::from(is_new)))
            .await
    }

    pub(in crate::notify) async fn sort(&self, consumer: &mut Consumer<()>) -> Result<()> {
        loop {
            let entries = consumer.read().await?;
            let is_idle = entries.is_empty();
            let billable = calls(entries).filter_map(|event| {
                Report::of(
                    event.id.to_string(),
                    event.at,
                    event.status,
                    event.credits.signed(),
                    event.extra.customer,
                )
            });
            consumer.during(self.set_aside(billable.collect())).await??;
            consumer.done_with_all_read();
            if is_idle {
                sleep(2 * POLL_EVERY).await;
            }
            consumer.checkpoint().await?;
        }
    }

    pub(in crate::notify) async fn keep_sending(&self, consumer: &mut Consumer<()>) -> Result<()> {
        let mut pause = POLL_EVERY;
        loop {
            let (settled, trouble) = consumer.during(self.send_all()).await??;
            pause = match trouble.filter(|_| settled == 0) {
                Some(error) => {
                    tracing::warn!(%error, "usage is waiting to be reported");
                    LONGEST_BACK_OFF.min(pause * 2)
                }
                None => POLL_EVERY,
            };
            consumer.during(sleep(pause)).await?;
        }
    }

    /// Tries each unsent report once. Says how many it settled, and why any was put off.
    pub async fn send_all(&self) -> Result<(usize, Option<StripeError>)> {
        let (mut cursor, mut settled, mut trouble) = (Some(String::new()), 0, None);
        while let Some(after) = cursor {
            let page = self.page(UNSENT, &after, PAGE).await?;
            let mut by_customer = BTreeMap::<_, Vec<_>>::new();
            for stored in page.items {
                by_customer.entry(stored.document.customer.clone()).or_default().push(stored);
            }
            let sending =
                stream::iter(by_customer.into_values()).map(|reports| self.send_in_turn(reports));
            let outcomes: Vec<_> =
                sending.buffer_unordered(CUSTOMERS_AT_ONCE).try_collect().await?;
            let is_stripe_down =
                outcomes.len() > 1 && outcomes.iter().all(|(settled, _)| *settled == 0);
            for (more, error) in outcomes {
                (settled, trouble) = (settled + more, error.or(trouble));
            }
            cursor = page.cursor.filter(|_| !is_stripe_down);
        }
        Ok((settled, trouble))
    }

    /// Stripe takes one request at a time for each customer.
    async fn send_in_turn(
        &self,
        reports: Vec<Versioned<Report>>,
    ) -> Result<(usize, Option<StripeError>)> {
        let count = reports.len();
        for (index, stored) in reports.into_iter().enumerate() {
            if let Some(error) = self.send(stored).await? {
                return Ok((index, Some(error)));
            }
        }
        Ok((count, None))
    }

    /// Returns why the report must be sent again, if it must.
    async fn send(&self, mut stored: Versioned<Report>) -> Result<Option<StripeError>> {
        let (mut report, now) = (stored.document.clone(), Time::now());
        let Some((stripe, event_name)) =
            self.stripe.as_ref().filter(|_| report.settled_at.is_none() && report.held.is_none())
        else {
            return Ok(None);
        };
        let (id, earlier_try) = (report.id.clone(), report.tried_at);
        if earlier_try.is_none() {
            report.tried_at = Some(now);
            if !self.documents.swap(id.as_str(), Some(&stored), Some(&report)).await? {
                return Ok(None);
            }
            stored = Versioned { version: stored.version + 1, document: report.clone() };
        }
        let (timestamp, units) = (
            report.at.clamp(now.before(OLDEST_TAKEN), now).second().to_string(),
            report.units.to_string(),
        );
        let form = [
            ("event_name", event_name.as_str()),
            ("identifier", &id),
            ("timestamp", &timestamp),
            ("payload[stripe_customer_id]", &stored.document.customer),
            ("payload[value]", &units),
        ];
        let mut put_off = None;
        if earlier_try.is_some_and(|at| at.after(SAFE_TO_REPEAT) < now) {
            report.held = Some("Stripe may have it, and would no longer know it again".into());
        } else {
            match stripe.post::<IgnoredAny>("/v1/billing/meter_events", &form, &[]).await {
                Ok(_) => report.settled_at = Some(now),
                Err(StripeError::Refused { code, message })
                    if code == "duplicate_meter_event"
                        || message.starts_with("An event already exists") =>
                {
                    report.settled_at = Some(now);
                }
                Err(StripeError::Refused { message, .. }) => report.held = Some(message),
                Err(error @ StripeError::NotNow(_)) => {
                    (report.tried_at, put_off) = (earlier_try, Some(error))
                }
                Err(unknown) => return Ok(Some(unknown)),
            }
        }
        if let Some(why) = &report.held {
            tracing::error!(event = id, why, "usage could not be reported; see /sinks");
        }
        self.documents.swap(id.as_str(), Some(&stored), Some(&report)).await?;
        Ok(put_off)
    }

    async fn page(
        &self,
        index: &str,
        cursor: &str,
        limit: usize,
    ) -> Result<Page<Versioned<Report>>> {
        let entries = self.store.list(index, cursor, limit).await?;
        let ids = entries.iter().filter_map(|entry| Some(entry.split_once('.')?.1));
        Ok(Page::new(try_join_all(ids.map(|id| self.documents.get(id))).await?, &entries, limit))
    }
}
