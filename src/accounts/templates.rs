//! Templates: named settings that new keys can start from.

use super::error::{AccountError, Result};
use super::settings::{AccountSettings, DEFAULT_CREDITS};
use crate::model::key_record::replace;
use crate::model::sharing::Template;
use crate::store::{self, Document, Documents, Page, StoreError};

const MAX_TEMPLATES: u64 = 100;
const MAX_NAME_CHARS: usize = 50;

/// Each field that is given replaces the one before.
#[derive(Default)]
pub struct TemplateChanges {
    pub description: Option<String>,
    pub expiry_ttl_seconds: Option<u32>,
    pub settings: AccountSettings,
}

pub struct SavedTemplate {
    pub template: Template,
    pub is_new: bool,
}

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

    /// Changes the template of that name, or creates it. A name that is too long is cut.
    pub async fn save(&self, name: &str, changes: &TemplateChanges) -> Result<SavedTemplate> {
        let name: String = name.trim().chars().take(MAX_NAME_CHARS).collect();
        let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
        if name.is_empty() || !name.bytes().all(is_allowed) {
            return Err(AccountError::invalid(
                "name: use letters, digits, hyphens and underscores",
            ));
        }
        let now = self.documents.now();
        let is_new = self.get(&name).await?.is_none();
        let blank = Template {
            name: name.clone(),
            credits: DEFAULT_CREDITS.into(),
            created_at: now,
            ..Template::default()
        };
        let make = |old: Option<&Template>| {
            let mut template = Template { updated_at: now, ..old.unwrap_or(&blank).clone() };
            let TemplateChanges { description, expiry_ttl_seconds, settings } = changes;
            settings.apply(&mut template.policy, &mut template.tags, &mut template.namespace);
            replace(&mut template.credits, &settings.credits);
            replace(&mut template.description, description);
            replace(&mut template.expiry_ttl_seconds, expiry_ttl_seconds);
            Ok(template)
        };
        Ok(SavedTemplate { template: self.put(&name, make).await?, is_new })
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

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::model::clock::Clock;

    #[tokio::test]
    async fn saving_again_keeps_what_is_not_given() {
        let clock = Clock::at("2030-01-01");
        let templates = Templates::new(&Documents::in_memory(&clock).await);
        let changes = TemplateChanges { description: Some("first".into()), ..Default::default() };
        let first = templates.save(" free ", &changes).await.unwrap();

        clock.advance(Duration::from_secs(1));
        let second = templates.save("free", &TemplateChanges::default()).await.unwrap();

        assert!(first.is_new && !second.is_new);
        assert_eq!(second.template.description, "first");
        assert_eq!(second.template.created_at, first.template.created_at);
        assert_eq!(second.template.updated_at, clock.now());
    }
}
