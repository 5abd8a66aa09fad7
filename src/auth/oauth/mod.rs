//! An OAuth 2.1 server whose tokens stand for a customer's key. Every step is in the store, so each
//! may land on a different node.

mod clients;
pub(super) mod grants;

use std::sync::Arc;

use quick_cache::sync::Cache;

pub use self::clients::{Client, Registration};
pub use self::grants::{ACCESS_PREFIX, Approval, ImportedToken, Tokens};
use crate::accounts::{AccountError, Directory};
use crate::config::OAuthSettings;
use crate::model::secret::{Digest, Secret};
use crate::model::time::Time;
use crate::model::token::Token;
use crate::net::Outbound;
use crate::store::{Documents, StoreError};

const CACHED_TOKENS: usize = 100_000;
const CACHED_DOCUMENTS: usize = 1000;

#[derive(Debug, thiserror::Error)]
pub enum OAuthError {
    /// With the code that OAuth has for it.
    #[error("{1}")]
    Refused(&'static str, String),
    #[error(transparent)]
    Account(#[from] AccountError),
}

pub type Result<T> = std::result::Result<T, OAuthError>;

pub struct OAuth {
    pub settings: OAuthSettings,
    documents: Documents,
    directory: Arc<Directory>,
    outbound: Arc<Outbound>,
    /// A token never changes. Its revocation is in its account, which every call proves current.
    tokens: Cache<Digest, Arc<Token>>,
    /// Clients that are known by a metadata document, with when it was fetched.
    fetched: Cache<String, (Client, Time)>,
}

impl OAuthError {
    pub fn new(code: &'static str, description: impl Into<String>) -> Self {
        Self::Refused(code, description.into())
    }
}

impl From<StoreError> for OAuthError {
    fn from(error: StoreError) -> Self {
        Self::Account(error.into())
    }
}

impl OAuth {
    pub fn new(
        settings: OAuthSettings,
        documents: Documents,
        directory: Arc<Directory>,
        outbound: Arc<Outbound>,
    ) -> Self {
        Self {
            settings,
            documents,
            directory,
            outbound,
            tokens: Cache::new(CACHED_TOKENS),
            fetched: Cache::new(CACHED_DOCUMENTS),
        }
    }

    /// The scopes that are asked for, or all that are `allowed` if none is. `tools:*` covers the
    /// other tool scopes that the server offers, and refresh tokens need no asking for.
    pub fn narrow(&self, asked: Option<&str>, allowed: &str) -> Result<String> {
        let is_allowed = |scope: &str| {
            let is_offered = self.settings.scopes.iter().any(|offered| offered == scope);
            allowed.split(' ').any(|own| {
                own == scope || own == "tools:*" && scope.starts_with("tools:") && is_offered
            })
        };
        let mut scopes: Vec<_> = asked
            .unwrap_or_default()
            .split_whitespace()
            .filter(|scope| *scope != "offline_access")
            .collect();
        scopes.sort_unstable();
        scopes.dedup();
        match scopes.iter().all(|scope| is_allowed(scope)) {
            true if scopes.is_empty() => Ok(allowed.into()),
            true => Ok(scopes.join(" ")),
            false => Err(OAuthError::new(
                "invalid_scope",
                format!("The scopes to choose from are: {allowed}"),
            )),
        }
    }
}

fn new_secret(prefix: &str) -> Secret {
    format!("{prefix}{}", Digest(rand::random())).into()
}
