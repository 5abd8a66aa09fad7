//! Each user's latest charges.
//!
//! The request that makes a charge records it, and so does the reader of the log, in case that
//! request was cut off.

use std::ops::Range;

use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::Billing;
use crate::model::credits::Credits;
use crate::model::ids::AccountId;
use crate::model::time::Time;
use crate::model::usage::{ApiCharge, UsageEvent};
use crate::store::{Document, IndexEntry, Result, cursor_at};

const KEPT_A_USER: u64 = 10_000;

#[derive(Clone, Serialize, Deserialize)]
pub struct Transaction {
    pub id: String,
    pub account: AccountId,
    pub at: Time,
    pub cost: Credits,
    pub about: ApiCharge,
}

impl Document for Transaction {
    const KIND: &'static str = "transaction";
    const IS_DURABLE: bool = false;
    type Id = str;

    fn index_entries(&self) -> Vec<IndexEntry> {
        vec![IndexEntry {
            index: index_of(self.account),
            entry: format!("{}.{}", cursor_at(self.at), self.id),
        }]
    }
}

fn index_of(account: AccountId) -> String {
    format!("transactions:{account}")
}

fn id_of(event: Uuid) -> String {
    format!("txn_{}", event.simple())
}

fn id_in(entry: &str) -> &str {
    entry.split_once('.').map_or(entry, |(_, id)| id)
}

impl Transaction {
    pub(super) fn of(event: &UsageEvent, account: AccountId, about: &ApiCharge) -> Self {
        Self {
            id: id_of(event.id),
            account,
            at: event.at,
            cost: event.credits,
            about: about.clone(),
        }
    }
}

impl Billing {
    /// Returns whichever was recorded first.
    pub(super) async fn record(&self, transaction: Transaction) -> Result<Transaction> {
        Ok(self
            .documents
            .get_or_create(transaction.id.clone().as_str(), transaction)
            .await?
            .document)
    }

    pub(super) async fn is_recorded(&self, event: Uuid) -> Result<bool> {
        Ok(self.documents.get::<Transaction>(&id_of(event)).await?.is_some())
    }

    pub(super) async fn forget_oldest(&self, account: AccountId) -> Result<()> {
        let surplus = self.documents.count(&index_of(account)).await?.saturating_sub(KEPT_A_USER);
        if surplus > 0 {
            let oldest =
                self.documents.list(&index_of(account), "", surplus.min(1000) as usize).await?;
            try_join_all(
                oldest.iter().map(|entry| self.documents.remove::<Transaction>(id_in(entry))),
            )
            .await?;
        }
        Ok(())
    }

    /// One page, newest first, and how many there are in the span.
    pub async fn history(
        &self,
        account: AccountId,
        span: Range<Time>,
        offset: usize,
        limit: usize,
    ) -> Result<(Vec<Transaction>, usize)> {
        let (mut entries, end) = (
            self.documents
                .list(&index_of(account), &cursor_at(span.start), 2 * KEPT_A_USER as usize)
                .await?,
            cursor_at(span.end),
        );
        entries.retain(|entry| *entry < end);
        let page = entries
            .iter()
            .rev()
            .skip(offset)
            .take(limit)
            .map(|entry| self.documents.get(id_in(entry)));
        Ok((
            try_join_all(page).await?.into_iter().flatten().map(|stored| stored.document).collect(),
            entries.len(),
        ))
    }
}
