//! Top-ups and transfers, and what makes a request that moves credits safe to repeat.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::documents::at;
use super::{ATTEMPTS, Directory, DirectoryError, Result, contended};
use crate::model::credits::Credits;
use crate::model::ids::AccountId;
use crate::model::ledger::{Credit, CreditKind, Outcome, Reference, Verdict};
use crate::model::secret::{Digest, Secret};
use crate::model::time::Time;
use crate::store::{self, Document, IndexEntry, Versioned};

const IDEMPOTENCY_LIFETIME: Duration = Duration::from_secs(24 * 3600);

/// A transfer that has been open this long has lost its node.
const STRANDED_AFTER: Duration = Duration::from_secs(10);

/// One request. A repeat of it gets the same one, and so the same keys and references.
#[derive(Clone, Copy)]
pub struct Operation {
    seed: Digest,
    /// Of a request that can be repeated. Unlike the seed, it rests on nothing stored.
    name: Option<Digest>,
    is_repeat: bool,
}

/// The first use of an `Idempotency-Key`.
#[derive(Serialize, Deserialize)]
pub struct FirstUse {
    request: Digest,
    nonce: Uuid,
    at: Time,
}

impl Document for FirstUse {
    const KIND: &'static str = "request";
    type Id = Digest;

    fn expires_at(&self) -> Option<Time> {
        Some(self.at.after(IDEMPOTENCY_LIFETIME))
    }
}

/// The intent, stored before the debit so that any node can finish what follows it.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Transfer {
    id: Digest,
    pub from: AccountId,
    pub to: AccountId,
    pub amount: Credits,
    pub started_at: Time,
}

impl Document for Transfer {
    const KIND: &'static str = "transfer";
    type Id = Digest;

    fn index_entries(&self) -> Vec<IndexEntry> {
        vec![IndexEntry {
            index: Self::KIND.into(),
            entry: format!("{}.{}", at(self.started_at), self.id),
        }]
    }
}

impl Operation {
    pub fn once() -> Self {
        Self { seed: Digest(rand::random()), name: None, is_repeat: false }
    }

    pub fn is_repeat(self) -> bool {
        self.is_repeat
    }

    pub fn can_have_copies(self) -> bool {
        self.name.is_some()
    }

    /// For one item of a request that has several.
    pub fn item(self, index: usize) -> Self {
        let name = self.name.map(|name| derive(name, &index.to_string()));
        Self { seed: self.derive(&index.to_string()), name, ..self }
    }

    pub fn secret(self) -> Secret {
        Secret::api_key_from(self.derive("key"))
    }

    pub fn account_id(self) -> AccountId {
        let Digest(bytes) = self.derive("account");
        AccountId(std::array::from_fn(|index| bytes[index]))
    }

    /// Names the usage event of a charge, and the reference that it is applied under.
    pub fn charge(self) -> (Uuid, Reference) {
        let name = self.derive("charge");
        let id = uuid::Builder::from_random_bytes(std::array::from_fn(|index| name.0[index]))
            .into_uuid();
        (id, Reference { name, fingerprint: [0; 8], lifetime: Some(IDEMPOTENCY_LIFETIME) })
    }

    fn reference(self, purpose: &str) -> Option<Reference> {
        Some(Reference {
            name: derive(self.name?, purpose),
            fingerprint: [0; 8],
            lifetime: Some(IDEMPOTENCY_LIFETIME),
        })
    }

    fn derive(self, purpose: &str) -> Digest {
        derive(self.seed, purpose)
    }
}

fn derive(from: Digest, purpose: &str) -> Digest {
    Digest::of(&[&from.0, purpose.as_bytes()].concat())
}

impl Directory {
    /// `scope` says whose request it is. An admin's own key does that, and as it goes into the seed,
    /// what is stored cannot give away a new key.
    pub async fn operation(
        &self,
        scope: &[u8],
        idempotency_key: &[u8],
        request: Digest,
    ) -> Result<Operation> {
        let name = Digest::of(&[scope, b"\n", idempotency_key].concat());
        let nonce = Uuid::new_v4();
        let ours = FirstUse { request, nonce, at: Time::now() };
        let first = self.documents.get_or_create(&name, ours).await?.document;
        self.documents.replicate::<FirstUse>(&name).await?;
        if first.request != request {
            return Err(DirectoryError::Conflict(
                "This Idempotency-Key was used for a different request".into(),
            ));
        }
        Ok(Operation {
            seed: Digest::of(&[first.nonce.as_bytes(), scope].concat()),
            name: Some(Digest::of(&[name.0, request.0].concat())),
            is_repeat: first.nonce != nonce,
        })
    }

    pub async fn top_up(
        &self,
        account: AccountId,
        credits: Credits,
        kind: CreditKind,
        operation: Operation,
    ) -> Result<Outcome> {
        self.move_credits(account, credits, kind, operation.reference("top-up")).await
    }

    /// Moves the difference, so that what calls take or give back meanwhile still counts.
    /// With no `balance`, it only marks the operation as done. Returns what it added.
    pub(super) async fn set_balance(
        &self,
        account: AccountId,
        balance: Option<Credits>,
        operation: Operation,
    ) -> Result<i64> {
        for _ in 0..ATTEMPTS {
            let now = self.ledger.book(account).await?.balance();
            let more = balance.unwrap_or(now).signed() - now.signed();
            let kind = if more < 0 { CreditKind::Withdrawal } else { CreditKind::Paid };
            match self
                .move_credits(
                    account,
                    Credits::clamped(more.abs()),
                    kind,
                    operation.reference("balance"),
                )
                .await
            {
                Err(DirectoryError::Invalid(_)) if more < 0 => {}
                moved => return Ok(if moved?.verdict == Verdict::Applied { more } else { 0 }),
            }
        }
        Err(contended().into())
    }

    /// Returns what the debit and the credit left.
    pub async fn transfer(
        &self,
        from: AccountId,
        to: AccountId,
        amount: Credits,
        operation: Operation,
    ) -> Result<[Outcome; 2]> {
        if from == to {
            return Err(DirectoryError::Invalid(
                "Cannot transfer credits within one account".into(),
            ));
        }
        let id = operation.derive("transfer");
        let transfer = Transfer { id, from, to, amount, started_at: Time::now() };
        let intent = self.documents.get_or_create(&id, transfer).await?;
        self.documents.replicate::<Transfer>(&id).await?;
        self.finish(&intent).await
    }

    /// Up to `limit` of the oldest transfers that have been open since before `time`.
    pub async fn transfers_open_since(
        &self,
        time: Time,
        limit: usize,
    ) -> store::Result<Vec<Transfer>> {
        let open = self.list::<Transfer, Digest>("", limit).await?.items.into_iter();
        Ok(open
            .map(|stored| stored.document)
            .filter(|transfer| transfer.started_at <= time)
            .collect())
    }

    pub async fn finish_stranded_transfers(&self, now: Time) -> store::Result<()> {
        for transfer in self.list::<Transfer, Digest>("", 100).await?.items {
            if transfer.document.started_at.after(STRANDED_AFTER) <= now
                && let Err(DirectoryError::Store(error)) = self.finish(&transfer).await
            {
                return Err(error);
            }
        }
        Ok(())
    }

    /// Each step has a reference that never expires, so it is safe for two nodes to do at once.
    async fn finish(&self, stored: &Versioned<Transfer>) -> Result<[Outcome; 2]> {
        let Transfer { id, from, to, amount, .. } = stored.document;
        let step = |fingerprint| {
            Some(Reference { name: id, fingerprint: [fingerprint; 8], lifetime: None })
        };
        let moved = async {
            let debit = self.settle_step(from, amount, CreditKind::Withdrawal, step).await?;
            match self.settle_step(to, amount, CreditKind::Paid, step).await {
                Err(refused @ DirectoryError::Invalid(_)) => {
                    let name = Digest::of(&id.0);
                    self.move_credits(
                        from,
                        amount,
                        CreditKind::Paid,
                        Some(Reference { name, fingerprint: [0; 8], lifetime: None }),
                    )
                    .await?;
                    Err(refused)
                }
                credit => Ok([debit, credit?]),
            }
        };
        let moved = moved.await;
        if !matches!(moved, Err(DirectoryError::Store(_))) {
            self.documents.swap(&id, Some(stored), None).await?;
        }
        moved
    }

    /// A refusal is made final by spending the step's reference on nothing. Otherwise another node
    /// could try the step later, and succeed, after the caller had been told that it failed.
    async fn settle_step(
        &self,
        account: AccountId,
        amount: Credits,
        kind: CreditKind,
        step: impl Fn(u8) -> Option<Reference>,
    ) -> Result<Outcome> {
        let refusal = match self.move_credits(account, amount, kind, step(0)).await {
            Err(DirectoryError::Invalid(why)) => why,
            Err(DirectoryError::Conflict(_)) => "This transfer was refused the first time".into(),
            done => return done,
        };
        match self.move_credits(account, Credits::ZERO, CreditKind::Paid, step(1)).await {
            Err(DirectoryError::Conflict(_)) => {
                self.move_credits(account, amount, kind, step(0)).await
            }
            sealed => sealed.and(Err(DirectoryError::Invalid(refusal))),
        }
    }

    pub async fn move_credits(
        &self,
        account: AccountId,
        amount: Credits,
        kind: CreditKind,
        reference: Option<Reference>,
    ) -> Result<Outcome> {
        let outcome = self.ledger.credit(Credit { account, amount, kind, reference }).await?;
        Err(match outcome.verdict {
            Verdict::Overflow => DirectoryError::Invalid(format!(
                "credits: an account can receive at most {} credits in all",
                Credits::MAX
            )),
            Verdict::InsufficientCredits => DirectoryError::Invalid(format!(
                "Insufficient credits: need {amount}, have {}",
                outcome.balance
            )),
            Verdict::ReferenceConflict => {
                DirectoryError::Conflict("This was done before in another way".into())
            }
            _ => return Ok(outcome),
        })
    }
}
