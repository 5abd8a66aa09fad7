//! What a caller shows: a key, or a scoped token that stands for one.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::account::Key;
use super::ids::{AccountId, KeyId};
use super::secret::Digest;
use super::time::Time;

#[derive(Clone, Debug)]
pub enum Credential {
    /// The hash of whatever was sent.
    Key(Digest),
    Token(Arc<Token>),
}

/// A scoped token whose signature is good. It may have expired or been revoked.
#[derive(Debug)]
pub struct Token {
    pub claims: Claims,
    pub fingerprint: Digest,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Claims {
    pub key_id: KeyId,
    pub account_id: AccountId,
    pub issued_at: Time,
    pub expires_at: Time,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub allowed_tools: Vec<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub label: Option<String>,
    /// Tells apart tokens that are otherwise the same, so that each is revoked on its own.
    pub nonce: Uuid,
}

impl Credential {
    pub fn is_of(&self, key: &Key) -> bool {
        match self {
            Self::Key(hash) => key.hash == *hash,
            Self::Token(token) => key.id == token.claims.key_id,
        }
    }
}
