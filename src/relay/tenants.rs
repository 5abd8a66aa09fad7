//! Who is calling the relay: registering, logging in, and counting requests against a tier.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::error::Result;
use super::project::Project;
use super::projects::{IssuedProjectKey, Projects};
use super::users::{User, Users};
use crate::auth::Sealer;
use crate::ledger::Ledger;
use crate::model::account::Email;
use crate::model::clock::Clock;
use crate::model::ids::UserId;
use crate::model::ledger::{Caps, Charge, Counter, OpOutcome, WindowName, WindowUse};
use crate::model::secret::{Digest, Secret};
use crate::store::{self, Versioned};

const LOGIN_LIFETIME: Duration = Duration::from_secs(7 * 86_400);
const LOGIN_WINDOW: WindowName = WindowName(*b"\0\0\0login");

/// Whoever has sent a project's key, or the token of a login.
#[derive(Clone)]
pub struct Tenant {
    pub user: User,
    /// It is `None` for a login.
    pub key: Option<PresentedKey>,
}

/// A project's key that a request came with.
#[derive(Clone)]
pub struct PresentedKey {
    pub project: Versioned<Project>,
    pub hash: Digest,
}

pub struct Registered {
    pub user: User,
    pub key: IssuedProjectKey,
}

pub struct Login {
    pub user: User,
    pub token: String,
}

#[derive(Serialize, Deserialize)]
struct LoginClaims {
    sub: UserId,
    iat: i64,
    exp: i64,
}

pub struct Tenants {
    clock: Clock,
    users: Users,
    projects: Projects,
    ledger: Arc<Ledger>,
    sealer: Arc<Sealer>,
}

impl Tenants {
    pub(super) fn new(
        clock: &Clock,
        users: &Users,
        projects: &Projects,
        ledger: &Arc<Ledger>,
        sealer: &Arc<Sealer>,
    ) -> Self {
        Self {
            clock: clock.clone(),
            users: users.clone(),
            projects: projects.clone(),
            ledger: ledger.clone(),
            sealer: sealer.clone(),
        }
    }

    /// Creates a user with a first project.
    pub async fn register(
        &self,
        email: Email,
        password: Secret,
        project_name: String,
    ) -> Result<Registered> {
        let user = self.users.create(email, password).await?;
        let key = self.projects.create(user.id, project_name).await?;
        Ok(Registered { user, key })
    }

    pub async fn log_in(&self, email: &Email, password: Secret) -> store::Result<Option<Login>> {
        let Some(user) = self.users.authenticate(email, password).await? else { return Ok(None) };
        let now = self.clock.now();
        let claims = LoginClaims {
            sub: user.id,
            iat: now.second(),
            exp: now.after(LOGIN_LIFETIME).second(),
        };
        Ok(Some(Login { user, token: self.sealer.sign_jwt(&claims) }))
    }

    /// `sent` is a key or a login's token. Nothing is cached, so a change holds at once.
    pub async fn identify(&self, sent: &[u8]) -> store::Result<Option<Tenant>> {
        if let Some(claims) = self.sealer.read_jwt::<LoginClaims>(sent)
            && self.clock.now().second() < claims.exp
        {
            return Ok(self.users.get(claims.sub).await?.map(|user| Tenant { user, key: None }));
        }
        let hash = Digest::of(sent);
        let Some(project) = self.projects.find_by_key(hash).await? else { return Ok(None) };
        let user = self.users.get(project.document.user).await?;
        Ok(user.map(|user| Tenant { user, key: Some(PresentedKey { project, hash }) }))
    }

    /// Counts one request against the user's tier, over all their projects. A login has a window
    /// of its own and no daily limit, so that a runaway agent cannot keep its owner from stopping
    /// it.
    pub async fn count_request(&self, tenant: &Tenant) -> store::Result<OpOutcome> {
        let limits = self.users.limits(tenant.user.tier);
        let window = |name| vec![WindowUse { name, limit: limits.per_minute, take: 1 }];
        let probe = Charge::probe(tenant.user.id.book(), 0);
        let charge = match tenant.key {
            Some(_) => Charge {
                calls: 1,
                caps: Caps::default().with(Counter::DayCalls, limits.per_day.into()),
                windows: window(WindowName::ALL_CALLS),
                ..probe
            },
            None => {
                Charge { calls: 0, caps: Caps::default(), windows: window(LOGIN_WINDOW), ..probe }
            }
        };
        let (outcome, hold) = self.ledger.charge(charge).await?;
        if let Some(hold) = hold {
            hold.keep(Vec::new());
        }
        Ok(outcome)
    }
}
