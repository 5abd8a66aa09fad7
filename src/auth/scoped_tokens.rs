//! Issuing and revoking scoped tokens, which stand for a key for a short time.

use std::sync::Arc;
use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;
use uuid::Uuid;

use super::error::TokenError;
use super::seal::Sealer;
use super::tokens::TOKEN_PREFIX;
use crate::accounts::{Directory, KeyHolder};
use crate::model::account::RevokedToken;
use crate::model::clock::Clock;
use crate::model::secret::Secret;
use crate::model::token::Claims;

const DEFAULT_TTL_SECONDS: i64 = 3600;
const MAX_TTL_SECONDS: i64 = 86_400;

/// A token must fit in a header.
const MAX_TOKEN_BYTES: usize = 8000;
const MAX_REASON_CHARS: usize = 200;

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct TokenSpec {
    key: Secret,
    /// Seconds, brought within 1 to 86,400.
    ttl: Option<i64>,
    allowed_tools: Option<Vec<String>>,
    label: Option<String>,
}

pub struct ScopedToken {
    pub text: String,
    pub claims: Claims,
    pub ttl_seconds: u64,
    /// The key that the token stands for.
    pub holder: KeyHolder,
}

pub struct ScopedTokens {
    sealer: Arc<Sealer>,
    directory: Arc<Directory>,
    clock: Clock,
}

impl ScopedTokens {
    pub(super) fn new(sealer: &Arc<Sealer>, directory: &Arc<Directory>, clock: &Clock) -> Self {
        Self { sealer: sealer.clone(), directory: directory.clone(), clock: clock.clone() }
    }

    pub async fn issue(&self, spec: TokenSpec) -> Result<ScopedToken, TokenError> {
        let holder = self.directory.keys.find_active(&spec.key).await?;
        let now = self.clock.now();
        let asked = spec.ttl.unwrap_or(DEFAULT_TTL_SECONDS);
        let ttl_seconds = asked.clamp(1, MAX_TTL_SECONDS).unsigned_abs();
        let claims = Claims {
            key_id: holder.key().id,
            account_id: holder.account().id,
            issued_at: now,
            expires_at: now.after(Duration::from_secs(ttl_seconds)),
            allowed_tools: spec.allowed_tools.unwrap_or_default(),
            label: spec.label,
            nonce: Uuid::new_v4(),
        };
        let text = self.sealer.sign_token(&claims);
        if text.len() > MAX_TOKEN_BYTES {
            return Err(TokenError::TooLong);
        }
        Ok(ScopedToken { text, claims, ttl_seconds, holder })
    }

    /// It takes a user's token too, which has no prefix.
    pub async fn revoke(
        &self,
        text: &Secret,
        reason: Option<&str>,
    ) -> Result<RevokedToken, TokenError> {
        let text = text.expose();
        let token = match self.sealer.read_token(text.as_bytes()) {
            Some(token) => token,
            None if text.starts_with(TOKEN_PREFIX) => return Err(TokenError::NotSignedHere),
            None => return Err(TokenError::WrongPrefix { prefix: TOKEN_PREFIX }),
        };
        let revoked = RevokedToken {
            fingerprint: token.fingerprint,
            expires_at: token.claims.expires_at,
            revoked_at: self.clock.now(),
            reason: reason.map(|reason| reason.chars().take(MAX_REASON_CHARS).collect()),
        };
        self.directory.revocations.revoke_token(token.claims.account_id, &revoked).await?;
        Ok(revoked)
    }
}
