//! The relay's users, their passwords and their tiers.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::error::{RelayError, Result};
use super::passwords::Passwords;
use crate::config::{RelaySettings, TierLimits};
use crate::model::account::Email;
use crate::model::ids::{ProjectId, UserId};
use crate::model::secret::{Digest, Secret};
use crate::model::time::Time;
use crate::store::{self, Document, Documents};

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct User {
    pub id: UserId,
    pub email: Email,
    pub created_at: Time,
    pub tier: Tier,
    pub projects: Vec<ProjectId>,
    password_hash: String,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Tier {
    Free,
    Pro,
}

impl Document for User {
    const KIND: &'static str = "relay-user";
    type Id = UserId;
}

/// An address has one id, so creating the user claims it.
fn id_of(email: &Email) -> UserId {
    UserId(Digest::of(email.0.as_bytes()).short())
}

#[derive(Clone)]
pub struct Users {
    settings: Arc<RelaySettings>,
    documents: Documents,
    passwords: Passwords,
}

impl Users {
    pub(super) fn new(settings: &Arc<RelaySettings>, documents: &Documents) -> Self {
        Self {
            settings: settings.clone(),
            documents: documents.clone(),
            passwords: Passwords::default(),
        }
    }

    pub(super) async fn create(&self, email: Email, password: Secret) -> Result<User> {
        let password_hash = self.passwords.hash(password).await?;
        let user = User {
            id: id_of(&email),
            email,
            created_at: self.documents.now(),
            tier: Tier::Free,
            projects: Vec::new(),
            password_hash,
        };
        if !self.documents.create(&user.id, &user).await? {
            return Err(RelayError::AlreadyRegistered);
        }
        Ok(user)
    }

    pub(super) async fn get(&self, id: UserId) -> store::Result<Option<User>> {
        Ok(self.documents.get(&id).await?.map(|stored| stored.document))
    }

    /// Returns `None` if the address or the password is wrong.
    pub(super) async fn authenticate(
        &self,
        email: &Email,
        password: Secret,
    ) -> store::Result<Option<User>> {
        let user = self.get(id_of(email)).await?.filter(|user| user.email == *email);
        let hash = user.as_ref().map(|user| user.password_hash.as_str());
        let is_right = self.passwords.verify(password, hash).await?;
        Ok(user.filter(|_| is_right))
    }

    pub fn limits(&self, tier: Tier) -> TierLimits {
        match tier {
            Tier::Free => self.settings.free,
            Tier::Pro => self.settings.pro,
        }
    }

    pub async fn set_tier(&self, email: &Email, tier: Tier) -> Result<User> {
        let set = |user: &mut User| {
            user.tier = tier;
            Ok(user.clone())
        };
        self.update(id_of(email), set).await
    }

    /// Fails with `Invalid` if the user's tier allows no more projects.
    pub(super) async fn add_project(&self, id: UserId, project: ProjectId) -> Result<()> {
        let add = |user: &mut User| {
            let max = self.limits(user.tier).projects;
            if user.projects.len() >= max {
                return Err(RelayError::Invalid(format!("This tier allows {max} projects")));
            }
            user.projects.push(project);
            Ok(())
        };
        self.update(id, add).await
    }

    async fn update<T>(&self, id: UserId, change: impl Fn(&mut User) -> Result<T>) -> Result<T> {
        let change = |old: Option<&User>| {
            let mut user = old.ok_or(RelayError::NotFound("User"))?.clone();
            change(&mut user).map(|output| (user, output))
        };
        Ok(self.documents.update(&id, change).await?.output)
    }
}
