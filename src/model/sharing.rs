//! What accounts share: a team's budget, a group's policy, a template's defaults.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::account::{Namespace, Tags};
use super::credits::Credits;
use super::ids::{GroupId, TeamId};
use super::ledger::Caps;
use super::policy::{AddressRange, Policy, Quota};
use super::pricing::ToolPricing;
use super::time::Time;

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Team {
    pub id: TeamId,
    pub name: String,
    pub description: String,
    /// Credits that its members may spend between them; 0 is no limit.
    pub budget: Credits,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub quota: Option<Quota>,
    pub tags: Tags,
    pub created_at: Time,
    pub active: bool,
}

impl Team {
    pub const MAX_MEMBERS: u64 = 100;

    /// A team has no balance to bound what it spends, so its budget always does.
    pub fn caps(&self) -> Caps {
        Caps::new(
            if self.budget.is_zero() { Credits::MAX } else { self.budget },
            self.quota.unwrap_or_default(),
        )
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Group {
    pub id: GroupId,
    pub name: String,
    pub description: String,
    pub allowed_tools: Vec<String>,
    pub denied_tools: Vec<String>,
    /// Replaces the global limit, unless it is 0.
    pub rate_limit_per_min: u32,
    pub tool_pricing: BTreeMap<String, ToolPricing>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub quota: Option<Quota>,
    pub ip_allowlist: Vec<AddressRange>,
    /// For a key that is created in the group.
    pub default_credits: Credits,
    /// For a member with no spending limit of its own.
    pub max_spending_limit: Credits,
    pub tags: Tags,
    pub created_at: Time,
    pub active: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Template {
    pub name: String,
    pub description: String,
    pub credits: Credits,
    #[serde(flatten)]
    pub policy: Policy,
    pub tags: Tags,
    pub namespace: Namespace,
    /// It counts from a key's creation; 0 is never.
    pub expiry_ttl_seconds: u32,
    pub created_at: Time,
    pub updated_at: Time,
}
