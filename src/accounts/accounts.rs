//! Accounts as such: opened with no key, and found by their owner's id.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::documents::ACCOUNTS;
use super::{Directory, DirectoryError, KeyHolder, Page, Result};
use crate::model::account::{Account, Email, Key, Namespace};
use crate::model::ids::AccountId;
use crate::model::key_record::MAX_NAME_CHARS;
use crate::model::ledger::CreditKind;
use crate::model::policy::Quota;
use crate::model::rules::Rules;
use crate::model::secret::{Digest, Secret};
use crate::model::terms::{Signup, Terms};
use crate::model::time::Time;
use crate::store::{self, Document, Versioned};

/// Leads from a name that is given once, such as a user's id, to its account. It is written before
/// the account, so whoever comes next finishes what a crash left.
#[derive(Serialize, Deserialize)]
pub(super) struct AccountClaim {
    pub account: AccountId,
}

impl Document for AccountClaim {
    const KIND: &'static str = "owner";
    type Id = Digest;
}

fn user_claim(namespace: &Namespace, user: &str) -> Digest {
    Digest::of(format!("user:{namespace}:{user}").as_bytes())
}

impl Directory {
    /// An account that is there already under the same id is left as it is, so this can be repeated.
    pub async fn create_account(&self, mut account: Account) -> Result<Account> {
        let wanted = account.id;
        if let Some(user) = &account.user_id {
            let claim = user_claim(&account.namespace, user);
            account.id = self
                .documents
                .get_or_create(&claim, AccountClaim { account: wanted })
                .await?
                .document
                .account;
        }
        // One request may store the account that another has claimed. Only the first is its maker.
        account.asked_as = Some(wanted).filter(|wanted| *wanted != account.id);
        self.documents.create(&account.id, &account).await?;
        let stored = self.current_account(account.id).await?;
        match stored.asked_as.unwrap_or(stored.id) == wanted {
            true => Ok(stored),
            false => Err(DirectoryError::Conflict(
                "userId: this namespace has an account with that id".into(),
            )),
        }
    }

    /// An address gets one account. Whoever stores that account gets its key, and nobody else anything.
    pub async fn sign_up(
        &self,
        email: Email,
        secret: &Secret,
        terms: &Signup,
    ) -> Result<KeyHolder> {
        let (claim, now) = (Digest::of(format!("email:{}", email.0).as_bytes()), Time::now());
        let taken = || DirectoryError::Conflict("This address has signed up already".into());
        let mut id = self
            .documents
            .get_or_create(&claim, AccountClaim { account: AccountId::random() })
            .await?
            .document
            .account;
        if self.load(id).await?.is_some() {
            self.give_opening_credits(id, terms.free_credits, CreditKind::Free).await?;
            return Err(taken());
        }
        let mut key = Key::new(secret, email.0.chars().take(MAX_NAME_CHARS).collect(), now);
        self.claim(&mut id, &mut key).await?;
        let document = Account {
            id,
            email: Some(email),
            namespace: terms.namespace.clone(),
            keys: vec![key],
            ..Account::new(now)
        };
        if !self.documents.create(&id, &document).await? {
            return Err(taken());
        }
        // The key must reach its owner whatever happens now. A repeat makes up the credits.
        if let Err(error) =
            self.give_opening_credits(id, terms.free_credits, CreditKind::Free).await
        {
            tracing::error!(%error, account = %id, "an account may lack its free credits");
        }
        Ok(KeyHolder { account: Arc::new(Versioned { version: 1, document }), index: Some(0) })
    }

    pub async fn current_account(&self, id: AccountId) -> Result<Account> {
        Ok(self.load(id).await?.ok_or(DirectoryError::NotFound("Account"))?.document.clone())
    }

    pub async fn find_user(
        &self,
        namespace: &Namespace,
        user: &str,
    ) -> store::Result<Option<Arc<Versioned<Account>>>> {
        match self.documents.get::<AccountClaim>(&user_claim(namespace, user)).await? {
            Some(claim) => self.account(claim.document.account).await,
            None => Ok(None),
        }
    }

    pub async fn edit_account(
        &self,
        id: AccountId,
        change: impl Fn(&mut Account) -> Result<()>,
    ) -> Result<Account> {
        Ok(self.update(id, change).await?.document.clone())
    }

    pub async fn count_accounts(&self, namespace: &Namespace) -> store::Result<u64> {
        self.store.count(&index_of(Some(namespace))).await
    }

    /// The accounts' ids, oldest first.
    pub async fn list_accounts(
        &self,
        namespace: Option<&Namespace>,
        cursor: &str,
        limit: usize,
    ) -> store::Result<Page<AccountId>> {
        let entries = self.store.list(&index_of(namespace), cursor, limit).await?;
        Ok(Page::new(
            entries.iter().map(|entry| entry.rsplit('.').next()?.parse().ok()),
            &entries,
            limit,
        ))
    }

    /// The one in force: its own, its group's or the operator's.
    pub async fn quota_of(&self, account: &Account, terms: &Terms) -> store::Result<Quota> {
        let group = match account.group {
            Some(id) => self.cached(&self.groups, id.book(), &id).await?,
            None => None,
        };
        let group = group.as_ref().map(|group| &group.document).filter(|group| group.active);
        Ok(Rules { policy: Some(&account.policy), group, ..Rules::without_key(terms) }
            .quota()
            .unwrap_or_default())
    }
}

pub(super) fn index_of(namespace: Option<&Namespace>) -> String {
    namespace.map_or(ACCOUNTS.into(), |namespace| format!("{ACCOUNTS}:{namespace}"))
}
