//! A client for the relay.

use std::collections::BTreeMap;

use http::Method;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::authenticated::AuthenticatedHttp;
use super::{Error, from_json};

/// Buys through a relay with one project's key. It never signs: a 402 comes back as a [`Relayed`].
///
/// Policies and reports are JSON, as `/docs` describes them, and `query` holds their routes'
/// parameters.
#[derive(Debug)]
pub struct RelayClient(AuthenticatedHttp);

/// A request for the relay to make.
#[derive(Clone, Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct RelayRequest {
    /// The seller's URL.
    pub target_url: String,
    /// GET if absent.
    pub method: Option<String>,
    /// For the seller.
    pub headers: BTreeMap<String, String>,
    /// Sent as JSON.
    pub body: Option<Value>,
    /// Asks the seller even if the cache has an answer.
    pub cache_bypass: bool,
    /// Applies this policy alone.
    pub policy_id: Option<String>,
    /// An x402 payment for the challenge that the same request got.
    pub signed_payment: Option<Value>,
}

/// What the seller, or the cache, answered.
#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Relayed {
    /// The seller's.
    pub status: u16,
    /// The seller's, by their names in lower case.
    pub headers: BTreeMap<String, String>,
    /// JSON as it is, and anything else as a string.
    pub body: Value,
    /// `base64` if the body is not text, and so has been encoded.
    pub body_encoding: Option<String>,
    /// The x402 challenge of a 402, for a wallet to sign.
    pub payment_required: Option<Value>,
    /// `cost`, `cached`, `cacheAge`, `latency`, `endpoint` and `budgetRemaining`.
    pub metadata: Value,
}

impl RelayRequest {
    /// A GET.
    pub fn new(target_url: impl Into<String>) -> Self {
        Self { target_url: target_url.into(), ..Self::default() }
    }
}

fn path_segment(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}

impl RelayClient {
    /// `url` is the gate's, and `key` a project's.
    pub fn new(url: &str, key: &str) -> Result<Self, Error> {
        AuthenticatedHttp::new(url, "x-pag0-api-key", key).map(Self)
    }

    /// A policy's refusal is an [`Error::Http`] with status 403, whose body has the `reason`.
    pub async fn proxy(&self, request: &RelayRequest) -> Result<Relayed, Error> {
        match self.0.json(Method::POST, "/proxy", Some(&json!(request))).await {
            Ok(body) | Err(Error::Http { status: 402, body, .. }) => from_json(body),
            Err(error) => Err(error),
        }
    }

    /// The user, their projects and their tier.
    pub async fn me(&self) -> Result<Value, Error> {
        self.get("auth/me", &[]).await
    }

    /// The project's policies.
    pub async fn policies(&self) -> Result<Vec<Value>, Error> {
        from_json(self.get("policies", &[]).await?["policies"].take())
    }

    /// Returns the policy, with its `id`.
    pub async fn create_policy(&self, policy: &Value) -> Result<Value, Error> {
        Ok(self.0.json(Method::POST, "/api/policies", Some(policy)).await?["policy"].take())
    }

    /// Changes the fields that are given, and returns the policy.
    pub async fn update_policy(&self, id: &str, changes: &Value) -> Result<Value, Error> {
        let path = format!("/api/policies/{}", path_segment(id));
        Ok(self.0.json(Method::PUT, &path, Some(changes)).await?["policy"].take())
    }

    /// It stops applying at once.
    pub async fn delete_policy(&self, id: &str) -> Result<(), Error> {
        let path = format!("/api/policies/{}", path_segment(id));
        self.0.json(Method::DELETE, &path, None).await?;
        Ok(())
    }

    /// `report` is `summary`, `endpoints`, `costs` or `cache`.
    pub async fn analytics(&self, report: &str, query: &[(&str, &str)]) -> Result<Value, Error> {
        self.get(&format!("analytics/{}", path_segment(report)), query).await
    }

    /// `report` is `recommend`, `compare`, `rankings` or `categories`.
    pub async fn curation(&self, report: &str, query: &[(&str, &str)]) -> Result<Value, Error> {
        self.get(&format!("curation/{}", path_segment(report)), query).await
    }

    /// One host's score, with its history.
    pub async fn score(&self, endpoint: &str) -> Result<Value, Error> {
        self.get(&format!("curation/score/{}", path_segment(endpoint)), &[]).await
    }

    async fn get(&self, path: &str, query: &[(&str, &str)]) -> Result<Value, Error> {
        let query = serde_urlencoded::to_string(query).map_err(Error::transport)?;
        self.0.json(Method::GET, &format!("/api/{path}?{query}"), None).await
    }
}
