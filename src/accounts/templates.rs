//! Templates: named settings that new keys can start from.

use super::error::{AccountError, Result};
use crate::model::sharing::Template;
use crate::store::{self, Document, Documents, Page, StoreError};

const MAX_TEMPLATES: u64 = 100;

#[derive(Clone)]
pub struct Templates {
    documents: Documents,
}

impl Templates {
    pub(super) fn new(documents: &Documents) -> Self {
        Self { documents: documents.clone() }
    }

    pub async fn get(&self, name: &str) -> store::Result<Option<Template>> {
        Ok(self.documents.get::<Template>(name).await?.map(|stored| stored.document))
    }

    /// Oldest first.
    pub async fn list(&self, cursor: &str, limit: usize) -> store::Result<Page<Template>> {
        self.documents.list_kind::<Template, String>(cursor, limit).await
    }

    pub async fn count(&self) -> store::Result<u64> {
        self.documents.count(Template::KIND).await
    }

    /// Stores what `make` makes of the template of that name, if there is one.
    pub async fn put(
        &self,
        name: &str,
        make: impl Fn(Option<&Template>) -> Result<Template>,
    ) -> Result<Template> {
        let is_full = self.count().await? >= MAX_TEMPLATES;
        let put = |old: Option<&Template>| match old {
            None if is_full => {
                Err(AccountError::Invalid(format!("There are at most {MAX_TEMPLATES} templates")))
            }
            old => make(old).map(|new| (new, ())),
        };
        Ok(self.documents.update(name, put).await?.new.document)
    }

    pub async fn delete(&self, name: &str) -> Result<()> {
        let stored = self.documents.get::<Template>(name).await?;
        let stored = stored.ok_or(AccountError::NotFound("Template"))?;
        if !self.documents.swap(name, Some(&stored), None).await? {
            return Err(StoreError::contended().into());
        }
        Ok(())
    }
}
