//! One relayed request: policy, cache, budget, forward, record.

use std::time::Instant;

use bytes::Bytes;
use http::{Method, Response};
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::{Value, json};
use url::Url;

use super::budget::{Budget, ByPeriod, Reservation};
use super::cache::{self, Answer, Directives};
use super::oversight::Spending;
use super::policy::endpoint_of;
use super::wire::{Outgoing, ProxyRequest, show};
use super::{Policy, Project, ProxyError, Relay, Tier, Violation, payment};
use crate::mcp::json::Json;
use crate::model::ids::PolicyId;
use crate::model::ledger::Funds;
use crate::model::relay::{RelayUse, Source, Usdc};
use crate::model::secret::Digest;
use crate::model::time::Time;
use crate::model::usage::{Payer, Status, UsageEvent};
use crate::net::address::NOT_PUBLIC;
use crate::net::{ChosenBy, Fetch, HttpError};
use crate::store::{ATTEMPTS, StoreError, Versioned};

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ProxyReply {
    #[serde(flatten)]
    pub answer: Answer,
    /// The seller's x402 challenge, decoded.
    #[serde(skip_serializing_if = "Option::is_none")]
    payment_required: Option<Value>,
    metadata: Metadata,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct Metadata {
    /// With a challenge, what the seller asks.
    cost: Usdc,
    cached: bool,
    cache_age: u32,
    latency: u32,
    endpoint: String,
    budget_remaining: Option<ByPeriod<Usdc>>,
}

fn not_public(url: &Url) -> Violation {
    Violation::new(
        "ENDPOINT_BLOCKED",
        format!("The target is refused: {NOT_PUBLIC}, and allowPrivateUrls is off"),
        json!({"endpoint": endpoint_of(url)}),
    )
}

/// One request on its way through.
struct Errand {
    out: Outgoing,
    project: Versioned<Project>,
    policies: Vec<Policy>,
    tier: Tier,
    endpoint: String,
    started: Instant,
}

impl Errand {
    fn spending(&self, cost: Usdc) -> Spending<'_> {
        Spending {
            project: self.project.document.id,
            tier: self.tier,
            endpoint: &self.endpoint,
            method: &self.out.method,
            cost,
        }
    }

    fn latency(&self) -> u32 {
        self.started.elapsed().as_millis().try_into().unwrap_or(u32::MAX)
    }
}

impl Relay {
    /// `key` is the hash of the key that was shown.
    pub async fn proxy(
        &self,
        tier: Tier,
        (project, key): (Versioned<Project>, Digest),
        request: ProxyRequest,
    ) -> Result<ProxyReply, ProxyError> {
        let _place = self.open.enter(project.document.user).ok_or(ProxyError::Busy)?;
        let (named, bypasses) = (request.policy_id, request.cache_bypass == Some(true));
        let named = named.filter(|_| self.settings.keys_edit_policies);
        let (out, policies) =
            (Outgoing::read(request)?, project.document.policies_in_force(named)?);
        policies.iter().try_for_each(|policy| policy.check_host(&out.url))?;
        self.outbound.check_stranger(&out.url).map_err(|_| not_public(&out.url))?;
        let (cache_key, wishes) =
            (cache::key(project.document.id, &out.url, &out.headers), Directives::of(&out.headers));
        let is_cacheable =
            out.method == Method::GET && out.body.is_empty() && !wishes.has("no-store");
        let mut errand = Errand {
            endpoint: endpoint_of(&out.url),
            out,
            project,
            policies,
            tier,
            started: Instant::now(),
        };

        let source = if is_cacheable && !bypasses && !wishes.has("no-cache") {
            Source::Miss
        } else {
            Source::Bypass
        };
        if source == Source::Miss
            && let Some(entry) = self.recall(cache_key).await?
            && let age = Time::now().since(entry.stored_at)
            && wishes.max_age().is_none_or(|oldest| age < oldest)
        {
            let source = Source::Hit(entry.cost, age.as_secs() as u32);
            self.record(&errand, source, entry.answer.status, Usdc::default(), false);
            return Ok(self.reply(&errand, entry.answer, source, Usdc::default()).await);
        }

        let funds = self.fund(&mut errand, key, named).await?;
        let (reply, spent) = self.forward(&errand, funds, source).await?;
        let answer = show(&reply);
        // What has been paid for must reach the agent, whatever becomes of the store.
        let tidied = async {
            if !spent.0.is_zero() {
                self.watch_for_anomaly(&errand.policies, &errand.spending(spent)).await?;
            }
            match errand.out.method {
                Method::GET if is_cacheable && reply.status().is_success() => {
                    self.remember(cache_key, Some((&answer, reply.headers(), spent))).await
                }
                Method::GET | Method::HEAD => Ok(()),
                _ => self.remember(cache_key, None).await,
            }
        };
        if let Err(error) = tidied.await {
            tracing::warn!(%error, "a relayed answer was not cached, or not checked for its price");
        }
        let mut shown = self.reply(&errand, answer, source, spent).await;
        if let Some(challenge) = (reply.status() == 402)
            .then(|| payment::challenge(reply.headers(), reply.body()))
            .flatten()
        {
            match self.payment_request(&challenge) {
                Some(request) => {
                    shown.metadata.cost = request.amount;
                    shown.answer.body = shown
                        .answer
                        .body
                        .as_object()
                        .unwrap_or_default()
                        .with("paymentRequest", Json::of(&request))
                        .into();
                }
                // A payment of v1 names no asset, so this is the last moment at which it can be refused.
                None if challenge["x402Version"] == 1 => {
                    return Err(
                        payment::unknown_asset(json!({"accepts": challenge["accepts"]})).into()
                    );
                }
                None => {}
            }
            shown.payment_required = Some(challenge);
        }
        Ok(shown)
    }

    /// Once this returns, the payment is counted for good, whatever becomes of this node.
    async fn fund(
        &self,
        errand: &mut Errand,
        key: Digest,
        named: Option<PolicyId>,
    ) -> Result<Option<Funds>, ProxyError> {
        let Some(payment) = &errand.out.payment else { return Ok(None) };
        for _ in 0..ATTEMPTS {
            let cost = self.worth(
                payment,
                errand.project.document.mode_of(key).ok_or(ProxyError::KeyReplaced)?,
            )?;
            errand.policies.iter().try_for_each(|policy| {
                policy.check_host(&errand.out.url).and(policy.check_cost(cost))
            })?;
            match self.reserve(&errand.project, Budget::of(&errand.policies), cost).await? {
                Reservation::Refused(violation) => return Err(violation.into()),
                Reservation::Held(hold) => match self.approve(errand, cost).await {
                    Ok(true) => return Ok(Some(self.ledger.commit(hold).await?)),
                    unapproved => {
                        let funds = hold.funds;
                        hold.refund(funds, Vec::new()).await;
                        unapproved?;
                    }
                },
                Reservation::Stale => {}
            }
            let project = self.documents.get(&errand.project.document.id).await?;
            errand.project = project.ok_or(ProxyError::KeyReplaced)?;
            errand.policies = errand.project.document.policies_in_force(named)?;
        }
        Err(StoreError::contended().into())
    }

    /// False if the project's rules changed while an approval was awaited.
    async fn approve(&self, errand: &Errand, cost: Usdc) -> Result<bool, ProxyError> {
        if errand.policies.iter().all(|policy| policy.require_approval.is_none()) {
            return Ok(true);
        }
        for policy in &errand.policies {
            self.seek_approval(policy, &errand.spending(cost)).await?;
        }
        let now = self.documents.get::<Project>(&errand.project.document.id).await?;
        Ok(now.is_some_and(|now| now.version == errand.project.version))
    }

    /// Returns the seller's reply, and what stays spent.
    async fn forward(
        &self,
        errand: &Errand,
        funds: Option<Funds>,
        source: Source,
    ) -> Result<(Response<Bytes>, Usdc), ProxyError> {
        let Outgoing { url, method, headers, body, .. } = &errand.out;
        let fetch = Fetch {
            method: method.clone(),
            url,
            chosen_by: ChosenBy::Stranger,
            headers: headers.clone(),
            body: body.clone(),
            timeout: self.settings.timeout,
        };
        let fetched = self.outbound.fetch(fetch, self.settings.reply_bytes).await;
        let receipt =
            fetched.as_ref().map(|reply| payment::receipt(reply.headers())).unwrap_or_default();
        let (status, has_receipt) = (
            fetched.as_ref().map_or(0, |reply| reply.status().as_u16()),
            receipt["success"] == true,
        );

        let is_freed = match (funds, &fetched) {
            (Some(funds), Err(HttpError::Connect(_))) => self.ledger.undo(funds).await.is_ok(),
            // A seller that has lost its facilitator's reply also says 402, but asks for nothing more.
            (Some(funds), Ok(reply))
                if status == 402
                    && receipt.is_null()
                    && payment::challenge(reply.headers(), reply.body()).is_some() =>
            {
                self.take_sellers_word(
                    errand.project.document.id,
                    Budget::of(&errand.policies),
                    funds,
                )
                .await
                .unwrap_or(false)
            }
            _ => false,
        };
        let spent =
            Usdc(funds.filter(|_| !is_freed).map(|funds| funds.amount()).unwrap_or_default());
        if matches!(&fetched, Err(HttpError::Connect(why)) if why == NOT_PUBLIC) {
            return Err(not_public(url).into());
        }
        self.record(errand, source, status, spent, has_receipt);
        fetched.map(|reply| (reply, spent)).map_err(|error| ProxyError::Seller(error, spent))
    }

    fn record(&self, errand: &Errand, source: Source, status: u16, spent: Usdc, has_receipt: bool) {
        let (project, url) = (errand.project.document.id, &errand.out.url);
        // Silence on a port of the buyer's choosing says nothing about the seller.
        let is_telling = status != 0 || url.scheme() == "https" && url.port().is_none();
        let is_listed = is_telling && self.settings.catalogue.contains_key(&errand.endpoint);
        let mut event = UsageEvent {
            ms: errand.latency(),
            ..UsageEvent::new(
                Some(Payer(project.book(), Default::default())),
                &errand.endpoint,
                Status::Ok,
            )
        };
        event.extra.relay =
            Some(RelayUse { project, source, status, spent, has_receipt, is_listed }.into());
        self.ledger.log(vec![event]);
    }

    async fn reply(
        &self,
        errand: &Errand,
        answer: Answer,
        source: Source,
        cost: Usdc,
    ) -> ProxyReply {
        let (latency, used) = (
            errand.latency(),
            self.budget_use(errand.project.document.id, Budget::of(&errand.policies)).await,
        );
        let age = if let Source::Hit(_, age) = source { Some(age) } else { None };
        let budget_remaining = used
            .ok()
            .map(|used| ByPeriod { daily: used.daily.remaining, monthly: used.monthly.remaining });
        let metadata = Metadata {
            cost,
            cached: age.is_some(),
            cache_age: age.unwrap_or(0),
            latency,
            endpoint: errand.endpoint.clone(),
            budget_remaining,
        };
        ProxyReply { answer, payment_required: None, metadata }
    }
}
