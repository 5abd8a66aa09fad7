//! Accounts, their keys, teams and groups, read through a bounded cache.
//!
//! What is cached is never trusted on its own: each use carries its version to the ledger, which
//! refuses a stale one. Notices from other nodes only save that second round trip.

mod accounts;
mod caller;
mod documents;
mod import;
mod keys;
mod money;
mod names;
mod sharing;

use std::sync::Arc;

use metrics::Counter;
use quick_cache::sync::Cache;

pub use self::caller::{Caller, KeyHolder};
use self::documents::KeyClaim;
pub use self::documents::{KeyIndex, at as cursor_at};
pub use self::import::{ImportMode, ImportStatus};
pub use self::money::{Operation, Transfer};
use crate::fleet::{Fleet, Notice};
use crate::ledger::Ledger;
use crate::model::account::Account;
use crate::model::ids::{AccountId, KeyId};
use crate::model::ledger::{Charge, Verdict};
use crate::model::secret::Digest;
use crate::model::sharing::{Group, Team};
use crate::model::token::Credential;
pub use crate::store::ATTEMPTS;
use crate::store::{self, Document, Documents, Store, StoreError, Versioned};

const CACHED_ACCOUNTS: usize = 200_000;
const CACHED_SHARED: usize = 10_000;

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

/// By the id of the book that holds each one's version.
type Cached<D> = Cache<AccountId, Arc<Versioned<D>>>;

pub struct Directory {
    store: Arc<dyn Store>,
    documents: Documents,
    ledger: Arc<Ledger>,
    fleet: Fleet,
    /// By the hash of a key. A key never moves to another account.
    owners: Cache<Digest, AccountId>,
    accounts: Cached<Account>,
    teams: Cached<Team>,
    groups: Cached<Group>,
    lookups: CacheMetrics,
}

/// Counts credentials by whether the cache had them.
pub struct CacheMetrics {
    pub hits: Counter,
    pub misses: Counter,
}

impl Default for CacheMetrics {
    fn default() -> Self {
        Self { hits: Counter::noop(), misses: Counter::noop() }
    }
}

pub struct Page<T> {
    pub items: Vec<T>,
    /// Where the next page starts, if there may be one.
    pub cursor: Option<String>,
}

impl<T> Page<T> {
    /// An item is `None` if it went between the reading of its entry and of its record.
    pub fn new(
        items: impl IntoIterator<Item = Option<T>>,
        entries: &[String],
        limit: usize,
    ) -> Self {
        Self {
            items: items.into_iter().flatten().collect(),
            cursor: entries.last().filter(|_| entries.len() == limit).cloned(),
        }
    }

    pub fn map<U>(self, change: impl FnMut(T) -> Option<U>) -> Page<U> {
        Page { items: self.items.into_iter().filter_map(change).collect(), cursor: self.cursor }
    }
}

impl Directory {
    pub fn new(
        store: Arc<dyn Store>,
        ledger: Arc<Ledger>,
        fleet: Fleet,
        lookups: CacheMetrics,
    ) -> Self {
        Self {
            documents: Documents::new(store.clone()),
            owners: Cache::new(CACHED_ACCOUNTS),
            accounts: Cache::new(CACHED_ACCOUNTS),
            teams: Cache::new(CACHED_SHARED),
            groups: Cache::new(CACHED_SHARED),
            store,
            ledger,
            fleet,
            lookups,
        }
    }

    /// Whose credential this is, whatever its state. A miss is never cached, so a key made on
    /// another node works at once. The group is proven current here; the account and the team are
    /// proven by the charges that name them.
    pub async fn identify(&self, credential: &Credential) -> store::Result<Option<Caller>> {
        let (owner, token) = match credential {
            Credential::Key(hash) => (self.owners.get(hash), None),
            Credential::Token(token) => (Some(token.claims.account_id), Some(token.clone())),
        };
        let cached = owner.and_then(|owner| self.accounts.get(&owner));
        let holder = match cached.and_then(|account| KeyHolder::showing(account, credential)) {
            None => {
                self.lookups.misses.increment(1);
                Box::pin(self.identify_in_store(credential, owner)).await?
            }
            cached => {
                self.lookups.hits.increment(1);
                cached
            }
        };
        let Some(holder) = holder else { return Ok(None) };
        let mut caller = Caller { holder, token, team: None, group: None };
        if caller.account().team.is_some() || caller.account().group.is_some() {
            Box::pin(self.add_shared_rules(&mut caller)).await?;
        }
        Ok(Some(caller))
    }

    /// The user whose account this is, as [`Self::identify`] would give them.
    pub async fn as_user(&self, id: AccountId) -> Result<Caller> {
        let account = self.account(id).await?.ok_or(DirectoryError::NotFound("Account"))?;
        let mut caller = Caller {
            holder: KeyHolder { account, index: None },
            token: None,
            team: None,
            group: None,
        };
        self.add_shared_rules(&mut caller).await?;
        Ok(caller)
    }

    /// As [`Self::identify`], with the account proven current too.
    pub async fn confirm(&self, credential: &Credential) -> store::Result<Option<Caller>> {
        for _ in 0..ATTEMPTS {
            let Some(caller) = self.identify(credential).await? else { return Ok(None) };
            if self.is_current(caller.probe()).await? {
                return Ok(Some(caller));
            }
        }
        Err(contended())
    }

    /// An account for a report, which can do with one that is a little out of date.
    pub async fn account(&self, id: AccountId) -> store::Result<Option<Arc<Versioned<Account>>>> {
        if let Some(cached) = self.accounts.get(&id) {
            return Ok(Some(cached));
        }
        Ok(self.load(id).await?.inspect(|account| self.accounts.insert(id, account.clone())))
    }

    pub fn forget(&self, book: AccountId) {
        self.forget_before(book, u64::MAX);
    }

    /// Another node has written `version`. News older than the cache is ignored.
    pub fn forget_before(&self, book: AccountId, version: u64) {
        self.accounts.remove_if(&book, |cached| cached.version < version);
        self.teams.remove_if(&book, |cached| cached.version < version);
        self.groups.remove_if(&book, |cached| cached.version < version);
    }

    pub fn forget_all(&self) {
        self.accounts.clear();
        self.owners.clear();
        self.teams.clear();
        self.groups.clear();
    }

    pub async fn is_current(&self, look: Charge) -> store::Result<bool> {
        let book = look.account;
        let is_stale = self.ledger.charge(look).await?.0.verdict == Verdict::StaleRules;
        if is_stale {
            self.forget(book);
        }
        Ok(!is_stale)
    }

    async fn add_shared_rules(&self, caller: &mut Caller) -> store::Result<()> {
        if let Some(team) = caller.account().team {
            caller.team = self.cached(&self.teams, team.book(), &team).await?;
        }
        let Some(id) = caller.account().group else { return Ok(()) };
        for _ in 0..ATTEMPTS {
            caller.group = self.cached(&self.groups, id.book(), &id).await?;
            let version = caller.group.as_ref().map_or(0, |group| group.version);
            match self.is_current(Charge::probe(id.book(), version)).await {
                Ok(false) => {}
                Err(error) if !self.ledger.rides_out(id.book()) => return Err(error),
                _ => return Ok(()),
            }
        }
        Err(contended())
    }

    async fn cached<D: Document>(
        &self,
        cache: &Cached<D>,
        book: AccountId,
        id: &D::Id,
    ) -> store::Result<Option<Arc<Versioned<D>>>> {
        if let Some(cached) = cache.get(&book) {
            return Ok(Some(cached));
        }
        let stored = self.documents.get(id).await?.map(Arc::new);
        Ok(stored.inspect(|stored| cache.insert(book, stored.clone())))
    }

    async fn identify_in_store(
        &self,
        credential: &Credential,
        mut owner: Option<AccountId>,
    ) -> store::Result<Option<KeyHolder>> {
        if let (None, Credential::Key(hash)) = (owner, credential) {
            owner = self
                .documents
                .get::<KeyClaim>(&KeyClaim::of_hash(*hash))
                .await?
                .map(|claim| claim.document.account);
            owner.inspect(|owner| self.owners.insert(*hash, *owner));
        }
        let Some(owner) = owner else { return Ok(None) };
        // What is cached stays until it can be replaced, so that an outage keeps it known.
        Ok(self
            .load(owner)
            .await?
            .inspect(|account| self.accounts.insert(owner, account.clone()))
            .and_then(|account| KeyHolder::showing(account, credential)))
    }

    /// Reads the store and leaves the cache alone, so that a listing cannot flush it.
    pub async fn load(&self, id: AccountId) -> store::Result<Option<Arc<Versioned<Account>>>> {
        let mut stored = self.documents.get::<Account>(&id).await?;
        // It may be cached, and the room for three more keys is a third of its size.
        stored.iter_mut().for_each(|stored| stored.document.keys.shrink_to_fit());
        Ok(stored.map(Arc::new))
    }

    pub async fn load_key(
        &self,
        account: AccountId,
        key: KeyId,
    ) -> store::Result<Option<KeyHolder>> {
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
            if !self.documents.swap(&id, Some(&old), Some(&new.document)).await? {
                continue;
            }
            self.forget(id);
            self.fleet.announce(Notice::AccountChanged { account: id, version: new.version }).await;
            // Reports count only the credits that some key can still spend.
            let revived = i64::from(new.document.is_active()) - i64::from(old.document.is_active());
            if revived != 0 {
                self.ledger.report_money(
                    id,
                    revived * self.ledger.book(id).await?.balance().signed(),
                    0,
                );
            }
            return Ok(Arc::new(new));
        }
        Err(contended().into())
    }
}

pub fn contended() -> StoreError {
    StoreError::contended()
}

crate::store::stores!(
    money::FirstUse,
    Transfer,
    accounts::AccountClaim,
    names::NameClaim,
    Account,
    Team,
    Group,
    crate::model::sharing::Template,
    KeyClaim
);
