//! Why a node could not start.

use std::net::SocketAddr;

use crate::accounts::AccountError;
use crate::auth::AdminKeyError;
use crate::migrate::MigrateError;
use crate::store::StoreError;
use crate::upstream::UpstreamError;

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("cannot listen on {0}: {1}")]
    Listen(SocketAddr, std::io::Error),
    #[error("{0}: {1}")]
    Server(String, UpstreamError),
    #[error("a plugin cannot start: {0}")]
    Plugin(String),
    #[error(transparent)]
    Upstream(#[from] UpstreamError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Account(#[from] AccountError),
    #[error(transparent)]
    AdminKey(#[from] AdminKeyError),
    #[error(transparent)]
    Migrate(#[from] MigrateError),
}

impl StartError {
    pub(super) fn is_transient(&self) -> bool {
        let store_error = match self {
            Self::Store(error)
            | Self::Account(AccountError::Store(error))
            | Self::AdminKey(AdminKeyError::Store(error))
            | Self::Migrate(MigrateError::Store(error)) => error,
            _ => return false,
        };
        matches!(store_error, StoreError::Unavailable(_))
    }
}
