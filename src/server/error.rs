//! Why a node could not start.

use std::net::SocketAddr;

use crate::accounts::AccountError;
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
    Migrate(#[from] MigrateError),
}

impl StartError {
    pub(super) fn is_transient(&self) -> bool {
        matches!(
            self,
            Self::Store(StoreError::Unavailable(_))
                | Self::Account(AccountError::Store(StoreError::Unavailable(_)))
                | Self::Migrate(MigrateError::Store(StoreError::Unavailable(_)))
        )
    }
}
