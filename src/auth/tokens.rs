//! The tokens that carry their own claims: scoped tokens, and the billing API's user tokens.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::seal::Sealer;
use crate::model::ids::{AccountId, KeyId};
use crate::model::secret::Digest;
use crate::model::time::Time;
use crate::model::token::{Bearer, Claims, Token, UserPermission};
use crate::model::usage::Payer;

pub const TOKEN_PREFIX: &str = "pgt_";

#[derive(Serialize, Deserialize)]
pub struct UserClaims {
    /// The user's id.
    pub sub: String,
    pub account: AccountId,
    pub permissions: Vec<UserPermission>,
    pub sign_outs: u32,
    pub iat: i64,
    pub exp: i64,
    pub jti: Uuid,
}

impl Sealer {
    pub fn sign_token(&self, claims: &Claims) -> String {
        self.sign(TOKEN_PREFIX, claims)
    }

    pub fn read_token(&self, text: &[u8]) -> Option<Token> {
        let of_user = || {
            let UserClaims { account, permissions, sign_outs, iat, exp, .. } =
                self.read_jwt(text)?;
            let issued_at = Time::from_millis(iat.saturating_mul(1000));
            let expires_at = Time::from_millis(exp.saturating_mul(1000));
            Some((
                Claims::new(Payer { account, key: KeyId::default() }, issued_at, expires_at),
                Bearer::User { permissions, sign_outs },
            ))
        };
        let scoped = self.verify(TOKEN_PREFIX, text).map(|claims| (claims, Bearer::Scoped));
        let (claims, bearer) = scoped.or_else(of_user)?;
        Some(Token { claims, fingerprint: Digest::of(text), bearer })
    }
}
