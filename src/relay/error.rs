//! Why a request was not relayed.

use super::Violation;
use crate::accounts::AccountError;
use crate::model::relay::Usdc;
use crate::net::HttpError;
use crate::store::StoreError;

#[derive(Debug, thiserror::Error)]
pub enum ProxyError {
    #[error("{0}")]
    Invalid(String),
    #[error("{}", .0.message)]
    Violation(Violation),
    #[error("The key has been replaced")]
    KeyReplaced,
    #[error("Too many relayed requests are open")]
    Busy,
    /// With what stays counted against the budget.
    #[error("The seller gave no answer: {0}")]
    Seller(HttpError, Usdc),
    #[error(transparent)]
    Account(#[from] AccountError),
}

impl From<Violation> for ProxyError {
    fn from(violation: Violation) -> Self {
        Self::Violation(violation)
    }
}

impl From<StoreError> for ProxyError {
    fn from(error: StoreError) -> Self {
        Self::Account(error.into())
    }
}
