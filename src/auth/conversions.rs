//! Lets start-up and migration pass on an admin key's error, until each has a variant for it.

use super::error::AdminKeyError;
use crate::accounts::AccountError;

fn as_account_error(error: AdminKeyError) -> AccountError {
    match error {
        AdminKeyError::Store(error) => error.into(),
        other => AccountError::Invalid(other.to_string()),
    }
}

impl From<AdminKeyError> for crate::server::StartError {
    fn from(error: AdminKeyError) -> Self {
        as_account_error(error).into()
    }
}

impl From<AdminKeyError> for crate::migrate::MigrateError {
    fn from(error: AdminKeyError) -> Self {
        as_account_error(error).into()
    }
}
