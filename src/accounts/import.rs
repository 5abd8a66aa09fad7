//! Takes in keys that were exported, by paygate or by paygate-mcp.

use std::collections::HashSet;

use futures_util::{StreamExt, TryStreamExt, stream};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::balances::Balances;
use super::caller::KeyHolder;
use super::error::{AccountError, Result};
use super::groups::Groups;
use super::idempotency::Idempotency;
use super::indexes::KeyClaim;
use super::keys::Keys;
use super::teams::Teams;
use crate::model::account::{Account, Key};
use crate::model::ids::{GroupId, KeyId};
use crate::model::key_record::KeyRecord;
use crate::store::{self, Documents};

const MAX_CONCURRENCY: usize = 32;

/// What to do with a key that exists already.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum ImportMode {
    #[default]
    Skip,
    Overwrite,
    Error,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum ImportStatus {
    Imported,
    Overwritten,
    Skipped,
    Error,
}

#[derive(Clone)]
pub struct ImportOutcome {
    pub status: ImportStatus,
    /// The reason for an error, or what was left out of a key that came in less than whole.
    pub remark: Option<String>,
}

#[derive(Clone)]
pub struct Importer {
    documents: Documents,
    keys: Keys,
    balances: Balances,
    teams: Teams,
    groups: Groups,
}

impl Importer {
    pub(super) fn new(
        documents: &Documents,
        keys: &Keys,
        balances: &Balances,
        teams: &Teams,
        groups: &Groups,
    ) -> Self {
        Self {
            documents: documents.clone(),
            keys: keys.clone(),
            balances: balances.clone(),
            teams: teams.clone(),
            groups: groups.clone(),
        }
    }

    /// Returns an outcome for each record. Only a failing store stops it.
    pub async fn import(
        &self,
        records: &[KeyRecord],
        mode: ImportMode,
        idempotency: Idempotency,
    ) -> store::Result<Vec<ImportOutcome>> {
        // Records that name the same key or account must go in order; the rest need not.
        let mut keys = HashSet::new();
        let mut accounts = HashSet::new();
        let is_first = |index: &usize| {
            let record = &records[*index];
            let is_new_key = keys.insert(record.hash());
            let is_new_account = record.account_id.is_none_or(|id| accounts.insert(id));
            is_new_key && is_new_account
        };
        let (firsts, repeats): (Vec<_>, Vec<_>) = (0..records.len()).partition(is_first);

        let failed = |remark| ImportOutcome { status: ImportStatus::Error, remark };
        let mut outcomes = vec![failed(None); records.len()];
        for (indexes, concurrency) in [(firsts, MAX_CONCURRENCY), (repeats, 1)] {
            let importing = stream::iter(indexes).map(|index| async move {
                match self.import_one(&records[index], mode, idempotency).await {
                    Ok(outcome) => Ok((index, outcome)),
                    Err(AccountError::Store(error)) => Err(error),
                    Err(error) => Ok((index, failed(Some(error.to_string())))),
                }
            });
            let imported: Vec<_> = importing.buffer_unordered(concurrency).try_collect().await?;
            for (index, outcome) in imported {
                outcomes[index] = outcome;
            }
        }
        Ok(outcomes)
    }

    async fn import_one(
        &self,
        record: &KeyRecord,
        mode: ImportMode,
        idempotency: Idempotency,
    ) -> Result<ImportOutcome> {
        let now = self.documents.now();
        let key = record.new_key(now).map_err(AccountError::Invalid)?;
        let book = record.book(now).map_err(AccountError::Invalid)?;
        let existing = self.keys.find_by_claim(&KeyClaim::of_hash(key.hash)).await?;
        let mut remark = None;
        let mut group = record.group;
        if let Some(id) = group
            && !self.groups.exists(id).await?
        {
            remark = Some("its group does not exist here, so it was left out of it".into());
            group = None;
        }

        let (holder, status) = match (existing, mode) {
            (None, _) => (self.insert(record, key, group).await?, ImportStatus::Imported),
            (Some(holder), ImportMode::Skip) => (holder, ImportStatus::Skipped),
            (Some(holder), ImportMode::Overwrite) => {
                (self.overwrite(record, &holder, group).await?, ImportStatus::Overwritten)
            }
            (Some(_), ImportMode::Error) => {
                return Err(AccountError::invalid("Key already exists"));
            }
        };
        if status != ImportStatus::Skipped {
            remark = self.set_team_and_alias(record, &holder).await?.or(remark);
        }

        // This is done for a skipped key too, in case an earlier import was cut off before it.
        let is_restored = self.balances.restore(holder.account(), book).await?;
        if mode == ImportMode::Overwrite {
            let balance = record.credits.filter(|_| !is_restored);
            self.balances.set(holder.account(), balance, idempotency).await?;
        }
        Ok(ImportOutcome { status, remark })
    }

    async fn insert(
        &self,
        record: &KeyRecord,
        mut key: Key,
        group: Option<GroupId>,
    ) -> Result<KeyHolder> {
        let namespace = record.namespace.clone().unwrap_or_default();
        let mut account = Account { group, namespace, ..Account::new(key.created_at) };
        account.id = record.account_id.unwrap_or(account.id);
        record.write_account(&mut account);
        if self.documents.get::<KeyClaim>(&KeyClaim::of_id(key.id)).await?.is_some() {
            key.id = KeyId::random();
        }
        self.keys.insert(account, key).await
    }

    async fn overwrite(
        &self,
        record: &KeyRecord,
        holder: &KeyHolder,
        group: Option<GroupId>,
    ) -> Result<KeyHolder> {
        let overwrite = |account: &mut Account| {
            record.write_account(account);
            account.group = group.or(record.unless_cleared("group", account.group));
            account.team = record.unless_cleared("team", account.team);
            let same_key = account.keys.iter_mut().filter(|key| key.hash == holder.key().hash);
            for key in same_key {
                record.write_key(key);
            }
            Ok(())
        };
        self.keys.update_account(holder, overwrite).await
    }

    /// Returns a remark if either could not be set.
    async fn set_team_and_alias(
        &self,
        record: &KeyRecord,
        holder: &KeyHolder,
    ) -> Result<Option<String>> {
        let team = match record.team {
            Some(team) => self.teams.join(holder, &team.to_string()).await,
            None => Ok(()),
        };
        let current = holder.key().alias.as_deref();
        let wanted = record.alias.as_deref().or(record.unless_cleared("alias", current));
        let alias = if wanted == current {
            Ok(())
        } else {
            self.keys.set_alias(holder, wanted).await?;
            Ok(())
        };
        let mut remark = None;
        for (field, result) in [("team", team), ("alias", alias)] {
            match result {
                Err(AccountError::Invalid(why)) => {
                    remark = Some(format!("its {field} was left out: {why}"));
                }
                other => other?,
            }
        }
        Ok(remark)
    }
}
