//! Teams: accounts that share a budget and quotas.

use std::sync::Arc;

use super::cache::RulesCache;
use super::caller::KeyHolder;
use super::error::{AccountError, Result};
use super::indexes::KeyIndex;
use super::keys::Keys;
use super::records::changed;
use super::settings::TeamSettings;
use crate::model::account::{Account, Tags};
use crate::model::credits::Credits;
use crate::model::ids::TeamId;
use crate::model::secret::Secret;
use crate::model::sharing::Team;
use crate::store::{self, Document, Documents, Page};

#[derive(Clone)]
pub struct Teams {
    documents: Documents,
    cache: Arc<RulesCache>,
    keys: Keys,
}

impl Teams {
    pub(super) fn new(documents: &Documents, cache: &Arc<RulesCache>, keys: &Keys) -> Self {
        Self { documents: documents.clone(), cache: cache.clone(), keys: keys.clone() }
    }

    pub async fn get(&self, id: &str) -> Result<Team> {
        let not_found = || AccountError::NotFound("Team");
        let id = id.parse().map_err(|_| not_found())?;
        let team = self.documents.get::<Team>(&id).await?.map(|stored| stored.document);
        team.filter(|team| team.active).ok_or_else(not_found)
    }

    /// Oldest first.
    pub async fn list(&self, cursor: &str, limit: usize) -> store::Result<Page<Team>> {
        self.documents.list_kind::<Team, TeamId>(cursor, limit).await
    }

    pub async fn count(&self) -> store::Result<u64> {
        self.documents.count(Team::KIND).await
    }

    pub async fn create(&self, team: Team) -> Result<Team> {
        self.cache.update(&team.id, |_| Result::Ok(team.clone())).await?;
        Ok(team)
    }

    pub async fn create_from(&self, settings: &TeamSettings) -> Result<Team> {
        let mut team = Team {
            id: TeamId::random(),
            name: String::new(),
            description: String::new(),
            budget: Credits::ZERO,
            quota: None,
            tags: Tags::default(),
            created_at: self.documents.now(),
            active: true,
        };
        settings.apply(&mut team)?;
        self.create(team).await
    }

    pub async fn configure(&self, id: TeamId, settings: &TeamSettings) -> Result<Team> {
        self.update(id, |team| settings.apply(team)).await
    }

    pub async fn delete(&self, id: &str) -> Result<Team> {
        let deactivate = |team: &mut Team| {
            team.active = false;
            Ok(())
        };
        self.update(self.get(id).await?.id, deactivate).await
    }

    /// A team that is made inactive is deleted at once. Its members are then told.
    pub async fn update(
        &self,
        id: TeamId,
        change: impl Fn(&mut Team) -> Result<()>,
    ) -> Result<Team> {
        let team = self.cache.update(&id, |old| changed(old, "Team", &change)).await?.new.document;
        if !team.active {
            let leave = |account: &mut Account| _ = account.team.take_if(|team| *team == id);
            self.keys.update_accounts(&KeyIndex::Team(id), leave).await?;
        }
        Ok(team)
    }

    pub async fn leave(&self, key: &Secret, team: &str) -> Result<KeyHolder> {
        let leave = |account: &mut Account| {
            let left = account.team.take_if(|current| current.to_string() == team);
            left.ok_or(AccountError::NotFound("Member"))?;
            Ok(())
        };
        self.keys.update_account(&self.keys.find(key).await?, leave).await
    }

    /// These errors are words that paygate-mcp's clients match on.
    pub async fn join(&self, holder: &KeyHolder, team: &str) -> Result<()> {
        let team = match self.get(team).await {
            Err(AccountError::NotFound(_)) => return Err(AccountError::invalid("team_not_found")),
            team => team?.id,
        };
        let is_full = self.keys.count(&KeyIndex::Team(team)).await? >= Team::MAX_MEMBERS;
        let join = |account: &mut Account| match account.team.replace(team) {
            Some(current) if current != team => Err(AccountError::invalid("key_already_in_team")),
            None if is_full => Err(AccountError::invalid("team_full")),
            _ => Ok(()),
        };
        self.keys.update_account(holder, join).await?;
        Ok(())
    }
}
