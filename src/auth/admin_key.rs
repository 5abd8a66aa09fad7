//! An admin key, with its role and, if it is a developer's, its permissions.

use std::net::IpAddr;
use std::num::NonZeroU32;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::accounts::input::{self, InvalidInput};
use crate::model::account::Namespace;
use crate::model::ids::KeyId;
use crate::model::secret::{Digest, Secret};
use crate::model::time::Time;

const DEFAULT_RATE_LIMIT_PER_MINUTE: u32 = 6000;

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
    pub(super) hash: Digest,
    pub mask: String,
    pub name: String,
    pub role: Role,
    pub created_at: Time,
    pub created_by: String,
    pub active: bool,
    pub last_used_at: Option<Time>,
    pub(super) last_used_from: Option<IpAddr>,
    /// It was generated or configured at a start, so the next configured key replaces it.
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
    const DEFAULT: [Self; 4] =
        [Self::PaymentProcessing, Self::UserValidation, Self::Analytics, Self::Settings];
}

impl Developer {
    /// It is the same for every key of a namespace, so that a key can be replaced.
    pub fn id_of(namespace: &Namespace) -> String {
        format!("dev_{namespace}")
    }
}

impl AdminKey {
    pub fn new(secret: &Secret, name: &str, role: Role, created_by: &str, now: Time) -> Self {
        Self {
            id: KeyId::random(),
            hash: secret.digest(),
            mask: secret.masked(),
            name: name.into(),
            role,
            created_at: now,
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

    pub(super) fn is_super_admin(&self) -> bool {
        self.active && self.role == Role::SuperAdmin
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct AdminKeySpec {
    name: String,
    role: Option<Role>,
    /// This and the rest are for a developer alone.
    namespace: Option<String>,
    permissions: Option<Vec<Permission>>,
    rate_limit_per_min: Option<NonZeroU32>,
    /// Seconds. It beats `expiresAt`.
    expires_in: Option<u32>,
    expires_at: Option<Time>,
}

impl AdminKeySpec {
    /// The key does not work until it is given to `Admins::add`.
    pub fn build(
        self,
        secret: &Secret,
        created_by: &str,
        now: Time,
    ) -> Result<AdminKey, InvalidInput> {
        let developer = self.developer()?;
        let name = input::name(Some(self.name), "")?;
        Ok(AdminKey {
            developer,
            expires_at: input::expiry(self.expires_in, self.expires_at, now),
            ..AdminKey::new(secret, &name, self.role.unwrap_or_default(), created_by, now)
        })
    }

    fn developer(&self) -> Result<Option<Developer>, InvalidInput> {
        if self.role != Some(Role::Developer) {
            let why =
                "Only a developer's key has a namespace, permissions, a rate limit or an expiry";
            return if self.has_developer_fields() {
                Err(InvalidInput(why.into()))
            } else {
                Ok(None)
            };
        }
        let namespace = input::namespace(self.namespace.as_deref())?
            .ok_or_else(|| InvalidInput("namespace: a developer's key needs one".into()))?;
        let mut permissions = self.permissions.clone().unwrap_or(Permission::DEFAULT.into());
        permissions.sort_by_key(|permission| *permission as u8);
        permissions.dedup();
        let rate_limit_per_min =
            self.rate_limit_per_min.map_or(DEFAULT_RATE_LIMIT_PER_MINUTE, Into::into);
        Ok(Some(Developer { namespace, permissions, rate_limit_per_min }))
    }

    fn has_developer_fields(&self) -> bool {
        self.namespace.is_some()
            || self.permissions.is_some()
            || self.rate_limit_per_min.is_some()
            || self.expires_in.is_some()
            || self.expires_at.is_some()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn build(spec: Value) -> Result<AdminKey, InvalidInput> {
        let spec: AdminKeySpec = serde_json::from_value(spec).unwrap();
        spec.build(&Secret::new_admin_key("ak_"), "test", Time::from_millis(0))
    }

    #[test]
    fn only_a_developer_has_a_namespace_and_must_have_one() {
        assert!(build(json!({"name": "a"})).is_ok());
        assert!(build(json!({"name": "a", "namespace": "shop"})).is_err());
        assert!(build(json!({"name": "a", "role": "developer"})).is_err());
    }

    #[test]
    fn a_developers_key_works_until_it_expires() {
        let spec = json!({"name": "a", "role": "developer", "namespace": "shop", "expiresIn": 1});
        let key = build(spec).unwrap();

        assert!(key.is_usable(Time::from_millis(999)));
        assert!(!key.is_usable(Time::from_millis(1000)));
    }
}
