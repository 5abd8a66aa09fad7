//! A project's spending policies, and what they allow.

use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::{Value, json};
use url::Url;

use super::{Project, Relay};
use crate::accounts::{AccountError, Result};
use crate::model::ids::{PolicyId, ProjectId};
use crate::model::key_record::{MAX_NAME_CHARS, replace};
use crate::model::notify::WebUrl;
use crate::model::relay::Usdc;
use crate::model::time::Time;

/// Past this many, deleted ones make room.
const MAX_POLICIES: usize = 50;
const MAX_PATTERNS: usize = 200;

#[derive(Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Policy {
    pub id: PolicyId,
    pub project_id: ProjectId,
    pub name: String,
    pub is_active: bool,
    pub max_per_request: Usdc,
    pub daily_budget: Usdc,
    pub monthly_budget: Usdc,
    allowed_endpoints: Vec<HostPattern>,
    blocked_endpoints: Vec<HostPattern>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub require_approval: Option<Approval>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub anomaly_detection: Option<AnomalyDetection>,
    created_at: Time,
    updated_at: Time,
    #[serde(skip_serializing_if = "Option::is_none")]
    deleted_at: Option<Time>,
}

#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Approval {
    pub threshold: Usdc,
    pub webhook_url: WebUrl,
    pub timeout_seconds: u32,
}

#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct AnomalyDetection {
    pub enabled: bool,
    pub max_deviation_percent: u32,
    pub alert_webhook: WebUrl,
}

/// What is absent stays as it is, and a null takes a webhook away. A new policy needs the first four.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct PolicyChanges {
    name: Option<String>,
    max_per_request: Option<Usdc>,
    daily_budget: Option<Usdc>,
    monthly_budget: Option<Usdc>,
    pub project_id: Option<ProjectId>,
    is_active: Option<bool>,
    allowed_endpoints: Option<Vec<HostPattern>>,
    blocked_endpoints: Option<Vec<HostPattern>>,
    #[serde(deserialize_with = "present")]
    require_approval: Option<Option<Approval>>,
    #[serde(deserialize_with = "present")]
    anomaly_detection: Option<Option<AnomalyDetection>>,
}

fn present<'de, T: Deserialize<'de>, D: Deserializer<'de>>(
    deserializer: D,
) -> std::result::Result<Option<T>, D::Error> {
    T::deserialize(deserializer).map(Some)
}

/// A host, with or without a port, in which `*` stands for anything.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
struct HostPattern(String);

#[derive(Debug)]
pub struct Violation {
    pub reason: &'static str,
    pub message: String,
    pub details: Value,
}

impl TryFrom<String> for HostPattern {
    type Error = &'static str;

    fn try_from(text: String) -> std::result::Result<Self, Self::Error> {
        let text = text.trim().trim_end_matches('.').to_ascii_lowercase();
        let is_plain = (1..=260).contains(&text.len())
            && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"*.-_:[]".contains(&byte));
        is_plain.then_some(Self(text)).ok_or("must be a host in ASCII, such as api.example.com or *.example.com, with no scheme or path")
    }
}

impl HostPattern {
    fn matches(&self, url: &Url) -> bool {
        let host = endpoint_of(url);
        let with_port = format!("{host}:{}", url.port_or_known_default().unwrap_or_default());
        self.fits(&host) || self.0.contains(':') && self.fits(&with_port)
    }

    fn fits(&self, text: &str) -> bool {
        let mut pieces = self.0.split('*');
        let Some(rest) = text.strip_prefix(pieces.next().unwrap_or_default()) else { return false };
        let Some(last) = pieces.next_back() else { return rest.is_empty() };
        pieces
            .try_fold(rest, |rest, piece| Some(rest.split_once(piece)?.1))
            .is_some_and(|rest| rest.ends_with(last))
    }
}

/// The name that policies and reports know a seller by.
pub fn endpoint_of(url: &Url) -> String {
    url.host_str().unwrap_or_default().trim_end_matches('.').into()
}

impl Violation {
    pub fn new(reason: &'static str, message: impl Into<String>, details: Value) -> Self {
        Self { reason, message: message.into(), details }
    }
}

impl Policy {
    pub fn check_host(&self, url: &Url) -> std::result::Result<(), Violation> {
        let lists = |patterns: &[HostPattern]| patterns.iter().any(|pattern| pattern.matches(url));
        if lists(&self.blocked_endpoints)
            || !self.allowed_endpoints.is_empty() && !lists(&self.allowed_endpoints)
        {
            let details = json!({"endpoint": endpoint_of(url), "policyId": self.id});
            return Err(Violation::new(
                "ENDPOINT_BLOCKED",
                "A policy does not allow this host",
                details,
            ));
        }
        Ok(())
    }

    pub fn check_cost(&self, cost: Usdc) -> std::result::Result<(), Violation> {
        let details = || json!({"maxPerRequest": self.max_per_request, "requestCost": cost, "policyId": self.id});
        let too_dear = || {
            Violation::new(
                "PER_REQUEST_LIMIT_EXCEEDED",
                "The payment is above the limit for one request",
                details(),
            )
        };
        (cost <= self.max_per_request).then_some(()).ok_or_else(too_dear)
    }
}

impl PolicyChanges {
    pub fn webhooks(&self) -> impl Iterator<Item = &WebUrl> {
        let of_alerts =
            self.anomaly_detection.iter().flatten().filter(|detection| detection.enabled);
        self.require_approval
            .iter()
            .flatten()
            .map(|approval| &approval.webhook_url)
            .chain(of_alerts.map(|detection| &detection.alert_webhook))
    }

    fn apply(&self, policy: &mut Policy) -> Result<Policy> {
        replace(&mut policy.name, &self.name);
        replace(&mut policy.is_active, &self.is_active);
        replace(&mut policy.max_per_request, &self.max_per_request);
        replace(&mut policy.daily_budget, &self.daily_budget);
        replace(&mut policy.monthly_budget, &self.monthly_budget);
        replace(&mut policy.allowed_endpoints, &self.allowed_endpoints);
        replace(&mut policy.blocked_endpoints, &self.blocked_endpoints);
        replace(&mut policy.require_approval, &self.require_approval);
        replace(&mut policy.anomaly_detection, &self.anomaly_detection);
        policy.updated_at = Time::now();
        Err(AccountError::Invalid(
            if !(1..=MAX_NAME_CHARS).contains(&policy.name.chars().count()) {
                format!("name: must be 1 to {MAX_NAME_CHARS} characters")
            } else if policy.allowed_endpoints.len() + policy.blocked_endpoints.len() > MAX_PATTERNS
            {
                format!("A policy names at most {MAX_PATTERNS} endpoints")
            } else if policy
                .require_approval
                .as_ref()
                .is_some_and(|approval| !(1..=300).contains(&approval.timeout_seconds))
            {
                "requireApproval.timeoutSeconds: must be from 1 to 300".into()
            } else {
                return Ok(policy.clone());
            },
        ))
    }
}

impl Project {
    pub fn listed_policies(&self) -> impl Iterator<Item = &Policy> {
        self.policies.iter().filter(|policy| policy.deleted_at.is_none())
    }

    /// The one that is named, or else all that are active.
    pub fn policies_in_force(&self, named: Option<PolicyId>) -> Result<Vec<Policy>> {
        let applies = |policy: &&Policy| policy.is_active && named.is_none_or(|id| id == policy.id);
        let policies: Vec<_> = self.listed_policies().filter(applies).cloned().collect();
        if named.is_some() && policies.is_empty() {
            Err(AccountError::NotFound("Active policy"))
        } else {
            Ok(policies)
        }
    }

    fn policy(&mut self, id: PolicyId) -> Result<&mut Policy> {
        self.policies
            .iter_mut()
            .find(|policy| policy.id == id && policy.deleted_at.is_none())
            .ok_or(AccountError::NotFound("Policy"))
    }
}

impl Relay {
    pub async fn add_policy(
        &self,
        project_id: ProjectId,
        changes: &PolicyChanges,
    ) -> Result<Policy> {
        let needed = [
            ("maxPerRequest", changes.max_per_request),
            ("dailyBudget", changes.daily_budget),
            ("monthlyBudget", changes.monthly_budget),
        ];
        if let Some((missing, _)) = needed.iter().find(|(_, limit)| limit.is_none()) {
            return Err(AccountError::Invalid(format!("{missing}: is missing")));
        }
        let policy = changes.apply(&mut Policy {
            id: PolicyId::random(),
            project_id,
            is_active: true,
            created_at: Time::now(),
            ..Policy::default()
        })?;
        let add = |project: &mut Project| {
            if project.policies.len() >= MAX_POLICIES {
                let too_many = || {
                    AccountError::Invalid(format!("A project has at most {MAX_POLICIES} policies"))
                };
                project.policies.remove(
                    project
                        .policies
                        .iter()
                        .position(|old| old.deleted_at.is_some())
                        .ok_or_else(too_many)?,
                );
            }
            project.policies.push(policy.clone());
            Ok(policy.clone())
        };
        self.edit(&project_id, "Project", add).await
    }

    pub async fn change_policy(
        &self,
        project: ProjectId,
        id: PolicyId,
        changes: &PolicyChanges,
    ) -> Result<Policy> {
        self.edit(&project, "Project", |project: &mut Project| changes.apply(project.policy(id)?))
            .await
    }

    pub async fn delete_policy(&self, project: ProjectId, id: PolicyId) -> Result<()> {
        self.edit(&project, "Project", |project: &mut Project| {
            project.policy(id).map(|policy| policy.deleted_at = Some(Time::now()))
        })
        .await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wildcard_matches_hosts_and_nothing_that_only_looks_like_them() {
        let matches = |pattern: &str, url: &str| {
            HostPattern::try_from(pattern.to_owned()).unwrap().matches(&url.parse().unwrap())
        };
        for (pattern, url) in [
            ("*.A.com", "https://x.y.a.com./"),
            ("a.com", "http://u@A.COM:81/"),
            ("api-*.a.*", "http://api-1.a.org"),
            ("a.com:443", "https://a.com"),
        ] {
            assert!(matches(pattern, url), "{pattern}");
        }
        for (pattern, url) in [
            ("*.a.com", "https://a.com"),
            ("*.a.com", "https://xa.com"),
            ("a.com", "https://a.com.b.org"),
            ("a.com", "https://a.com@b.org/a.com"),
            ("a.com:80", "https://a.com"),
        ] {
            assert!(!matches(pattern, url), "{pattern} {url}");
        }
    }
}
