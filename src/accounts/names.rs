//! Names that must be unique across the fleet: aliases of keys, and names of groups.
//!
//! A name is claimed before its owner takes it and released after the owner drops it. A claim
//! that a crash left behind can be taken over once it is old.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Directory, DirectoryError, KeyHolder, Result};
use crate::model::account::Key;
use crate::model::ids::AccountId;
use crate::model::secret::Secret;
use crate::model::time::Time;
use crate::store::{self, Document};

const ABANDONED_AFTER: Duration = Duration::from_secs(30);
const MAX_ALIAS_BYTES: usize = 100;

#[derive(Serialize, Deserialize)]
pub(super) struct NameClaim {
    owner: AccountId,
    at: Time,
}

impl Document for NameClaim {
    const KIND: &'static str = "name";
    type Id = str;
}

fn alias_claim(alias: &str) -> String {
    format!("alias:{alias}")
}

fn is_valid_alias(alias: &str) -> bool {
    (1..=MAX_ALIAS_BYTES).contains(&alias.len())
        && alias.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
}

impl Directory {
    /// `is_in_use` says whether some owner really has the name now.
    pub(super) async fn claim_name(
        &self,
        name: &str,
        owner: AccountId,
        is_in_use: bool,
    ) -> store::Result<bool> {
        let (old, now) = (self.documents.get::<NameClaim>(name).await?, Time::now());
        let is_free = |old: &NameClaim| old.owner == owner || old.at.after(ABANDONED_AFTER) <= now;
        if is_in_use || old.as_ref().is_some_and(|old| !is_free(&old.document)) {
            return Ok(false);
        }
        self.documents.swap(name, old.as_ref(), Some(&NameClaim { owner, at: now })).await
    }

    pub(super) async fn release_name(&self, name: &str, owner: AccountId) -> store::Result<()> {
        if let Some(claim) = self
            .documents
            .get::<NameClaim>(name)
            .await?
            .filter(|claim| claim.document.owner == owner)
        {
            self.documents.swap(name, Some(&claim), None).await?;
        }
        Ok(())
    }

    pub(super) async fn find_alias(&self, alias: &str) -> store::Result<Option<KeyHolder>> {
        if !is_valid_alias(alias) {
            return Ok(None);
        }
        let Some(claim) = self.documents.get::<NameClaim>(&alias_claim(alias)).await? else {
            return Ok(None);
        };
        let account = self.load(claim.document.owner).await?;
        Ok(account.and_then(|account| {
            KeyHolder::find(account, |key| key.alias.as_deref() == Some(alias))
        }))
    }

    pub async fn set_alias(&self, holder: &KeyHolder, alias: Option<&str>) -> Result<KeyHolder> {
        let (old, account) = (holder.key().alias.as_deref(), holder.account().id);
        if let Some(alias) = alias.filter(|alias| old != Some(alias)) {
            if !is_valid_alias(alias) {
                let rule = format!(
                    "alias: 1 to {MAX_ALIAS_BYTES} letters, digits, hyphens and underscores"
                );
                return Err(DirectoryError::Invalid(rule));
            }
            let names_a_key = self.look_up(&Secret::from(alias.to_owned())).await?.is_some();
            if !self.claim_name(&alias_claim(alias), account, names_a_key).await? {
                return Err(DirectoryError::Invalid("alias: already in use".into()));
            }
        }
        let rename = |key: &mut Key| {
            key.alias = alias.map(Into::into);
            Ok(())
        };
        let renamed = self.change_key(holder, rename).await?;
        if let Some(old) = old.filter(|old| alias != Some(old)) {
            self.release_name(&alias_claim(old), account).await?;
        }
        Ok(renamed)
    }
}
