//! What a request asks for, and its price.

use crate::mcp::json::Json;
use crate::model::credits::Credits;
use crate::model::pricing::ToolPricing;
use crate::model::rules::Rules;

/// One thing that a request asks for. A batch has several.
pub struct Item {
    /// A tool's canonical name, a REST route's prefix, or else a method.
    pub operation: String,
    /// Whether lists of allowed and denied tools apply to it.
    pub is_tool: bool,
    pub arguments: Option<Json>,
    /// Replaces the pricing that the caller's rules give it.
    pub pricing: Option<ToolPricing>,
}

/// What a request counts against.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum CallKind {
    /// Nothing, and it needs no key.
    Free,
    /// Nothing, but it needs a key.
    Authenticated,
    /// The rate limits. It is logged, at no price.
    RateLimited,
    /// The rate limits only: a later round of a call that has been paid for and logged.
    LaterRound,
    /// The balance, and every limit.
    Paid,
    /// As `Paid`, for a call that a plugin has renamed, and that the global rate limit has counted.
    Repriced,
    /// Every limit, but not the balance, and it needs no key: it is paid for on a rail.
    PaidOnRail,
    /// The balance and the quotas: work that is done, at the price that its server names.
    Completed,
}

pub struct Priced<'a> {
    pub item: &'a Item,
    pub pricing: ToolPricing,
    pub price: Credits,
}

impl Item {
    pub fn method(name: &str) -> Self {
        Self { operation: name.into(), is_tool: false, arguments: None, pricing: None }
    }

    pub fn tool(name: String, arguments: Option<Json>) -> Self {
        Self { operation: name, is_tool: true, arguments, pricing: None }
    }

    pub(super) fn price(&self, rules: Rules<'_>, kind: CallKind) -> Priced<'_> {
        let pricing = match self.pricing {
            Some(pricing) => pricing,
            None if self.is_tool => rules.pricing(&self.operation),
            None => ToolPricing::default(),
        };
        let argument_bytes = || self.arguments.as_ref().map_or(0, Json::compact_len);
        let price = match kind {
            _ if !kind.is_priced() => Credits::ZERO,
            _ if self.is_tool || self.pricing.is_some() => {
                rules.terms.tool_price(&pricing, argument_bytes)
            }
            _ => rules.terms.method_costs.get(&self.operation).copied().unwrap_or_default(),
        };
        Priced { item: self, pricing, price }
    }
}

impl CallKind {
    pub fn is_priced(self) -> bool {
        matches!(self, Self::Paid | Self::Repriced | Self::Completed)
    }

    /// Whether each item counts as a call against quotas, and so opens a hold.
    pub(super) fn counts_as_call(self) -> bool {
        self.is_priced() || self == Self::PaidOnRail
    }

    pub(super) fn is_rate_limited(self) -> bool {
        !matches!(self, Self::Free | Self::Authenticated | Self::Completed)
    }

    pub(super) fn is_logged(self) -> bool {
        self.is_priced() || self == Self::RateLimited
    }
}

pub fn price_all<'a>(rules: Rules<'_>, items: &'a [Item], kind: CallKind) -> Vec<Priced<'a>> {
    items.iter().map(|item| item.price(rules, kind)).collect()
}

pub fn total(priced: &[Priced<'_>]) -> Credits {
    priced.iter().fold(Credits::ZERO, |sum, priced| sum.saturating_add(priced.price))
}
