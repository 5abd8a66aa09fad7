//! The changes that an admin can ask for in an account, a team or a group.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Deserialize;

use super::error::{AccountError, Result};
use super::input::{self, nullable};
use crate::model::account::{Account, Email, Namespace, TagChanges, Tags};
use crate::model::credits::Credits;
use crate::model::key_record::replace;
use crate::model::policy::{AddressRange, AutoTopUp, Policy, Quota};
use crate::model::pricing::ToolPricing;
use crate::model::sharing::{Group, Team};

/// A new key or template has these credits unless it is given others.
pub(super) const DEFAULT_CREDITS: u32 = 100;

/// Each field that is given replaces the one before.
#[derive(Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct AccountSettings {
    pub credits: Option<Credits>,
    allowed_tools: Option<Vec<String>>,
    denied_tools: Option<Vec<String>>,
    ip_allowlist: Option<Vec<AddressRange>>,
    spending_limit: Option<Credits>,
    #[serde(default, deserialize_with = "nullable")]
    quota: Option<Option<Quota>>,
    #[serde(default, deserialize_with = "nullable")]
    auto_topup: Option<Option<AutoTopUp>>,
    tags: Option<Tags>,
    namespace: Option<Namespace>,
}

impl AccountSettings {
    pub(super) fn apply(&self, policy: &mut Policy, tags: &mut Tags, namespace: &mut Namespace) {
        replace(&mut policy.allowed_tools, &self.allowed_tools);
        replace(&mut policy.denied_tools, &self.denied_tools);
        replace(&mut policy.ip_allowlist, &self.ip_allowlist);
        replace(&mut policy.spending_limit, &self.spending_limit);
        replace(&mut policy.quota, &self.quota);
        replace(&mut policy.auto_topup, &self.auto_topup);
        replace(tags, &self.tags);
        replace(namespace, &self.namespace);
    }
}

/// Each field that is given replaces the one before, and a null clears it.
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct OwnerSettings {
    #[serde(default, deserialize_with = "nullable")]
    email: Option<Option<Email>>,
    #[serde(default, deserialize_with = "nullable")]
    stripe_customer_id: Option<Option<String>>,
    /// Its calls need no balance, and are billed through Stripe.
    postpaid: Option<bool>,
}

impl OwnerSettings {
    pub fn turns_on_postpaid(&self) -> bool {
        self.postpaid == Some(true)
    }

    pub fn apply(&self, account: &mut Account) -> Result<()> {
        replace(&mut account.email, &self.email);
        replace(&mut account.stripe_customer_id, &self.stripe_customer_id);
        replace(&mut account.postpaid, &self.postpaid);
        let is_valid = |id: &String| {
            (1..=255).contains(&id.len()) && id.bytes().all(|byte| byte.is_ascii_graphic())
        };
        match &account.stripe_customer_id {
            Some(id) if !is_valid(id) => {
                Err(AccountError::invalid("stripeCustomerId: must be an id such as cus_123"))
            }
            None if account.postpaid => {
                Err(AccountError::invalid("postpaid: the account needs a stripeCustomerId"))
            }
            _ => Ok(()),
        }
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct TeamSettings {
    /// It is needed only to change a team.
    pub team_id: Option<String>,
    name: Option<String>,
    description: Option<String>,
    budget: Option<Credits>,
    /// Null removes it.
    #[serde(default, deserialize_with = "nullable")]
    quota: Option<Option<Quota>>,
    #[serde(default)]
    tags: TagChanges,
}

impl TeamSettings {
    pub(super) fn apply(&self, team: &mut Team) -> Result<()> {
        team.name = input::name(self.name.clone(), &team.name)?;
        replace(&mut team.description, &self.description);
        replace(&mut team.budget, &self.budget);
        replace(&mut team.quota, &self.quota);
        team.tags = team.tags.merged(&self.tags).map_err(AccountError::Invalid)?;
        Ok(())
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct GroupSettings {
    /// It is needed only to change a group.
    pub id: Option<String>,
    name: Option<String>,
    description: Option<String>,
    allowed_tools: Option<Vec<String>>,
    denied_tools: Option<Vec<String>>,
    rate_limit_per_min: Option<u32>,
    tool_pricing: Option<BTreeMap<String, ToolPricing>>,
    /// Null removes it.
    #[serde(default, deserialize_with = "nullable")]
    quota: Option<Option<Quota>>,
    ip_allowlist: Option<Vec<AddressRange>>,
    default_credits: Option<Credits>,
    max_spending_limit: Option<Credits>,
    #[serde(default)]
    tags: TagChanges,
}

impl GroupSettings {
    pub(super) fn apply(&self, group: &mut Group) -> Result<()> {
        group.name = input::name(self.name.clone(), &group.name)?;
        replace(&mut group.description, &self.description);
        replace(&mut group.allowed_tools, &self.allowed_tools);
        replace(&mut group.denied_tools, &self.denied_tools);
        replace(&mut group.rate_limit_per_min, &self.rate_limit_per_min);
        replace(&mut group.tool_pricing, &self.tool_pricing);
        replace(&mut group.quota, &self.quota);
        replace(&mut group.ip_allowlist, &self.ip_allowlist);
        replace(&mut group.default_credits, &self.default_credits);
        replace(&mut group.max_spending_limit, &self.max_spending_limit);
        group.tags = group.tags.merged(&self.tags).map_err(AccountError::Invalid)?;
        let limited = group.tool_pricing.values().filter(|tool| tool.rate_limit_per_min > 0);
        if limited.count() > ToolPricing::MAX_LIMITED {
            return Err(AccountError::Invalid(format!(
                "toolPricing: at most {} rate limits",
                ToolPricing::MAX_LIMITED
            )));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::model::time::Time;

    fn apply(settings: Value, account: &mut Account) -> Result<()> {
        serde_json::from_value::<OwnerSettings>(settings).unwrap().apply(account)
    }

    #[test]
    fn a_postpaid_account_needs_a_stripe_customer() {
        let mut account = Account::new(Time::default());
        assert!(apply(json!({"postpaid": true}), &mut account.clone()).is_err());

        apply(json!({"postpaid": true, "stripeCustomerId": "cus_1"}), &mut account).unwrap();
        apply(json!({}), &mut account).unwrap();
        assert_eq!(account.stripe_customer_id.as_deref(), Some("cus_1"));
        assert!(apply(json!({"stripeCustomerId": null}), &mut account).is_err());
    }
}
