//! An account and its keys: one stored document, so one version covers all its rules.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

use super::ids::{AccountId, KeyId};
use super::policy::Policy;
use super::refusal::Refusal;
use super::secret::{Digest, Secret};
use super::time::Time;

/// Keys that one account may have, revoked ones included.
pub const MAX_KEYS: usize = 100;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Account {
    pub id: AccountId,
    pub namespace: Namespace,
    pub created_at: Time,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub tags: BTreeMap<String, String>,
    #[serde(default)]
    pub policy: Policy,
    pub keys: Vec<Key>,
}

/// A credential of an account. The secret itself is never kept.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Key {
    pub id: KeyId,
    pub hash: Digest,
    pub prefix: String,
    pub suffix: String,
    pub name: String,
    pub created_at: Time,
    pub state: KeyState,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expires_at: Option<Time>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum KeyState {
    Active,
    Revoked,
}

impl Account {
    pub fn new(now: Time) -> Self {
        Self {
            id: AccountId::random(),
            namespace: Namespace::default(),
            created_at: now,
            tags: BTreeMap::new(),
            policy: Policy::default(),
            keys: Vec::new(),
        }
    }
}

impl Key {
    pub fn new(secret: &Secret, name: String, now: Time) -> Self {
        Self {
            id: KeyId::random(),
            hash: secret.digest(),
            prefix: secret.prefix(),
            suffix: secret.suffix(),
            name,
            created_at: now,
            state: KeyState::Active,
            expires_at: None,
        }
    }

    pub fn is_expired(&self, now: Time) -> bool {
        self.expires_at.is_some_and(|expiry| expiry <= now)
    }

    pub fn check_usable(&self, now: Time) -> Result<(), Refusal> {
        match self.state {
            KeyState::Revoked => Err(Refusal::InvalidKey),
            KeyState::Active if self.is_expired(now) => Err(Refusal::KeyExpired),
            KeyState::Active => Ok(()),
        }
    }
}

/// A tenant: lower-case letters, digits and hyphens, at most 50.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Namespace(String);

impl Namespace {
    pub fn parse(text: &str) -> Option<Self> {
        let text = text.trim();
        let valid = (1..=50).contains(&text.len())
            && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
        valid.then(|| Self(text.to_ascii_lowercase()))
    }
}

impl Default for Namespace {
    fn default() -> Self {
        Self("default".into())
    }
}

impl fmt::Display for Namespace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
