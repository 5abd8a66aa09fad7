//! Every public Rust item, with its signature. A change that breaks a user stops this compiling.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::fmt::Debug;
use std::net::SocketAddr;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use axum::Router;
use axum::body::Body;
use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{Request, Response};
use http_body_util::Full;
use paygate::client::{
    self, Balance, Batch, BatchItem, Client, Refusal, RelayClient, RelayRequest, Relayed, Tool,
};
use paygate::plugin::{self, Call, Decision, Hook, HttpRequest, HttpResponse, Plugin};
use paygate::{Builder, CallContext, Error, Gateway, Meter, MeterLayer};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tower_layer::Layer;
use tower_service::Service;

type BoxedError = Box<dyn std::error::Error + Send + Sync>;
type Headers = BTreeMap<String, String>;
type ClientResult<T> = Result<T, client::Error>;

/// Compiles only if each type has the bounds, and can be shared between threads.
macro_rules! implements {
    ([$($kind:ty),+]: $($bounds:tt)+) => {
        const _: fn() = || {
            fn check<T: Send + Sync + Unpin + 'static + $($bounds)+>() {}
            $(check::<$kind>();)+
        };
    };
}

/// Compiles only if the type has these public fields, of exactly these types.
macro_rules! has_fields {
    ($kind:ty { $($field:ident: $field_type:ty),+ $(,)? }) => {
        const _: fn($kind) = |value| {
            $(let _: *const $field_type = &raw const value.$field;)+
        };
    };
}

/// Compiles only if the future can be spawned, and has exactly this output.
fn resolves_to<T>(_: impl Future<Output = T> + Send) {}

implements!([Builder, Gateway, Client, RelayClient]: Debug);
implements!([MeterLayer, Meter<Router>]: Clone + Debug);
implements!([Error, client::Error]: std::error::Error + UnwindSafe + RefUnwindSafe);
implements!([CallContext]: Clone + Debug + Eq);
implements!([Tool, Balance, Batch, BatchItem, Refusal, Relayed]: Clone + Debug + DeserializeOwned);
implements!([RelayRequest]: Clone + Debug + Default + Serialize);
implements!([Hook]: Copy + Debug + Eq);
implements!([Call, HttpRequest]: Clone + Debug + Serialize);
implements!([Decision]: Clone + Debug + PartialEq + Serialize + DeserializeOwned);
implements!([HttpResponse]: Clone + Debug + DeserializeOwned);
implements!([MeterLayer]: Layer<Router, Service = Meter<Router>>);
implements!([Meter<Router>]: Service<Request<Full<Bytes>>>);
implements!([Meter<Router>]: Service<
    Request<Body>,
    Response = Response<Body>,
    Error = Infallible,
    Future = BoxFuture<'static, Result<Response<Body>, Infallible>>,
>);
implements!([Box<dyn Plugin>]: Sized);

has_fields!(CallContext {
    account_id: String,
    user_id: Option<String>,
    key_id: Option<String>,
    charged: u64,
    balance: u64,
});
has_fields!(Tool {
    name: String,
    description: Option<String>,
    input_schema: Value,
    pricing: Value,
});
has_fields!(Balance { credits: u64, total_spent: u64, total_calls: u64 });
has_fields!(Batch { results: Vec<BatchItem>, total_credits_charged: u64, remaining_credits: u64 });
has_fields!(BatchItem {
    tool: String,
    result: Option<Value>,
    error: Option<Value>,
    credits_charged: u64,
});
has_fields!(Refusal {
    reason: String,
    message: String,
    credits_required: u64,
    remaining_credits: u64,
    retry_after: Option<u64>,
});
has_fields!(RelayRequest {
    target_url: String,
    method: Option<String>,
    headers: Headers,
    body: Option<Value>,
    cache_bypass: bool,
    policy_id: Option<String>,
    signed_payment: Option<Value>,
});
has_fields!(Relayed {
    status: u16,
    headers: Headers,
    body: Value,
    body_encoding: Option<String>,
    payment_required: Option<Value>,
    metadata: Value,
});
has_fields!(Call {
    tool_name: String,
    arguments: Value,
    account_id: Option<String>,
    namespace: Option<String>,
});
has_fields!(Decision { allowed: bool, reason: Option<String> });
has_fields!(HttpRequest { method: String, url: String, headers: Headers, body: String });
has_fields!(HttpResponse { status: u16, headers: Headers, body: String });

const _: fn() -> ExitCode = paygate::main;

const _: fn(Value) -> Builder = Builder::new;
const _: fn(PathBuf) -> Builder = Builder::from_file;
const _: fn(&'static str) -> Builder = Builder::from_file;
const _: fn(&'static Path) -> Builder = Builder::from_file;
const _: fn(Builder, Minimal) -> Builder = Builder::plugin;
const _: fn(Builder, Complete) -> Builder = Builder::plugin;
const _: fn(Builder) = |builder| resolves_to::<Result<Gateway, Error>>(builder.start());

const _: fn(&Gateway) -> SocketAddr = Gateway::address;
const _: fn(&Gateway) -> Option<&str> = Gateway::admin_key;
const _: fn(&Gateway) -> MeterLayer = Gateway::layer;
const _: fn(Gateway) = |gateway| resolves_to::<()>(Gateway::stop(gateway));
const _: fn(&Gateway, &str, &Value) = |gateway, key, request| {
    resolves_to::<Result<Option<CallContext>, Error>>(gateway.verify_key(key));
    resolves_to::<Result<Option<u64>, Error>>(gateway.cost_of(request, Some(key)));
};

const _: fn(&str, &str) -> ClientResult<Client> = Client::new;
const _: fn(&Client) -> Option<u64> = Client::last_known_balance;
const _: fn(Client) -> Client = |client| client.on_credits_needed(|_: Refusal| async { true });
const _: fn(&Client, &str) = |client, tool| {
    resolves_to::<ClientResult<Vec<Tool>>>(client.list_tools());
    resolves_to::<ClientResult<Value>>(client.call_tool(tool, Value::Null));
    resolves_to::<ClientResult<Batch>>(client.call_batch([(tool, Value::Null)]));
    resolves_to::<ClientResult<Batch>>(client.call_batch(std::iter::once((tool, Value::Null))));
    resolves_to::<ClientResult<Balance>>(client.balance());
};

const _: [fn(&Refusal) -> bool; 3] =
    [Refusal::is_payment_required, Refusal::is_rate_limited, Refusal::is_expired];
const _: fn(Refusal) -> client::Error = client::Error::Refused;
const _: fn(client::Error) = |error| match error {
    client::Error::Rpc { code, message, .. } => drop::<(i64, String)>((code, message)),
    client::Error::Http { status, message, body, .. } => {
        drop::<(u16, String, Value)>((status, message, body));
    }
    client::Error::Transport { message, .. } | client::Error::Invalid { message, .. } => {
        drop::<String>(message);
    }
    _ => {}
};

const _: fn(String) -> RelayRequest = RelayRequest::new;
const _: fn(&'static str) -> RelayRequest = RelayRequest::new;
const _: fn(&str, &str) -> ClientResult<RelayClient> = RelayClient::new;
const _: fn(&RelayClient, &RelayRequest, &str, &Value) = |relay, request, text, policy| {
    let query: &[(&str, &str)] = &[(text, text)];
    resolves_to::<ClientResult<Relayed>>(relay.proxy(request));
    resolves_to::<ClientResult<Value>>(relay.me());
    resolves_to::<ClientResult<Vec<Value>>>(relay.policies());
    resolves_to::<ClientResult<Value>>(relay.create_policy(policy));
    resolves_to::<ClientResult<Value>>(relay.update_policy(text, policy));
    resolves_to::<ClientResult<()>>(relay.delete_policy(text));
    resolves_to::<ClientResult<Value>>(relay.analytics(text, query));
    resolves_to::<ClientResult<Value>>(relay.curation(text, query));
    resolves_to::<ClientResult<Value>>(relay.score(text));
};

const _: fn(plugin::Result<()>) -> Result<(), BoxedError> = std::convert::identity;
const _: fn(String, Value) -> Call = Call::new;
const _: fn(&'static str, Value) -> Call = Call::new;
const _: fn() -> Decision = Decision::allow;
const _: fn(String) -> Decision = Decision::deny;
const _: fn(&'static str) -> Decision = Decision::deny;
const _: fn(String, &'static str) -> HttpRequest = HttpRequest::new;
const _: fn(&'static str, String) -> HttpRequest = HttpRequest::new;
const _: fn(u16, String) -> HttpResponse = HttpResponse::new;
const _: fn(u16, &'static str) -> HttpResponse = HttpResponse::new;

/// It has only the methods that have no default, so the trait can gain no other such method.
struct Minimal;

impl Plugin for Minimal {
    fn name(&self) -> &str {
        "minimal"
    }

    fn hooks(&self) -> &[Hook] {
        &[]
    }
}

/// It has every method, so none can change its signature.
struct Complete;

impl Plugin for Complete {
    fn name(&self) -> &str {
        "complete"
    }

    fn hooks(&self) -> &[Hook] {
        &[
            Hook::BeforeGate,
            Hook::AfterGate,
            Hook::TransformPrice,
            Hook::OnDeny,
            Hook::BeforeToolCall,
            Hook::AfterToolCall,
            Hook::OnRequest,
            Hook::OnStart,
            Hook::OnStop,
        ]
    }

    fn version(&self) -> Option<&str> {
        Some("1")
    }

    fn is_required(&self) -> bool {
        true
    }

    fn before_gate(&self, _: &Call) -> plugin::Result<Option<Decision>> {
        Ok(None)
    }

    fn transform_price(&self, _: &Call, _: u64) -> plugin::Result<Option<u64>> {
        Ok(None)
    }

    fn after_gate(&self, _: &Call, _: &Decision) -> plugin::Result<Option<Decision>> {
        Ok(None)
    }

    fn on_deny(&self, _: &Call, _: &str) -> plugin::Result<()> {
        Ok(())
    }

    fn before_tool_call(&self, _: &Call, _: &Value) -> plugin::Result<Option<Value>> {
        Ok(None)
    }

    fn after_tool_call(&self, _: &Call, _: &Value) -> plugin::Result<Option<Value>> {
        Ok(None)
    }

    fn on_request(&self, _: &HttpRequest) -> plugin::Result<Option<HttpResponse>> {
        Ok(None)
    }

    fn on_start(&self) -> plugin::Result<()> {
        Ok(())
    }

    fn on_stop(&self) -> plugin::Result<()> {
        Ok(())
    }
}

#[test]
fn a_plugins_default_methods_change_nothing() {
    let call = Call::new("echo", json!({}));

    assert_eq!((Minimal.version(), Minimal.is_required()), (None, false));
    assert_eq!(Minimal.before_gate(&call).unwrap(), None);
    assert_eq!(Minimal.transform_price(&call, 1).unwrap(), None);
    assert_eq!(Minimal.after_gate(&call, &Decision::allow()).unwrap(), None);
    assert_eq!(Minimal.before_tool_call(&call, &json!({})).unwrap(), None);
    assert_eq!(Minimal.after_tool_call(&call, &json!({})).unwrap(), None);
    assert!(Minimal.on_request(&HttpRequest::new("GET", "/")).unwrap().is_none());
    assert!(Minimal.on_deny(&call, "why").and(Minimal.on_start()).and(Minimal.on_stop()).is_ok());
}

#[test]
fn the_plugin_types_keep_their_json_forms() {
    assert_eq!(
        json!(Call::new("echo", json!({}))),
        json!({"toolName": "echo", "arguments": {}, "accountId": null, "namespace": null})
    );
    assert_eq!(json!(Decision::deny("why")), json!({"allowed": false, "reason": "why"}));
    assert_eq!(
        json!(HttpRequest::new("GET", "/")),
        json!({"method": "GET", "url": "/", "headers": {}, "body": ""})
    );
}
