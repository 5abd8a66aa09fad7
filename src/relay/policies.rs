//! Adds, changes and deletes a project's policies.

use super::error::Result;
use super::policy::{PolicyChanges, SpendingPolicy};
use super::project::Project;
use super::projects::Projects;
use crate::model::clock::Clock;
use crate::model::ids::{PolicyId, ProjectId};

pub struct Policies {
    clock: Clock,
    projects: Projects,
}

impl Policies {
    pub(super) fn new(clock: &Clock, projects: &Projects) -> Self {
        Self { clock: clock.clone(), projects: projects.clone() }
    }

    pub async fn add(&self, project: ProjectId, changes: &PolicyChanges) -> Result<SpendingPolicy> {
        let policy = changes.new_policy(project, self.clock.now())?;
        self.projects.update(project, |project| project.add_policy(policy.clone())).await?;
        Ok(policy)
    }

    pub async fn update(
        &self,
        project: ProjectId,
        id: PolicyId,
        changes: &PolicyChanges,
    ) -> Result<SpendingPolicy> {
        let change = |project: &mut Project| {
            let policy = project.policy_mut(id)?;
            changes.apply(policy, self.clock.now())?;
            Ok(policy.clone())
        };
        self.projects.update(project, change).await
    }

    pub async fn delete(&self, project: ProjectId, id: PolicyId) -> Result<()> {
        let delete = |project: &mut Project| {
            project.policy_mut(id)?.deleted_at = Some(self.clock.now());
            Ok(())
        };
        self.projects.update(project, delete).await
    }
}
