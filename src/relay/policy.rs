//! A spending policy, and what it allows.

use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::json;
use url::Url;

use super::error::{PolicyRefusal, RelayError, Result};
use crate::model::ids::{PolicyId, ProjectId};
use crate::model::key_record::{MAX_NAME_CHARS, replace};
use crate::model::notify::WebUrl;
use crate::model::relay::Usdc;
use crate::model::time::Time;

const MAX_PATTERNS: usize = 200;

#[derive(Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct SpendingPolicy {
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
    pub require_approval: Option<ApprovalRule>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub anomaly_detection: Option<AnomalyDetection>,
    created_at: Time,
    updated_at: Time,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) deleted_at: Option<Time>,
}

#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ApprovalRule {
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

/// What is absent stays as it is, and a null takes a webhook away. A new policy needs the first
/// four fields.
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
    require_approval: Option<Option<ApprovalRule>>,
    #[serde(deserialize_with = "present")]
    anomaly_detection: Option<Option<AnomalyDetection>>,
}

fn present<'de, T: Deserialize<'de>, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<T>, D::Error> {
    T::deserialize(deserializer).map(Some)
}

/// A host, with or without a port, in which `*` stands for anything.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
struct HostPattern(String);

impl TryFrom<String> for HostPattern {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let text = text.trim().trim_end_matches('.').to_ascii_lowercase();
        let is_plain = (1..=260).contains(&text.len())
            && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"*.-_:[]".contains(&byte));
        let why = "must be a host in ASCII, such as api.example.com or *.example.com, with no \
                   scheme or path";
        is_plain.then_some(Self(text)).ok_or(why)
    }
}

impl HostPattern {
    fn matches(&self, url: &Url) -> bool {
        let host = endpoint_of(url);
        let with_port = format!("{host}:{}", url.port_or_known_default().unwrap_or_default());
        self.matches_text(&host) || self.0.contains(':') && self.matches_text(&with_port)
    }

    fn matches_text(&self, text: &str) -> bool {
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

impl SpendingPolicy {
    pub fn check_host(&self, url: &Url) -> Result<(), PolicyRefusal> {
        let is_in = |patterns: &[HostPattern]| patterns.iter().any(|pattern| pattern.matches(url));
        let is_allowed = self.allowed_endpoints.is_empty() || is_in(&self.allowed_endpoints);
        if !is_allowed || is_in(&self.blocked_endpoints) {
            let details = json!({"endpoint": endpoint_of(url), "policyId": self.id});
            return Err(PolicyRefusal::new(
                "ENDPOINT_BLOCKED",
                "A policy does not allow this host",
                details,
            ));
        }
        Ok(())
    }

    pub fn check_cost(&self, cost: Usdc) -> Result<(), PolicyRefusal> {
        if cost <= self.max_per_request {
            return Ok(());
        }
        let details = json!({
            "maxPerRequest": self.max_per_request,
            "requestCost": cost,
            "policyId": self.id,
        });
        let message = "The payment is above the limit for one request";
        Err(PolicyRefusal::new("PER_REQUEST_LIMIT_EXCEEDED", message, details))
    }

    fn validate(&self) -> Result<()> {
        if !(1..=MAX_NAME_CHARS).contains(&self.name.chars().count()) {
            let why = format!("name: must be 1 to {MAX_NAME_CHARS} characters");
            return Err(RelayError::Invalid(why));
        }
        if self.allowed_endpoints.len() + self.blocked_endpoints.len() > MAX_PATTERNS {
            let why = format!("A policy names at most {MAX_PATTERNS} endpoints");
            return Err(RelayError::Invalid(why));
        }
        if let Some(approval) = &self.require_approval
            && !(1..=300).contains(&approval.timeout_seconds)
        {
            let why = "requireApproval.timeoutSeconds: must be from 1 to 300";
            return Err(RelayError::invalid(why));
        }
        Ok(())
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

    pub(super) fn new_policy(&self, project_id: ProjectId, now: Time) -> Result<SpendingPolicy> {
        let needed = [
            ("maxPerRequest", self.max_per_request),
            ("dailyBudget", self.daily_budget),
            ("monthlyBudget", self.monthly_budget),
        ];
        if let Some((missing, _)) = needed.iter().find(|(_, limit)| limit.is_none()) {
            return Err(RelayError::Invalid(format!("{missing}: is missing")));
        }
        let mut policy = SpendingPolicy {
            id: PolicyId::random(),
            project_id,
            is_active: true,
            created_at: now,
            ..SpendingPolicy::default()
        };
        self.apply(&mut policy, now)?;
        Ok(policy)
    }

    pub(super) fn apply(&self, policy: &mut SpendingPolicy, now: Time) -> Result<()> {
        replace(&mut policy.name, &self.name);
        replace(&mut policy.is_active, &self.is_active);
        replace(&mut policy.max_per_request, &self.max_per_request);
        replace(&mut policy.daily_budget, &self.daily_budget);
        replace(&mut policy.monthly_budget, &self.monthly_budget);
        replace(&mut policy.allowed_endpoints, &self.allowed_endpoints);
        replace(&mut policy.blocked_endpoints, &self.blocked_endpoints);
        replace(&mut policy.require_approval, &self.require_approval);
        replace(&mut policy.anomaly_detection, &self.anomaly_detection);
        policy.updated_at = now;
        policy.validate()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_blocked_host_is_refused_even_if_allowed_and_the_limit_itself_may_be_paid() {
        let changes = json!({
            "name": "a",
            "maxPerRequest": "5",
            "dailyBudget": "9",
            "monthlyBudget": "9",
            "allowedEndpoints": ["*.a.com"],
            "blockedEndpoints": ["bad.a.com"],
        });
        let changes: PolicyChanges = serde_json::from_value(changes).unwrap();
        let policy = changes.new_policy(ProjectId::random(), Time::default()).unwrap();
        let allows = |url: &str| policy.check_host(&url.parse().unwrap()).is_ok();
        assert!(allows("https://good.a.com"));
        assert!(!allows("https://bad.a.com"));
        assert!(!allows("https://b.com"));
        assert!(policy.check_cost(Usdc::clamped(5)).is_ok());
        assert!(policy.check_cost(Usdc::clamped(6)).is_err());
    }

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
