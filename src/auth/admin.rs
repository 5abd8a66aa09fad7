//! The admin key.

use serde::{Deserialize, Serialize};

use crate::model::secret::{Digest, Secret};
use crate::store::{Document, Documents, Result};

const BOOTSTRAP: &str = "bootstrap";

#[derive(Serialize, Deserialize)]
struct BootstrapKey {
    hash: Digest,
}

impl Document for BootstrapKey {
    const KIND: &'static str = "admin";
    type Id = str;
}

pub struct Admins {
    documents: Documents,
    /// Works on this node even while a rolling restart is replacing it.
    configured: Option<Digest>,
}

impl Admins {
    pub fn new(documents: Documents, configured: Option<&Secret>) -> Self {
        Self { documents, configured: configured.map(Secret::digest) }
    }

    /// Makes sure that the store has an admin key, and returns it if it had to be generated.
    ///
    /// A configured key replaces the stored one, which is how a lost or leaked key is changed.
    pub async fn bootstrap(&self) -> Result<Option<Secret>> {
        let Some(hash) = self.configured else {
            let key = Secret::new_admin_key();
            let created =
                self.documents.create(BOOTSTRAP, &BootstrapKey { hash: key.digest() }).await?;
            return Ok(created.then_some(key));
        };
        let stored = self.documents.get_or_create(BOOTSTRAP, BootstrapKey { hash }).await?;
        if stored.document.hash != hash {
            self.documents.swap(BOOTSTRAP, Some(&stored), Some(&BootstrapKey { hash })).await?;
        }
        Ok(None)
    }

    pub async fn accepts(&self, key: &[u8]) -> Result<bool> {
        let hash = Digest::of(key);
        if self.configured == Some(hash) {
            return Ok(true);
        }
        let stored = self.documents.get::<BootstrapKey>(BOOTSTRAP).await?;
        Ok(stored.is_some_and(|stored| stored.document.hash == hash))
    }
}
