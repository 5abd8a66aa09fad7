//! Hooks into the gate's decisions, for programs that embed it.
//!
//! Hooks run on threads of the plugin's own, so they may block. One that returns an error, panics
//! or takes more than five seconds is logged and skipped, unless the plugin is
//! [required](Plugin::is_required), in which case the call is refused and not charged.

mod chain;
mod lua;
mod threads;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;

pub(crate) use self::chain::{PluginInfo, Plugins};

/// What a hook returns.
pub type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// Only the hooks that [`hooks`](Self::hooks) names are called. Plugins run in the order in which
/// they were added, after those of the config file.
#[expect(unused_variables, reason = "the names document the hooks")]
pub trait Plugin: Send + Sync + 'static {
    /// Names it in logs, in refusals and in `/plugins`.
    fn name(&self) -> &str;

    /// The hooks that it has.
    fn hooks(&self) -> &[Hook];

    /// Shown in `/plugins`.
    fn version(&self) -> Option<&str> {
        None
    }

    /// Whether a call is refused when one of its hooks fails.
    fn is_required(&self) -> bool {
        false
    }

    /// Decides in place of the gate. The first decision stands, and a call allowed here is free.
    fn before_gate(&self, call: &Call) -> Result<Option<Decision>> {
        Ok(None)
    }

    /// Gives another price, in credits. The first stands.
    fn transform_price(&self, call: &Call, base_price: u64) -> Result<Option<u64>> {
        Ok(None)
    }

    /// Changes the decision so far. A call that was charged and is refused here is refunded, and
    /// one that was refused and is allowed here is free.
    fn after_gate(&self, call: &Call, decision: &Decision) -> Result<Option<Decision>> {
        Ok(None)
    }

    /// Is called for every refused tool call.
    fn on_deny(&self, call: &Call, reason: &str) -> Result<()> {
        Ok(())
    }

    /// Changes the JSON-RPC request so far, of which only `params` is taken. If the tool's name
    /// changes, the call is priced and checked again under the new one.
    fn before_tool_call(&self, call: &Call, request: &Value) -> Result<Option<Value>> {
        Ok(None)
    }

    /// Changes the JSON-RPC response so far. A success that becomes a failure is refunded.
    fn after_tool_call(&self, call: &Call, response: &Value) -> Result<Option<Value>> {
        Ok(None)
    }

    /// Answers a request for a path that the gate does not serve. The first answer stands.
    fn on_request(&self, request: &HttpRequest) -> Result<Option<HttpResponse>> {
        Ok(None)
    }

    /// Called once the gate has started.
    fn on_start(&self) -> Result<()> {
        Ok(())
    }

    /// Called before it stops, in reverse order.
    fn on_stop(&self) -> Result<()> {
        Ok(())
    }
}

/// Names a method of [`Plugin`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each is documented by its method")]
pub enum Hook {
    BeforeGate,
    AfterGate,
    TransformPrice,
    OnDeny,
    BeforeToolCall,
    AfterToolCall,
    OnRequest,
    OnStart,
    OnStop,
}

impl Hook {
    const ALL: [Self; 9] = [
        Self::BeforeGate,
        Self::AfterGate,
        Self::TransformPrice,
        Self::OnDeny,
        Self::BeforeToolCall,
        Self::AfterToolCall,
        Self::OnRequest,
        Self::OnStart,
        Self::OnStop,
    ];

    /// Its name in Lua and in `/plugins`.
    fn name(self) -> &'static str {
        match self {
            Self::BeforeGate => "beforeGate",
            Self::AfterGate => "afterGate",
            Self::TransformPrice => "transformPrice",
            Self::OnDeny => "onDeny",
            Self::BeforeToolCall => "beforeToolCall",
            Self::AfterToolCall => "afterToolCall",
            Self::OnRequest => "onRequest",
            Self::OnStart => "onStart",
            Self::OnStop => "onStop",
        }
    }
}

/// One call of a tool, or of a REST route. It never holds the caller's key.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Call {
    /// The tool's name as it is priced, or the route's prefix.
    pub tool_name: String,
    /// An empty object if there are none.
    pub arguments: Value,
    /// `None` unless the caller has a key that works.
    pub account_id: Option<String>,
    /// Of the same account.
    pub namespace: Option<String>,
}

impl Call {
    /// A call with no key, for a plugin's own tests.
    pub fn new(tool_name: impl Into<String>, arguments: Value) -> Self {
        Self { tool_name: tool_name.into(), arguments, account_id: None, namespace: None }
    }
}

/// Whether a call may go ahead.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Decision {
    /// False refuses it.
    pub allowed: bool,
    /// What the caller is told, if it is refused.
    pub reason: Option<String>,
}

impl Decision {
    /// Lets the call go ahead.
    pub fn allow() -> Self {
        Self { allowed: true, reason: None }
    }

    /// Refuses the call.
    pub fn deny(reason: impl Into<String>) -> Self {
        Self { allowed: false, reason: Some(reason.into()) }
    }
}

/// A request that is offered to [`Plugin::on_request`].
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct HttpRequest {
    /// In capitals.
    pub method: String,
    /// The path and the query.
    pub url: String,
    /// By their names in lower case. Credentials are left out.
    pub headers: BTreeMap<String, String>,
    /// As text.
    pub body: String,
}

impl HttpRequest {
    /// A request with no headers or body, for a plugin's own tests.
    pub fn new(method: impl Into<String>, url: impl Into<String>) -> Self {
        Self {
            method: method.into(),
            url: url.into(),
            headers: BTreeMap::new(),
            body: String::new(),
        }
    }
}

/// What [`Plugin::on_request`] answers.
#[derive(Clone, Debug, Deserialize)]
#[non_exhaustive]
pub struct HttpResponse {
    /// From 200 to 599.
    pub status: u16,
    /// With no `content-type`, the body is plain text.
    #[serde(default)]
    pub headers: BTreeMap<String, String>,
    /// As text.
    #[serde(default)]
    pub body: String,
}

impl HttpResponse {
    /// An answer with no headers yet.
    pub fn new(status: u16, body: impl Into<String>) -> Self {
        Self { status, headers: BTreeMap::new(), body: body.into() }
    }
}
