//! Purchases, which are kept for ever, and the credits that each is worth as things now stand.
//!
//! Facts about a payment may come in any order and any number of times. Each is only written down.
//! Then the purchase is reconciled: the difference between what it should have given and what it has
//! is added to its list of steps, and each step goes to the ledger under a reference of its own.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures_util::future::try_join_all;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::accounts::{AccountError, Directory, Result};
use crate::model::credits::Credits;
use crate::model::ids::AccountId;
use crate::model::ledger::{CreditKind, Reference, Verdict};
use crate::model::secret::Digest;
use crate::model::time::Time;
use crate::store::{self, ATTEMPTS, Document, Documents, IndexEntry, Page, StoreError, cursor_at};
use crate::usage::{Audit, AuditEvent};

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Terms {
    pub provider: String,
    /// The provider's own name for it.
    pub external_ref: String,
    /// In the currency's smallest unit; for x402, in millionths of the token.
    pub amount: u64,
    pub currency: String,
    pub account_id: Option<AccountId>,
    pub credits: Credits,
    /// Who paid, as the provider knows them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub payer: Option<String>,
    /// What was paid for, if not credits.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub operation: Option<String>,
    /// Of a payment for a call: its transaction, or its payment intent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub receipt: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub state: Option<PaymentState>,
    /// Why an admin should look at it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
}

/// Of a payment on a rail.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum PaymentState {
    Paid,
    Refunded,
    Unsettled,
    Unknown,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Purchase {
    pub id: String,
    pub created_at: Time,
    /// `None` until it is known to be paid.
    pub terms: Option<Terms>,
    /// An admin has dealt with it, so nothing more is collected or refunded.
    pub(super) is_resolved: bool,
    /// The charges and payment intents that paid for it.
    payments: BTreeSet<String>,
    /// Credits given or taken back, and how many of those the ledger is known to have.
    steps: Vec<i64>,
    applied: usize,
}

/// What has gone back to the payer of one charge or payment intent.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Reversals {
    /// More than one if a session also made an invoice.
    purchases: BTreeSet<String>,
    /// What was charged, if a refund has said.
    pub charged: u64,
    pub refunded: u64,
    /// The amount that each keeps from us, and whether it has been given back.
    pub disputes: BTreeMap<String, (u64, bool)>,
}

pub enum PurchaseIndex {
    All,
    Of(AccountId),
    NeedingAttention,
}

impl PurchaseIndex {
    fn name(&self) -> String {
        match self {
            Self::All => "purchases".into(),
            Self::Of(account) => format!("purchases:{account}"),
            Self::NeedingAttention => "purchases:attention".into(),
        }
    }
}

impl Document for Purchase {
    const KIND: &'static str = "purchase";
    type Id = str;

    fn index_entries(&self) -> Vec<IndexEntry> {
        let Some(terms) = &self.terms else { return Vec::new() };
        let indexes = [
            Some(PurchaseIndex::All),
            terms.account_id.map(PurchaseIndex::Of),
            terms.problem.as_ref().map(|_| PurchaseIndex::NeedingAttention),
        ];
        // Newest first.
        let entry = format!(
            "{}.{}",
            cursor_at(Time::from_millis(Time::MAX.millis() - self.created_at.millis())),
            self.id
        );
        indexes
            .iter()
            .flatten()
            .map(|index| IndexEntry { index: index.name(), entry: entry.clone() })
            .collect()
    }
}

impl Document for Reversals {
    const KIND: &'static str = "reversals";
    type Id = str;
}

impl Purchase {
    pub fn id_for(provider: &str, external_ref: &str) -> String {
        format!(
            "pur_{}",
            hex::encode(&Digest::of(format!("{provider} {external_ref}").as_bytes()).0[..16])
        )
    }

    pub fn taken_back(&self) -> Credits {
        Credits::clamped(-self.steps.iter().skip(1).sum::<i64>())
    }
}

pub struct Purchases {
    pub(super) documents: Documents,
    pub(super) directory: Arc<Directory>,
    audit: Arc<Audit>,
}

impl Purchases {
    pub fn new(documents: Documents, directory: Arc<Directory>, audit: Arc<Audit>) -> Self {
        Self { documents, directory, audit }
    }

    /// The first terms that are recorded for a payment stand. Returns the credits that this call added.
    pub async fn record(&self, terms: Terms) -> Result<Credits> {
        self.write(terms, false).await
    }

    /// For a payment whose outcome is learnt step by step. What an admin has credited stands.
    pub(super) async fn restate(&self, terms: Terms) -> Result<()> {
        self.write(terms, true).await.map(drop)
    }

    async fn write(&self, terms: Terms, replaces: bool) -> Result<Credits> {
        let id = Purchase::id_for(&terms.provider, &terms.external_ref);
        let record = |purchase: &mut Purchase| {
            let is_new = purchase.terms.is_none();
            if is_new {
                (purchase.id, purchase.created_at, purchase.terms) =
                    (id.clone(), Time::now(), Some(terms.clone()));
            } else if let Some(old) = purchase.terms.as_mut().filter(|_| replaces) {
                let (was_in_order, Terms { account_id, credits, .. }) =
                    (old.problem.is_none(), std::mem::replace(old, terms.clone()));
                if !purchase.steps.is_empty() {
                    (old.account_id, old.credits) = (account_id, credits);
                }
                return Ok(was_in_order);
            }
            Result::Ok(is_new)
        };
        if self.documents.change(id.as_str(), record).await?
            && let Some(problem) = &terms.problem
        {
            self.tell(
                "payment.needs_attention",
                format!("A payment needs attention: {problem}"),
                json!({"purchaseId": id, "purchase": terms}),
            )
            .await;
        }
        self.reconcile(&id).await
    }

    /// Gives a payment that has credited nobody to an account, or with none, takes it as dealt with.
    pub async fn resolve(
        &self,
        id: &str,
        account: Option<AccountId>,
        credits: Option<Credits>,
    ) -> Result<Purchase> {
        let resolve = |purchase: &mut Purchase| {
            let terms = purchase.terms.as_mut().ok_or(AccountError::NotFound("Payment"))?;
            if terms.problem.take().is_none() {
                return Err(AccountError::Conflict("This payment needs no attention".into()));
            }
            purchase.is_resolved = true;
            if purchase.steps.is_empty() {
                (terms.account_id, terms.credits) = (account, credits.unwrap_or(terms.credits));
            }
            let lacks_credits = account.is_some() && terms.credits.is_zero();
            if lacks_credits {
                Err(AccountError::Invalid("credits: the payment names none, so give them".into()))
            } else {
                Ok(())
            }
        };
        self.documents.change(id, resolve).await?;
        self.reconcile(id).await?;
        self.get(id).await
    }

    pub async fn get(&self, id: &str) -> Result<Purchase> {
        Ok(self.documents.get(id).await?.ok_or(AccountError::NotFound("Payment"))?.document)
    }

    /// Newest first.
    pub async fn list(
        &self,
        index: &PurchaseIndex,
        cursor: &str,
        limit: usize,
    ) -> store::Result<Page<Purchase>> {
        let entries = self.documents.list(&index.name(), cursor, limit).await?;
        let ids = entries.iter().filter_map(|entry| Some(entry.split_once('.')?.1));
        Ok(Page::new(try_join_all(ids.map(|id| self.documents.get(id))).await?, &entries, limit)
            .filter_map(|stored| Some(stored.document)))
    }

    /// Says that `payment` paid for the purchase.
    pub(super) async fn link(&self, id: &str, payment: &str) -> Result<()> {
        let point_back =
            |reversals: &mut Reversals| Result::Ok(reversals.purchases.insert(id.into()));
        self.documents.change(payment, point_back).await?;
        let point = |purchase: &mut Purchase| Result::Ok(purchase.payments.insert(payment.into()));
        self.documents.change(id, point).await?;
        self.reconcile(id).await.map(drop)
    }

    pub(super) async fn note_reversal(
        &self,
        payment: &str,
        note: impl Fn(&mut Reversals),
    ) -> Result<()> {
        let note = |reversals: &mut Reversals| {
            note(reversals);
            Result::Ok(reversals.purchases.clone())
        };
        for id in self.documents.change(payment, note).await? {
            self.reconcile(&id).await?;
        }
        Ok(())
    }

    pub(super) async fn reconcile(&self, id: &str) -> Result<Credits> {
        let mut added = Credits::ZERO;
        for _ in 0..4 * ATTEMPTS {
            let Some(stored) = self.documents.get::<Purchase>(id).await? else { return Ok(added) };
            let mut purchase = stored.document.clone();
            let Some(terms) = purchase.terms.as_ref().filter(|terms| terms.problem.is_none())
            else {
                return Ok(added);
            };
            let Some(account) = terms.account_id else { return Ok(added) };
            if let Some(step) = purchase.steps.get(purchase.applied).copied() {
                let is_new = match self.apply(&purchase, account, step).await {
                    Err(AccountError::Invalid(why)) => {
                        purchase
                            .terms
                            .iter_mut()
                            .for_each(|terms| terms.problem = Some(why.clone()));
                        purchase.steps.truncate(purchase.applied);
                        self.documents.swap(id, Some(&stored), Some(&purchase)).await?;
                        continue;
                    }
                    applied => applied?,
                };
                added = added.saturating_add(Credits::clamped(if is_new { step } else { 0 }));
                purchase.applied += 1;
            } else {
                let due = terms.credits.signed()
                    - if purchase.steps.is_empty() {
                        0
                    } else {
                        self.forfeit(terms, &purchase.payments).await?
                    };
                match due - purchase.steps.iter().sum::<i64>() {
                    0 => return Ok(added),
                    step => purchase.steps.push(step),
                }
            }
            self.documents.swap(id, Some(&stored), Some(&purchase)).await?;
        }
        Err(StoreError::contended().into())
    }

    /// The credits' share of what has gone back, rounded down, and never more than all of them.
    async fn forfeit(&self, terms: &Terms, payments: &BTreeSet<String>) -> store::Result<i64> {
        let (mut gone, mut charged) = (0u128, 0);
        for payment in payments {
            let reversals: Reversals = self.documents.get_or_default(payment.as_str()).await?;
            let disputed = reversals
                .disputes
                .values()
                .filter(|(_, is_returned)| !is_returned)
                .map(|(amount, _)| *amount);
            gone += disputed.chain([reversals.refunded]).map(u128::from).sum::<u128>();
            charged = charged.max(reversals.charged);
        }
        let paid = u128::from(if terms.amount > 0 { terms.amount } else { charged }.max(1));
        Ok((u128::from(terms.credits.get()) * gone.min(paid) / paid) as i64)
    }

    /// Says whether this was the first time.
    async fn apply(&self, purchase: &Purchase, account: AccountId, step: i64) -> Result<bool> {
        self.documents.replicate::<Purchase>(&purchase.id).await?;
        let name = Digest::of(format!("{} {}", purchase.id, purchase.applied).as_bytes());
        let (kind, event) = if step < 0 {
            (CreditKind::Clawback, "payment.taken_back")
        } else {
            (CreditKind::Paid, "payment.credited")
        };
        let (credits, reference) =
            (Credits::clamped(step.abs()), Reference { name, fingerprint: [0; 8], lifetime: None });
        let outcome =
            self.directory.balances.apply(account, credits, kind, Some(reference)).await?;
        if outcome.verdict == Verdict::Applied {
            let metadata = json!({"purchaseId": purchase.id, "accountId": account, "credits": credits, "newBalance": outcome.balance, "purchase": purchase.terms});
            self.tell(event, format!("A payment moved {step} credits ({account})"), metadata).await;
        }
        Ok(outcome.verdict == Verdict::Applied)
    }

    async fn tell(&self, kind: &str, message: String, metadata: serde_json::Value) {
        self.audit.record(AuditEvent::new(kind, "system", message, metadata)).await;
    }
}
