//! Making, finding, changing and listing keys.

use std::sync::Arc;

use futures_util::future::try_join_all;

use super::documents::{KeyClaim, KeyIndex, NAMESPACES, REVOKED_TOKENS, read_entry};
use super::{Directory, DirectoryError, KeyHolder, Page, Result};
use crate::model::account::{Account, Key, KeyState, MAX_KEYS, Namespace, RevokedToken};
use crate::model::credits::Credits;
use crate::model::ids::{AccountId, KeyId};
use crate::model::ledger::{Book, CreditKind, Reference};
use crate::model::secret::{Digest, Secret};
use crate::model::time::Time;
use crate::store;

const MAX_REVOKED_TOKENS: usize = 1000;

impl Directory {
    /// Opens `account` with one key and its first credits.
    ///
    /// If the key exists already, so does its account, and neither is changed. Any number of
    /// nodes may therefore make the same key at once.
    pub async fn open_account(
        &self,
        account: Account,
        key: Key,
        credits: Credits,
    ) -> Result<KeyHolder> {
        let holder = self.place(account, key).await?;
        self.give_opening_credits(holder.account().id, credits, CreditKind::Paid).await?;
        Ok(holder)
    }

    /// Once in an account's life. The reference covers the race between nodes.
    pub async fn give_opening_credits(
        &self,
        account: AccountId,
        credits: Credits,
        kind: CreditKind,
    ) -> Result<()> {
        if self.was_never_opened(account).await? {
            let reference =
                Reference { name: Digest::of(b"opening"), fingerprint: [0; 8], lifetime: None };
            self.move_credits(account, credits, kind, Some(reference)).await?;
        }
        Ok(())
    }

    /// Stores the key: in the account that it is already claimed for, or else in `account`, which
    /// is created if need be.
    pub async fn place(&self, mut account: Account, mut key: Key) -> Result<KeyHolder> {
        let is_new = self.claim(&mut account.id, &mut key).await?;
        let id = account.id;
        account.keys = vec![key.clone()];
        let stored = Arc::new(self.documents.get_or_create(&id, account).await?);
        // A known key that a full account lacks may be one that it revoked and has forgotten.
        if !is_new && stored.document.keys.len() >= MAX_KEYS {
            key.state = KeyState::Revoked;
        }
        if let Some(holder) = KeyHolder::find(stored, |stored| stored.id == key.id) {
            return Ok(holder);
        }
        let account = self.update(id, |account| admit(account, &key)).await?;
        KeyHolder::find(account, |added| added.id == key.id).ok_or(DirectoryError::NotFound("Key"))
    }

    /// Revokes a key and gives its place, name, state and alias to a new one, in one step.
    pub async fn rotate(&self, old: &KeyHolder, secret: &Secret) -> Result<KeyHolder> {
        let (mut id, mut new) = (old.account().id, Key::new(secret, String::new(), Time::now()));
        self.claim(&mut id, &mut new).await?;
        let replace = |account: &mut Account| {
            if account.keys.iter().any(|key| key.id == new.id) {
                return Ok(());
            }
            let old = account.keys.iter_mut().find(|key| key.id == old.key().id && key.is_active());
            let old = old.ok_or(DirectoryError::NotFound("Active key"))?;
            let state = std::mem::replace(&mut old.state, KeyState::Revoked);
            let heir = Key {
                name: old.name.clone(),
                state,
                expires_at: old.expires_at,
                alias: old.alias.take(),
                ..new.clone()
            };
            admit(account, &heir)
        };
        KeyHolder::find(self.update(id, replace).await?, |key| key.id == new.id)
            .ok_or(DirectoryError::NotFound("Key"))
    }

    /// Revokes all of an account's keys and adds one that is no wider than `asking`, in one step.
    pub async fn replace_all_keys(&self, asking: &KeyHolder, secret: &Secret) -> Result<KeyHolder> {
        let (mut id, mut new) = (asking.account().id, Key::new(secret, String::new(), Time::now()));
        self.claim(&mut id, &mut new).await?;
        let replace = |account: &mut Account| {
            if account.keys.iter().any(|key| key.id == new.id) {
                return Ok(());
            }
            let old = account
                .keys
                .iter_mut()
                .find(|key| key.id == asking.key().id && key.check_usable(Time::now()).is_ok());
            let old = old.ok_or(DirectoryError::Conflict(
                "This key has just been revoked or suspended".into(),
            ))?;
            let heir = Key {
                name: old.name.clone(),
                expires_at: old.expires_at,
                alias: old.alias.take(),
                ..new.clone()
            };
            account.keys.iter_mut().for_each(|key| key.state = KeyState::Revoked);
            account.sign_outs = account.sign_outs.wrapping_add(1);
            admit(account, &heir)
        };
        KeyHolder::find(self.update(id, replace).await?, |key| key.id == new.id)
            .ok_or(DirectoryError::NotFound("Key"))
    }

    /// By a key's secret or id, even one that its account has revoked and forgotten; or by its alias.
    pub async fn account_of_key(&self, name: &Secret) -> store::Result<Option<AccountId>> {
        for claim in [KeyClaim::of_hash(name.digest())]
            .into_iter()
            .chain(name.expose().parse().ok().map(KeyClaim::of_id))
        {
            if let Some(claim) = self.documents.get::<KeyClaim>(&claim).await? {
                return Ok(self
                    .account(claim.document.account)
                    .await?
                    .map(|stored| stored.document.id));
            }
        }
        Ok(self.find_alias(name.expose()).await?.map(|holder| holder.account().id))
    }

    /// Finds a key, as it is now, by its secret, its id or its alias.
    pub async fn find_key(&self, name: &Secret) -> Result<KeyHolder> {
        self.look_up(name).await?.ok_or(DirectoryError::NotFound("Key"))
    }

    pub async fn find_active_key(&self, name: &Secret) -> Result<KeyHolder> {
        Some(self.find_key(name).await?)
            .filter(|holder| holder.key().is_active())
            .ok_or(DirectoryError::NotFound("Active key"))
    }

    pub(super) async fn look_up(&self, name: &Secret) -> store::Result<Option<KeyHolder>> {
        let by_id = name.expose().parse().ok().map(KeyClaim::of_id);
        for claim in [KeyClaim::of_hash(name.digest())].into_iter().chain(by_id) {
            if let Some(holder) = self.follow(&claim).await? {
                return Ok(Some(holder));
            }
        }
        self.find_alias(name.expose()).await
    }

    pub(super) async fn follow(&self, claim: &str) -> store::Result<Option<KeyHolder>> {
        let Some(claim) = self.documents.get::<KeyClaim>(claim).await? else { return Ok(None) };
        self.load_key(claim.document.account, claim.document.key).await
    }

    pub async fn change_account(
        &self,
        holder: &KeyHolder,
        change: impl Fn(&mut Account) -> Result<()>,
    ) -> Result<KeyHolder> {
        let account = self.update(holder.account().id, change).await?;
        KeyHolder::find(account, |key| key.id == holder.key().id)
            .ok_or(DirectoryError::NotFound("Key"))
    }

    pub async fn change_key(
        &self,
        holder: &KeyHolder,
        change: impl Fn(&mut Key) -> Result<()>,
    ) -> Result<KeyHolder> {
        let id = holder.key().id;
        self.change_account(holder, |account| {
            account.keys.iter_mut().filter(|key| key.id == id).try_for_each(&change)
        })
        .await
    }

    pub async fn revoke(&self, holder: &KeyHolder) -> Result<KeyHolder> {
        let revoke = |key: &mut Key| {
            key.state = KeyState::Revoked;
            Ok(())
        };
        self.change_key(holder, revoke).await
    }

    pub async fn revoke_token(&self, account: AccountId, token: &RevokedToken) -> Result<()> {
        let revoke = |account: &mut Account| {
            let tokens = &mut account.revoked_tokens;
            tokens.retain(|earlier| earlier.expires_at > token.revoked_at);
            if tokens.iter().any(|earlier| earlier.fingerprint == token.fingerprint) {
                return Err(DirectoryError::Conflict("Token is already revoked".into()));
            }
            if tokens.len() >= MAX_REVOKED_TOKENS {
                let advice = format!(
                    "An account has at most {MAX_REVOKED_TOKENS} revoked tokens; rotate its key, or revoke by userId, to end them all"
                );
                return Err(DirectoryError::Invalid(advice));
            }
            tokens.push(token.clone());
            Ok(())
        };
        self.update(account, revoke).await.map(drop)
    }

    pub async fn revoke_user_tokens(&self, account: AccountId) -> Result<()> {
        let sign_out = |account: &mut Account| {
            account.sign_outs = account.sign_outs.wrapping_add(1);
            Ok(())
        };
        self.update(account, sign_out).await.map(drop)
    }

    /// In order of expiry.
    pub async fn revoked_tokens(
        &self,
        cursor: &str,
        limit: usize,
    ) -> store::Result<Page<RevokedToken>> {
        let entries = self.store.list(REVOKED_TOKENS, cursor, limit).await?;
        let tokens = entries.iter().filter_map(|entry| read_entry::<Digest>(entry)).map(
            |(account, fingerprint)| async move {
                let account = self.load(account).await?;
                let find = |account: &Account| {
                    account
                        .revoked_tokens
                        .iter()
                        .find(|token| token.fingerprint == fingerprint)
                        .cloned()
                };
                store::Result::Ok(account.and_then(|account| find(&account.document)))
            },
        );
        Ok(Page::new(try_join_all(tokens).await?, &entries, limit))
    }

    pub async fn list_keys(
        &self,
        index: &KeyIndex,
        cursor: &str,
        limit: usize,
    ) -> store::Result<Page<(KeyHolder, Book)>> {
        let entries = self.store.list(&index.name(), cursor, limit).await?;
        let named = entries.iter().filter_map(|entry| read_entry::<KeyId>(entry));
        let holders = try_join_all(named.map(|(account, key)| self.load_key(account, key))).await?;
        let holders: Vec<_> = holders.into_iter().flatten().collect();
        let accounts: Vec<_> = holders.iter().map(|holder| holder.account().id).collect();
        let books = self.ledger.books(&accounts).await?;
        Ok(Page::new(holders.into_iter().zip(books).map(Some), &entries, limit))
    }

    pub async fn count_keys(&self, index: &KeyIndex) -> store::Result<u64> {
        self.store.count(&index.name()).await
    }

    pub async fn namespaces(&self, cursor: &str, limit: usize) -> store::Result<Page<Namespace>> {
        let entries = self.store.list(NAMESPACES, cursor, limit).await?;
        Ok(Page::new(entries.iter().map(|entry| Namespace::parse(entry)), &entries, limit))
    }

    /// Claims the key for `account`. If it was claimed before, that claim's ids are taken over
    /// and the answer is `false`.
    pub(super) async fn claim(&self, account: &mut AccountId, key: &mut Key) -> Result<bool> {
        let ours = KeyClaim { account: *account, key: key.id };
        let name = KeyClaim::of_hash(key.hash);
        let is_new = self.documents.create(name.as_str(), &ours).await?;
        let claim = if is_new {
            ours
        } else {
            self.documents.get_or_create(name.as_str(), ours).await?.document
        };
        (*account, key.id) = (claim.account, claim.key);
        self.documents.create(KeyClaim::of_id(key.id).as_str(), &claim).await?;
        Ok(is_new)
    }
}

/// A full account forgets its oldest revoked key to make room.
fn admit(account: &mut Account, key: &Key) -> Result<()> {
    if account.keys.iter().any(|other| other.id == key.id) {
        return Ok(());
    }
    if account.keys.len() >= MAX_KEYS {
        let too_many =
            || DirectoryError::Invalid(format!("An account has at most {MAX_KEYS} keys"));
        account
            .keys
            .remove(account.keys.iter().position(|key| !key.is_active()).ok_or_else(too_many)?);
    }
    account.keys.push(key.clone());
    Ok(())
}
