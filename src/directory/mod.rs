//! Accounts and their keys, read through a bounded cache.
//!
//! A cached account is never trusted on its own: each use carries its version to the ledger,
//! which refuses a stale one. Notices from other nodes only save that second round trip.

mod documents;
mod keys;

use std::sync::Arc;

use quick_cache::sync::Cache;

use self::documents::KeyClaim;
pub use self::keys::NewKey;
use crate::fleet::{Fleet, Notice};
use crate::ledger::Ledger;
use crate::model::account::{Account, Key};
use crate::model::ids::{AccountId, KeyId};
use crate::model::ledger::{Charge, Verdict};
use crate::model::secret::Digest;
use crate::model::usage::Payer;
use crate::store::{self, Documents, Store, StoreError, Versioned};

const CACHED_ACCOUNTS: usize = 200_000;

/// Tries at something that a concurrent change to the account spoils.
pub const ATTEMPTS: usize = 32;

#[derive(Debug, thiserror::Error)]
pub enum DirectoryError {
    #[error("{0} not found")]
    NotFound(&'static str),
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    Conflict(String),
    #[error(transparent)]
    Store(#[from] StoreError),
}

pub type Result<T> = std::result::Result<T, DirectoryError>;

pub struct Directory {
    store: Arc<dyn Store>,
    documents: Documents,
    ledger: Arc<Ledger>,
    fleet: Fleet,
    /// By the hash of a key. A key never moves to another account.
    owners: Cache<Digest, AccountId>,
    accounts: Cache<AccountId, Arc<Versioned<Account>>>,
}

/// One key, with its account as it was at some version.
#[derive(Clone, Debug)]
pub struct KeyHolder {
    account: Arc<Versioned<Account>>,
    index: usize,
}

impl KeyHolder {
    fn find(account: Arc<Versioned<Account>>, is_it: impl Fn(&Key) -> bool) -> Option<Self> {
        let index = account.document.keys.iter().position(is_it)?;
        Some(Self { account, index })
    }

    pub fn account(&self) -> &Account {
        &self.account.document
    }

    pub fn key(&self) -> &Key {
        &self.account().keys[self.index]
    }

    pub fn payer(&self) -> Payer {
        Payer(self.account().id, self.key().id)
    }

    /// A charge for nothing, under this version of the rules.
    pub fn look(&self) -> Charge {
        Charge::look(self.account().id, self.account.version)
    }
}

impl Directory {
    pub fn new(store: Arc<dyn Store>, ledger: Arc<Ledger>, fleet: Fleet) -> Self {
        Self {
            documents: Documents::new(store.clone()),
            owners: Cache::new(CACHED_ACCOUNTS),
            accounts: Cache::new(CACHED_ACCOUNTS),
            store,
            ledger,
            fleet,
        }
    }

    /// The key with this hash, whatever its state. A miss is never cached, so a key made on
    /// another node works at once.
    pub async fn identify(&self, hash: Digest) -> store::Result<Option<KeyHolder>> {
        let owner = self.owners.get(&hash);
        let cached = owner.and_then(|owner| self.accounts.get(&owner));
        if let Some(holder) =
            cached.and_then(|account| KeyHolder::find(account, |key| key.hash == hash))
        {
            return Ok(Some(holder));
        }
        Box::pin(self.identify_in_store(hash, owner)).await
    }

    /// As [`Self::identify`], but proven current by the ledger.
    pub async fn confirm(&self, hash: Digest) -> store::Result<Option<KeyHolder>> {
        for _ in 0..ATTEMPTS {
            let Some(holder) = self.identify(hash).await? else { return Ok(None) };
            let (outcome, _) = self.ledger.charge(holder.look()).await?;
            if outcome.verdict != Verdict::StaleRules {
                return Ok(Some(holder));
            }
            self.forget(holder.account().id);
        }
        Err(contended())
    }

    pub fn forget(&self, account: AccountId) {
        self.accounts.remove(&account);
    }

    /// Another node has written `version`. News older than the cache is ignored.
    pub fn forget_before(&self, account: AccountId, version: u64) {
        self.accounts.remove_if(&account, |cached| cached.version < version);
    }

    pub fn forget_all(&self) {
        self.accounts.clear();
        self.owners.clear();
    }

    async fn identify_in_store(
        &self,
        hash: Digest,
        owner: Option<AccountId>,
    ) -> store::Result<Option<KeyHolder>> {
        let owner = match owner {
            Some(owner) => owner,
            None => match self.documents.get::<KeyClaim>(&KeyClaim::of_hash(hash)).await? {
                Some(claim) => claim.document.account,
                None => return Ok(None),
            },
        };
        let Some(account) = self.load(owner).await? else { return Ok(None) };
        self.owners.insert(hash, owner);
        self.accounts.insert(owner, account.clone());
        Ok(KeyHolder::find(account, |key| key.hash == hash))
    }

    /// Reads the store and leaves the cache alone, so that a listing cannot flush it.
    async fn load(&self, id: AccountId) -> store::Result<Option<Arc<Versioned<Account>>>> {
        Ok(self.documents.get(&id).await?.map(Arc::new))
    }

    async fn load_key(&self, account: AccountId, key: KeyId) -> store::Result<Option<KeyHolder>> {
        let account = self.load(account).await?;
        Ok(account.and_then(|account| KeyHolder::find(account, |candidate| candidate.id == key)))
    }

    /// Changes an account. Once this returns, no node accepts a call under the old rules.
    async fn update(
        &self,
        id: AccountId,
        change: impl Fn(&mut Account) -> Result<()>,
    ) -> Result<Arc<Versioned<Account>>> {
        for _ in 0..ATTEMPTS {
            let old = self.load(id).await?.ok_or(DirectoryError::NotFound("Account"))?;
            let mut new = Versioned { version: old.version + 1, document: old.document.clone() };
            change(&mut new.document)?;
            if self.documents.swap(&id, Some(&old), Some(&new.document)).await? {
                self.forget(id);
                self.fleet
                    .announce(Notice::AccountChanged { account: id, version: new.version })
                    .await;
                return Ok(Arc::new(new));
            }
        }
        Err(contended().into())
    }
}

pub fn contended() -> StoreError {
    StoreError::Unavailable("the account is being changed too often".into())
}
