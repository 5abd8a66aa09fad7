//! Identifies the caller, applies policy, and has the ledger take the charge.

use std::sync::Arc;

use super::bill::{Bill, Line};
use super::reply::{Denial, Fault, Standing};
use super::{Gate, Inbound};
use crate::directory::{ATTEMPTS, KeyHolder, contended};
use crate::events::ToolCounters;
use crate::ledger::Hold;
use crate::mcp::json::Json;
use crate::model::credits::Credits;
use crate::model::ledger::{Caps, Charge, Counter, Outcome, Verdict, WindowName, WindowUse};
use crate::model::pricing::ToolPricing;
use crate::model::refusal::Refusal;
use crate::model::terms::{AddressBucket, Terms};
use crate::model::time::Time;
use crate::model::usage::UsageEvent;

/// One thing that a request asks for.
pub struct Item {
    /// The tool's canonical name, or else the method.
    pub operation: String,
    pub is_tool: bool,
    pub arguments: Option<Json>,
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
}

pub struct Admission {
    pub holder: Option<KeyHolder>,
    pub bill: Bill,
}

struct Priced<'a> {
    item: &'a Item,
    pricing: ToolPricing,
    price: Credits,
}

/// What came of asking, before shadow mode has its say.
#[derive(Default)]
struct Decision {
    holder: Option<KeyHolder>,
    standing: Option<Standing>,
    hold: Option<Hold>,
    denial: Option<Denial>,
}

impl Gate {
    pub(super) async fn admit(
        &self,
        inbound: &Inbound,
        items: &[Item],
        weight: Weight,
    ) -> Result<Admission, Fault> {
        let terms = &*self.terms;
        let priced: Vec<_> = items.iter().map(|item| price(terms, item, weight)).collect();
        let Decision { holder, standing, hold, denial } =
            self.decide(inbound, &priced, weight).await?;
        let payer = holder.as_ref().map(KeyHolder::payer);

        if let Some(denial) = denial.as_ref().filter(|_| !terms.shadow) {
            for item in items {
                let counters = self.counters(item);
                self.parts.metrics.refused(&counters, &denial.refusal);
                let operation = if payer.is_some() { &item.operation } else { &counters.label };
                let event = UsageEvent::new(payer, operation, denial.refusal.status());
                self.parts.ledger.note(event.because(Some(&denial.refusal.to_string())));
            }
        }
        let refusal = match denial {
            Some(denial) if !terms.shadow => {
                return Err(Denial { required: total(&priced), standing, ..denial }.into());
            }
            denial => denial.map(|denial| denial.refusal),
        };
        if let Some(refusal) = &refusal {
            tracing::info!(request_id = %inbound.request_id, "shadow:{}", refusal.reason());
        }

        let line = |priced: &Priced<'_>| {
            let price = if hold.is_some() { priced.price } else { Credits::ZERO };
            Line::new(&priced.item.operation, self.counters(priced.item), price)
        };
        let is_logged = matches!(weight, Weight::Paid | Weight::Limited);
        let lines = if is_logged { priced.iter().map(line).collect() } else { Vec::new() };
        let bill =
            Bill::new(self.parts.ledger.clone(), payer, hold, lines, standing, refusal.as_ref());
        let holder = holder.filter(|_| !refusal.as_ref().is_some_and(Refusal::is_about_the_key));
        Ok(Admission { holder, bill })
    }

    /// Even a refusal goes to the ledger, which proves that the rules behind it are current.
    async fn decide(
        &self,
        inbound: &Inbound,
        priced: &[Priced<'_>],
        weight: Weight,
    ) -> Result<Decision, Fault> {
        let Some(credential) = inbound.credential else {
            return Box::pin(self.decide_without_key(inbound, priced, weight)).await;
        };
        for _ in 0..ATTEMPTS {
            let Some(holder) = self.parts.directory.identify(credential).await? else {
                return Ok(Decision {
                    denial: Some(Denial::of(Refusal::InvalidKey)),
                    ..Decision::default()
                });
            };
            let barred = check_rules(&self.terms, &holder, inbound, priced).err();
            let weight = if barred.is_some() { Weight::Free } else { weight };
            let (charge, limited) = charge_for(&self.terms, &holder, priced, weight);
            let caps = charge.caps;

            let (outcome, hold) = self.parts.ledger.charge(charge).await?;
            if outcome.verdict == Verdict::StaleRules {
                self.parts.directory.forget(holder.account().id);
                continue;
            }
            let denial = barred.or_else(|| explain(&outcome, &caps, &limited, priced));
            let is_usable =
                !denial.as_ref().is_some_and(|denial| denial.refusal.hides_the_balance());
            return Ok(Decision {
                holder: Some(holder),
                standing: is_usable.then(|| outcome.into()),
                hold,
                denial,
            });
        }
        Err(contended().into())
    }

    /// Public tools are limited by the caller's address.
    async fn decide_without_key(
        &self,
        inbound: &Inbound,
        priced: &[Priced<'_>],
        weight: Weight,
    ) -> Result<Decision, Fault> {
        if weight == Weight::Free {
            return Ok(Decision::default());
        }
        if priced.is_empty() || !priced.iter().all(|priced| priced.pricing.public) {
            return Ok(Decision {
                denial: Some(Denial::of(Refusal::MissingKey)),
                ..Decision::default()
            });
        }
        let bucket = AddressBucket::of(inbound.address);
        let (mut windows, limited) = windows_for(self.terms.rate_limit, priced, true);
        if windows.is_empty() {
            return Ok(Decision::default());
        }
        windows.iter_mut().for_each(|window| bucket.claim(window));
        let (outcome, _) =
            self.parts.ledger.charge(Charge { windows, ..Charge::look(bucket.book, 0) }).await?;
        Ok(Decision {
            standing: Some(Standing { balance: None, window: outcome.window }),
            denial: explain(&outcome, &Caps::default(), &limited, priced),
            ..Decision::default()
        })
    }

    fn counters(&self, item: &Item) -> Arc<ToolCounters> {
        let name = item.operation.as_str();
        self.parts.metrics.tool(name, || {
            let is_listed = |(server, own): (usize, &str)| {
                self.parts.upstreams.servers[server].has_listed_tool(own)
            };
            self.terms.tools.contains_key(name)
                || self.terms.method_costs.contains_key(name)
                || self.terms.naming.split(name).is_some_and(is_listed)
        })
    }
}

fn price<'a>(terms: &Terms, item: &'a Item, weight: Weight) -> Priced<'a> {
    let pricing = if item.is_tool { terms.tool(&item.operation) } else { ToolPricing::default() };
    let price = match weight {
        Weight::Paid if item.is_tool => {
            terms.tool_price(&pricing, || item.arguments.as_ref().map_or(0, Json::compact_len))
        }
        Weight::Paid => terms.method_costs.get(&item.operation).copied().unwrap_or_default(),
        _ => Credits::ZERO,
    };
    Priced { item, pricing, price }
}

fn total(priced: &[Priced<'_>]) -> Credits {
    priced.iter().fold(Credits::ZERO, |sum, priced| sum.saturating_add(priced.price))
}

fn check_rules(
    terms: &Terms,
    holder: &KeyHolder,
    inbound: &Inbound,
    priced: &[Priced<'_>],
) -> Result<(), Denial> {
    let policy = &holder.account().policy;
    holder
        .key()
        .check_usable(Time::now())
        .and(policy.check_address(inbound.address))
        .map_err(Denial::of)?;
    for (index, Priced { item, .. }) in
        priced.iter().enumerate().filter(|(_, priced)| priced.item.is_tool)
    {
        policy
            .check_tool(&item.operation, &terms.naming)
            .map_err(|refusal| Denial { index, ..Denial::of(refusal) })?;
    }
    Ok(())
}

/// For each window of a charge, the item whose tool it limits, if it is not the global one.
type Limited = Vec<Option<usize>>;

fn charge_for(
    terms: &Terms,
    holder: &KeyHolder,
    priced: &[Priced<'_>],
    weight: Weight,
) -> (Charge, Limited) {
    let takes_places = !matches!(weight, Weight::Free | Weight::Keyed);
    let (windows, limited) = windows_for(terms.rate_limit, priced, takes_places);
    let mut charge = Charge { windows, ..holder.look() };
    if weight == Weight::Paid {
        let policy = &holder.account().policy;
        charge.amount = total(priced);
        charge.calls = priced.len() as u32;
        charge.caps =
            Caps::new(policy.spending_limit, policy.quota.or(terms.quota).unwrap_or_default());
        charge.top_up = policy.auto_topup;
    }
    (charge, limited)
}

fn windows_for(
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
fn explain(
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
            let (limit, now) = (caps.of(counter), Time::now());
            let (refusal, resets) = match counter {
                Counter::Spent => (Refusal::SpendingLimit { limit, spent: used, need }, None),
                Counter::DayCalls => (Refusal::DailyCalls { used, limit }, Some(now.next_day())),
                Counter::MonthCalls => {
                    (Refusal::MonthlyCalls { used, limit }, Some(now.next_month()))
                }
                Counter::DayCredits => {
                    (Refusal::DailyCredits { used, need, limit }, Some(now.next_day()))
                }
                Counter::MonthCredits => {
                    (Refusal::MonthlyCredits { used, need, limit }, Some(now.next_month()))
                }
            };
            Denial {
                retry_after: resets.map(|at| at.since(now).as_secs() + 1),
                ..Denial::of(refusal)
            }
        }
        _ => return None,
    })
}
