//! Why a step of OAuth failed.

use crate::accounts::AccountError;
use crate::store::StoreError;

#[derive(Debug, thiserror::Error)]
pub enum OAuthError {
    /// `code` is one of those that the OAuth specifications define.
    #[error("{description}")]
    Protocol { code: &'static str, description: String },
    /// A revocation is kept in the token's account, which could not be changed.
    #[error(transparent)]
    Account(#[from] AccountError),
    #[error(transparent)]
    Store(#[from] StoreError),
}

pub type Result<T> = std::result::Result<T, OAuthError>;

impl OAuthError {
    pub fn new(code: &'static str, description: impl Into<String>) -> Self {
        Self::Protocol { code, description: description.into() }
    }
}
