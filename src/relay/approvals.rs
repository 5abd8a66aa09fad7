//! Asks a policy's webhook before a large payment leaves.

use std::sync::Arc;
use std::time::Duration;

use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue, Method};
use serde::Deserialize;
use serde_json::json;
use uuid::Uuid;

use super::error::PolicyRefusal;
use super::payment::Spending;
use super::policy::SpendingPolicy;
use super::users::Tier;
use crate::model::clock::Clock;
use crate::net::{ChosenBy, Outbound, OutboundRequest};

const MAX_ANSWER_BYTES: usize = 16 * 1024;

#[derive(Deserialize)]
struct ApprovalResponse {
    approved: bool,
    reason: Option<String>,
}

pub struct Approvals {
    clock: Clock,
    outbound: Arc<Outbound>,
}

impl Approvals {
    pub fn new(clock: &Clock, outbound: &Arc<Outbound>) -> Self {
        Self { clock: clock.clone(), outbound: outbound.clone() }
    }

    /// Anything but a clear yes, in time, is a refusal.
    pub async fn request(
        &self,
        policy: &SpendingPolicy,
        spending: &Spending<'_>,
    ) -> Result<(), PolicyRefusal> {
        let Some(approval) =
            policy.require_approval.as_ref().filter(|approval| spending.cost > approval.threshold)
        else {
            return Ok(());
        };
        let refused = |why: &str| {
            let details = json!({
                "policyId": policy.id,
                "threshold": approval.threshold,
                "requestCost": spending.cost,
            });
            let message = format!("The payment was not approved: {why:.300}");
            PolicyRefusal::new("APPROVAL_REQUIRED", message, details)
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
            "expiresAt": self.clock.now().after(timeout),
        });
        let headers =
            HeaderMap::from_iter([(CONTENT_TYPE, HeaderValue::from_static("application/json"))]);
        let fetch = OutboundRequest {
            method: Method::POST,
            url: &approval.webhook_url.0,
            chosen_by: ChosenBy::ThirdParty,
            headers,
            body: question.to_string().into(),
            timeout,
        };
        let answer = self.outbound.fetch(fetch, MAX_ANSWER_BYTES).await.ok();
        let answer = answer.filter(|answer| answer.status().is_success());
        match answer.and_then(|answer| serde_json::from_slice(answer.body()).ok()) {
            Some(ApprovalResponse { approved: true, .. }) => Ok(()),
            Some(ApprovalResponse { reason, .. }) => {
                Err(refused(reason.as_deref().unwrap_or("no reason was given")))
            }
            None => Err(refused("the webhook gave no clear answer")),
        }
    }
}
