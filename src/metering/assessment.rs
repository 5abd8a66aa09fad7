//! The pure step of every charge: a caller's rules turn items into one [`Charge`], and turn the
//! ledger's verdict on it back into a refusal.

use std::net::IpAddr;

use super::error::Refused;
use super::item::{CallKind, Item, Priced, price_all, total};
use crate::accounts::Caller;
use crate::model::ledger::{Charge, Counter, OpOutcome, Verdict, WindowName, WindowUse};
use crate::model::refusal::Refusal;
use crate::model::rules::Rules;
use crate::model::terms::{AddressBucket, Terms};
use crate::model::time::Time;

pub struct Assessment<'a> {
    pub priced: Vec<Priced<'a>>,
    /// Set if the rules refuse the request whatever the ledger would say.
    pub refused: Option<Refused>,
    kind: CallKind,
    /// Calls a minute over all tools; 0 is no limit.
    rate_limit: u32,
    /// The charge without its windows.
    base: Charge,
    now: Time,
}

impl<'a> Assessment<'a> {
    /// `address` is `None` where the request does not come from the caller's own machine.
    pub fn new(
        terms: &Terms,
        caller: &Caller,
        address: Option<IpAddr>,
        items: &'a [Item],
        kind: CallKind,
        now: Time,
    ) -> Self {
        let rules = caller.rules(terms);
        let priced = price_all(rules, items, kind);
        let refused = check_rules(rules, caller, address, items, now).err().map(|refused| *refused);
        let base = if kind.counts_as_call() {
            caller.charge(rules, total(&priced), priced.len() as u32)
        } else {
            caller.probe()
        };
        let is_exempt = matches!(kind, CallKind::Repriced | CallKind::Completed);
        let rate_limit = if is_exempt { 0 } else { rules.rate_limit() };
        Self { priced, refused, kind, rate_limit, base, now }
    }

    /// A caller with no key may use only public tools, and is limited by address.
    pub fn without_key(
        terms: &Terms,
        bucket: AddressBucket,
        items: &'a [Item],
        kind: CallKind,
        now: Time,
    ) -> Self {
        let priced = price_all(Rules::without_key(terms), items, kind);
        let is_public = !priced.is_empty() && priced.iter().all(|priced| priced.pricing.public);
        let needs_key = !is_public && !matches!(kind, CallKind::Free | CallKind::PaidOnRail);
        Self {
            priced,
            refused: needs_key.then(|| Refusal::MissingKey.into()),
            kind,
            rate_limit: terms.rate_limit,
            base: Charge::probe(bucket.book, 0),
            now,
        }
    }

    /// What the ledger is asked for. If the rules refuse, it takes nothing, and only proves that
    /// those rules are current.
    pub fn charge(&self) -> Charge {
        match self.refused {
            Some(_) => Charge {
                windows: self.windows(0),
                ..Charge::probe(self.base.account, self.base.rules_version)
            },
            None => self.charge_if_allowed(),
        }
    }

    pub fn charge_if_allowed(&self) -> Charge {
        Charge { windows: self.windows(self.kind.is_rate_limited().into()), ..self.base.clone() }
    }

    /// The global window comes first, and then one for each tool that has a limit of its own.
    fn windows(&self, take_per_item: u32) -> Vec<WindowUse> {
        let mut windows = Vec::new();
        if self.rate_limit > 0 {
            let take = take_per_item * self.priced.len() as u32;
            windows.push(WindowUse { name: WindowName::ALL_CALLS, limit: self.rate_limit, take });
        }
        for Priced { item, pricing, .. } in &self.priced {
            let limit = pricing.rate_limit_per_min;
            if limit == 0 {
                continue;
            }
            let name = WindowName::for_tool(&item.operation);
            match windows.iter_mut().find(|window| window.name == name) {
                Some(window) => window.take += take_per_item,
                None => windows.push(WindowUse { name, limit, take: take_per_item }),
            }
        }
        windows
    }

    /// Why the rules or the ledger have refused the request, if either has.
    pub fn take_refusal(&mut self, outcome: &OpOutcome) -> Option<Refused> {
        self.refused.take().or_else(|| self.explain(outcome))
    }

    /// The ledger's verdict as a refusal, if it is one.
    pub fn explain(&self, outcome: &OpOutcome) -> Option<Refused> {
        let need = total(&self.priced);
        match outcome.verdict {
            Verdict::WindowFull(window) => self.explain_full_window(window, outcome),
            Verdict::InsufficientCredits => {
                Some(Refusal::InsufficientCredits { need, have: outcome.balance }.into())
            }
            Verdict::CapReached { counter, used } => {
                let limit = self.base.caps.of(counter);
                Some(cap_reached(Refusal::of_cap(counter, used, limit, need), counter, self.now))
            }
            _ => None,
        }
    }

    fn explain_full_window(&self, window: usize, outcome: &OpOutcome) -> Option<Refused> {
        let status = outcome.window?;
        let name = self.windows(0).get(window)?.name;
        let is_of_tool = |priced: &Priced<'_>| {
            priced.pricing.rate_limit_per_min > 0
                && WindowName::for_tool(&priced.item.operation) == name
        };
        let index = self.priced.iter().position(is_of_tool);
        let limit = status.limit;
        let refusal = match index {
            Some(index) => {
                Refusal::ToolRateLimited { tool: self.priced[index].item.operation.clone(), limit }
            }
            None => Refusal::RateLimited { limit },
        };
        let retry_after = Some(status.reset.into()).filter(|seconds| *seconds > 0);
        Some(Refused { retry_after, index: index.unwrap_or(0), ..refusal.into() })
    }
}

/// A refusal that lasts until `counter` starts its next period, if it has periods.
pub fn cap_reached(refusal: Refusal, counter: Counter, now: Time) -> Refused {
    let reset = match counter {
        Counter::Spent => None,
        Counter::DayCalls | Counter::DayCredits => Some(now.next_day()),
        Counter::MonthCalls | Counter::MonthCredits => Some(now.next_month()),
    };
    Refused { retry_after: reset.map(|reset| reset.since(now).as_secs() + 1), ..refusal.into() }
}

fn check_rules(
    rules: Rules<'_>,
    caller: &Caller,
    address: Option<IpAddr>,
    items: &[Item],
    now: Time,
) -> Result<(), Box<Refused>> {
    let refuse = |index| move |refusal: Refusal| Box::new(Refused { index, ..refusal.into() });
    caller.check_usable(now).map_err(refuse(0))?;
    if let Some(address) = address {
        rules.check_address(address).map_err(refuse(0))?;
    }
    for (index, item) in items.iter().enumerate() {
        if let Some(token) = caller.token() {
            token.check(&item.operation, item.is_tool).map_err(refuse(index))?;
        }
        if item.is_tool {
            rules.check_tool(&item.operation).map_err(refuse(index))?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::model::account::Account;
    use crate::model::credits::Credits;
    use crate::model::ledger::Book;
    use crate::model::pricing::ToolPricing;

    fn now() -> Time {
        "2030-01-31T23:59:00Z".parse().unwrap()
    }

    /// Tools cost 2, but for `slow`, which costs 5 and may be called once a minute.
    fn terms() -> Terms {
        let slow = ToolPricing {
            credits_per_call: Some(Credits::clamped(5)),
            rate_limit_per_min: 1,
            ..ToolPricing::default()
        };
        let tools = [("slow".into(), slow)].into();
        Terms { default_price: Credits::clamped(2), tools, rate_limit: 10, ..Terms::default() }
    }

    fn tools<const N: usize>(names: [&str; N]) -> [Item; N] {
        names.map(|name| Item::tool(name.into(), None))
    }

    fn assess<'a>(account: &Account, items: &'a [Item], kind: CallKind) -> Assessment<'a> {
        Assessment::new(&terms(), &Caller::user_of(account.clone()), None, items, kind, now())
    }

    /// Against a book that no call has touched.
    fn refusal_of(mut assessment: Assessment<'_>) -> Option<Refused> {
        let outcome = Book::default().charge(&assessment.charge(), now());
        assessment.take_refusal(&outcome)
    }

    fn postpaid_account() -> Account {
        Account { postpaid: true, ..Account::new(now()) }
    }

    #[test]
    fn a_batch_is_one_charge_with_a_window_for_each_limited_tool() {
        let items = tools(["quick", "slow", "quick"]);
        let charge = assess(&Account::new(now()), &items, CallKind::Paid).charge();
        assert_eq!((charge.amount.get(), charge.calls), (9, 3));
        let windows: Vec<_> = charge.windows.iter().map(|it| (it.limit, it.take)).collect();
        assert_eq!(windows, [(10, 3), (1, 1)]);
    }

    #[test]
    fn a_full_window_names_the_tool_and_its_index() {
        let items = tools(["quick", "slow", "slow"]);
        let refused = refusal_of(assess(&postpaid_account(), &items, CallKind::Paid)).unwrap();
        assert_eq!(refused.refusal, Refusal::ToolRateLimited { tool: "slow".into(), limit: 1 });
        assert_eq!(refused.index, 1);
    }

    #[test]
    fn what_the_rules_refuse_takes_nothing() {
        let mut account = postpaid_account();
        account.policy.denied_tools = vec!["slow".into()];
        let items = tools(["quick", "slow"]);
        let assessment = assess(&account, &items, CallKind::Paid);
        assert!(!assessment.charge().takes_anything());
        let refused = refusal_of(assessment).unwrap();
        assert_eq!((refused.refusal, refused.index), (Refusal::ToolDenied("slow".into()), 1));
    }

    #[test]
    fn completed_work_has_its_own_price_and_no_rate_limit() {
        let pricing =
            ToolPricing { credits_per_call: Some(Credits::clamped(7)), ..ToolPricing::default() };
        let items = [Item { pricing: Some(pricing), ..Item::method("prompts/get") }];
        let charge = assess(&Account::new(now()), &items, CallKind::Completed).charge();
        assert_eq!((charge.amount.get(), charge.calls, charge.windows.len()), (7, 1, 0));
    }

    #[test]
    fn a_quota_is_refused_until_its_period_ends_and_a_spending_limit_for_good() {
        let retry_after =
            |counter, now| cap_reached(Refusal::Team(counter), counter, now).retry_after;
        let day_before = now().before(Duration::from_secs(86_400));
        assert_eq!(retry_after(Counter::DayCalls, day_before), Some(61));
        assert_eq!(retry_after(Counter::MonthCredits, day_before), Some(86_461));
        assert_eq!(retry_after(Counter::Spent, day_before), None);
    }

    #[test]
    fn with_no_key_only_free_public_and_prepaid_calls_pass() {
        let bucket = AddressBucket::of([192, 0, 2, 1].into());
        let needs_key = |items: &[Item], kind| {
            Assessment::without_key(&terms(), bucket, items, kind, now()).refused.is_some()
        };
        let public = ToolPricing { public: true, ..ToolPricing::default() };
        assert!(needs_key(&tools(["quick"]), CallKind::Paid));
        assert!(needs_key(&[], CallKind::Authenticated));
        assert!(!needs_key(&tools(["quick"]), CallKind::PaidOnRail));
        assert!(!needs_key(&[Item::method("ping")], CallKind::Free));
        let item = Item { pricing: Some(public), ..Item::tool("open".into(), None) };
        assert!(!needs_key(&[item], CallKind::Paid));
    }
}
