//! Takes in keys that were exported, by paygate or by paygate-mcp.

use std::collections::HashSet;

use futures_util::{StreamExt, TryStreamExt, stream};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::documents::KeyClaim;
use super::{Directory, DirectoryError, Result};
use crate::model::account::Account;
use crate::model::ids::{AccountId, KeyId};
use crate::model::key_record::KeyRecord;
use crate::model::ledger::Book;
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
pub enum Imported {
    Imported,
    Overwritten,
    Skipped,
    Error,
}

/// With the reason for an error, or a remark on a key that came in less than whole.
pub type ImportOutcome = (Imported, Option<String>);

impl Directory {
    /// Returns an outcome for each record. Only a failing store stops it.
    pub async fn import(
        &self,
        records: &[KeyRecord],
        mode: ImportMode,
    ) -> store::Result<Vec<ImportOutcome>> {
        // Records that name the same key or account must go in order; the rest need not.
        let (mut keys, mut accounts) = (HashSet::new(), HashSet::new());
        let is_first = |index: &usize| {
            let record = &records[*index];
            keys.insert(record.hash())
                & record.account_id.is_none_or(|account| accounts.insert(account))
        };
        let (firsts, repeats): (Vec<_>, Vec<_>) = (0..records.len()).partition(is_first);

        let mut outcomes = vec![(Imported::Error, None); records.len()];
        for (indexes, at_once) in [(firsts, AT_ONCE), (repeats, 1)] {
            let importing = stream::iter(indexes).map(|index| async move {
                match self.import_one(&records[index], mode).await {
                    Err(DirectoryError::Store(error)) => Err(error),
                    outcome => Ok((
                        index,
                        outcome.unwrap_or_else(|error| (Imported::Error, Some(error.to_string()))),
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

    async fn import_one(&self, record: &KeyRecord, mode: ImportMode) -> Result<ImportOutcome> {
        let (now, invalid) = (Time::now(), DirectoryError::Invalid);
        let key = record.new_key(now).map_err(invalid)?;
        let (fresh, existing) = (
            record.book(&Book::default(), now).map_err(invalid)?,
            self.follow(&KeyClaim::of_hash(key.hash)).await?,
        );
        let mut remark = None;
        let group = match record.group {
            Some(id) if self.group(&id.to_string()).await.is_err() => {
                remark = Some("its group does not exist here, so it was left out of it".into());
                None
            }
            group => group,
        };

        let (holder, outcome) = match (existing, mode) {
            (Some(_), ImportMode::Error) => return Err(invalid("Key already exists".into())),
            (Some(holder), ImportMode::Skip) => (holder, Imported::Skipped),
            (Some(holder), ImportMode::Overwrite) => {
                let overwrite = |account: &mut Account| {
                    record.write_account(account);
                    account.group = group.or(account.group);
                    account
                        .keys
                        .iter_mut()
                        .filter(|stored| stored.hash == key.hash)
                        .for_each(|stored| record.write_key(stored));
                    Ok(())
                };
                (self.change_account(&holder, overwrite).await?, Imported::Overwritten)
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
                (self.place(account, key).await?, Imported::Imported)
            }
        };

        // Also for a skipped key, in case an earlier import was cut off before its credits.
        let (id, overwrite) = (holder.account().id, outcome == Imported::Overwritten);
        let old = if overwrite { self.ledger.book(id).await? } else { Book::default() };
        let new = if overwrite { record.book(&old, now).map_err(invalid)? } else { fresh };
        let is_unopened = overwrite || self.was_never_opened(id).await?;
        if is_unopened && self.ledger.restore(id, new.clone(), overwrite).await? {
            let spent = new.spent - old.spent;
            self.ledger.report_money(
                id,
                if holder.account().is_active() { new.funded - old.funded } else { spent },
                spent,
            );
        }
        if let Some(alias) = record.alias.as_deref().filter(|_| outcome != Imported::Skipped) {
            match self.set_alias(&holder, Some(alias)).await {
                Err(DirectoryError::Invalid(why)) => remark = Some(why),
                other => drop(other?),
            }
        }
        Ok((outcome, remark))
    }

    /// A book that has ever changed knows its day. Its figures alone would not tell: a transfer
    /// can empty it.
    pub(super) async fn was_never_opened(&self, account: AccountId) -> store::Result<bool> {
        Ok(self.store.books(&[account]).await?.iter().all(|book| book.day == 0))
    }
}
