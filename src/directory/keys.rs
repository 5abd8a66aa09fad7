//! Making, finding, funding and revoking keys.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;

use super::documents::{KeyClaim, key_index, read_key_entry};
use super::{Directory, DirectoryError, KeyHolder, Result};
use crate::model::account::{Account, Key, KeyState, MAX_KEYS, Namespace};
use crate::model::credits::Credits;
use crate::model::ids::AccountId;
use crate::model::ledger::{Book, Credit, Reference, Verdict};
use crate::model::secret::{Digest, Secret};
use crate::model::time::Time;

const IDEMPOTENCY_LIFETIME: Duration = Duration::from_secs(24 * 3600);

pub struct NewKey {
    pub secret: Secret,
    pub name: String,
    pub expires_at: Option<Time>,
}

pub struct KeyPage {
    pub keys: Vec<(KeyHolder, Book)>,
    /// Where the next page starts, if there may be one.
    pub cursor: Option<String>,
}

impl Directory {
    /// Opens `account` with one key and its first credits.
    ///
    /// If the key exists already, so does its account, and neither is changed. Any number of
    /// nodes may therefore import the same key at once.
    pub async fn open_account(
        &self,
        mut account: Account,
        new: NewKey,
        credits: Credits,
    ) -> Result<KeyHolder> {
        let key = self.claim(&mut account.id, new).await?;
        let (id, key_id) = (account.id, key.id);
        account.keys = vec![key];
        let stored = self.documents.get_or_create(&id, account).await?;
        let holder = KeyHolder::find(Arc::new(stored), |key| key.id == key_id);
        let holder = holder.ok_or(DirectoryError::NotFound("Key"))?;

        // An account that has received anything was opened before. The reference covers the race.
        if self.ledger.book(id).await?.funded == 0 && !credits.is_zero() {
            let name = Digest::of(format!("opening:{id}").as_bytes());
            let reference = Reference { name, fingerprint: [0; 8], lifetime: None };
            self.credit(id, credits, Some(reference)).await?;
        }
        Ok(holder)
    }

    /// Adds a key to an account, whose balance and policy it shares.
    pub async fn add_key(&self, mut id: AccountId, new: NewKey) -> Result<KeyHolder> {
        self.load(id).await?.ok_or(DirectoryError::NotFound("Account"))?;
        let key = self.claim(&mut id, new).await?;
        let add = |account: &mut Account| {
            if account.keys.len() >= MAX_KEYS {
                return Err(DirectoryError::Invalid(format!(
                    "An account has at most {MAX_KEYS} keys"
                )));
            }
            if account.keys.iter().all(|other| other.id != key.id) {
                account.keys.push(key.clone());
            }
            Ok(())
        };
        let account = self.update(id, add).await?;
        KeyHolder::find(account, |added| added.id == key.id).ok_or(DirectoryError::NotFound("Key"))
    }

    /// Finds a key, as it is now, by its secret or its id.
    pub async fn find_key(&self, name: &Secret) -> Result<KeyHolder> {
        let by_id = name.expose().parse().ok().map(KeyClaim::of_id);
        for claim in [KeyClaim::of_hash(name.digest())].into_iter().chain(by_id) {
            if let Some(claim) = self.documents.get::<KeyClaim>(&claim).await?
                && let Some(holder) =
                    self.load_key(claim.document.account, claim.document.key).await?
            {
                return Ok(holder);
            }
        }
        Err(DirectoryError::NotFound("Key"))
    }

    pub async fn revoke(&self, holder: &KeyHolder) -> Result<()> {
        let revoke = |account: &mut Account| {
            let keys = account.keys.iter_mut().filter(|key| key.id == holder.key().id);
            keys.for_each(|key| key.state = KeyState::Revoked);
            Ok(())
        };
        self.update(holder.account().id, revoke).await.map(drop)
    }

    /// Returns the new balance.
    pub async fn top_up(
        &self,
        account: AccountId,
        credits: Credits,
        idempotency_key: Option<&[u8]>,
    ) -> Result<Credits> {
        let reference = idempotency_key.map(|key| Reference {
            name: Digest::of(&[format!("request:{account}:").as_bytes(), key].concat()),
            fingerprint: Digest::of(format!("topup:{credits}").as_bytes()).short(),
            lifetime: Some(IDEMPOTENCY_LIFETIME),
        });
        self.credit(account, credits, reference).await
    }

    /// Oldest first.
    pub async fn list_keys(
        &self,
        namespace: Option<&Namespace>,
        cursor: &str,
        limit: usize,
    ) -> Result<KeyPage> {
        let mut entries = self.store.list(&key_index(namespace), cursor, limit).await?;
        let named = entries.iter().filter_map(|entry| read_key_entry(entry));
        let holders = try_join_all(named.map(|(account, key)| self.load_key(account, key))).await?;
        let holders: Vec<_> = holders.into_iter().flatten().collect();
        let accounts: Vec<_> = holders.iter().map(|holder| holder.account().id).collect();
        let keys = holders.into_iter().zip(self.ledger.books(&accounts).await?).collect();
        let is_full = entries.len() == limit;
        Ok(KeyPage { keys, cursor: entries.pop().filter(|_| is_full) })
    }

    /// Claims the key for `account`. If it was claimed before, that claim's ids are taken over.
    async fn claim(&self, account: &mut AccountId, new: NewKey) -> Result<Key> {
        let mut key =
            Key { expires_at: new.expires_at, ..Key::new(&new.secret, new.name, Time::now()) };
        let ours = KeyClaim { account: *account, key: key.id };
        let claim = self
            .documents
            .get_or_create(KeyClaim::of_hash(key.hash).as_str(), ours)
            .await?
            .document;
        (*account, key.id) = (claim.account, claim.key);
        self.documents.create(KeyClaim::of_id(key.id).as_str(), &claim).await?;
        Ok(key)
    }

    async fn credit(
        &self,
        account: AccountId,
        amount: Credits,
        reference: Option<Reference>,
    ) -> Result<Credits> {
        let outcome =
            self.ledger.credit(Credit { account, amount, free: false, reference }).await?;
        match outcome.verdict {
            Verdict::Overflow => Err(DirectoryError::Invalid(format!(
                "credits: an account can receive at most {} credits in all",
                Credits::MAX
            ))),
            Verdict::ReferenceConflict => Err(DirectoryError::Conflict(
                "This Idempotency-Key was used for a different request".into(),
            )),
            _ => Ok(outcome.balance),
        }
    }
}
