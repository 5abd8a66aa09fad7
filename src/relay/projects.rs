//! Stores projects, and issues their keys.

use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};

use super::error::{RelayError, Result};
use super::project::{KeyMode, Project, ProjectKey};
use super::users::Users;
use crate::model::ids::{ProjectId, UserId};
use crate::model::secret::{Digest, Secret};
use crate::store::{self, Document, Documents, Versioned};

/// Leads from a key's hash to its project, which says whether the key is still its own.
#[derive(Serialize, Deserialize)]
pub struct ProjectKeyClaim(ProjectId);

impl Document for ProjectKeyClaim {
    const KIND: &'static str = "relay-key";
    type Id = Digest;
}

/// Only the key's hash is stored, so this is the one chance to show it.
pub struct IssuedProjectKey {
    pub project: Project,
    pub secret: Secret,
}

#[derive(Clone)]
pub struct Projects {
    documents: Documents,
    users: Users,
}

impl Projects {
    pub(super) fn new(documents: &Documents, users: &Users) -> Self {
        Self { documents: documents.clone(), users: users.clone() }
    }

    pub async fn get_many(&self, ids: &[ProjectId]) -> store::Result<Vec<Project>> {
        let stored = try_join_all(ids.iter().map(|id| self.documents.get(id))).await?;
        Ok(stored.into_iter().flatten().map(|stored| stored.document).collect())
    }

    pub(super) async fn find_by_key(
        &self,
        hash: Digest,
    ) -> store::Result<Option<Versioned<Project>>> {
        let Some(claim) = self.documents.get::<ProjectKeyClaim>(&hash).await? else {
            return Ok(None);
        };
        let ProjectKeyClaim(id) = claim.document;
        let project = self.documents.get::<Project>(&id).await?;
        Ok(project.filter(|project| project.document.mode_of(hash).is_some()))
    }

    /// It is stored before its user lists it, so a crash leaves only one that nobody can reach.
    pub async fn create(&self, user: UserId, name: String) -> Result<IssuedProjectKey> {
        let id = ProjectId::random();
        let project = Project { id, user, name, policies: Vec::new(), keys: Vec::new() };
        self.documents.create(&id, &project).await?;
        if let Err(error) = self.users.add_project(user, id).await {
            if matches!(error, RelayError::Invalid(_)) {
                self.documents.remove::<Project>(&id).await?;
            }
            return Err(error);
        }
        self.issue_key(id, KeyMode::Live).await
    }

    /// It replaces the project's key of the same mode.
    pub async fn issue_key(&self, id: ProjectId, mode: KeyMode) -> Result<IssuedProjectKey> {
        let secret =
            Secret::new_admin_key(if mode == KeyMode::Live { "pag0_live_" } else { "pag0_test_" });
        let key = ProjectKey {
            mode,
            hash: secret.digest(),
            preview: format!("{:.14}...{}", secret.expose(), secret.suffix()),
        };
        self.documents.create(&key.hash, &ProjectKeyClaim(id)).await?;
        let replace = |project: &mut Project| {
            let old = project.keys.extract_if(.., |old| old.mode == mode).last();
            project.keys.push(key.clone());
            Ok((project.clone(), old))
        };
        let (project, old) = self.update(id, replace).await?;
        if let Some(old) = old {
            self.documents.remove::<ProjectKeyClaim>(&old.hash).await?;
        }
        Ok(IssuedProjectKey { project, secret })
    }

    pub(super) async fn update<T>(
        &self,
        id: ProjectId,
        change: impl Fn(&mut Project) -> Result<T>,
    ) -> Result<T> {
        let change = |old: Option<&Project>| {
            let mut project = old.ok_or(RelayError::NotFound("Project"))?.clone();
            change(&mut project).map(|output| (project, output))
        };
        Ok(self.documents.update(&id, change).await?.output)
    }
}
