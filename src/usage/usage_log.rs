//! The raw usage events that are still kept, with their keys' names.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::accounts::Directory;
use crate::model::account::{Account, Namespace};
use crate::model::dollars::CreditValue;
use crate::model::ids::AccountId;
use crate::model::time::Time;
use crate::model::usage::{PaidBy, Status, Surface, UsageEvent};
use crate::store::{Log, Page, Result, Store};

const ENTRIES_PER_READ: usize = 100;

/// The last event read: its partition, and its number there.
#[derive(Clone, Copy, Debug, Default)]
pub struct UsagePosition {
    pub partition: usize,
    pub number: u64,
}

#[derive(Clone)]
pub struct UsageFilter {
    pub since: Option<Time>,
    pub namespace: Option<Namespace>,
}

#[derive(Clone, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct UsageRow {
    pub id: String,
    pub timestamp: Time,
    /// The key's prefix, or `none`.
    pub api_key: String,
    pub key_name: String,
    pub account_id: Option<AccountId>,
    pub tool: String,
    /// This is below zero for a refund of an earlier event.
    pub credits_charged: i64,
    pub allowed: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub deny_reason: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub namespace: Option<Namespace>,
    pub latency_ms: u32,
    /// How many calls it stands for.
    pub count: u64,
    pub principal: Principal,
    pub surface: Surface,
    pub status: Status,
    /// Billable units, which are credits.
    pub units: i64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cost: Option<Cost>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stripe_customer_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub payment: Option<Box<PaidBy>>,
    #[serde(skip)]
    pub position: UsagePosition,
}

#[derive(Clone, Serialize, Deserialize, JsonSchema)]
pub struct Principal {
    kind: PrincipalKind,
    id: String,
}

#[derive(Clone, Copy, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum PrincipalKind {
    User,
    Client,
    Anonymous,
}

#[derive(Clone, Serialize, Deserialize, JsonSchema)]
pub struct Cost {
    amount: String,
    currency: String,
}

impl Principal {
    fn of(event: &UsageEvent, account: Option<&Account>) -> Self {
        if let Some(client) = &event.extra.client {
            return Self { kind: PrincipalKind::Client, id: client.clone() };
        }
        let Some(account) = account else {
            return Self { kind: PrincipalKind::Anonymous, id: "anonymous".into() };
        };
        let id = account.user_id.clone().unwrap_or_else(|| account.id.to_string());
        Self { kind: PrincipalKind::User, id }
    }
}

/// The calls of one read of the log.
struct ScannedRows {
    rows: Vec<UsageRow>,
    /// Where the next read starts, unless this one reached the end of the last partition.
    next: Option<UsagePosition>,
}

#[derive(Clone)]
pub struct UsageLog {
    store: Arc<dyn Store>,
    directory: Arc<Directory>,
    credit_value: CreditValue,
}

impl UsageLog {
    pub fn new(
        store: &Arc<dyn Store>,
        directory: &Arc<Directory>,
        credit_value: CreditValue,
    ) -> Self {
        Self { store: store.clone(), directory: directory.clone(), credit_value }
    }

    /// Lists calls partition by partition. A page may be short, or empty, before the end.
    pub async fn list(
        &self,
        filter: &UsageFilter,
        after: UsagePosition,
        limit: usize,
    ) -> Result<Page<UsageRow>> {
        let is_recent = |event: &UsageEvent| filter.since.is_none_or(|since| event.at >= since);
        let ScannedRows { mut rows, mut next } = self.scan(after, &is_recent).await?;
        if filter.namespace.is_some() {
            rows.retain(|row| row.namespace == filter.namespace);
        }
        if rows.len() > limit {
            rows.truncate(limit);
            next = rows.last().map(|row| row.position);
        }
        Ok(Page { items: rows, cursor: next.map(|position| position.to_string()) })
    }

    /// The wanted calls among the last `depth` events of each partition, newest first.
    pub async fn recent(
        &self,
        depth: u64,
        is_wanted: impl Fn(&UsageEvent) -> bool + Sync,
        limit: usize,
    ) -> Result<Vec<UsageRow>> {
        let mut all = Vec::new();
        for partition in 0..self.store.partitions() {
            let length = self.store.log_length(Log::Usage(partition)).await?;
            let mut next = Some(UsagePosition { partition, number: length.saturating_sub(depth) });
            let mut rows = Vec::new();
            while let Some(after) = next
                && after.partition == partition
                && after.number < length
            {
                let scanned = self.scan(after, &is_wanted).await?;
                next = scanned.next;
                rows.extend(scanned.rows);
                rows.drain(..rows.len().saturating_sub(limit));
            }
            all.extend(rows.into_iter().rev());
        }
        all.sort_by_key(|row| std::cmp::Reverse(row.timestamp));
        all.truncate(limit);
        Ok(all)
    }

    async fn scan(
        &self,
        after: UsagePosition,
        is_wanted: &(impl Fn(&UsageEvent) -> bool + Sync),
    ) -> Result<ScannedRows> {
        let partition = after.partition;
        let mut rows = Vec::new();
        if partition >= self.store.partitions() {
            return Ok(ScannedRows { rows, next: None });
        }
        let log = Log::Usage(partition);
        let entries = self.store.read_log(log, after.number, ENTRIES_PER_READ).await?;
        for entry in &entries {
            let events: Vec<_> = UsageEvent::unpack_all(&entry.events).collect();
            let first = entry.end + 1 - events.len() as u64;
            for (number, event) in (first..).zip(events) {
                if number > after.number && event.is_call() && is_wanted(&event) {
                    rows.push(self.describe(event, UsagePosition { partition, number }).await?);
                }
            }
        }
        let next = match entries.last() {
            Some(last) if entries.len() == ENTRIES_PER_READ => {
                UsagePosition { partition, number: last.end }
            }
            _ => UsagePosition { partition: partition + 1, number: 0 },
        };
        let has_more = next.partition < self.store.partitions();
        Ok(ScannedRows { rows, next: has_more.then_some(next) })
    }

    /// Adds to an event what is known of its account and its key.
    pub async fn describe(&self, event: UsageEvent, position: UsagePosition) -> Result<UsageRow> {
        let account = match event.payer {
            Some(payer) => self.directory.accounts.cached(payer.account).await?,
            None => None,
        };
        let account = account.as_ref().map(|account| &account.document);
        let key = account.zip(event.payer).and_then(|(account, payer)| {
            account.keys.iter().find(|key| key.id == payer.key).or(account.main_key())
        });
        let units = event.net_credits();
        Ok(UsageRow {
            principal: Principal::of(&event, account),
            surface: event.extra.surface.unwrap_or_default(),
            status: event.status,
            units,
            cost: (units != 0).then(|| Cost {
                amount: self.credit_value.of(units).to_string(),
                currency: "USD".into(),
            }),
            id: event.id.to_string(),
            timestamp: event.at,
            api_key: key.map_or("none".into(), |key| key.shown_prefix()),
            key_name: key.map_or("none".into(), |key| key.name.clone()),
            account_id: account.map(|account| account.id),
            credits_charged: event.net_credits(),
            allowed: event.status.was_allowed(),
            namespace: account.map(|account| account.namespace.clone()),
            latency_ms: event.ms,
            count: event.count(),
            deny_reason: event.extra.reason,
            stripe_customer_id: event.extra.customer,
            payment: event.extra.payment,
            tool: event.operation,
            position,
        })
    }
}

impl fmt::Display for UsagePosition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.partition, self.number)
    }
}

impl FromStr for UsagePosition {
    type Err = &'static str;

    fn from_str(text: &str) -> std::result::Result<Self, Self::Err> {
        const INVALID: &str = "cursor: not one that this route gave";
        let (partition, number) = text.split_once('.').ok_or(INVALID)?;
        let partition = partition.parse().map_err(|_| INVALID)?;
        let number = number.parse().ok().filter(|number| *number < 1 << 62).ok_or(INVALID)?;
        Ok(Self { partition, number })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_position_is_read_as_it_is_written_and_nothing_else_is() {
        assert_eq!("3.14".parse::<UsagePosition>().unwrap().to_string(), "3.14");
        for text in ["", "3", "3.", "-1.0", "0.4611686018427387904"] {
            assert!(text.parse::<UsagePosition>().is_err(), "{text}");
        }
    }
}
