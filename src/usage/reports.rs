//! Totals of all traffic, of a namespace and of an account, read from the rollups.

use std::collections::BTreeMap;

use futures_util::future::try_join_all;
use schemars::JsonSchema;
use serde::Serialize;

use super::relay_totals::{self, Figures, Scope, Slot};
use super::rollups::Rollups;
use super::tables::{self, HOURS_KEPT, REASON, TOOL, add};
use crate::accounts::KeyIndex;
use crate::model::account::{Account, Namespace};
use crate::model::ids::AccountId;
use crate::model::time::Time;
use crate::store::{Leaders, Result, Row};

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, JsonSchema)]
pub struct Tally {
    /// Refused ones included.
    pub calls: i64,
    pub credits: i64,
    pub denied: i64,
}

#[derive(Default, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Summary {
    pub total_calls: i64,
    pub total_allowed: i64,
    pub total_denied: i64,
    pub total_credits_spent: i64,
    pub per_tool: BTreeMap<String, Tally>,
    pub deny_reasons: BTreeMap<String, i64>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct AccountUsage {
    #[serde(flatten)]
    pub summary: Summary,
    pub time_series: Vec<Hour>,
}

#[derive(Serialize, JsonSchema)]
pub struct Hour {
    pub hour: String,
    #[serde(flatten)]
    pub tally: Tally,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct NamespaceTotals {
    pub namespace: Option<Namespace>,
    pub key_count: u64,
    pub active_keys: u64,
    /// Of the accounts that have a key which is not revoked.
    pub total_credits: i64,
    pub total_spent: i64,
}

impl Tally {
    pub fn add(&mut self, more: Self) {
        let mut row = [self.calls, self.credits, self.denied];
        add(&mut row, [more.calls, more.credits, more.denied]);
        *self = row.into();
    }
}

impl From<Row> for Tally {
    fn from([calls, credits, denied]: Row) -> Self {
        Self { calls, credits, denied }
    }
}

impl Summary {
    pub(super) fn of(rows: impl IntoIterator<Item = (impl AsRef<str>, Row)>) -> Self {
        let (mut summary, mut total) = (Self::default(), Tally::default());
        for (name, row) in rows {
            let name = name.as_ref();
            if let Some(reason) = name.strip_prefix(REASON) {
                *summary.deny_reasons.entry(reason.into()).or_default() += row[0];
            } else {
                summary
                    .per_tool
                    .entry(name.strip_prefix(TOOL).unwrap_or(name).into())
                    .or_default()
                    .add(row.into());
                total.add(row.into());
            }
        }
        let Tally { calls, credits, denied } = total;
        Self {
            total_calls: calls,
            total_allowed: calls - denied,
            total_denied: denied,
            total_credits_spent: credits,
            ..summary
        }
    }

    pub fn tally(&self) -> Tally {
        Tally {
            calls: self.total_calls,
            credits: self.total_credits_spent,
            denied: self.total_denied,
        }
    }
}

impl Rollups {
    pub async fn summary(&self, namespace: Option<&Namespace>) -> Result<Summary> {
        Ok(Summary::of(self.store.totals(&tables::ever(namespace)).await?))
    }

    pub async fn account_summary(&self, account: AccountId) -> Result<Summary> {
        Ok(Summary::of(self.store.totals(&tables::account(account)).await?))
    }

    /// `since` counts from the start of its hour, and reaches back only as far as hours are kept.
    pub async fn account_usage(
        &self,
        account: &Account,
        since: Option<Time>,
    ) -> Result<AccountUsage> {
        let now = Time::now();
        let first =
            since.unwrap_or_default().max(account.created_at.min(now)).max(now.before(HOURS_KEPT));
        let rows = self.account_hours(account.id, first.hour()..now.hour() + 1).await?;
        let mut hours = BTreeMap::<_, Tally>::new();
        for (hour, _, row) in rows.iter().filter(|(_, name, _)| !name.starts_with(REASON)) {
            hours.entry(*hour).or_default().add((*row).into());
        }
        let hour = |(hour, tally)| Hour {
            hour: format!("{:.19}", Time::from_hour(hour).to_string()),
            tally,
        };
        let summary = match since {
            Some(_) => Summary::of(rows.into_iter().map(|(_, name, row)| (name, row))),
            None => self.account_summary(account.id).await?,
        };
        Ok(AccountUsage { summary, time_series: hours.into_iter().map(hour).collect() })
    }

    /// Each row of an account in some hours, with its hour and name.
    pub(super) async fn account_hours(
        &self,
        account: AccountId,
        hours: std::ops::Range<i64>,
    ) -> Result<Vec<(i64, String, Row)>> {
        let days = (hours.start / 24..=(hours.end - 1) / 24).map(|day| async move {
            let rows = self.store.totals(&tables::account_day(account, day)).await?;
            let read = move |(name, row): (String, Row)| match name
                .split_at_checked(2)
                .and_then(|(hour, name)| Some((hour.parse::<i64>().ok()?, name)))
            {
                Some((hour, name)) => (day * 24 + hour, name.to_owned(), row),
                None => (day * 24, name, row),
            };
            Result::Ok(rows.into_iter().map(read))
        });
        Ok(try_join_all(days)
            .await?
            .into_iter()
            .flatten()
            .filter(|(hour, ..)| hours.contains(hour))
            .collect())
    }

    /// A namespace's calls on one UTC day.
    pub async fn day_summary(&self, namespace: &Namespace, day: i64) -> Result<Summary> {
        Ok(Summary::of(self.store.totals(&tables::day(Some(namespace), day)).await?))
    }

    /// The accounts that made a call on one UTC day.
    pub async fn day_callers(
        &self,
        namespace: &Namespace,
        day: i64,
        limit: usize,
    ) -> Result<Leaders> {
        self.store.leaders(&tables::spenders(Some(namespace), day), limit).await
    }

    /// With no namespace, of them all together.
    pub async fn namespace_totals(&self, namespace: Option<Namespace>) -> Result<NamespaceTotals> {
        let (all, active, money) = (
            KeyIndex::All(namespace.clone()),
            KeyIndex::Active(namespace.clone()),
            tables::money(namespace.as_ref()),
        );
        let (key_count, active_keys, shares) = tokio::try_join!(
            self.directory.keys.count(&all),
            self.directory.keys.count(&active),
            self.store.totals(&money)
        )?;
        let mut money = Row::default();
        shares.into_iter().for_each(|(_, share)| add(&mut money, share));
        Ok(NamespaceTotals {
            namespace,
            key_count,
            active_keys,
            total_credits: money[0] - money[1],
            total_spent: money[1],
        })
    }
}

impl Rollups {
    /// The rows of those slots, added up.
    pub async fn relay_totals(
        &self,
        scope: Scope,
        figures: Figures,
        slots: &[Slot],
    ) -> Result<BTreeMap<String, Row>> {
        let (names, mut totals) = (
            Vec::from_iter(slots.iter().map(|slot| relay_totals::table(scope, figures, *slot))),
            BTreeMap::new(),
        );
        for (name, row) in try_join_all(names.iter().map(|name| self.store.totals(name)))
            .await?
            .into_iter()
            .flatten()
        {
            add(totals.entry(name).or_default(), row);
        }
        Ok(totals)
    }
}
