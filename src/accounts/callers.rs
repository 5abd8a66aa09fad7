//! Finds out whose a credential is, and which rules they are under.

use std::sync::Arc;

use metrics::Counter;

use super::cache::RulesCache;
use super::caller::{Caller, KeyHolder};
use super::error::{AccountError, Result};
use super::indexes::KeyClaim;
use crate::ledger::Ledger;
use crate::model::ids::{AccountId, GroupId};
use crate::model::ledger::Charge;
use crate::model::sharing::Group;
use crate::model::token::Credential;
use crate::store::{self, Attempted, Documents, Versioned, retry_on_conflict};

#[derive(Clone)]
pub struct Callers {
    documents: Documents,
    ledger: Arc<Ledger>,
    cache: Arc<RulesCache>,
    metrics: CacheMetrics,
}

/// Counts credentials by whether the cache had them.
#[derive(Clone)]
pub struct CacheMetrics {
    pub hits: Counter,
    pub misses: Counter,
}

impl Default for CacheMetrics {
    fn default() -> Self {
        Self { hits: Counter::noop(), misses: Counter::noop() }
    }
}

impl Callers {
    pub(super) fn new(
        documents: &Documents,
        ledger: &Arc<Ledger>,
        cache: &Arc<RulesCache>,
        metrics: CacheMetrics,
    ) -> Self {
        Self { documents: documents.clone(), ledger: ledger.clone(), cache: cache.clone(), metrics }
    }

    /// Whose credential this is, whatever its state. A miss is never cached, so a key made on
    /// another node works at once. The group is proven current here; the account and the team are
    /// proven by the charges that name them.
    pub async fn identify(&self, credential: &Credential) -> store::Result<Option<Caller>> {
        let (owner, token) = match credential {
            Credential::Key(hash) => (self.cache.owner_of(hash), None),
            Credential::Token(token) => (Some(token.claims.account_id), Some(token.clone())),
        };
        let cached = owner.and_then(|owner| self.cache.account_if_cached(owner));
        let holder = match cached.and_then(|account| KeyHolder::of(account, credential)) {
            None => {
                self.metrics.misses.increment(1);
                Box::pin(self.identify_in_store(credential, owner)).await?
            }
            cached => {
                self.metrics.hits.increment(1);
                cached
            }
        };
        let Some(holder) = holder else { return Ok(None) };
        let mut caller = Caller { holder, token, team: None, group: None };
        if caller.account().team.is_some() || caller.account().group.is_some() {
            Box::pin(self.add_team_and_group(&mut caller)).await?;
        }
        Ok(Some(caller))
    }

    /// As [`Self::identify`], with the account proven current too.
    pub async fn identify_current(&self, credential: &Credential) -> store::Result<Option<Caller>> {
        retry_on_conflict(|| async {
            let Some(caller) = self.identify(credential).await? else {
                return Ok(Attempted::Done(None));
            };
            Ok(Attempted::done_if(self.cache.revalidate(caller.probe()).await?, Some(caller)))
        })
        .await
    }

    /// The account's user, who needs no key, with the account proven current.
    pub async fn current_user(&self, id: AccountId) -> Result<Caller> {
        retry_on_conflict(|| async {
            let account = self.cache.account(id).await?.ok_or(AccountError::NotFound("Account"))?;
            let holder = KeyHolder { account, index: None };
            let mut caller = Caller { holder, token: None, team: None, group: None };
            self.add_team_and_group(&mut caller).await?;
            Ok(Attempted::done_if(self.cache.revalidate(caller.probe()).await?, caller))
        })
        .await
    }

    /// The ledger has found the rules of this account, team or group to be stale.
    pub fn invalidate(&self, book: AccountId) {
        self.cache.invalidate(book);
    }

    async fn add_team_and_group(&self, caller: &mut Caller) -> store::Result<()> {
        if let Some(team) = caller.account().team {
            caller.team = self.cache.team(team).await?;
        }
        if let Some(group) = caller.account().group {
            caller.group = self.current_group(group).await?;
        }
        Ok(())
    }

    async fn current_group(&self, id: GroupId) -> store::Result<Option<Arc<Versioned<Group>>>> {
        retry_on_conflict(|| async {
            let group = self.cache.group(id).await?;
            let version = group.as_ref().map_or(0, |group| group.version);
            match self.cache.revalidate(Charge::probe(id.book(), version)).await {
                Ok(is_current) => Ok(Attempted::done_if(is_current, group)),
                Err(_) if self.ledger.serves_in_outage(id.book()) => Ok(Attempted::Done(group)),
                Err(error) => Err(error),
            }
        })
        .await
    }

    async fn identify_in_store(
        &self,
        credential: &Credential,
        mut owner: Option<AccountId>,
    ) -> store::Result<Option<KeyHolder>> {
        if let (None, Credential::Key(hash)) = (owner, credential)
            && let Some(claim) = self.documents.get::<KeyClaim>(&KeyClaim::of_hash(*hash)).await?
        {
            owner = Some(claim.document.account);
            self.cache.set_owner(*hash, claim.document.account);
        }
        let Some(owner) = owner else { return Ok(None) };
        let account = self.cache.reload_account(owner).await?;
        Ok(account.and_then(|account| KeyHolder::of(account, credential)))
    }
}
