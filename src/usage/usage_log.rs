//! The raw usage events that are still kept, with their keys' names.

use std::fmt;
use std::str::FromStr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::rollups::Rollups;
use crate::model::account::Namespace;
use crate::model::ids::AccountId;
use crate::model::time::Time;
use crate::model::usage::{PaidBy, Status, Surface, UsageEvent};
use crate::store::{Log, Result};

const ENTRIES_A_READ: usize = 100;

/// The last event read: its partition, and its number there.
#[derive(Clone, Copy, Debug, Default)]
pub struct Position(pub usize, pub u64);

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
    /// Below zero for a refund of an earlier event.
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
    pub position: Position,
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

impl Rollups {
    /// The next events, partition by partition, and where they end unless that is the log's end.
    pub async fn read_usage(
        &self,
        after: Position,
        wanted: &(impl Fn(&UsageEvent) -> bool + Sync),
    ) -> Result<(Vec<UsageRow>, Option<Position>)> {
        let Position(partition, last) = after;
        if partition >= self.store.partitions() {
            return Ok((Vec::new(), None));
        }
        let entries = self.store.read_log(Log::Usage(partition), last, ENTRIES_A_READ).await?;
        let mut rows = Vec::new();
        for entry in &entries {
            let events: Vec<_> = UsageEvent::unpack_all(&entry.events).collect();
            for (number, event) in (entry.end + 1 - events.len() as u64..).zip(events) {
                if number > last && event.is_call() && wanted(&event) {
                    rows.push(self.describe(event, Position(partition, number)).await?);
                }
            }
        }
        let next = entries
            .last()
            .filter(|_| entries.len() == ENTRIES_A_READ)
            .map_or(Position(partition + 1, 0), |entry| Position(partition, entry.end));
        Ok((rows, Some(next).filter(|next| next.0 < self.store.partitions())))
    }

    /// Those wanted among the last `depth` events of each partition, newest first.
    pub async fn recent_usage(
        &self,
        depth: u64,
        wanted: impl Fn(&UsageEvent) -> bool + Sync,
        limit: usize,
    ) -> Result<Vec<UsageRow>> {
        let mut all = Vec::new();
        for partition in 0..self.store.partitions() {
            let length = self.store.log_length(Log::Usage(partition)).await?;
            let (mut next, mut rows) =
                (Some(Position(partition, length.saturating_sub(depth))), Vec::new());
            while let Some(after) = next.filter(|next| next.0 == partition && next.1 < length) {
                let page;
                (page, next) = self.read_usage(after, &wanted).await?;
                rows.extend(page);
                rows.drain(..rows.len().saturating_sub(limit));
            }
            all.extend(rows.into_iter().rev());
        }
        all.sort_by_key(|row| std::cmp::Reverse(row.timestamp));
        all.truncate(limit);
        Ok(all)
    }

    pub async fn describe(&self, event: UsageEvent, position: Position) -> Result<UsageRow> {
        let account = match event.payer {
            Some(payer) => self.directory.accounts.cached(payer.0).await?,
            None => None,
        };
        let account = account.as_ref().map(|account| &account.document);
        let key = account.zip(event.payer).and_then(|(account, payer)| {
            account.keys.iter().find(|key| key.id == payer.1).or(account.main_key())
        });
        let (kind, id) = match (event.extra.client.clone(), account) {
            (Some(client), _) => (PrincipalKind::Client, client),
            (None, Some(account)) => (
                PrincipalKind::User,
                account.user_id.clone().unwrap_or_else(|| account.id.to_string()),
            ),
            (None, None) => (PrincipalKind::Anonymous, "anonymous".into()),
        };
        let units = event.net_credits();
        Ok(UsageRow {
            principal: Principal { kind, id },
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

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.0, self.1)
    }
}

impl FromStr for Position {
    type Err = &'static str;

    fn from_str(text: &str) -> std::result::Result<Self, Self::Err> {
        let read = |(partition, number): (&str, &str)| {
            Some(Self(
                partition.parse().ok()?,
                number.parse().ok().filter(|number| *number < 1 << 62)?,
            ))
        };
        text.split_once('.').and_then(read).ok_or("cursor: not one that this route gave")
    }
}
