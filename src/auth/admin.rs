//! Admin keys and their roles. They are all in one record, so its guards cannot be raced.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::accounts::{AccountError, Result};
use crate::ledger::Ledger;
use crate::model::account::Namespace;
use crate::model::ids::KeyId;
use crate::model::ledger::{Charge, Verdict, WindowName, WindowUse};
use crate::model::secret::{Digest, Secret};
use crate::model::terms::AddressBucket;
use crate::model::time::Time;
use crate::store::{self, Document, Documents, StoreError};

const RECORD: &str = "keys";
const MAX_KEYS: usize = 500;
const FAILURES_A_MINUTE: u32 = 20;

/// `lastUsedAt` is only this exact, which saves a write on most requests.
const USE_RESOLUTION: Duration = Duration::from_secs(60);

#[derive(
    Clone, Copy, Debug, Default, PartialEq, PartialOrd, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    /// Has the billing API of one namespace, and no admin route.
    Developer,
    Viewer,
    #[default]
    Admin,
    SuperAdmin,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct AdminKey {
    pub id: KeyId,
    hash: Digest,
    pub mask: String,
    pub name: String,
    pub role: Role,
    pub created_at: Time,
    pub created_by: String,
    pub active: bool,
    pub last_used_at: Option<Time>,
    last_used_from: Option<IpAddr>,
    /// Generated or configured at a start, and so replaced by the next that is configured.
    pub is_bootstrap: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expires_at: Option<Time>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub developer: Option<Developer>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Developer {
    pub namespace: Namespace,
    pub permissions: Vec<Permission>,
    pub rate_limit_per_min: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Permission {
    PaymentProcessing,
    UserValidation,
    Analytics,
    Settings,
    TokenGeneration,
}

impl Permission {
    pub const USUAL: [Self; 4] =
        [Self::PaymentProcessing, Self::UserValidation, Self::Analytics, Self::Settings];
}

impl Developer {
    /// The same for every key of a namespace, so that a key can be replaced.
    pub fn id_of(namespace: &Namespace) -> String {
        format!("dev_{namespace}")
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Keyring {
    keys: Vec<AdminKey>,
}

impl Document for Keyring {
    const KIND: &'static str = "admin";
    type Id = str;
}

#[derive(Debug, thiserror::Error)]
pub enum SignInError {
    #[error("Invalid admin key")]
    Invalid,
    #[error("Too many failed sign-ins from this address")]
    Throttled { retry_after: u8 },
    #[error(transparent)]
    Store(#[from] StoreError),
}

pub struct Admins {
    documents: Documents,
    ledger: Arc<Ledger>,
}

impl AdminKey {
    pub fn new(secret: &Secret, name: &str, role: Role, created_by: &str) -> Self {
        Self {
            id: KeyId::random(),
            hash: secret.digest(),
            mask: secret.masked(),
            name: name.into(),
            role,
            created_at: Time::now(),
            created_by: created_by.into(),
            active: true,
            last_used_at: None,
            last_used_from: None,
            is_bootstrap: false,
            expires_at: None,
            developer: None,
        }
    }

    pub fn is_usable(&self, now: Time) -> bool {
        self.active && self.expires_at.is_none_or(|expiry| now < expiry)
    }

    fn is_super_admin(&self) -> bool {
        self.active && self.role == Role::SuperAdmin
    }
}

impl Admins {
    pub fn new(documents: Documents, ledger: Arc<Ledger>) -> Self {
        Self { documents, ledger }
    }

    /// Makes sure that there is a super admin, and returns its key if that had to be generated.
    ///
    /// A configured key replaces the last one, which is how a lost or leaked key is changed.
    pub async fn bootstrap(&self, configured: Option<&Secret>) -> Result<Option<Secret>> {
        let secret = configured.cloned().unwrap_or_else(|| Secret::new_admin_key("admin_"));
        let key = AdminKey {
            is_bootstrap: true,
            ..AdminKey::new(&secret, "Bootstrap Admin", Role::SuperAdmin, "bootstrap")
        };
        let install = |keys: &mut Vec<AdminKey>| {
            let is_known = keys.iter().any(|known| known.hash == key.hash);
            let is_needed = if configured.is_some() {
                !is_known
            } else {
                !keys.iter().any(AdminKey::is_super_admin)
            };
            if is_needed {
                // Kept, so that a node which still has the old one cannot bring it back.
                keys.iter_mut().for_each(|known| known.active &= !known.is_bootstrap);
                make_room(keys)?;
                keys.push(key.clone());
            } else if keys.iter().any(|known| known.hash == key.hash && !known.active) {
                tracing::warn!("the configured admin key was revoked or replaced, and stays so");
            }
            Ok(is_needed)
        };
        Ok((self.change(install).await? && configured.is_none()).then_some(secret))
    }

    /// While an address is throttled even a right key is refused from it, or guessing could go
    /// on. The exception is a key that was last used from there, so its owner is not locked out.
    pub async fn sign_in(
        &self,
        secret: &[u8],
        address: IpAddr,
    ) -> std::result::Result<AdminKey, SignInError> {
        let hash = Digest::of(secret);
        let key = self
            .list()
            .await?
            .into_iter()
            .find(|key| key.hash == hash && key.is_usable(Time::now()));
        let is_familiar = key.as_ref().is_some_and(|key| key.last_used_from == Some(address));
        if !is_familiar {
            self.throttle(address, key.is_none()).await?;
        }
        let (mut key, now) = (key.ok_or(SignInError::Invalid)?, Time::now());
        if key.last_used_at.is_none_or(|at| at.after(USE_RESOLUTION) <= now) {
            (key.last_used_at, key.last_used_from) = (Some(now), Some(address));
            let note = |keys: &mut Vec<AdminKey>| {
                for stored in keys.iter_mut().filter(|stored| stored.id == key.id) {
                    (stored.last_used_at, stored.last_used_from) =
                        (key.last_used_at, key.last_used_from);
                }
                Ok(())
            };
            if let Err(error) = self.change(note).await {
                tracing::debug!(%error, "could not note an admin key's use");
            }
        }
        Ok(key)
    }

    async fn throttle(
        &self,
        address: IpAddr,
        has_failed: bool,
    ) -> std::result::Result<(), SignInError> {
        let bucket = AddressBucket::of(address);
        let mut window = WindowUse {
            name: WindowName(*b"\0sign-in"),
            limit: FAILURES_A_MINUTE,
            take: has_failed.into(),
        };
        bucket.claim(&mut window);
        let (outcome, _) = self
            .ledger
            .charge(Charge { windows: vec![window], ..Charge::probe(bucket.book, 0) })
            .await?;
        match outcome.window {
            Some(window)
                if outcome.verdict != Verdict::Applied || !has_failed && window.remaining == 0 =>
            {
                Err(SignInError::Throttled { retry_after: window.reset })
            }
            _ => Ok(()),
        }
    }

    pub async fn list(&self) -> store::Result<Vec<AdminKey>> {
        Ok(self
            .documents
            .get::<Keyring>(RECORD)
            .await?
            .map(|stored| stored.document.keys)
            .unwrap_or_default())
    }

    /// A key that is known already is left as it is.
    pub async fn add(&self, key: &AdminKey) -> Result<()> {
        self.change(|keys| {
            make_room(keys)?;
            keys.extend(
                Some(key.clone()).filter(|key| keys.iter().all(|known| known.hash != key.hash)),
            );
            Ok(())
        })
        .await
    }

    /// `name` is the key or its id. Returns the key's mask.
    pub async fn revoke(&self, name: &Secret, by: &AdminKey) -> Result<String> {
        self.change(|keys| {
            let refused = |why: &str| AccountError::Invalid(why.into());
            let super_admins = keys.iter().filter(|key| key.is_super_admin()).count();
            let key = keys
                .iter_mut()
                .find(|key| key.hash == name.digest() || key.id.to_string() == name.expose());
            match key.ok_or_else(|| refused("Admin key not found"))? {
                key if key.id == by.id => Err(refused("Cannot revoke your own admin key")),
                key if !key.active => Err(refused("Admin key is already revoked")),
                key if key.is_super_admin() && super_admins == 1 => {
                    Err(refused("Cannot revoke the last super_admin key"))
                }
                key => {
                    key.active = false;
                    Ok(key.mask.clone())
                }
            }
        })
        .await
    }

    async fn change<T>(&self, change: impl Fn(&mut Vec<AdminKey>) -> Result<T>) -> Result<T> {
        self.documents.change(RECORD, |keyring: &mut Keyring| change(&mut keyring.keys)).await
    }
}

/// A full keyring forgets its oldest key that is revoked or has expired.
fn make_room(keys: &mut Vec<AdminKey>) -> Result<()> {
    if keys.len() >= MAX_KEYS {
        let too_many = || AccountError::Invalid(format!("There are at most {MAX_KEYS} admin keys"));
        keys.remove(keys.iter().position(|key| !key.is_usable(Time::now())).ok_or_else(too_many)?);
    }
    Ok(())
}
