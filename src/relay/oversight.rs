//! A policy's webhooks: approval before a payment leaves, and an alert after one that is unusual.

use std::time::Duration;

use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue, Method};
use serde::{Deserialize, Serialize};
use serde_json::json;
use uuid::Uuid;

use super::{Policy, Relay, Tier, Violation};
use crate::model::ids::ProjectId;
use crate::model::relay::Usdc;
use crate::model::secret::Digest;
use crate::model::time::Time;
use crate::net::{ChosenBy, Fetch};
use crate::notify::Letter;
use crate::store::{self, Document};

const ANSWER_BYTES: usize = 16 * 1024;
const PRICES_REMEMBERED: usize = 20;

/// A payment that is about to leave, or has.
pub struct Spending<'a> {
    pub project: ProjectId,
    pub tier: Tier,
    pub endpoint: &'a str,
    pub method: &'a Method,
    pub cost: Usdc,
}

#[derive(Deserialize)]
struct Verdict {
    approved: bool,
    reason: Option<String>,
}

/// What a project last paid one host.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Prices(Vec<Usdc>);

impl Document for Prices {
    const KIND: &'static str = "relay-prices";
    type Id = Digest;

    fn expires_at(&self) -> Option<Time> {
        Some(Time::now().after(Duration::from_secs(30 * 86_400)))
    }
}

impl Relay {
    /// Anything but a clear yes, in time, is a refusal.
    pub(super) async fn seek_approval(
        &self,
        policy: &Policy,
        spending: &Spending<'_>,
    ) -> Result<(), Violation> {
        let Some(approval) =
            policy.require_approval.as_ref().filter(|approval| spending.cost > approval.threshold)
        else {
            return Ok(());
        };
        let refused = |why: &str| {
            Violation::new(
                "APPROVAL_REQUIRED",
                format!("The payment was not approved: {why:.300}"),
                json!({"policyId": policy.id, "threshold": approval.threshold, "requestCost": spending.cost}),
            )
        };
        if spending.tier != Tier::Pro {
            return Err(refused("webhooks are for the pro tier"));
        }
        let timeout = Duration::from_secs(approval.timeout_seconds.into());
        let question = json!({
            "type": "approval_request",
            "requestId": format!("req_{}", Uuid::new_v4().simple()),
            "projectId": spending.project,
            "endpoint": spending.endpoint,
            "method": spending.method.as_str(),
            "estimatedCost": spending.cost,
            "policy": {"id": policy.id, "name": policy.name, "threshold": approval.threshold},
            "expiresAt": Time::now().after(timeout),
        });
        let headers =
            HeaderMap::from_iter([(CONTENT_TYPE, HeaderValue::from_static("application/json"))]);
        let fetch = Fetch {
            method: Method::POST,
            url: &approval.webhook_url.0,
            chosen_by: ChosenBy::Stranger,
            headers,
            body: question.to_string().into(),
            timeout,
        };
        let answer = self
            .outbound
            .fetch(fetch, ANSWER_BYTES)
            .await
            .ok()
            .filter(|answer| answer.status().is_success());
        match answer.and_then(|answer| serde_json::from_slice(answer.body()).ok()) {
            Some(Verdict { approved: true, .. }) => Ok(()),
            Some(Verdict { reason, .. }) => {
                Err(refused(reason.as_deref().unwrap_or("no reason was given")))
            }
            None => Err(refused("the webhook gave no clear answer")),
        }
    }

    /// Compares the cost with the mean of the latest payments to the same host.
    pub(super) async fn watch_for_anomaly(
        &self,
        policies: &[Policy],
        spending: &Spending<'_>,
    ) -> store::Result<()> {
        let watching: Vec<_> = policies
            .iter()
            .filter_map(|policy| policy.anomaly_detection.as_ref())
            .filter(|detection| detection.enabled)
            .collect();
        if watching.is_empty() || spending.tier != Tier::Pro {
            return Ok(());
        }
        let note = |Prices(prices): &mut Prices| {
            let mean = prices
                .iter()
                .map(|price| price.signed())
                .sum::<i64>()
                .checked_div(prices.len() as i64);
            prices.insert(0, spending.cost);
            prices.truncate(PRICES_REMEMBERED);
            store::Result::Ok(mean.filter(|mean| *mean > 0))
        };
        let Some(expected) = self
            .documents
            .change(
                &Digest::of(format!("{} {}", spending.project, spending.endpoint).as_bytes()),
                note,
            )
            .await?
        else {
            return Ok(());
        };
        let deviation = (spending.cost.signed() - expected) * 100 / expected;
        for detection in watching
            .into_iter()
            .filter(|detection| deviation > detection.max_deviation_percent.into())
        {
            let anomaly = json!({"expectedCost": Usdc::clamped(expected), "actualCost": spending.cost, "deviationPercent": deviation});
            let alert = json!({"type": "anomaly_detected", "projectId": spending.project, "endpoint": spending.endpoint, "anomaly": anomaly, "timestamp": Time::now()});
            self.outbox
                .post(Letter::new(
                    Uuid::new_v4().to_string(),
                    spending.project.to_string(),
                    detection.alert_webhook.clone(),
                    None,
                    &alert,
                ))
                .await?;
        }
        Ok(())
    }
}
