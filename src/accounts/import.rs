//! Takes in keys that were exported, by paygate or by paygate-mcp.

use std::collections::HashSet;

use futures_util::{StreamExt, TryStreamExt, stream};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::documents::KeyClaim;
use super::{Directory, DirectoryError, Operation, Result};
use crate::model::account::Account;
use crate::model::ids::{AccountId, KeyId};
use crate::model::key_record::KeyRecord;
use crate::model::time::Time;
use crate::store;

const AT_ONCE: usize = 32;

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

/// With the reason for an error, or a remark on a key that came in less than whole.
pub type ImportOutcome = (ImportStatus, Option<String>);

impl Directory {
    /// Returns an outcome for each record. Only a failing store stops it.
    pub async fn import(
        &self,
        records: &[KeyRecord],
        mode: ImportMode,
        operation: Operation,
    ) -> store::Result<Vec<ImportOutcome>> {
        // Records that name the same key or account must go in order; the rest need not.
        let (mut keys, mut accounts) = (HashSet::new(), HashSet::new());
        let is_first = |index: &usize| {
            let record = &records[*index];
            keys.insert(record.hash())
                & record.account_id.is_none_or(|account| accounts.insert(account))
        };
        let (firsts, repeats): (Vec<_>, Vec<_>) = (0..records.len()).partition(is_first);

        let mut outcomes = vec![(ImportStatus::Error, None); records.len()];
        for (indexes, at_once) in [(firsts, AT_ONCE), (repeats, 1)] {
            let importing = stream::iter(indexes).map(|index| async move {
                match self.import_one(&records[index], mode, operation).await {
                    Err(DirectoryError::Store(error)) => Err(error),
                    outcome => Ok((
                        index,
                        outcome
                            .unwrap_or_else(|error| (ImportStatus::Error, Some(error.to_string()))),
                    )),
                }
            });
            for (index, outcome) in
                importing.buffer_unordered(at_once).try_collect::<Vec<_>>().await?
            {
                outcomes[index] = outcome;
            }
        }
        Ok(outcomes)
    }

    async fn import_one(
        &self,
        record: &KeyRecord,
        mode: ImportMode,
        operation: Operation,
    ) -> Result<ImportOutcome> {
        let (now, invalid) = (Time::now(), DirectoryError::Invalid);
        let key = record.new_key(now).map_err(invalid)?;
        let (fresh, existing) =
            (record.book(now).map_err(invalid)?, self.follow(&KeyClaim::of_hash(key.hash)).await?);
        let mut remark = None;
        let mut group = record.group;
        if let Some(id) = group
            && !self.has_group(id).await?
        {
            remark = Some("its group does not exist here, so it was left out of it".into());
            group = None;
        }

        let (holder, outcome) = match (existing, mode) {
            (Some(_), ImportMode::Error) => return Err(invalid("Key already exists".into())),
            (Some(holder), ImportMode::Skip) => (holder, ImportStatus::Skipped),
            (Some(holder), ImportMode::Overwrite) => {
                let overwrite = |account: &mut Account| {
                    record.write_account(account);
                    account.group = group.or(record.unless_cleared("group", account.group));
                    account.team = record.unless_cleared("team", account.team);
                    account
                        .keys
                        .iter_mut()
                        .filter(|stored| stored.hash == key.hash)
                        .for_each(|stored| record.write_key(stored));
                    Ok(())
                };
                (self.change_account(&holder, overwrite).await?, ImportStatus::Overwritten)
            }
            (None, _) => {
                let mut account = Account {
                    group,
                    namespace: record.namespace.clone().unwrap_or_default(),
                    ..Account::new(key.created_at)
                };
                account.id = record.account_id.unwrap_or(account.id);
                record.write_account(&mut account);
                let mut key = key;
                if self.documents.get::<KeyClaim>(&KeyClaim::of_id(key.id)).await?.is_some() {
                    key.id = KeyId::random();
                }
                (self.place(account, key).await?, ImportStatus::Imported)
            }
        };

        if outcome != ImportStatus::Skipped {
            let team = match record.team {
                Some(team) => self.join_team(&holder, &team.to_string()).await,
                None => Ok(()),
            };
            let alias = record
                .alias
                .as_deref()
                .or(record.unless_cleared("alias", holder.key().alias.as_deref()));
            let alias = match alias == holder.key().alias.as_deref() {
                true => Ok(()),
                false => self.set_alias(&holder, alias).await.map(drop),
            };
            for (field, set) in [("team", team), ("alias", alias)] {
                match set {
                    Err(DirectoryError::Invalid(why)) => {
                        remark = Some(format!("its {field} was left out: {why}"))
                    }
                    other => other?,
                }
            }
        }

        // Also for a skipped key, in case an earlier import was cut off before its credits.
        let (id, is_active) = (holder.account().id, holder.account().is_active());
        let is_opened = self.was_never_opened(id).await?
            && self.ledger.restore(id, fresh.clone(), false).await?;
        if is_opened {
            self.ledger.report_money(
                id,
                if is_active { fresh.funded } else { fresh.spent },
                fresh.spent,
            );
        }
        if mode == ImportMode::Overwrite {
            let added =
                self.set_balance(id, record.credits.filter(|_| !is_opened), operation).await?;
            // The totals leave out an account that has no key to spend with.
            self.ledger.report_money(id, if is_active { 0 } else { -added }, 0);
        }
        Ok((outcome, remark))
    }

    /// A book that has ever changed knows its day. Its figures alone would not tell: a transfer
    /// can empty it.
    pub(super) async fn was_never_opened(&self, account: AccountId) -> store::Result<bool> {
        Ok(self.store.books(&[account]).await?.iter().all(|book| book.day == 0))
    }
}
