//! Groups: rules and prices that many accounts are under.

use std::sync::Arc;

use super::cache::RulesCache;
use super::caller::KeyHolder;
use super::error::{AccountError, Result};
use super::indexes::KeyIndex;
use super::keys::Keys;
use super::names::NameClaims;
use super::records::changed;
use super::settings::GroupSettings;
use crate::model::account::Account;
use crate::model::ids::GroupId;
use crate::model::policy::Quota;
use crate::model::rules::Rules;
use crate::model::secret::{Digest, Secret};
use crate::model::sharing::Group;
use crate::model::terms::Terms;
use crate::store::{self, Document, Documents, Page};

const PAGE_SIZE: usize = 200;

#[derive(Clone)]
pub struct Groups {
    documents: Documents,
    cache: Arc<RulesCache>,
    keys: Keys,
    names: NameClaims,
}

impl Groups {
    pub(super) fn new(
        documents: &Documents,
        cache: &Arc<RulesCache>,
        keys: &Keys,
        names: &NameClaims,
    ) -> Self {
        Self {
            documents: documents.clone(),
            cache: cache.clone(),
            keys: keys.clone(),
            names: names.clone(),
        }
    }

    pub async fn get(&self, id: &str) -> Result<Group> {
        let not_found = || AccountError::NotFound("Group");
        self.find(id.parse().map_err(|_| not_found())?).await?.ok_or_else(not_found)
    }

    pub async fn exists(&self, id: GroupId) -> store::Result<bool> {
        Ok(self.find(id).await?.is_some())
    }

    async fn find(&self, id: GroupId) -> store::Result<Option<Group>> {
        let group = self.documents.get::<Group>(&id).await?.map(|stored| stored.document);
        Ok(group.filter(|group| group.active))
    }

    /// Oldest first.
    pub async fn list(&self, cursor: &str, limit: usize) -> store::Result<Page<Group>> {
        self.documents.list_kind::<Group, GroupId>(cursor, limit).await
    }

    pub async fn count(&self) -> store::Result<u64> {
        self.documents.count(Group::KIND).await
    }

    pub async fn create(&self, group: Group) -> Result<Group> {
        self.claim_name(group.id, &group.name).await?;
        self.cache.update(&group.id, |_| Result::Ok(group.clone())).await?;
        Ok(group)
    }

    pub async fn create_from(&self, settings: &GroupSettings) -> Result<Group> {
        let created_at = self.documents.now();
        let mut group =
            Group { id: GroupId::random(), created_at, active: true, ..Group::default() };
        settings.apply(&mut group)?;
        self.create(group).await
    }

    pub async fn configure(&self, old: &Group, settings: &GroupSettings) -> Result<Group> {
        self.update(old, |group| settings.apply(group)).await
    }

    pub async fn delete(&self, id: &str) -> Result<Group> {
        let deactivate = |group: &mut Group| {
            group.active = false;
            Ok(())
        };
        self.update(&self.get(id).await?, deactivate).await
    }

    pub async fn join(&self, holder: &KeyHolder, group: GroupId) -> Result<KeyHolder> {
        let join = |account: &mut Account| {
            account.group = Some(group);
            Ok(())
        };
        self.keys.update_account(holder, join).await
    }

    pub async fn leave(&self, key: &Secret) -> Result<KeyHolder> {
        let leave = |account: &mut Account| {
            account.group.take().ok_or(AccountError::NotFound("Member"))?;
            Ok(())
        };
        self.keys.update_account(&self.keys.find(key).await?, leave).await
    }

    /// A group that is made inactive is deleted at once. Its members are then told.
    pub async fn update(
        &self,
        old: &Group,
        change: impl Fn(&mut Group) -> Result<()>,
    ) -> Result<Group> {
        let id = old.id;
        let change = |old: Option<&Group>| changed(old, "Group", &change);
        self.claim_name(id, &change(Some(old))?.name).await?;
        let group = self.cache.update(&id, change).await?.new.document;
        if !group.active || group.name != old.name {
            self.names.release(&name_claim(&old.name), id.book()).await?;
        }
        if !group.active {
            let leave = |account: &mut Account| _ = account.group.take_if(|group| *group == id);
            self.keys.update_accounts(&KeyIndex::Group(id), leave).await?;
        }
        Ok(group)
    }

    /// The quota in force for an account: its own, its group's or the operator's.
    pub async fn quota_of(&self, account: &Account, terms: &Terms) -> store::Result<Quota> {
        let group = match account.group {
            Some(id) => self.cache.group(id).await?,
            None => None,
        };
        let group = group.as_ref().map(|group| &group.document).filter(|group| group.active);
        let rules = Rules { policy: Some(&account.policy), group, ..Rules::without_key(terms) };
        Ok(rules.quota().unwrap_or_default())
    }

    async fn claim_name(&self, id: GroupId, name: &str) -> Result<()> {
        if self.is_used_by_another(id, name).await?
            || !self.names.claim(&name_claim(name), id.book()).await?
        {
            return Err(AccountError::invalid("name: a group of that name already exists"));
        }
        Ok(())
    }

    async fn is_used_by_another(&self, id: GroupId, name: &str) -> store::Result<bool> {
        let mut cursor = Some(String::new());
        while let Some(after) = cursor {
            let page = self.list(&after, PAGE_SIZE).await?;
            if page.items.iter().any(|group| group.name == name && group.id != id) {
                return Ok(true);
            }
            cursor = page.cursor;
        }
        Ok(false)
    }
}

fn name_claim(name: &str) -> String {
    format!("group:{}", Digest::of(name.as_bytes()))
}
