//! Moving credits between two accounts, which may be in different partitions.
//!
//! The intent is stored first, then the debit and the credit are applied, and then the intent is
//! deleted. Each has a reference that never expires, so any node can finish an intent that is
//! left, even while another is at it.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::balances::Balances;
use super::error::{AccountError, Result};
use super::idempotency::Idempotency;
use crate::model::credits::Credits;
use crate::model::ids::AccountId;
use crate::model::ledger::{CreditKind, OpOutcome, Reference};
use crate::model::secret::Digest;
use crate::model::time::Time;
use crate::store::{self, Document, Documents, IndexEntry, Versioned};

/// A transfer that has been open this long has lost its node.
const ABANDONED_AFTER: Duration = Duration::from_secs(10);
const RECOVERY_BATCH_SIZE: usize = 100;

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct TransferIntent {
    id: Digest,
    pub from: AccountId,
    pub to: AccountId,
    pub amount: Credits,
    pub started_at: Time,
}

impl Document for TransferIntent {
    const KIND: &'static str = "transfer";
    type Id = Digest;

    fn index_entries(&self) -> Vec<IndexEntry> {
        vec![IndexEntry::of_kind::<Self>(self.started_at, self.id)]
    }
}

pub struct TransferOutcome {
    pub debit: OpOutcome,
    pub credit: OpOutcome,
}

#[derive(Clone)]
pub struct Transfers {
    documents: Documents,
    balances: Balances,
}

impl Transfers {
    pub(super) fn new(documents: &Documents, balances: &Balances) -> Self {
        Self { documents: documents.clone(), balances: balances.clone() }
    }

    pub async fn transfer(
        &self,
        from: AccountId,
        to: AccountId,
        amount: Credits,
        idempotency: Idempotency,
    ) -> Result<TransferOutcome> {
        if from == to {
            return Err(AccountError::invalid("Cannot transfer credits within one account"));
        }
        let id = idempotency.derive("transfer");
        let transfer = TransferIntent { id, from, to, amount, started_at: self.documents.now() };
        let intent = self.documents.get_or_create(&id, transfer).await?;
        self.documents.replicate::<TransferIntent>(&id).await?;
        self.finish(&intent).await
    }

    /// Up to `limit` of the oldest transfers that have been open since `time` or before.
    pub async fn open_since(&self, time: Time, limit: usize) -> store::Result<Vec<TransferIntent>> {
        let mut open = self.documents.list_kind::<TransferIntent, Digest>("", limit).await?.items;
        open.retain(|transfer| transfer.started_at <= time);
        Ok(open)
    }

    pub async fn finish_abandoned(&self) -> store::Result<()> {
        let since = self.documents.now().before(ABANDONED_AFTER);
        for TransferIntent { id, .. } in self.open_since(since, RECOVERY_BATCH_SIZE).await? {
            if let Some(intent) = self.documents.get::<TransferIntent>(&id).await?
                && let Err(AccountError::Store(error)) = self.finish(&intent).await
            {
                return Err(error);
            }
        }
        Ok(())
    }

    async fn finish(&self, intent: &Versioned<TransferIntent>) -> Result<TransferOutcome> {
        let moved = self.debit_and_credit(&intent.document).await;
        if !matches!(moved, Err(AccountError::Store(_))) {
            self.documents.swap(&intent.document.id, Some(intent), None).await?;
        }
        moved
    }

    async fn debit_and_credit(&self, transfer: &TransferIntent) -> Result<TransferOutcome> {
        let TransferIntent { id, from, to, amount, .. } = *transfer;
        let debit = self.apply_or_refuse(id, from, amount, CreditKind::Withdrawal).await?;
        match self.apply_or_refuse(id, to, amount, CreditKind::Paid).await {
            Err(refused @ AccountError::Invalid(_)) => {
                let refund = Reference::permanent(Digest::of(&id.0));
                self.balances.apply(from, amount, CreditKind::Paid, Some(refund)).await?;
                Err(refused)
            }
            credit => Ok(TransferOutcome { debit, credit: credit? }),
        }
    }

    /// A refusal is made final by using up the reference on no credits. Otherwise another node
    /// could try this half later, and succeed, after the caller had been told that it failed.
    async fn apply_or_refuse(
        &self,
        id: Digest,
        account: AccountId,
        amount: Credits,
        kind: CreditKind,
    ) -> Result<OpOutcome> {
        let apply = || self.balances.apply(account, amount, kind, Some(Reference::permanent(id)));
        let why = match apply().await {
            Err(AccountError::Invalid(why)) => why,
            Err(AccountError::Conflict(_)) => "This transfer was refused the first time".into(),
            applied => return applied,
        };
        let refused = Reference { fingerprint: [1; 8], ..Reference::permanent(id) };
        match self.balances.apply(account, Credits::ZERO, CreditKind::Paid, Some(refused)).await {
            // Another node has applied it meanwhile.
            Err(AccountError::Conflict(_)) => apply().await,
            marked => marked.and(Err(AccountError::Invalid(why))),
        }
    }
}
