//! Clients for a gate and for its relay.
//!
//! ```no_run
//! # async fn run() -> Result<(), paygate::client::Error> {
//! let client = paygate::client::Client::new("http://127.0.0.1:3402", "pg_...")?;
//! let result = client.call_tool("search", serde_json::json!({"query": "hello"})).await?;
//! println!("{result}, with {} credits left", client.balance().await?.credits);
//! # Ok(()) }
//! ```

mod authenticated;
mod error;
mod relay;

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::Method;
use parking_lot::Mutex;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use self::authenticated::AuthenticatedHttp;
pub use self::error::{Error, Refusal};
pub use self::relay::{RelayClient, RelayRequest, Relayed};
use crate::mcp::message::Message;
use crate::mcp::sse::Parser;

type OnCreditsNeeded = Box<dyn Fn(Refusal) -> BoxFuture<'static, bool> + Send + Sync>;

/// Calls a gate's tools with one key. It needs no session, so any node can answer it.
pub struct Client {
    http: AuthenticatedHttp,
    next_id: AtomicU64,
    last_balance: Mutex<Option<u64>>,
    on_credits_needed: Option<OnCreditsNeeded>,
}

/// A tool as the gate lists it.
#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Tool {
    /// What [`Client::call_tool`] takes.
    pub name: String,
    /// For a person or a model to read.
    pub description: Option<String>,
    /// The JSON schema of its arguments.
    #[serde(default)]
    pub input_schema: Value,
    /// `creditsPerCall`, `creditsPerKbInput` and `rateLimitPerMin`.
    #[serde(default, rename = "_pricing")]
    pub pricing: Value,
}

/// An account's money, in credits.
#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Balance {
    /// What is left.
    pub credits: u64,
    /// Over the account's life.
    pub total_spent: u64,
    /// Over the account's life.
    pub total_calls: u64,
}

/// What came of [`Client::call_batch`].
#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Batch {
    /// In the order of the calls.
    pub results: Vec<BatchItem>,
    /// After any refunds.
    pub total_credits_charged: u64,
    /// The balance.
    pub remaining_credits: u64,
}

/// One call of a batch.
#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct BatchItem {
    /// As it was asked for.
    pub tool: String,
    /// Unless there is an error.
    pub result: Option<Value>,
    /// A JSON-RPC error.
    pub error: Option<Value>,
    /// 0 if it was refunded.
    pub credits_charged: u64,
}

impl Client {
    /// `url` is the gate's, with or without `/mcp`. `key` is a key or a token.
    pub fn new(url: &str, key: &str) -> Result<Self, Error> {
        let url = url.trim_end_matches('/');
        let http =
            AuthenticatedHttp::new(url.strip_suffix("/mcp").unwrap_or(url), "x-api-key", key)?;
        Ok(Self { http, next_id: 1.into(), last_balance: None.into(), on_credits_needed: None })
    }

    /// Called when a call is refused for lack of credits. If it returns true, the call is sent
    /// once more.
    #[must_use]
    pub fn on_credits_needed<F>(self, top_up: impl Fn(Refusal) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = bool> + Send + 'static,
    {
        Self { on_credits_needed: Some(Box::new(move |refusal| top_up(refusal).boxed())), ..self }
    }

    /// The tools that this key may call.
    pub async fn list_tools(&self) -> Result<Vec<Tool>, Error> {
        from_json(self.request("tools/list", json!({})).await?["tools"].take())
    }

    /// Returns the tool's result, which may have `isError` set.
    pub async fn call_tool(&self, name: &str, arguments: Value) -> Result<Value, Error> {
        self.request("tools/call", json!({"name": name, "arguments": arguments})).await
    }

    /// Makes the calls in parallel. All are charged for, or the batch is refused.
    pub async fn call_batch<'a>(
        &self,
        calls: impl IntoIterator<Item = (&'a str, Value)>,
    ) -> Result<Batch, Error> {
        let calls: Value = calls
            .into_iter()
            .map(|(name, arguments)| json!({"name": name, "arguments": arguments}))
            .collect();
        from_json(self.request("tools/call_batch", json!({"calls": calls})).await?)
    }

    /// Asks the gate.
    pub async fn balance(&self) -> Result<Balance, Error> {
        let balance: Balance = from_json(self.http.json(Method::GET, "/balance", None).await?)?;
        *self.last_balance.lock() = Some(balance.credits);
        Ok(balance)
    }

    /// As the latest reply gave it.
    pub fn last_known_balance(&self) -> Option<u64> {
        *self.last_balance.lock()
    }

    async fn request(&self, method: &str, params: Value) -> Result<Value, Error> {
        match (self.request_once(method, &params).await, &self.on_credits_needed) {
            (Err(Error::Refused(refusal)), Some(top_up))
                if refusal.is_payment_required() && top_up(refusal.clone()).await =>
            {
                self.request_once(method, &params).await
            }
            (outcome, _) => outcome,
        }
    }

    async fn request_once(&self, method: &str, params: &Value) -> Result<Value, Error> {
        let id = self.next_id.fetch_add(1, Ordering::Relaxed);
        let request = json!({"jsonrpc": "2.0", "id": id, "method": method, "params": params});
        let reply = self.http.send(Method::POST, "/mcp", Some(&request)).await?;
        let balance = reply.headers().get("x-credits-remaining");
        if let Some(balance) = balance.and_then(|value| value.to_str().ok()?.parse().ok()) {
            *self.last_balance.lock() = Some(balance);
        }
        let Some(Message::Response(response)) = last_message(reply.body()) else {
            return Err(Error::from_reply(&reply));
        };
        match response.body {
            Ok(result) => {
                let result: Value = result.parse().map_err(Error::transport)?;
                match Refusal::from_tool_result(&result, &reply) {
                    Some(refusal) => Err(Error::Refused(refusal)),
                    None => Ok(result),
                }
            }
            Err(error) => {
                let error: Value = error.parse().map_err(Error::transport)?;
                Err(Error::from_rpc_error(&error, &reply))
            }
        }
    }
}

/// The body is either one message or an event stream.
fn last_message(body: &Bytes) -> Option<Message> {
    Message::parse(body.clone()).or_else(|| {
        let mut parser = Parser::new(body.len());
        parser.push(body);
        let events = std::iter::from_fn(|| parser.next_event().ok()?);
        events.filter_map(|event| event.message).last()
    })
}

fn from_json<T: DeserializeOwned>(value: Value) -> Result<T, Error> {
    serde_json::from_value(value).map_err(Error::transport)
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").finish_non_exhaustive()
    }
}
