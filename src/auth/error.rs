//! Why a sign-in failed, or an admin key or a scoped token could not be made or revoked.

use crate::accounts::AccountError;
use crate::accounts::input::InvalidInput;
use crate::store::StoreError;

#[derive(Debug, thiserror::Error)]
pub enum SignInError {
    #[error("Invalid admin key")]
    Invalid,
    #[error("Too many failed sign-ins from this address")]
    Throttled { retry_after: u8 },
    #[error(transparent)]
    Store(#[from] StoreError),
}

#[derive(Debug, thiserror::Error)]
pub enum AdminKeyError {
    #[error(transparent)]
    Invalid(#[from] InvalidInput),
    #[error("Admin key not found")]
    NotFound,
    #[error("Cannot revoke your own admin key")]
    OwnKey,
    #[error("Admin key is already revoked")]
    AlreadyRevoked,
    #[error("Cannot revoke the last super_admin key")]
    LastSuperAdmin,
    #[error("There are at most {max} admin keys")]
    TooMany { max: usize },
    #[error(transparent)]
    Store(#[from] StoreError),
}

#[derive(Debug, thiserror::Error)]
pub enum TokenError {
    #[error("allowedTools and label: too long for a token")]
    TooLong,
    #[error("token: must start with {prefix}")]
    WrongPrefix { prefix: &'static str },
    #[error("The token was not signed here")]
    NotSignedHere,
    /// A token stands for a key, and its revocation is kept in that key's account.
    #[error(transparent)]
    Account(#[from] AccountError),
}
