//! Putting credits into an account and taking them out, other than for calls.

use std::sync::Arc;

use super::error::{AccountError, Result};
use super::idempotency::Idempotency;
use crate::ledger::{Ledger, RestoreMode};
use crate::model::account::Account;
use crate::model::credits::Credits;
use crate::model::ids::AccountId;
use crate::model::ledger::{Book, Credit, CreditKind, OpOutcome, Reference, Verdict};
use crate::model::secret::Digest;
use crate::store::{self, Attempted, Documents, Store, retry_on_conflict};

#[derive(Clone)]
pub struct Balances {
    store: Arc<dyn Store>,
    ledger: Arc<Ledger>,
}

impl Balances {
    pub(super) fn new(documents: &Documents, ledger: &Arc<Ledger>) -> Self {
        Self { store: documents.store().clone(), ledger: ledger.clone() }
    }

    pub async fn book(&self, account: AccountId) -> store::Result<Book> {
        self.ledger.book(account).await
    }

    pub(super) async fn books(&self, accounts: &[AccountId]) -> store::Result<Vec<Book>> {
        self.ledger.books(accounts).await
    }

    /// Gives an account its opening credits, once in its life. The reference covers the race
    /// between nodes.
    pub async fn open(&self, account: AccountId, credits: Credits, kind: CreditKind) -> Result<()> {
        if self.was_never_opened(account).await? {
            let reference = Reference::permanent(Digest::of(b"opening"));
            self.apply(account, credits, kind, Some(reference)).await?;
        }
        Ok(())
    }

    pub async fn top_up(
        &self,
        account: AccountId,
        credits: Credits,
        kind: CreditKind,
        idempotency: Idempotency,
    ) -> Result<OpOutcome> {
        self.apply(account, credits, kind, idempotency.reference("top-up")).await
    }

    pub async fn apply(
        &self,
        account: AccountId,
        amount: Credits,
        kind: CreditKind,
        reference: Option<Reference>,
    ) -> Result<OpOutcome> {
        let outcome = self.ledger.credit(Credit { account, amount, kind, reference }).await?;
        match outcome.verdict {
            Verdict::Overflow => Err(AccountError::Invalid(format!(
                "credits: an account can receive at most {} credits in all",
                Credits::MAX
            ))),
            Verdict::InsufficientCredits => Err(AccountError::Invalid(format!(
                "Insufficient credits: need {amount}, have {}",
                outcome.balance
            ))),
            Verdict::ReferenceConflict => {
                Err(AccountError::conflict("This was done before in another way"))
            }
            _ => Ok(outcome),
        }
    }

    /// Gives an account an imported book, unless its own has been used. Says whether it did.
    pub(super) async fn restore(&self, account: &Account, book: Book) -> store::Result<bool> {
        // The totals leave out the credits of an account that has no key to spend with.
        let funded = if account.is_active() { book.funded } else { book.spent };
        let spent = book.spent;
        let is_restored = self.was_never_opened(account.id).await?
            && self.ledger.restore(account.id, book, RestoreMode::KeepExisting).await?;
        if is_restored {
            self.ledger.log_money_moved(account.id, funded, spent);
        }
        Ok(is_restored)
    }

    /// Moves the difference, so that what calls take or give back meanwhile still counts.
    /// With no `balance`, it only uses up the reference, so that a repeat moves nothing either.
    pub(super) async fn set(
        &self,
        account: &Account,
        balance: Option<Credits>,
        idempotency: Idempotency,
    ) -> Result<()> {
        let added = retry_on_conflict(|| async {
            let current = self.ledger.book(account.id).await?.balance();
            let change = balance.unwrap_or(current).signed() - current.signed();
            let kind = if change < 0 { CreditKind::Withdrawal } else { CreditKind::Paid };
            let amount = Credits::clamped(change.abs());
            match self.apply(account.id, amount, kind, idempotency.reference("balance")).await {
                // Calls have spent some of what was to be withdrawn.
                Err(AccountError::Invalid(_)) if change < 0 => Result::Ok(Attempted::Conflict),
                Err(error) => Err(error),
                Ok(outcome) if outcome.verdict == Verdict::Applied => Ok(Attempted::Done(change)),
                Ok(_) => Ok(Attempted::Done(0)),
            }
        })
        .await?;
        if !account.is_active() {
            self.ledger.log_money_moved(account.id, -added, 0);
        }
        Ok(())
    }

    /// A book that has ever changed knows its day. Its figures alone would not tell: a transfer
    /// can empty it.
    async fn was_never_opened(&self, account: AccountId) -> store::Result<bool> {
        Ok(self.store.books(&[account]).await?.iter().all(|book| book.day == 0))
    }
}
