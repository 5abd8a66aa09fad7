//! Why a request was not relayed, or a user, project or policy was not found or changed.

use serde_json::Value;

use crate::model::relay::Usdc;
use crate::net::HttpError;
use crate::store::StoreError;

#[derive(Debug, thiserror::Error)]
pub enum RelayError {
    #[error("{0} not found")]
    NotFound(&'static str),
    #[error("{0}")]
    Invalid(String),
    #[error("This address is registered already")]
    AlreadyRegistered,
    #[error(transparent)]
    Refused(#[from] PolicyRefusal),
    #[error("The key has been replaced")]
    KeyReplaced,
    #[error("Too many relayed requests are open")]
    Busy,
    /// `spent` stays counted against the budget, since the seller may have taken the payment.
    #[error("The seller gave no answer: {cause}")]
    Seller { cause: HttpError, spent: Usdc },
    #[error(transparent)]
    Store(#[from] StoreError),
}

pub type Result<T, E = RelayError> = std::result::Result<T, E>;

/// A "no" from a project's policies or budgets, or from the operator's rules.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct PolicyRefusal {
    pub reason: &'static str,
    pub message: String,
    pub details: Box<Value>,
}

impl RelayError {
    pub(super) fn invalid(why: impl Into<String>) -> Self {
        Self::Invalid(why.into())
    }
}

impl PolicyRefusal {
    pub fn new(reason: &'static str, message: impl Into<String>, details: Value) -> Self {
        Self { reason, message: message.into(), details: details.into() }
    }
}
