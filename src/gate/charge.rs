//! Turns what a request asks for into a charge, and the ledger's refusal back into words.

use super::Inbound;
use super::reply::Denial;
use crate::accounts::Caller;
use crate::mcp::json::Json;
use crate::model::credits::Credits;
use crate::model::ledger::{Caps, Charge, Counter, Outcome, Verdict, WindowName, WindowUse};
use crate::model::pricing::ToolPricing;
use crate::model::refusal::Refusal;
use crate::model::rules::Rules;
use crate::model::time::Time;

/// One thing that a request asks for.
pub struct Item {
    /// The tool's canonical name, or else the method.
    pub operation: String,
    pub is_tool: bool,
    pub arguments: Option<Json>,
    /// In place of what the terms say of the tool.
    pub pricing: Option<ToolPricing>,
}

impl Item {
    pub fn method(name: &str) -> Self {
        Self { operation: name.into(), is_tool: false, arguments: None, pricing: None }
    }
}

/// How much a request counts for.
#[derive(Clone, Copy, PartialEq)]
pub enum Weight {
    /// Nothing, and it needs no key.
    Free,
    /// Nothing, but it needs a key.
    Keyed,
    /// A place in the rate limits.
    Limited,
    /// A place in the rate limits: a later round of a call that has been paid for.
    Round,
    /// Its price, and one call against every limit.
    Paid,
    /// The same, for a call that a plugin has renamed, and that has its place in the global limit.
    Repriced,
    /// One call against every limit, but no credits and no need of a key: it is paid for on a rail.
    Prepaid,
}

impl Weight {
    pub fn is_priced(self) -> bool {
        matches!(self, Self::Paid | Self::Repriced)
    }
}

pub struct Priced<'a> {
    pub item: &'a Item,
    pub pricing: ToolPricing,
    pub price: Credits,
}

pub fn price<'a>(rules: Rules<'_>, item: &'a Item, weight: Weight) -> Priced<'a> {
    let terms = rules.terms;
    let usual =
        || if item.is_tool { rules.pricing(&item.operation) } else { ToolPricing::default() };
    let pricing = item.pricing.unwrap_or_else(usual);
    let price = match weight {
        Weight::Paid | Weight::Repriced if item.is_tool => {
            terms.tool_price(&pricing, || item.arguments.as_ref().map_or(0, Json::compact_len))
        }
        Weight::Paid => terms.method_costs.get(&item.operation).copied().unwrap_or_default(),
        _ => Credits::ZERO,
    };
    Priced { item, pricing, price }
}

pub fn total(priced: &[Priced<'_>]) -> Credits {
    priced.iter().fold(Credits::ZERO, |sum, priced| sum.saturating_add(priced.price))
}

pub fn check_rules(
    rules: Rules<'_>,
    caller: &Caller,
    inbound: &Inbound,
    priced: &[Priced<'_>],
) -> Result<(), Denial> {
    caller
        .check_usable(Time::now())
        .and(rules.check_address(inbound.address))
        .map_err(Denial::of)?;
    for (index, Priced { item, .. }) in priced.iter().enumerate() {
        let checked = if item.is_tool { rules.check_tool(&item.operation) } else { Ok(()) };
        let checked = caller
            .token()
            .map_or(Ok(()), |token| token.check(&item.operation, item.is_tool))
            .and(checked);
        checked.map_err(|refusal| Denial { index, ..Denial::of(refusal) })?;
    }
    Ok(())
}

/// For each window of a charge, the item whose tool it limits, if it is not the global one.
pub type Limited = Vec<Option<usize>>;

pub fn charge_for(
    rules: Rules<'_>,
    caller: &Caller,
    priced: &[Priced<'_>],
    weight: Weight,
) -> (Charge, Limited) {
    let takes_places = !matches!(weight, Weight::Free | Weight::Keyed);
    let (windows, limited) = windows_for(
        if weight == Weight::Repriced { 0 } else { rules.rate_limit() },
        priced,
        takes_places,
    );
    let charge = match weight {
        Weight::Paid | Weight::Repriced | Weight::Prepaid => {
            caller.charge(rules, total(priced), priced.len() as u32)
        }
        _ => caller.probe(),
    };
    let charge = Charge { windows, ..charge };
    (charge, limited)
}

pub fn windows_for(
    rate_limit: u32,
    priced: &[Priced<'_>],
    takes_places: bool,
) -> (Vec<WindowUse>, Limited) {
    let (mut windows, mut limited, one) = (Vec::new(), Vec::new(), u32::from(takes_places));
    if rate_limit > 0 {
        windows.push(WindowUse {
            name: WindowName::ALL_CALLS,
            limit: rate_limit,
            take: one * priced.len() as u32,
        });
        limited.push(None);
    }
    for (index, Priced { item, pricing, .. }) in priced.iter().enumerate() {
        if pricing.rate_limit_per_min == 0 {
            continue;
        }
        let name = WindowName::for_tool(&item.operation);
        match windows.iter_mut().find(|window| window.name == name) {
            Some(window) => window.take += one,
            None => {
                windows.push(WindowUse { name, limit: pricing.rate_limit_per_min, take: one });
                limited.push(Some(index));
            }
        }
    }
    (windows, limited)
}

/// The ledger's refusal, in the caller's terms.
pub fn explain(
    outcome: &Outcome,
    caps: &Caps,
    limited: &Limited,
    priced: &[Priced<'_>],
) -> Option<Denial> {
    let need = total(priced);
    Some(match outcome.verdict {
        Verdict::WindowFull(window) => {
            let (standing, item) = (outcome.window?, *limited.get(window)?);
            let limit = standing.limit;
            let refusal = item.map_or(Refusal::RateLimited { limit }, |item| {
                Refusal::ToolRateLimited { tool: priced[item].item.operation.clone(), limit }
            });
            let retry_after = Some(standing.reset.into()).filter(|seconds| *seconds > 0);
            Denial { retry_after, index: item.unwrap_or(0), ..Denial::of(refusal) }
        }
        Verdict::InsufficientCredits => {
            Denial::of(Refusal::InsufficientCredits { need, have: outcome.balance })
        }
        Verdict::CapReached { counter, used } => {
            let refusal = Refusal::of_cap(counter, used, caps.of(counter), need);
            Denial { retry_after: seconds_to_reset(counter), ..Denial::of(refusal) }
        }
        _ => return None,
    })
}

pub fn seconds_to_reset(counter: Counter) -> Option<u64> {
    let now = Time::now();
    let reset = match counter {
        Counter::Spent => return None,
        Counter::DayCalls | Counter::DayCredits => now.next_day(),
        Counter::MonthCalls | Counter::MonthCredits => now.next_month(),
    };
    Some(reset.since(now).as_secs() + 1)
}
