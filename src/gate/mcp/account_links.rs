//! The link that serves an account's requests when they have no session: a child under isolation,
//! or a session of an HTTP server that gives them. Without it, accounts would share the server's
//! state.

use std::sync::Arc;
use std::time::Duration;

use quick_cache::sync::Cache;
use serde::{Deserialize, Serialize};

use crate::gate::error::GateError;
use crate::ledger::Ledger;
use crate::mcp::Era;
use crate::model::ids::AccountId;
use crate::store::{Document, Documents};
use crate::upstream::{LinkAddress, Server};

const MAX_CACHED: usize = 50_000;

#[derive(Serialize, Deserialize)]
pub struct AccountLink {
    #[serde(rename = "route")]
    address: LinkAddress,
}

impl Document for AccountLink {
    const KIND: &'static str = "child";
    const LIFETIME: Option<Duration> = Some(Duration::from_secs(7 * 24 * 3600));
    type Id = str;
}

pub struct AccountLinks {
    documents: Documents,
    ledger: Arc<Ledger>,
    /// A link that has ended is found out at its next use.
    cache: Cache<String, CachedLink>,
}

#[derive(Clone)]
struct CachedLink {
    address: LinkAddress,
    /// False while the store is down. Until it is back, each node has its own link for the account.
    is_stored: bool,
}

impl AccountLinks {
    pub fn new(documents: &Documents, ledger: &Arc<Ledger>) -> Self {
        Self { documents: documents.clone(), ledger: ledger.clone(), cache: Cache::new(MAX_CACHED) }
    }

    /// If two nodes open a link at once, the one that is stored first is used, and the other
    /// closed.
    pub async fn link_for(
        &self,
        account: AccountId,
        server: &Arc<Server>,
        era: Era,
    ) -> Result<LinkAddress, GateError> {
        let id = link_id(account, server, era).await?;
        let CachedLink { address: ours, is_stored } = self
            .cache
            .get_or_insert_async(&id, self.load_or_open(&id, account, server, era))
            .await?;
        if ours == LinkAddress::Shared {
            self.cache.remove(&id);
        }
        if is_stored || ours == LinkAddress::Shared || !self.ledger.is_store_up() {
            return Ok(ours);
        }

        let stored =
            self.documents.get_or_create(id.as_str(), AccountLink { address: ours.clone() });
        let Ok(stored) = stored.await.map(|stored| stored.document.address) else {
            return Ok(ours);
        };
        self.cache.insert(id, CachedLink { address: stored.clone(), is_stored: true });
        if stored != ours
            && let Ok(link) = server.link(&ours, era).await
        {
            link.close().await;
        }
        Ok(stored)
    }

    async fn load_or_open(
        &self,
        id: &str,
        account: AccountId,
        server: &Arc<Server>,
        era: Era,
    ) -> Result<CachedLink, GateError> {
        match self.documents.get::<AccountLink>(id).await {
            Ok(Some(stored)) => {
                Ok(CachedLink { address: stored.document.address, is_stored: true })
            }
            Err(error) if !server.is_http() => Err(error.into()),
            _ => {
                let address = server.open_for_account(account, era).await?;
                Ok(CachedLink { address, is_stored: false })
            }
        }
    }

    /// If the store is down, the record is left for the next node that finds it stale.
    pub async fn forget(
        &self,
        account: AccountId,
        server: &Arc<Server>,
        era: Era,
        lost: &LinkAddress,
    ) -> Result<(), GateError> {
        let id = link_id(account, server, era).await?;
        self.cache.remove_if(&id, |cached| cached.address == *lost);
        if let Ok(Some(stored)) = self.documents.get::<AccountLink>(&id).await
            && stored.document.address == *lost
        {
            self.documents.swap(id.as_str(), Some(&stored), None).await?;
        }
        Ok(())
    }
}

/// Clients of both eras share a link unless the server speaks both.
async fn link_id(
    account: AccountId,
    server: &Arc<Server>,
    client: Era,
) -> Result<String, GateError> {
    let era = match server
        .description(client)
        .await?
        .map_or(Era::Legacy, |description| description.era)
    {
        Era::Legacy => "Legacy",
        Era::Modern => "Modern",
    };
    Ok(format!("{account}:{}:{era}", server.index))
}
