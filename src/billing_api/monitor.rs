//! Watches the usage log and the clock for what developers want to be notified of.
//!
//! It runs on one node at a time.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use tokio::time::sleep;

use super::activity::ActivityReports;
use super::events::{ChargeData, DeveloperEvent, ExpiringKeyData, LowBalanceData};
use super::notifier::{DeveloperNotifier, Recipient};
use super::settings::{DeveloperSettings, SettingsStore};
use super::transactions::{Transaction, Transactions};
use crate::accounts::Directory;
use crate::auth::{Admins, Developer};
use crate::ledger::Ledger;
use crate::model::account::Account;
use crate::model::clock::Clock;
use crate::model::dollars::CreditValue;
use crate::model::ids::AccountId;
use crate::model::period::Period;
use crate::model::time::Time;
use crate::model::usage::UsageEvent;
use crate::notify::{Consumer, POLL_INTERVAL, UsageSubscriber, calls};
use crate::store::Result;
use crate::usage::Rollups;

const SCHEDULE_INTERVAL: Duration = Duration::from_secs(5);
const MAX_CONCURRENT_USERS: usize = 64;
const DAY: Duration = Duration::from_secs(86_400);

/// A key's owner is warned this many days before it expires.
const WARNING_DAYS: [u32; 2] = [1, 7];

/// A day's summary waits this long for its last calls to be counted.
const SUMMARY_DELAY: Duration = Duration::from_secs(60);

pub struct DeveloperMonitor {
    pub directory: Arc<Directory>,
    pub ledger: Arc<Ledger>,
    pub admins: Arc<Admins>,
    pub rollups: Arc<Rollups>,
    pub transactions: Transactions,
    pub settings: SettingsStore,
    pub activity: ActivityReports,
    pub notifier: DeveloperNotifier,
    pub credit_value: CreditValue,
    pub clock: Clock,
}

impl DeveloperMonitor {
    pub const CURSOR: &str = "billing";

    pub async fn run(&self, consumer: &mut Consumer<()>) -> Result<()> {
        let mut scheduled_at: Option<Instant> = None;
        loop {
            let events = consumer.read().await?;
            let is_idle = events.is_empty();
            consumer.with_lease(self.handle_calls(calls(events).collect())).await??;
            consumer.acknowledge_all();
            consumer.checkpoint().await?;
            if scheduled_at.is_none_or(|at| at.elapsed() >= SCHEDULE_INTERVAL) {
                consumer.with_lease(self.send_scheduled(self.clock.now())).await??;
                scheduled_at = Some(Instant::now());
            }
            if is_idle {
                sleep(POLL_INTERVAL).await;
            }
        }
    }

    /// A paid call at the gate has no transaction, but it too may leave a balance low.
    async fn handle_calls(&self, events: Vec<UsageEvent>) -> Result<()> {
        let mut spenders = BTreeMap::<AccountId, Vec<Transaction>>::new();
        for event in &events {
            let Some(account) = event.payer.map(|payer| payer.account) else { continue };
            if let Some(details) = &event.extra.charge {
                spenders
                    .entry(account)
                    .or_default()
                    .push(Transaction::new(event, account, details));
            } else if !event.credits.is_zero() {
                spenders.entry(account).or_default();
            }
        }
        for spenders in Vec::from_iter(spenders).chunks(MAX_CONCURRENT_USERS) {
            let handling = spenders.iter().map(|(id, charges)| self.handle_spender(*id, charges));
            try_join_all(handling).await?;
        }
        Ok(())
    }

    async fn handle_spender(&self, id: AccountId, charges: &[Transaction]) -> Result<()> {
        let Some(stored) = self.directory.accounts.cached(id).await? else { return Ok(()) };
        let account = &stored.document;
        if account.user_id.is_none() {
            return Ok(());
        }
        let settings = self.settings.get(&account.namespace).await?;
        for transaction in charges {
            let transaction = self.transactions.record(transaction.clone()).await?;
            self.notify_of_charge(account, &settings, &transaction).await?;
        }
        if !charges.is_empty() {
            self.transactions.trim(id).await?;
        }
        self.notify_if_balance_is_low(account, &settings).await
    }

    async fn notify_of_charge(
        &self,
        account: &Account,
        settings: &DeveloperSettings,
        transaction: &Transaction,
    ) -> Result<()> {
        let Some(url) = &settings.webhooks.charge_processed else { return Ok(()) };
        let cost = self.credit_value.of(transaction.cost.signed());
        let mut data = ChargeData::new(account, &transaction.details, cost);
        data.transaction_id = Some(&transaction.id);
        let recipient = Recipient::new(&account.namespace, settings, url);
        self.notifier
            .notify(recipient, &transaction.id, DeveloperEvent::ChargeProcessed(data))
            .await
    }

    async fn notify_if_balance_is_low(
        &self,
        account: &Account,
        settings: &DeveloperSettings,
    ) -> Result<()> {
        let url = settings.webhooks.low_balance_alert.as_ref().filter(|_| !account.postpaid);
        let Some(url) = url else { return Ok(()) };
        let book = self.ledger.book(account.id).await?;
        let threshold = settings.low_balance;
        if book.balance() >= threshold {
            return Ok(());
        }
        let event = DeveloperEvent::LowBalance(LowBalanceData {
            user_id: account.user_id.as_deref(),
            balance: self.credit_value.of(book.balance().signed()),
            threshold: self.credit_value.of(threshold.signed()),
        });
        // The event is sent again only after new money, or for a new threshold.
        let id = format!("{}-{}-{threshold}", account.id, book.funded);
        let recipient = Recipient::new(&account.namespace, settings, url);
        self.notifier.notify_once(recipient, &id, event).await
    }

    /// Sends the events that the time brings: warnings of expiring keys, and daily summaries.
    async fn send_scheduled(&self, now: Time) -> Result<()> {
        let mut summarized = BTreeSet::new();
        for key in self.admins.list().await?.iter().filter(|key| key.is_usable(now)) {
            let Some(Developer { namespace, .. }) = &key.developer else { continue };
            let settings = self.settings.get(namespace).await?;
            let Some(url) = settings.webhooks.general_url() else { continue };
            let recipient = Recipient::new(namespace, &settings, url);
            if let Some(expires_at) = key.expires_at
                && let Some(days) = warning_days(expires_at, now)
            {
                let data = ExpiringKeyData { key_id: key.id, name: &key.name, expires_at };
                let id = format!("{}-{days}", key.id);
                self.notifier
                    .notify_once(recipient, &id, DeveloperEvent::KeyExpiring(data))
                    .await?;
            }
            if settings.daily_usage_summary && summarized.insert(namespace) {
                self.send_daily_summary(recipient, now).await?;
            }
        }
        Ok(())
    }

    /// A day without calls has no summary.
    async fn send_daily_summary(&self, recipient: Recipient<'_>, now: Time) -> Result<()> {
        let namespace = recipient.namespace;
        let yesterday = now.before(SUMMARY_DELAY).day() - 1;
        let id = format!("{namespace}-{yesterday}");
        if self.notifier.was_sent(&id).await? {
            return Ok(());
        }
        self.rollups.catch_up().await?;
        let mut report =
            self.activity.report(namespace, yesterday..=yesterday, Period::Day).await?;
        if let Some(day) = report.periods.pop() {
            self.notifier.notify_once(recipient, &id, DeveloperEvent::DailySummary(day)).await?;
        }
        Ok(())
    }
}

/// The latest of the warnings that have fallen due.
fn warning_days(expires_at: Time, now: Time) -> Option<u32> {
    WARNING_DAYS.into_iter().find(|days| expires_at <= now.after(*days * DAY))
}

#[async_trait::async_trait]
impl UsageSubscriber for DeveloperMonitor {
    fn cursor_name(&self) -> &'static str {
        Self::CURSOR
    }

    async fn consume(&self, consumer: &mut Consumer<()>) -> Result<()> {
        self.run(consumer).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_warned_of_a_week_and_a_day_before_it_expires() {
        let on = |today| warning_days(Time::from_day(10), Time::from_day(today));
        assert_eq!([2, 3, 8, 9].map(on), [None, Some(7), Some(7), Some(1)]);
    }
}
