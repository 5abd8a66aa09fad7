//! The operator's prices and limits, and how they turn calls into a charge.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::account::Namespace;
use super::credits::Credits;
use super::ids::{AccountId, ID_BYTES};
use super::ledger::{WindowName, WindowUse};
use super::naming::Naming;
use super::notify::{AlertRule, WebhookSettings};
use super::policy::Quota;
use super::pricing::{SizeRate, ToolPricing};
use super::rest::RestRoute;
use super::secret::Digest;

pub const DEFAULT_FREE_METHODS: [&str; 9] = [
    "initialize",
    "initialized",
    "server/discover",
    "ping",
    "tools/list",
    "resources/list",
    "resources/templates/list",
    "prompts/list",
    "notifications/*",
];

#[derive(Clone, Debug, PartialEq)]
#[cfg_attr(test, derive(Default))]
pub struct Terms {
    pub default_price: Credits,
    /// By canonical name.
    pub tools: BTreeMap<String, ToolPricing>,
    pub routes: Vec<RestRoute>,
    pub method_costs: BTreeMap<String, Credits>,
    /// A name, or a prefix followed by `*`.
    pub free_methods: Vec<String>,
    /// Calls an account may make in any minute; 0 is no limit.
    pub rate_limit: u32,
    pub quota: Option<Quota>,
    pub shadow: bool,
    pub refund_on_failure: bool,
    pub denials: DenialStyle,
    pub naming: Naming,
    pub webhooks: WebhookSettings,
    pub alert_rules: Option<Vec<AlertRule>>,
    pub signup: Option<Arc<Signup>>,
}

#[derive(Debug, PartialEq, Serialize, schemars::JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Signup {
    pub free_credits: Credits,
    pub signup_url: String,
    pub checkout_url: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pricing_hint: Option<String>,
    #[serde(skip)]
    pub namespace: Namespace,
    /// Sign-ups that one address may make in a minute.
    #[serde(skip)]
    pub per_minute: u32,
}

/// The terms in force, which a reload replaces.
#[derive(Clone)]
pub struct LiveTerms(Arc<parking_lot::RwLock<Arc<Terms>>>);

impl LiveTerms {
    pub fn new(terms: Terms) -> Self {
        Self(Arc::new(Arc::new(terms).into()))
    }

    pub fn get(&self) -> Arc<Terms> {
        self.0.read().clone()
    }

    /// The naming of tools stays as it is, since a reload cannot change the servers.
    pub fn replace(&self, terms: Terms) {
        let naming = self.get().naming.clone();
        let rename = |(name, pricing): (String, _)| (naming.canonical(&name).into_owned(), pricing);
        let tools = terms.tools.into_iter().map(rename).collect();
        *self.0.write() = Arc::new(Terms { naming, tools, ..terms });
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DenialStyle {
    /// Error -32402.
    #[default]
    Paygate,
    /// Error -31401 for a missing or bad key, and -31402 otherwise.
    Tollgate,
    /// A tool result with `isError`, which a model can read.
    Result,
}

/// A tool's price as clients are told it.
#[derive(Clone, Debug, Serialize, schemars::JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ListedPrice {
    pub name: String,
    pub credits_per_call: Credits,
    pub credits_per_kb_input: SizeRate,
    pub rate_limit_per_min: u32,
    pub pricing_model: &'static str,
}

impl Terms {
    pub fn tool(&self, name: &str) -> ToolPricing {
        self.tools.get(name).copied().unwrap_or_default()
    }

    /// `argument_bytes` is only called for a tool that is priced by size.
    pub fn tool_price(
        &self,
        pricing: &ToolPricing,
        argument_bytes: impl FnOnce() -> usize,
    ) -> Credits {
        let base = pricing.credits_per_call.unwrap_or(self.default_price);
        if pricing.size_rate().is_zero() {
            return base;
        }
        base.saturating_add(pricing.size_rate().surcharge(argument_bytes()))
    }

    pub fn listed_price(&self, name: &str, pricing: &ToolPricing) -> ListedPrice {
        ListedPrice {
            name: name.into(),
            credits_per_call: pricing.credits_per_call.unwrap_or(self.default_price),
            credits_per_kb_input: pricing.size_rate(),
            rate_limit_per_min: pricing.rate_limit_per_min,
            pricing_model: if pricing.size_rate().is_zero() { "flat" } else { "dynamic" },
        }
    }

    /// Whether the operator has priced a tool, a REST route or a method of this name.
    pub fn names_operation(&self, name: &str) -> bool {
        self.tools.contains_key(name)
            || self.routes.iter().any(|route| route.prefix == name)
            || self.method_costs.contains_key(name)
    }

    /// A method that has a cost is never free, whatever pattern matches it.
    pub fn is_free(&self, method: &str) -> bool {
        let matches = |pattern: &String| match pattern.strip_suffix('*') {
            Some(prefix) => method.starts_with(prefix),
            None => pattern == method,
        };
        !self.method_costs.contains_key(method) && self.free_methods.iter().any(matches)
    }
}

/// Where the calls of a caller without a key are counted.
///
/// Addresses share a fixed number of books and windows, so they cannot grow the store.
#[derive(Clone, Copy, Debug)]
pub struct AddressBucket {
    pub book: AccountId,
    window: u8,
}

impl AddressBucket {
    pub fn of(address: IpAddr) -> Self {
        // One IPv6 subscriber has a whole /64.
        match address.to_canonical() {
            IpAddr::V4(address) => Self::of_bytes(&address.octets()),
            IpAddr::V6(address) => Self::of_bytes(&address.octets()[..8]),
        }
    }

    pub fn of_bytes(name: &[u8]) -> Self {
        let Digest([first, second, ..]) = Digest::of(name);
        let mut book = [0; ID_BYTES];
        book[..2].copy_from_slice(&[first >> 2, second]);
        Self { book: AccountId(book), window: first & 3 }
    }

    /// Four buckets share a book, so each gives its windows names of its own.
    pub fn scope_window(&self, window: &mut WindowUse) {
        let WindowName(name) = &mut window.name;
        name[0] ^= self.window;
    }
}
