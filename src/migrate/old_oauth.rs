//! paygate-mcp's OAuth clients and tokens, which are hashed as they come in.

use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;

use super::error::Result;
use crate::accounts::{AccountError, Directory};
use crate::auth::oauth::{Approval, Client, ImportedToken, OAuth};
use crate::model::secret::{Digest, Secret};
use crate::model::time::Time;
use crate::model::usage::Payer;
use crate::net::Outbound;
use crate::net::address::AllowedAddresses;
use crate::store::Documents;

/// For a token that was made to last for ever.
const MAX_LIFETIME: Duration = Duration::from_secs(3650 * 86_400);

#[derive(Default, Deserialize)]
pub struct OldOAuth {
    clients: Vec<(String, OldClient)>,
    tokens: Vec<(Secret, OldToken)>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct OldClient {
    client_secret: Option<Secret>,
    client_name: String,
    redirect_uris: Vec<String>,
    grant_types: Vec<String>,
    scope: String,
    created_at: Time,
    api_key_ref: Option<Secret>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct OldToken {
    token_type: String,
    client_id: String,
    scope: String,
    api_key_ref: Option<Secret>,
    expires_at: i64,
    family: String,
}

impl OldOAuth {
    /// The keys must be imported first. A token that has expired, or whose key is unknown, is left
    /// out.
    pub async fn import(self, documents: &Documents, directory: &Arc<Directory>) -> Result<()> {
        let oauth = OAuth::new(
            Default::default(),
            documents.clone(),
            directory.clone(),
            Arc::new(Outbound::new(AllowedAddresses::PublicOnly)),
        );
        for (id, old) in self.clients {
            let client = Client {
                payer: payer_of(directory, old.api_key_ref).await?,
                secret: old.client_secret.as_ref().map(Secret::digest),
                secret_prefix: old
                    .client_secret
                    .map(|secret| format!("{:.14}...", secret.expose()))
                    .unwrap_or_default(),
                name: old.client_name,
                redirect_uris: old.redirect_uris,
                grant_types: old.grant_types,
                scope: old.scope,
                created_at: old.created_at,
                needs_secret: false,
                // They count under no real account, so that none is evicted to make room for
                // another.
                approver: Some(Default::default()),
                id,
            };
            oauth.clients.add(&client).await?;
        }
        for (token, old) in self.tokens {
            let expires_at = if old.expires_at == 0 {
                documents.now().after(MAX_LIFETIME)
            } else {
                Time::from_millis(old.expires_at)
            };
            if let Some(payer) =
                payer_of(directory, old.api_key_ref).await?.filter(|_| expires_at > documents.now())
            {
                let approval = Approval { client: old.client_id, payer, scope: old.scope };
                let family = Digest::of(old.family.as_bytes());
                oauth
                    .tokens
                    .import(ImportedToken {
                        token,
                        family,
                        is_refresh: old.token_type == "refresh",
                        approval,
                        expires_at,
                    })
                    .await?;
            }
        }
        Ok(())
    }
}

async fn payer_of(directory: &Directory, key: Option<Secret>) -> Result<Option<Payer>> {
    let Some(key) = key else { return Ok(None) };
    match directory.keys.find(&key).await {
        Err(AccountError::NotFound(_)) => Ok(None),
        found => Ok(found
            .map(|holder| Some(Payer { account: holder.account().id, key: holder.key().id }))?),
    }
}
