//! What a caller shows: a key, or a token that stands for one.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::account::Key;
use super::ids::{AccountId, KeyId};
use super::refusal::Refusal;
use super::secret::Digest;
use super::time::Time;
use super::usage::{OperationType, Payer};

#[derive(Clone, Debug)]
pub enum Credential {
    /// The hash of whatever was sent.
    Key(Digest),
    Token(Arc<Token>),
}

/// A token that was made here. It may have expired or been revoked.
#[derive(Debug)]
pub struct Token {
    pub claims: Claims,
    pub fingerprint: Digest,
    pub bearer: Bearer,
}

/// Whom a token was made for.
#[derive(Debug)]
pub enum Bearer {
    Scoped,
    OAuth {
        client: String,
        may_call: bool,
    },
    /// It stands for an account, and for none of its keys.
    User {
        permissions: Vec<UserPermission>,
        sign_outs: u32,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, schemars::JsonSchema)]
#[serde(rename_all = "snake_case")]
#[expect(clippy::enum_variant_names, reason = "they are the API's own names")]
pub enum UserPermission {
    UseTools,
    UseResources,
    UsePrompts,
}

impl UserPermission {
    pub const ALL: [Self; 3] = [Self::UseTools, Self::UseResources, Self::UsePrompts];

    /// The permission that an operation needs. A list needs none.
    fn needed_for(operation: &str, is_tool: bool) -> Option<Self> {
        match OperationType::of(operation) {
            _ if is_tool => Some(Self::UseTools),
            _ if operation.ends_with("/list") => None,
            OperationType::Resource => Some(Self::UseResources),
            OperationType::Prompt => Some(Self::UsePrompts),
            OperationType::Tool => None,
        }
    }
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

impl Claims {
    pub fn new(
        Payer { account: account_id, key: key_id }: Payer,
        issued_at: Time,
        expires_at: Time,
    ) -> Self {
        Self {
            key_id,
            account_id,
            issued_at,
            expires_at,
            allowed_tools: Vec::new(),
            label: None,
            nonce: Uuid::new_v4(),
        }
    }
}

impl Token {
    /// A scoped token's tools are checked with its account's.
    pub fn check(&self, operation: &str, is_tool: bool) -> Result<(), Refusal> {
        let tools = &self.claims.allowed_tools;
        let is_permitted = match &self.bearer {
            Bearer::Scoped => true,
            Bearer::User { permissions, .. } => UserPermission::needed_for(operation, is_tool)
                .is_none_or(|needed| permissions.contains(&needed)),
            Bearer::OAuth { may_call, .. } => {
                !is_tool
                    || *may_call && (tools.is_empty() || tools.iter().any(|tool| tool == operation))
            }
        };
        is_permitted.then_some(()).ok_or(Refusal::InsufficientScope)
    }
}

impl Credential {
    pub fn is_of_a_user(&self) -> bool {
        matches!(self, Self::Token(token) if matches!(token.bearer, Bearer::User { .. }))
    }

    pub fn is_of(&self, key: &Key) -> bool {
        match self {
            Self::Key(hash) => key.hash == *hash,
            Self::Token(token) => key.id == token.claims.key_id,
        }
    }
}
