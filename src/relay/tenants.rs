//! The relay's users, their projects, and each project's keys.

use std::time::Duration;

use argon2::password_hash::phc::PasswordHash;
use argon2::{Argon2, PasswordHasher, PasswordVerifier};
use futures_util::future::try_join_all;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Policy, Relay};
use crate::accounts::{AccountError, Result};
use crate::config::TierLimits;
use crate::model::account::Email;
use crate::model::ids::{AccountId, ProjectId, UserId};
use crate::model::ledger::{Caps, Charge, Outcome, WindowName, WindowUse};
use crate::model::secret::{Digest, Secret};
use crate::model::time::Time;
use crate::store::{self, Document, StoreError, Versioned};

const LOGIN_LIFE: Duration = Duration::from_secs(7 * 86_400);
const HASH_PATIENCE: Duration = Duration::from_secs(10);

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

/// One document, so that one version covers all its rules.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Project {
    pub id: ProjectId,
    pub user: UserId,
    pub name: String,
    pub policies: Vec<Policy>,
    keys: Vec<ProjectKey>,
}

#[derive(Clone, Serialize, Deserialize)]
struct ProjectKey {
    mode: KeyMode,
    hash: Digest,
    preview: String,
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum KeyMode {
    #[default]
    Live,
    /// It can pay on test networks alone.
    Test,
}

/// Leads from a key's hash to its project, which says whether the key is still its own.
#[derive(Serialize, Deserialize)]
pub struct KeyClaim(ProjectId);

#[derive(Serialize, Deserialize)]
struct Login {
    sub: UserId,
    iat: i64,
    exp: i64,
}

/// Whoever has shown a project's key, or the token of a login.
#[derive(Clone)]
pub struct Tenant {
    pub user: User,
    /// With the key's hash.
    pub key: Option<(Versioned<Project>, Digest)>,
}

impl Document for User {
    const KIND: &'static str = "relay-user";
    type Id = UserId;
}

impl Document for Project {
    const KIND: &'static str = "relay-project";
    type Id = ProjectId;

    fn rules_of(id: &ProjectId) -> Option<AccountId> {
        Some(id.book())
    }
}

impl Document for KeyClaim {
    const KIND: &'static str = "relay-key";
    type Id = Digest;
}

impl Project {
    pub fn key_preview(&self, mode: KeyMode) -> Option<String> {
        self.keys.iter().find(|key| key.mode == mode).map(|key| key.preview.clone())
    }

    pub(super) fn mode_of(&self, hash: Digest) -> Option<KeyMode> {
        self.keys.iter().find(|key| key.hash == hash).map(|key| key.mode)
    }
}

/// An address has one id, so creating the user claims it.
fn id_of(email: &Email) -> UserId {
    UserId(Digest::of(email.0.as_bytes()).short())
}

impl Relay {
    pub async fn register(
        &self,
        email: Email,
        password: Secret,
        project: String,
    ) -> Result<(User, Project, Secret)> {
        let password_hash = self
            .off_thread(move || {
                Some(
                    Argon2::default()
                        .hash_password_with_salt(
                            password.expose().as_bytes(),
                            &rand::random::<[u8; 16]>(),
                        )
                        .ok()?
                        .to_string(),
                )
            })
            .await?;
        let password_hash = password_hash
            .ok_or_else(|| AccountError::Invalid("password: cannot be hashed".into()))?;
        let user = User {
            id: id_of(&email),
            email,
            created_at: Time::now(),
            tier: Tier::Free,
            projects: Vec::new(),
            password_hash,
        };
        if !self.documents.create(&user.id, &user).await? {
            return Err(AccountError::Conflict("This address is registered already".into()));
        }
        let (project, key) = self.add_project(user.id, project).await?;
        Ok((user, project, key))
    }

    /// An unknown address takes as long as a wrong password.
    pub async fn log_in(&self, email: &Email, password: Secret) -> Result<Option<(User, String)>> {
        let user = self
            .documents
            .get::<User>(&id_of(email))
            .await?
            .map(|stored| stored.document)
            .filter(|user| user.email == *email);
        let hash = user.as_ref().and_then(|user| PasswordHash::new(&user.password_hash).ok());
        let check = move || match hash {
            Some(hash) => {
                Argon2::default().verify_password(password.expose().as_bytes(), &hash).is_ok()
            }
            None => std::hint::black_box(
                Argon2::default().hash_password_with_salt(password.expose().as_bytes(), &[0; 16]),
            )
            .is_ok(),
        };
        let (is_right, now) = (self.off_thread(check).await?, Time::now());
        Ok(user.filter(|_| is_right).map(|user| {
            let token = self.sealer.sign_jwt(&Login {
                sub: user.id,
                iat: now.second(),
                exp: now.after(LOGIN_LIFE).second(),
            });
            (user, token)
        }))
    }

    async fn off_thread<T: Send + 'static>(
        &self,
        hash: impl FnOnce() -> T + Send + 'static,
    ) -> store::Result<T> {
        let busy = || StoreError::Unavailable("too many passwords are being checked".into());
        let turn = tokio::time::timeout(HASH_PATIENCE, self.hashes.clone().acquire_owned())
            .await
            .map_err(|_| busy())?;
        tokio::task::spawn_blocking(move || (hash(), turn).0).await.map_err(|_| busy())
    }

    /// `sent` is a key or a login's token. Nothing is cached, so a change holds at once.
    pub async fn identify(&self, sent: &[u8]) -> store::Result<Option<Tenant>> {
        let (user, key) = match self.sealer.read_jwt::<Login>(sent) {
            Some(login) if Time::now().second() < login.exp => (login.sub, None),
            _ => {
                let hash = Digest::of(sent);
                let Some(claim) = self.documents.get::<KeyClaim>(&hash).await? else {
                    return Ok(None);
                };
                let project = self.documents.get::<Project>(&claim.document.0).await?;
                let Some(project) =
                    project.filter(|project| project.document.mode_of(hash).is_some())
                else {
                    return Ok(None);
                };
                (project.document.user, Some((project, hash)))
            }
        };
        Ok(self.documents.get(&user).await?.map(|user| Tenant { user: user.document, key }))
    }

    pub fn limits(&self, tier: Tier) -> TierLimits {
        if tier == Tier::Pro { self.settings.pro } else { self.settings.free }
    }

    /// Counts one request against the user's tier, over all their projects. A login has a window of
    /// its own and no daily limit, so that an agent that runs away cannot keep its owner from stopping it.
    pub async fn count_request(&self, Tenant { user, key }: &Tenant) -> store::Result<Outcome> {
        let limits = self.limits(user.tier);
        let (name, calls, per_day) = match key {
            Some(_) => (WindowName::ALL_CALLS, 1, limits.per_day),
            None => (WindowName(*b"\0\0\0login"), 0, 0),
        };
        let charge = Charge {
            calls,
            caps: Caps([0, per_day.into(), 0, 0, 0]),
            windows: vec![WindowUse { name, limit: limits.per_minute, take: 1 }],
            ..Charge::probe(user.id.book(), 0)
        };
        let (outcome, hold) = self.ledger.charge(charge).await?;
        hold.into_iter().for_each(|hold| hold.keep(Vec::new()));
        Ok(outcome)
    }

    pub async fn set_tier(&self, email: &Email, tier: Tier) -> Result<User> {
        let set = |user: &mut User| {
            user.tier = tier;
            Ok(user.clone())
        };
        self.edit(&id_of(email), "User", set).await
    }

    pub async fn user(&self, id: UserId) -> store::Result<Option<User>> {
        Ok(self.documents.get(&id).await?.map(|stored| stored.document))
    }

    pub async fn projects(&self, ids: &[ProjectId]) -> store::Result<Vec<Project>> {
        Ok(try_join_all(ids.iter().map(|id| self.documents.get(id)))
            .await?
            .into_iter()
            .flatten()
            .map(|stored| stored.document)
            .collect())
    }

    /// It is stored before its user lists it, so a crash leaves only one that nobody can reach.
    pub async fn add_project(&self, user: UserId, name: String) -> Result<(Project, Secret)> {
        let id = ProjectId::random();
        self.documents
            .create(&id, &Project { id, user, name, policies: Vec::new(), keys: Vec::new() })
            .await?;
        let list = |user: &mut User| {
            let most = self.limits(user.tier).projects;
            user.projects.push(id);
            (user.projects.len() <= most)
                .then_some(())
                .ok_or_else(|| AccountError::Invalid(format!("This tier allows {most} projects")))
        };
        if let Err(error) = self.edit(&user, "User", list).await {
            if matches!(error, AccountError::Invalid(_)) {
                self.documents.remove::<Project>(&id).await?;
            }
            return Err(error);
        }
        self.issue_key(id, KeyMode::Live).await
    }

    /// It replaces the project's key of the same mode.
    pub async fn issue_key(&self, id: ProjectId, mode: KeyMode) -> Result<(Project, Secret)> {
        let secret =
            Secret::new_admin_key(if mode == KeyMode::Live { "pag0_live_" } else { "pag0_test_" });
        let key = ProjectKey {
            mode,
            hash: secret.digest(),
            preview: format!("{:.14}...{}", secret.expose(), secret.suffix()),
        };
        self.documents.create(&key.hash, &KeyClaim(id)).await?;
        let replace = |project: &mut Project| {
            let old = project.keys.extract_if(.., |old| old.mode == mode).last();
            project.keys.push(key.clone());
            Ok((project.clone(), old))
        };
        let (project, old) = self.edit(&id, "Project", replace).await?;
        if let Some(old) = old {
            self.documents.remove::<KeyClaim>(&old.hash).await?;
        }
        Ok((project, secret))
    }

    pub(super) async fn edit<D: Document + Clone, T>(
        &self,
        id: &D::Id,
        what: &'static str,
        change: impl Fn(&mut D) -> Result<T>,
    ) -> Result<T> {
        let change = |old: Option<&D>| {
            let mut new = old.ok_or(AccountError::NotFound(what))?.clone();
            change(&mut new).map(|output| (new, output))
        };
        Ok(self.documents.update(id, change).await?.output)
    }
}
