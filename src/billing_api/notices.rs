//! The developers' webhooks. One node at a time reads the usage log and the clock for them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};
use tokio::time::sleep;
use uuid::Uuid;

use super::{Billing, Grouping, Settings, Transaction};
use crate::auth::Developer;
use crate::metering::CompletedWork;
use crate::model::account::{Account, Namespace};
use crate::model::dollars::Dollars;
use crate::model::ids::{AccountId, KeyId};
use crate::model::notify::WebUrl;
use crate::model::refusal::Refusal;
use crate::model::time::Time;
use crate::model::usage::{OperationType, UsageEvent};
use crate::notify::{Consumer, Cursor, Letter, POLL_EVERY, Reader, calls};
use crate::store::{Document, Log, Result};

const CURSOR: &str = "billing";
const REVIEW_EVERY: Duration = Duration::from_secs(5);
const DAY: Duration = Duration::from_secs(86_400);

/// A key's owner is warned this many days before it expires.
const WARNING_DAYS: [u32; 2] = [1, 7];

/// A day's summary waits this long for its last calls to be counted.
const SUMMARY_DELAY: Duration = Duration::from_secs(60);

/// Says that something has been told.
#[derive(Serialize, Deserialize)]
pub struct Told(Time);

impl Document for Told {
    const KIND: &'static str = "told";
    type Id = str;

    fn expires_at(&self) -> Option<Time> {
        Some(self.0.after(30 * DAY))
    }
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Notice<'a, T> {
    /// The same at every attempt to deliver it.
    id: &'a str,
    event: &'a str,
    timestamp: Time,
    developer_id: String,
    data: T,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct AboutCharge<'a> {
    user_id: &'a Option<String>,
    operation_type: OperationType,
    operation_id: &'a str,
    cost: Dollars,
    metadata: &'a serde_json::Map<String, serde_json::Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    transaction_id: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct AboutBalance<'a> {
    user_id: &'a Option<String>,
    balance: Dollars,
    threshold: Dollars,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct AboutKey<'a> {
    key_id: KeyId,
    name: &'a str,
    expires_at: Time,
}

/// Where an event of one namespace goes.
struct Address<'a>(&'a Namespace, &'a Settings, &'a WebUrl);

#[async_trait::async_trait]
impl Reader for Billing {
    fn cursor(&self) -> &'static str {
        CURSOR
    }

    async fn read(&self, consumer: &mut Consumer<()>) -> Result<()> {
        let mut reviewed_at: Option<Instant> = None;
        loop {
            let entries = consumer.read().await?;
            let is_idle = entries.is_empty();
            consumer.during(self.follow(calls(entries).collect())).await??;
            consumer.done_with_all_read();
            consumer.checkpoint().await?;
            if reviewed_at.is_none_or(|at| at.elapsed() >= REVIEW_EVERY) {
                consumer.during(self.review(Time::now())).await??;
                reviewed_at = Some(Instant::now());
            }
            if is_idle {
                sleep(POLL_EVERY).await;
            }
        }
    }
}

impl Billing {
    /// Has the log read for developers from now on.
    pub async fn enrol(&self) -> Result<()> {
        Cursor::enrol(&self.store, CURSOR, &Log::all_usage(&*self.store)).await
    }

    pub(super) async fn tell_of_failure(
        &self,
        account: &Account,
        order: &CompletedWork,
        refusal: &Refusal,
    ) -> Result<()> {
        let settings = self.settings(&account.namespace).await?;
        let Some(url) = settings.webhooks.for_the_rest().filter(|_| settings.notify_on_error)
        else {
            return Ok(());
        };
        let data = AboutCharge { error: Some(refusal.to_string()), ..self.about(account, order) };
        self.tell(
            Address(&account.namespace, &settings, url),
            &Uuid::new_v4().to_string(),
            "charge.failed",
            data,
        )
        .await
    }

    async fn follow(&self, events: Vec<UsageEvent>) -> Result<()> {
        let mut spenders = BTreeMap::<AccountId, Vec<Transaction>>::new();
        for event in
            events.iter().filter(|event| !event.credits.is_zero() || event.extra.charge.is_some())
        {
            if let Some(account) = event.payer.map(|payer| payer.0) {
                spenders.entry(account).or_default().extend(
                    event.extra.charge.iter().map(|about| Transaction::of(event, account, about)),
                );
            }
        }
        for spenders in Vec::from_iter(spenders).chunks(64) {
            try_join_all(
                spenders.iter().map(|(account, charges)| self.follow_user(*account, charges)),
            )
            .await?;
        }
        Ok(())
    }

    async fn follow_user(&self, id: AccountId, charges: &[Transaction]) -> Result<()> {
        let stored = self.directory.accounts.cached(id).await?;
        let Some(account) = stored
            .as_ref()
            .map(|stored| &stored.document)
            .filter(|account| account.user_id.is_some())
        else {
            return Ok(());
        };
        let (namespace, settings) = (&account.namespace, &self.settings(&account.namespace).await?);
        for transaction in charges {
            let Transaction { id: name, cost, about, .. } =
                self.record(transaction.clone()).await?;
            if let Some(url) = &settings.webhooks.charge_processed {
                let order = CompletedWork { account: id, cost, details: about };
                let data =
                    AboutCharge { transaction_id: Some(&name), ..self.about(account, &order) };
                self.tell(Address(namespace, settings, url), &name, "charge.processed", data)
                    .await?;
            }
        }
        if !charges.is_empty() {
            self.forget_oldest(id).await?;
        }
        if let Some(url) =
            settings.webhooks.low_balance_alert.as_ref().filter(|_| !account.postpaid)
        {
            let (book, threshold) = (self.ledger.book(id).await?, settings.low_balance);
            if book.balance() < threshold {
                let data = AboutBalance {
                    user_id: &account.user_id,
                    balance: self.dollars(book.balance()),
                    threshold: self.dollars(threshold),
                };
                // Only new money, or a new threshold, makes it news again.
                let fall = format!("{id}-{}-{threshold}", book.funded);
                self.tell_once(Address(namespace, settings, url), &fall, "user.low_balance", data)
                    .await?;
            }
        }
        Ok(())
    }

    async fn review(&self, now: Time) -> Result<()> {
        let mut seen = BTreeSet::new();
        for key in self.admins.list().await?.iter().filter(|key| key.is_usable(now)) {
            let Some(Developer { namespace, .. }) = &key.developer else { continue };
            let settings = &self.settings(namespace).await?;
            let Some(url) = settings.webhooks.for_the_rest() else { continue };
            if let Some(expires_at) = key.expires_at
                && let Some(days) =
                    WARNING_DAYS.into_iter().find(|days| expires_at <= now.after(*days * DAY))
            {
                let data = AboutKey { key_id: key.id, name: &key.name, expires_at };
                self.tell_once(
                    Address(namespace, settings, url),
                    &format!("{}-{days}", key.id),
                    "api_key.expiring",
                    data,
                )
                .await?;
            }
            let yesterday = now.before(SUMMARY_DELAY).day() - 1;
            let name = format!("{namespace}-{yesterday}");
            if settings.daily_usage_summary
                && seen.insert(name.clone())
                && !self.has_told(&name).await?
            {
                self.rollups.catch_up().await?;
                if let Some(day) = self
                    .activity(namespace, yesterday..=yesterday, Grouping::Day)
                    .await?
                    .analytics
                    .pop()
                {
                    self.tell_once(
                        Address(namespace, settings, url),
                        &name,
                        "usage.daily_summary",
                        day,
                    )
                    .await?;
                }
            }
        }
        Ok(())
    }

    fn about<'a>(&self, account: &'a Account, order: &'a CompletedWork) -> AboutCharge<'a> {
        AboutCharge {
            user_id: &account.user_id,
            operation_type: order.details.kind,
            operation_id: &order.details.operation_id,
            cost: self.dollars(order.cost),
            metadata: &order.details.metadata,
            transaction_id: None,
            error: None,
        }
    }

    async fn has_told(&self, name: &str) -> Result<bool> {
        Ok(self.documents.get::<Told>(name).await?.is_some())
    }

    async fn tell_once(
        &self,
        to: Address<'_>,
        name: &str,
        event: &str,
        data: impl Serialize,
    ) -> Result<()> {
        if !self.has_told(name).await? {
            self.tell(to, name, event, data).await?;
            self.documents.create(name, &Told(Time::now())).await?;
        }
        Ok(())
    }

    async fn tell(
        &self,
        Address(namespace, settings, url): Address<'_>,
        name: &str,
        event: &str,
        data: impl Serialize,
    ) -> Result<()> {
        let (id, developer_id) = (format!("evt_{name}"), Developer::id_of(namespace));
        let notice = Notice {
            id: &id,
            event,
            timestamp: Time::now(),
            developer_id: developer_id.clone(),
            data,
        };
        let letter = Letter::new(
            id.clone(),
            developer_id,
            url.clone(),
            settings.webhooks.secret.clone(),
            &notice,
        );
        self.outbox.post(letter).await
    }
}
