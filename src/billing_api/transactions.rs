//! Each user's latest charges.
//!
//! The request that makes a charge records it, and so does the consumer of the log, in case that
//! request was cut off.

use std::ops::Range;

use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::model::credits::Credits;
use crate::model::ids::AccountId;
use crate::model::time::Time;
use crate::model::usage::{ApiCharge, UsageEvent};
use crate::store::{Document, Documents, IndexEntry, Result, cursor_at};

const MAX_PER_USER: u64 = 10_000;
const MAX_REMOVALS_PER_TRIM: u64 = 1000;

#[derive(Clone, Serialize, Deserialize)]
pub struct Transaction {
    pub id: String,
    pub account: AccountId,
    pub at: Time,
    pub cost: Credits,
    #[serde(rename = "about")]
    pub details: ApiCharge,
}

impl Document for Transaction {
    const KIND: &'static str = "transaction";
    const IS_DURABLE: bool = false;
    type Id = str;

    fn index_entries(&self) -> Vec<IndexEntry> {
        let entry = format!("{}.{}", cursor_at(self.at), self.id);
        vec![IndexEntry { index: account_index(self.account), entry }]
    }
}

impl Transaction {
    pub(super) fn new(event: &UsageEvent, account: AccountId, details: &ApiCharge) -> Self {
        let id = id_for_event(event.id);
        Self { id, account, at: event.at, cost: event.credits, details: details.clone() }
    }
}

fn account_index(account: AccountId) -> String {
    format!("transactions:{account}")
}

fn id_for_event(event: Uuid) -> String {
    format!("txn_{}", event.simple())
}

fn id_in_entry(entry: &str) -> &str {
    entry.split_once('.').map_or(entry, |(_, id)| id)
}

pub struct TransactionPage {
    /// The newest comes first.
    pub transactions: Vec<Transaction>,
    /// How many there are in the whole range.
    pub total: usize,
}

#[derive(Clone)]
pub struct Transactions {
    pub(super) documents: Documents,
}

impl Transactions {
    /// Returns whichever copy was recorded first.
    pub(super) async fn record(&self, transaction: Transaction) -> Result<Transaction> {
        let id = transaction.id.clone();
        Ok(self.documents.get_or_create(id.as_str(), transaction).await?.document)
    }

    pub(super) async fn is_recorded(&self, event: Uuid) -> Result<bool> {
        Ok(self.documents.get::<Transaction>(&id_for_event(event)).await?.is_some())
    }

    /// Removes the oldest of an account's transactions if it has too many.
    pub(super) async fn trim(&self, account: AccountId) -> Result<()> {
        let index = account_index(account);
        let surplus = self.documents.count(&index).await?.saturating_sub(MAX_PER_USER);
        if surplus > 0 {
            let count = surplus.min(MAX_REMOVALS_PER_TRIM) as usize;
            let oldest = self.documents.list(&index, "", count).await?;
            let remove = |entry| self.documents.remove::<Transaction>(id_in_entry(entry));
            try_join_all(oldest.iter().map(String::as_str).map(remove)).await?;
        }
        Ok(())
    }

    pub async fn list(
        &self,
        account: AccountId,
        range: Range<Time>,
        offset: usize,
        limit: usize,
    ) -> Result<TransactionPage> {
        let start = cursor_at(range.start);
        let end = cursor_at(range.end);
        // Trimming comes after the charge, so there may be more than the maximum.
        let max_entries = 2 * MAX_PER_USER as usize;
        let mut entries = self.documents.list(&account_index(account), &start, max_entries).await?;
        entries.retain(|entry| *entry < end);
        let page = entries.iter().rev().skip(offset).take(limit);
        let stored = try_join_all(page.map(|entry| self.documents.get(id_in_entry(entry)))).await?;
        let transactions = stored.into_iter().flatten().map(|stored| stored.document).collect();
        Ok(TransactionPage { transactions, total: entries.len() })
    }
}
