//! Why data could not be moved or checked.

use crate::accounts::AccountError;
use crate::auth::AdminKeyError;
use crate::store::StoreError;

#[derive(Debug, thiserror::Error)]
pub enum MigrateError {
    #[error("{0}")]
    Invalid(String),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Account(#[from] AccountError),
    #[error(transparent)]
    AdminKey(#[from] AdminKeyError),
}

pub type Result<T> = std::result::Result<T, MigrateError>;
