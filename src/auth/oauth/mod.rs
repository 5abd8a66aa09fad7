//! An OAuth 2.1 server whose tokens stand for a customer's key. Every step is in the store, so each
//! may land on a different node.

mod clients;
mod error;
pub mod scopes;
mod secret;
pub(super) mod tokens;

use std::sync::Arc;

use self::clients::Clients;
pub use self::clients::{Client, NewClient, Registration};
pub use self::error::OAuthError;
use self::tokens::OAuthTokens;
pub use self::tokens::{ACCESS_PREFIX, Approval, ImportedToken, TokenResponse};
use crate::accounts::Directory;
use crate::config::OAuthSettings;
use crate::net::Outbound;
use crate::store::Documents;

/// This module's services, joined up.
pub struct OAuth {
    pub settings: OAuthSettings,
    pub clients: Arc<Clients>,
    pub tokens: OAuthTokens,
}

impl OAuth {
    pub fn new(
        settings: OAuthSettings,
        documents: Documents,
        directory: Arc<Directory>,
        outbound: Arc<Outbound>,
    ) -> Self {
        let clients = Arc::new(Clients::new(settings.scopes.clone(), documents.clone(), outbound));
        let tokens = OAuthTokens::new(settings.clone(), documents, directory, clients.clone());
        Self { settings, clients, tokens }
    }
}
