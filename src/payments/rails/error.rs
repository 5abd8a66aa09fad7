//! Why a payment on a rail was not taken.

use super::challenge::Challenge;
use crate::store::StoreError;

/// Why a facilitator or Stripe did not do what it was asked.
#[derive(Debug, thiserror::Error)]
pub enum RailError {
    /// It said no, so asking again will not help.
    #[error("{0}")]
    Declined(String),
    /// Nothing was done, and it may work later.
    #[error("{0}")]
    Unavailable(String),
    /// The money may or may not have moved.
    #[error("{0}")]
    Unknown(String),
}

/// What the buyer is told. Only `Refused` invites another payment.
#[derive(Debug, thiserror::Error)]
pub enum PayError {
    #[error("{}", .0.error())]
    Refused(Box<Challenge>),
    #[error("This payment is being dealt with under {0}; do not pay again")]
    InProgress(String),
    #[error(
        "It is not known whether the payment went through. It is kept as {0}; do not pay again"
    )]
    Unknown(String),
    #[error("The payment could not be checked or collected; nothing was charged")]
    Unavailable,
}

impl From<StoreError> for PayError {
    fn from(error: StoreError) -> Self {
        tracing::warn!(%error, "a payment is turned away");
        Self::Unavailable
    }
}

impl PayError {
    pub fn reason(&self) -> &'static str {
        match self {
            Self::Refused(_) => "payment_required",
            Self::InProgress(_) => "payment_in_progress",
            Self::Unknown(_) => "payment_outcome_unknown",
            Self::Unavailable => "payment_unavailable",
        }
    }
}
