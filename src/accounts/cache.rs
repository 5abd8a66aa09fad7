//! The bounded cache of the documents that hold rules: accounts, teams and groups.
//!
//! What is cached is never trusted on its own: each use carries its version to the ledger, which
//! refuses a stale one. Notices from other nodes only save that second round trip.

use std::sync::Arc;

use quick_cache::sync::Cache;

use crate::fleet::{Fleet, FleetMessage};
use crate::ledger::Ledger;
use crate::model::account::Account;
use crate::model::ids::{AccountId, GroupId, TeamId};
use crate::model::ledger::{Charge, Verdict};
use crate::model::secret::Digest;
use crate::model::sharing::{Group, Team};
use crate::store::{self, Document, Documents, StoreError, Updated, Versioned};

const MAX_ACCOUNTS: usize = 200_000;
const MAX_TEAMS_OR_GROUPS: usize = 10_000;

/// The key is the id of the book that holds the document's version.
type ByBook<D> = Cache<AccountId, Arc<Versioned<D>>>;

pub struct RulesCache {
    documents: Documents,
    ledger: Arc<Ledger>,
    fleet: Fleet,
    /// By the hash of a key. It never goes stale, since a key never moves to another account.
    owners: Cache<Digest, AccountId>,
    accounts: ByBook<Account>,
    teams: ByBook<Team>,
    groups: ByBook<Group>,
}

impl RulesCache {
    pub(super) fn new(documents: &Documents, ledger: &Arc<Ledger>, fleet: &Fleet) -> Self {
        Self {
            documents: documents.clone(),
            ledger: ledger.clone(),
            fleet: fleet.clone(),
            owners: Cache::new(MAX_ACCOUNTS),
            accounts: Cache::new(MAX_ACCOUNTS),
            teams: Cache::new(MAX_TEAMS_OR_GROUPS),
            groups: Cache::new(MAX_TEAMS_OR_GROUPS),
        }
    }

    pub fn invalidate(&self, book: AccountId) {
        self.invalidate_before(book, u64::MAX);
    }

    /// Another node has written `version`. A notice that is older than the cache is ignored.
    pub fn invalidate_before(&self, book: AccountId, version: u64) {
        self.accounts.remove_if(&book, |cached| cached.version < version);
        self.teams.remove_if(&book, |cached| cached.version < version);
        self.groups.remove_if(&book, |cached| cached.version < version);
    }

    pub fn clear(&self) {
        self.accounts.clear();
        self.owners.clear();
        self.teams.clear();
        self.groups.clear();
    }

    /// Asks the ledger whether the version in `probe` is current, and invalidates it if not.
    pub(super) async fn revalidate(&self, probe: Charge) -> store::Result<bool> {
        let book = probe.account;
        let (outcome, _) = self.ledger.charge(probe).await?;
        let is_stale = outcome.verdict == Verdict::StaleRules;
        if is_stale {
            self.invalidate(book);
        }
        Ok(!is_stale)
    }

    /// Writes what `change` makes of a document. Once this returns, no node accepts a call under
    /// the old one, because the write also raises the version in its book.
    pub(super) async fn update<D: Document, E: From<StoreError>>(
        &self,
        id: &D::Id,
        change: impl Fn(Option<&D>) -> Result<D, E>,
    ) -> Result<Updated<D, ()>, E> {
        let updated = self.documents.update(id, |old| change(old).map(|new| (new, ()))).await?;
        if let Some(account) = D::versioned_book(id) {
            self.invalidate(account);
            let version = updated.new.version;
            self.fleet.broadcast(FleetMessage::AccountChanged { account, version }).await;
        }
        Ok(updated)
    }

    pub(super) fn owner_of(&self, key_hash: &Digest) -> Option<AccountId> {
        self.owners.get(key_hash)
    }

    pub(super) fn set_owner(&self, key_hash: Digest, account: AccountId) {
        self.owners.insert(key_hash, account);
    }

    pub(super) fn account_if_cached(&self, id: AccountId) -> Option<Arc<Versioned<Account>>> {
        self.accounts.get(&id)
    }

    pub(super) async fn account(
        &self,
        id: AccountId,
    ) -> store::Result<Option<Arc<Versioned<Account>>>> {
        match self.accounts.get(&id) {
            None => self.reload_account(id).await,
            cached => Ok(cached),
        }
    }

    /// What is cached stays until it can be replaced, so that the account is known in an outage.
    pub(super) async fn reload_account(
        &self,
        id: AccountId,
    ) -> store::Result<Option<Arc<Versioned<Account>>>> {
        let Some(mut stored) = self.documents.get::<Account>(&id).await? else { return Ok(None) };
        // The spare room for three more keys would be a third of its size.
        stored.document.keys.shrink_to_fit();
        let stored = Arc::new(stored);
        self.accounts.insert(id, stored.clone());
        Ok(Some(stored))
    }

    pub(super) async fn team(&self, id: TeamId) -> store::Result<Option<Arc<Versioned<Team>>>> {
        self.get_or_load(&self.teams, id.book(), &id).await
    }

    pub(super) async fn group(&self, id: GroupId) -> store::Result<Option<Arc<Versioned<Group>>>> {
        self.get_or_load(&self.groups, id.book(), &id).await
    }

    async fn get_or_load<D: Document>(
        &self,
        cache: &ByBook<D>,
        book: AccountId,
        id: &D::Id,
    ) -> store::Result<Option<Arc<Versioned<D>>>> {
        if let Some(cached) = cache.get(&book) {
            return Ok(Some(cached));
        }
        let stored = self.documents.get(id).await?.map(Arc::new);
        Ok(stored.inspect(|stored| cache.insert(book, stored.clone())))
    }
}
