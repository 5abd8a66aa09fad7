//! Identifies the caller, applies policy, and has the ledger take the charge.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::bill::{Bill, Holds, Line};
use super::charge::{
    Item, Priced, Weight, charge_for, check_rules, explain, price, seconds_to_reset, total,
    windows_for,
};
use super::reply::{Denial, Fault, Standing};
use super::{Gate, Inbound};
use crate::accounts::Caller;
use crate::model::credits::Credits;
use crate::model::ledger::{Caps, Charge, Verdict};
use crate::model::refusal::Refusal;
use crate::model::rules::Rules;
use crate::model::terms::{AddressBucket, Terms};
use crate::model::token::Credential;
use crate::model::usage::{Extra, UsageEvent};
use crate::payments::rails::Paid;
use crate::store::{ATTEMPTS, StoreError};
use crate::usage::{AuditEvent, ToolCounters};

pub struct Admission {
    pub caller: Option<Caller>,
    pub bill: Bill,
}

/// What came of asking, before shadow mode has its say.
#[derive(Default)]
pub struct Decision<'a> {
    pub caller: Option<Caller>,
    pub priced: Vec<Priced<'a>>,
    pub standing: Option<Standing>,
    pub holds: Option<Holds>,
    pub denial: Option<Denial>,
    /// The budget session that pays in the caller's place.
    pub sponsor: Option<Caller>,
    pub paid: Option<Box<Paid>>,
}

impl Decision<'_> {
    /// Refuses the request after all, and gives back whatever was taken for it.
    pub async fn overturn(&mut self, denial: Denial) {
        (self.denial, self.paid) = (Some(denial), None);
        if let Some(Holds { own, .. }) = self.holds.take() {
            let funds = own.funds;
            let balance = own.refund(funds, Vec::new()).await.map(|outcome| outcome.balance);
            self.standing.iter_mut().for_each(|standing| standing.balance = balance);
        }
    }
}

impl Gate {
    pub(super) async fn admit(
        &self,
        inbound: &Inbound,
        items: &mut [Item],
        weight: Weight,
    ) -> Result<Admission, Fault> {
        let terms = self.terms();
        let has_hooks = !self.parts.plugins.is_empty()
            && weight.is_priced()
            && items.iter().all(|item| item.is_tool);
        let Decision { caller, priced, standing, holds, denial, sponsor, paid } = match has_hooks {
            true => Box::pin(self.decide_with_plugins(&terms, inbound, items, weight)).await?,
            false => self.decide(&terms, inbound, items, weight).await?,
        };
        self.parts.metrics.decided(inbound.arrived_at.elapsed());
        let billed = sponsor.as_ref().or(caller.as_ref());
        let payer = billed.map(Caller::payer);

        let refusal = match denial {
            Some(denial) if !terms.shadow => {
                for Priced { item, .. } in &priced {
                    let counters = self.counters(item);
                    self.parts.metrics.refused(&counters, &denial.refusal);
                    let operation = if payer.is_some() { &item.operation } else { &counters.label };
                    let mut event = UsageEvent::new(payer, operation, denial.refusal.status());
                    event.extra.surface = inbound.surface.unless_usual();
                    self.parts.ledger.note(event.because(Some(&denial.refusal.to_string())));
                }
                return Err(Denial {
                    required: total(&priced),
                    standing,
                    signup: terms.signup.clone(),
                    ..denial
                }
                .into());
            }
            denial => denial.map(|denial| denial.refusal),
        };
        if let Some(refusal) = &refusal {
            tracing::info!(request_id = %inbound.request_id, "shadow:{}", refusal.reason());
        }

        let line = |priced: &Priced<'_>| {
            let price =
                if holds.is_some() || paid.is_some() { priced.price } else { Credits::ZERO };
            Line::new(&priced.item.operation, self.counters(priced.item), price)
        };
        let is_logged = weight.is_priced() || weight == Weight::Limited;
        let lines = if is_logged { priced.iter().map(line).collect() } else { Vec::new() };
        let shared = Extra {
            reason: refusal.as_ref().map(|refusal| format!("shadow:{refusal}")),
            surface: inbound.surface.unless_usual(),
            ..billed.map(Caller::usage_extra).unwrap_or_default()
        };
        let bill = Bill::new(self.parts.ledger.clone(), payer, holds, lines, standing, shared)
            .paid_by(paid);
        let caller = caller.filter(|_| !refusal.as_ref().is_some_and(Refusal::is_about_the_key));
        Ok(Admission { caller, bill })
    }

    pub(super) async fn decide<'a>(
        &self,
        terms: &Terms,
        inbound: &Inbound,
        items: &'a [Item],
        weight: Weight,
    ) -> Result<Decision<'a>, Fault> {
        let decision =
            self.decide_for(terms, inbound, inbound.credential.as_ref(), items, weight).await?;
        match &inbound.tender {
            Some(tender) if decision.lacks_money() => {
                Box::pin(self.seek_payment(terms, inbound, tender, items, weight, decision)).await
            }
            _ => Ok(decision),
        }
    }

    /// Even a refusal goes to the ledger, which proves that the rules behind it are current.
    pub(super) async fn decide_for<'a>(
        &self,
        terms: &Terms,
        inbound: &Inbound,
        credential: Option<&Credential>,
        items: &'a [Item],
        weight: Weight,
    ) -> Result<Decision<'a>, Fault> {
        let priced_under = |rules: Rules<'_>| {
            items.iter().map(|item| price(rules, item, weight)).collect::<Vec<_>>()
        };
        let Some(credential) = credential else {
            return Box::pin(self.decide_without_key(
                terms,
                inbound,
                priced_under(Rules::without_key(terms)),
                weight,
            ))
            .await;
        };
        for _ in 0..ATTEMPTS {
            let Some(caller) = self.parts.directory.callers.identify(credential).await? else {
                let denial = Some(Denial::of(Refusal::InvalidKey));
                return Ok(Decision {
                    denial,
                    priced: priced_under(Rules::without_key(terms)),
                    ..Decision::default()
                });
            };
            let (rules, priced) = (caller.rules(terms), priced_under(caller.rules(terms)));
            let barred = check_rules(rules, &caller, inbound, &priced).err();
            let weight = if barred.is_some() { Weight::Free } else { weight };
            let (charge, limited) = charge_for(rules, &caller, &priced, weight);
            if charge.on_credit && self.parts.is_backlogged.load(Ordering::Relaxed) {
                return Err(Fault::Busy("too much postpaid usage is waiting to be reported"));
            }
            let (caps, top_up, team_share) =
                (charge.caps, charge.top_up, caller.team_share(&charge));

            let ledger = &self.parts.ledger;
            let (outcome, hold) = ledger.charge(charge).await.or_else(|error| {
                ledger.charge_in_outage(charge_for(rules, &caller, &priced, weight).0, true, error)
            })?;
            if outcome.verdict == Verdict::StaleRules {
                self.parts.directory.cache.invalidate(caller.account().id);
                continue;
            }
            if let Some(top_up) = top_up.filter(|_| outcome.topped_up) {
                Box::pin(self.note_top_up(&caller, top_up.amount, outcome.balance)).await;
            }
            let denial = barred.or_else(|| explain(&outcome, &caps, &limited, &priced));
            let is_usable =
                !denial.as_ref().is_some_and(|denial| denial.refusal.hides_the_balance());
            let holds = hold.map(|own| Holds { own, team: None });
            let mut decision = Decision {
                caller: Some(caller),
                priced,
                standing: is_usable.then(|| outcome.into()),
                holds,
                denial,
                ..Decision::default()
            };
            if let Some(share) = team_share.filter(|_| decision.holds.is_some()) {
                Box::pin(self.charge_team(credential, share, &mut decision)).await?;
            }
            return Ok(decision);
        }
        Err(StoreError::contended().into())
    }

    /// The team is charged second. Charged first, it would be held for calls that their own
    /// accounts then refuse, and would turn away calls that it had room for.
    async fn charge_team(
        &self,
        credential: &Credential,
        mut share: Charge,
        decision: &mut Decision<'_>,
    ) -> Result<(), Fault> {
        for _ in 0..ATTEMPTS {
            let ledger = &self.parts.ledger;
            let charged = ledger.charge(share.clone()).await;
            let (outcome, hold) =
                charged.or_else(|error| ledger.charge_in_outage(share.clone(), false, error))?;
            match outcome.verdict {
                Verdict::StaleRules => {
                    self.parts.directory.cache.invalidate(share.account);
                    let caller = self.parts.directory.callers.identify(credential).await?;
                    match caller.and_then(|caller| caller.team_share(&share)) {
                        Some(current) => share = current,
                        None => return Ok(()),
                    }
                    continue;
                }
                Verdict::CapReached { counter, .. } => {
                    decision
                        .overturn(Denial {
                            retry_after: seconds_to_reset(counter),
                            ..Denial::of(Refusal::Team(counter))
                        })
                        .await;
                }
                _ => {
                    decision.holds =
                        decision.holds.take().map(|holds| Holds { team: hold, ..holds })
                }
            }
            return Ok(());
        }
        Err(StoreError::contended().into())
    }

    async fn note_top_up(&self, caller: &Caller, amount: Credits, balance: Credits) {
        self.parts.ledger.report_money(caller.account().id, amount.signed(), 0);
        let metadata = caller
            .holder
            .key()
            .hints(serde_json::json!({"creditsAdded": amount, "newBalance": balance}));
        self.parts
            .audit
            .record(AuditEvent::new(
                "key.auto_topped_up",
                "system",
                format!("Auto top-up of {amount} credits"),
                metadata,
            ))
            .await;
    }

    /// Public tools are limited by the caller's address.
    async fn decide_without_key<'a>(
        &self,
        terms: &Terms,
        inbound: &Inbound,
        priced: Vec<Priced<'a>>,
        weight: Weight,
    ) -> Result<Decision<'a>, Fault> {
        let (mut windows, limited) = windows_for(terms.rate_limit, &priced, true);
        let is_public = weight == Weight::Prepaid
            || !priced.is_empty() && priced.iter().all(|priced| priced.pricing.public);
        let mut decision = Decision { priced, ..Decision::default() };
        if weight != Weight::Free && !is_public {
            decision.denial = Some(Denial::of(Refusal::MissingKey));
        } else if weight != Weight::Free && !windows.is_empty() {
            let bucket = AddressBucket::of(inbound.address);
            windows.iter_mut().for_each(|window| bucket.claim(window));
            let (ledger, charge) =
                (&self.parts.ledger, Charge { windows, ..Charge::probe(bucket.book, 0) });
            let charged = ledger.charge(charge.clone()).await;
            let (outcome, _) =
                charged.or_else(|error| ledger.charge_in_outage(charge, true, error))?;
            decision.standing = Some(Standing { balance: None, window: outcome.window });
            decision.denial = explain(&outcome, &Caps::default(), &limited, &decision.priced);
        }
        Ok(decision)
    }

    fn counters(&self, item: &Item) -> Arc<ToolCounters> {
        let name = item.operation.as_str();
        self.parts.metrics.tool(name, || {
            let is_listed = |(server, own): (usize, &str)| {
                self.parts
                    .upstreams
                    .servers
                    .get(server)
                    .is_some_and(|server| server.has_listed_tool(own))
            };
            self.terms().tools.contains_key(name)
                || self.terms().routes.iter().any(|route| route.prefix == name)
                || self.terms().method_costs.contains_key(name)
                || self.naming.split(name).is_some_and(is_listed)
        })
    }
}
