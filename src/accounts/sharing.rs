//! Teams, groups and templates.

use std::borrow::Borrow;
use std::str::FromStr;

use futures_util::future::try_join_all;

use super::documents::KeyIndex;
use super::{ATTEMPTS, Directory, DirectoryError, KeyHolder, Page, Result, contended};
use crate::fleet::Notice;
use crate::model::account::Account;
use crate::model::ids::{GroupId, TeamId};
use crate::model::secret::Digest;
use crate::model::sharing::{Group, Team, Template};
use crate::store::{self, Document, Versioned};

const MAX_TEMPLATES: u64 = 100;
const PAGE: usize = 200;

fn group_claim(name: &str) -> String {
    format!("group:{}", Digest::of(name.as_bytes()))
}

impl Directory {
    /// The documents of one kind, oldest first. `Id` is the owned form of their id.
    pub async fn list<D: Document, Id>(
        &self,
        cursor: &str,
        limit: usize,
    ) -> store::Result<Page<Versioned<D>>>
    where
        Id: FromStr + Borrow<D::Id> + Send + Sync,
    {
        let entries = self.store.list(D::KIND, cursor, limit).await?;
        let ids: Vec<Id> =
            entries.iter().filter_map(|entry| entry.split_once('.')?.1.parse().ok()).collect();
        let documents =
            try_join_all(ids.iter().map(|id| self.documents.get::<D>(id.borrow()))).await?;
        Ok(Page::new(documents, &entries, limit))
    }

    pub async fn count<D: Document>(&self) -> store::Result<u64> {
        self.store.count(D::KIND).await
    }

    /// Writes what `change` makes of the stored document. Once this returns, no node accepts a
    /// call under the old one.
    async fn rewrite<D: Document>(
        &self,
        id: &D::Id,
        change: impl Fn(Option<&D>) -> Result<D>,
    ) -> Result<D> {
        for _ in 0..ATTEMPTS {
            let old = self.documents.get::<D>(id).await?;
            let new = change(old.as_ref().map(|old| &old.document))?;
            if self.documents.swap(id, old.as_ref(), Some(&new)).await? {
                if let Some(account) = D::rules_of(id) {
                    self.forget(account);
                    self.fleet
                        .announce(Notice::AccountChanged {
                            account,
                            version: old.map_or(1, |old| old.version + 1),
                        })
                        .await;
                }
                return Ok(new);
            }
        }
        Err(contended().into())
    }

    pub async fn team(&self, id: &str) -> Result<Team> {
        let stored = match id.parse() {
            Ok(id) => self.documents.get::<Team>(&id).await?,
            Err(_) => None,
        };
        stored
            .map(|stored| stored.document)
            .filter(|team| team.active)
            .ok_or(DirectoryError::NotFound("Team"))
    }

    pub async fn create_team(&self, team: Team) -> Result<Team> {
        self.rewrite(&team.id, |_| Ok(team.clone())).await
    }

    pub async fn change_team(
        &self,
        id: TeamId,
        change: impl Fn(&mut Team) -> Result<()>,
    ) -> Result<Team> {
        let team = self.rewrite(&id, |old| changed(old, "Team", &change)).await?;
        if !team.active {
            self.release_members(KeyIndex::Team(id), |account| {
                account.team = account.team.filter(|team| *team != id)
            })
            .await?;
        }
        Ok(team)
    }

    /// These errors are words that paygate-mcp's clients match on.
    pub async fn join_team(&self, holder: &KeyHolder, team: &str) -> Result<()> {
        let refused = |word: &str| DirectoryError::Invalid(word.into());
        let team = match self.team(team).await {
            Err(DirectoryError::NotFound(_)) => return Err(refused("team_not_found")),
            team => team?.id,
        };
        let is_full = self.count_keys(&KeyIndex::Team(team)).await? >= Team::MAX_MEMBERS;
        let join = |account: &mut Account| match account.team.replace(team) {
            Some(current) if current != team => Err(refused("key_already_in_team")),
            None if is_full => Err(refused("team_full")),
            _ => Ok(()),
        };
        self.change_account(holder, join).await.map(drop)
    }

    pub async fn group(&self, id: &str) -> Result<Group> {
        let stored = match id.parse() {
            Ok(id) => self.documents.get::<Group>(&id).await?,
            Err(_) => None,
        };
        stored
            .map(|stored| stored.document)
            .filter(|group| group.active)
            .ok_or(DirectoryError::NotFound("Group"))
    }

    pub async fn has_group(&self, id: GroupId) -> Result<bool> {
        match self.group(&id.to_string()).await {
            Err(DirectoryError::NotFound(_)) => Ok(false),
            found => found.map(|_| true),
        }
    }

    pub async fn create_group(&self, group: Group) -> Result<Group> {
        self.claim_group_name(group.id, &group.name).await?;
        self.rewrite(&group.id, |_| Ok(group.clone())).await
    }

    pub async fn change_group(
        &self,
        old: &Group,
        change: impl Fn(&mut Group) -> Result<()>,
    ) -> Result<Group> {
        let (id, name) = (old.id, changed(Some(old), "Group", &change)?.name);
        self.claim_group_name(id, &name).await?;
        let group = self.rewrite(&id, |old| changed(old, "Group", &change)).await?;
        if !group.active || group.name != old.name {
            self.release_name(&group_claim(&old.name), id.book()).await?;
        }
        if !group.active {
            self.release_members(KeyIndex::Group(id), |account| {
                account.group = account.group.filter(|group| *group != id)
            })
            .await?;
        }
        Ok(group)
    }

    async fn claim_group_name(&self, id: GroupId, name: &str) -> Result<()> {
        let (mut cursor, mut is_in_use) = (Some(String::new()), false);
        while let Some(after) = cursor {
            let page = self.list::<Group, GroupId>(&after, PAGE).await?;
            is_in_use |= page
                .items
                .iter()
                .any(|group| group.document.name == name && group.document.id != id);
            cursor = page.cursor;
        }
        match self.claim_name(&group_claim(name), id.book(), is_in_use).await? {
            true => Ok(()),
            false => {
                Err(DirectoryError::Invalid("name: a group of that name already exists".into()))
            }
        }
    }

    /// Tidies up after a deletion, which has taken effect already.
    async fn release_members(&self, index: KeyIndex, leave: impl Fn(&mut Account)) -> Result<()> {
        let leave = |account: &mut Account| {
            leave(account);
            Ok(())
        };
        let mut cursor = Some(String::new());
        while let Some(after) = cursor {
            let page = self.list_keys(&index, &after, PAGE).await?;
            try_join_all(
                page.items.iter().map(|(holder, _)| self.update(holder.account().id, leave)),
            )
            .await?;
            cursor = page.cursor;
        }
        Ok(())
    }

    pub async fn template(&self, name: &str) -> store::Result<Option<Template>> {
        Ok(self.documents.get::<Template>(name).await?.map(|stored| stored.document))
    }

    pub async fn put_template(
        &self,
        name: &str,
        make: impl Fn(Option<&Template>) -> Result<Template>,
    ) -> Result<Template> {
        let is_full = self.count::<Template>().await? >= MAX_TEMPLATES;
        let put = |old: Option<&Template>| match old {
            None if is_full => {
                Err(DirectoryError::Invalid(format!("There are at most {MAX_TEMPLATES} templates")))
            }
            old => make(old),
        };
        self.rewrite(name, put).await
    }

    pub async fn delete_template(&self, name: &str) -> Result<()> {
        let stored = self
            .documents
            .get::<Template>(name)
            .await?
            .ok_or(DirectoryError::NotFound("Template"))?;
        self.documents
            .swap(name, Some(&stored), None)
            .await?
            .then_some(())
            .ok_or_else(|| contended().into())
    }
}

fn changed<D: Clone>(
    old: Option<&D>,
    what: &'static str,
    change: impl Fn(&mut D) -> Result<()>,
) -> Result<D> {
    let mut new = old.ok_or(DirectoryError::NotFound(what))?.clone();
    change(&mut new).map(|()| new)
}
