//! Why a purchase could not be started, recorded or changed.

use crate::accounts::AccountError;
use crate::store::StoreError;

#[derive(Debug, thiserror::Error)]
pub enum PurchaseError {
    #[error("Payment not found")]
    NotFound,
    #[error("{0}")]
    Invalid(String),
    #[error("This payment needs no attention")]
    NothingToResolve,
    #[error("Stripe did not open a checkout; nothing was charged")]
    CheckoutFailed,
    /// The buyer's account could not be opened, read or credited.
    #[error(transparent)]
    Account(#[from] AccountError),
    #[error(transparent)]
    Store(#[from] StoreError),
}

pub type Result<T, E = PurchaseError> = std::result::Result<T, E>;
