//! How accounts and keys are stored and indexed.

use serde::{Deserialize, Serialize};

use crate::model::account::{Account, Namespace};
use crate::model::ids::{AccountId, KeyId};
use crate::model::secret::Digest;
use crate::store::{Document, IndexEntry};

impl Document for Account {
    const KIND: &'static str = "account";
    type Id = AccountId;

    fn rules_of(id: &AccountId) -> Option<AccountId> {
        Some(*id)
    }

    /// Each key is listed by age, among all keys and within its namespace.
    fn index_entries(&self) -> Vec<IndexEntry> {
        let mut entries = Vec::new();
        for key in &self.keys {
            let entry = format!("{:015}.{}.{}", key.created_at.millis(), key.id, self.id);
            for index in [key_index(None), key_index(Some(&self.namespace))] {
                entries.push(IndexEntry { index, entry: entry.clone() });
            }
        }
        entries
    }
}

pub fn key_index(namespace: Option<&Namespace>) -> String {
    namespace.map_or("keys".into(), |namespace| format!("keys:{namespace}"))
}

pub fn read_key_entry(entry: &str) -> Option<(AccountId, KeyId)> {
    let mut parts = entry.rsplit('.');
    Some((parts.next()?.parse().ok()?, parts.next()?.parse().ok()?))
}

/// Leads from something that names a key to its account. It is written before the account, so
/// a crash between the two leaves a claim that leads nowhere, which is harmless.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct KeyClaim {
    pub account: AccountId,
    pub key: KeyId,
}

impl Document for KeyClaim {
    const KIND: &'static str = "key";
    type Id = str;
}

impl KeyClaim {
    pub fn of_hash(hash: Digest) -> String {
        format!("hash:{hash}")
    }

    pub fn of_id(key: KeyId) -> String {
        format!("id:{key}")
    }
}
