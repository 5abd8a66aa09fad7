//! A project, with its keys and its policies.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::error::{RelayError, Result};
use super::policy::SpendingPolicy;
use crate::model::ids::{AccountId, PolicyId, ProjectId, UserId};
use crate::model::secret::Digest;
use crate::store::Document;

/// Past this many, deleted ones make room.
const MAX_POLICIES: usize = 50;

/// It is one document, so that one version covers all its rules.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Project {
    pub id: ProjectId,
    pub user: UserId,
    pub name: String,
    pub policies: Vec<SpendingPolicy>,
    pub(super) keys: Vec<ProjectKey>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct ProjectKey {
    pub(super) mode: KeyMode,
    pub(super) hash: Digest,
    pub(super) preview: String,
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum KeyMode {
    #[default]
    Live,
    /// It can pay on test networks alone.
    Test,
}

impl Document for Project {
    const KIND: &'static str = "relay-project";
    type Id = ProjectId;

    fn versioned_book(id: &ProjectId) -> Option<AccountId> {
        Some(id.book())
    }
}

impl Project {
    pub fn key_preview(&self, mode: KeyMode) -> Option<String> {
        self.keys.iter().find(|key| key.mode == mode).map(|key| key.preview.clone())
    }

    pub(super) fn mode_of(&self, hash: Digest) -> Option<KeyMode> {
        self.keys.iter().find(|key| key.hash == hash).map(|key| key.mode)
    }

    pub fn listed_policies(&self) -> impl Iterator<Item = &SpendingPolicy> {
        self.policies.iter().filter(|policy| policy.deleted_at.is_none())
    }

    /// Gives the policy that is named, or else all that are active.
    pub fn policies_in_force(&self, named: Option<PolicyId>) -> Result<Vec<SpendingPolicy>> {
        let applies =
            |policy: &&SpendingPolicy| policy.is_active && named.is_none_or(|id| id == policy.id);
        let policies: Vec<_> = self.listed_policies().filter(applies).cloned().collect();
        if named.is_some() && policies.is_empty() {
            Err(RelayError::NotFound("Active policy"))
        } else {
            Ok(policies)
        }
    }

    pub(super) fn policy_mut(&mut self, id: PolicyId) -> Result<&mut SpendingPolicy> {
        self.policies
            .iter_mut()
            .find(|policy| policy.id == id && policy.deleted_at.is_none())
            .ok_or(RelayError::NotFound("Policy"))
    }

    pub(super) fn add_policy(&mut self, policy: SpendingPolicy) -> Result<()> {
        if self.policies.len() >= MAX_POLICIES {
            let Some(deleted) = self.policies.iter().position(|old| old.deleted_at.is_some())
            else {
                let why = format!("A project has at most {MAX_POLICIES} policies");
                return Err(RelayError::Invalid(why));
            };
            self.policies.remove(deleted);
        }
        self.policies.push(policy);
        Ok(())
    }
}
