//! The tokens that a developer gives to their users.

use std::sync::Arc;

use uuid::Uuid;

use crate::accounts::{Caller, Directory, Result};
use crate::auth::{Sealer, UserClaims};
use crate::model::account::{Namespace, RevokedToken};
use crate::model::clock::Clock;
use crate::model::ids::AccountId;
use crate::model::secret::Secret;
use crate::model::time::Time;
use crate::model::token::{Bearer, Credential, Token, UserPermission};

pub struct TokenRequest {
    pub user_id: String,
    pub account: AccountId,
    pub permissions: Vec<UserPermission>,
    pub lifetime_seconds: i64,
}

pub struct IssuedToken {
    pub token: String,
    pub expires_at: Time,
}

pub struct VerifiedToken {
    token: Arc<Token>,
    pub permissions: Vec<UserPermission>,
    pub caller: Caller,
}

pub struct UserTokens {
    pub(super) directory: Arc<Directory>,
    pub(super) sealer: Arc<Sealer>,
    pub(super) clock: Clock,
}

impl UserTokens {
    pub async fn issue(&self, request: TokenRequest) -> Result<IssuedToken> {
        let now = self.clock.now().second();
        // A stale count of sign-outs would make a token that is revoked from the start.
        self.directory.cache.invalidate(request.account);
        let stored = self.directory.accounts.cached(request.account).await?;
        let claims = UserClaims {
            sign_outs: stored.map_or(0, |stored| stored.document.sign_outs),
            sub: request.user_id,
            account: request.account,
            permissions: request.permissions,
            iat: now,
            exp: now + request.lifetime_seconds,
            jti: Uuid::new_v4(),
        };
        let expires_at = Time::from_millis(claims.exp * 1000);
        Ok(IssuedToken { token: self.sealer.sign_jwt(&claims), expires_at })
    }

    /// Returns `None` unless this is a usable token of one of the namespace's users.
    pub async fn verify(
        &self,
        namespace: &Namespace,
        token: &Secret,
    ) -> Result<Option<VerifiedToken>> {
        let Some(token) = self.sealer.read_token(token.expose().as_bytes()) else {
            return Ok(None);
        };
        let Bearer::User { permissions, .. } = &token.bearer else { return Ok(None) };
        let permissions = permissions.clone();
        let token = Arc::new(token);
        let credential = Credential::Token(token.clone());
        let caller = self.directory.callers.identify_current(&credential).await?;
        let is_usable = |caller: &Caller| {
            caller.account().namespace == *namespace
                && caller.check_usable(self.clock.now()).is_ok()
        };
        Ok(caller.filter(is_usable).map(|caller| VerifiedToken { token, permissions, caller }))
    }

    pub async fn revoke(&self, verified: &VerifiedToken) -> Result<()> {
        let revoked = RevokedToken {
            fingerprint: verified.token.fingerprint,
            expires_at: verified.token.claims.expires_at,
            revoked_at: self.clock.now(),
            reason: None,
        };
        self.directory.revocations.revoke_token(verified.caller.account().id, &revoked).await?;
        Ok(())
    }
}
