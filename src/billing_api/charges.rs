//! Charges for work that has been done, under the same policy and counters as the gate's.

use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::future::OptionFuture;

use super::{Billing, Transaction};
use crate::accounts::{Caller, Idempotency, Result};
use crate::ledger::Hold;
use crate::model::credits::Credits;
use crate::model::ids::AccountId;
use crate::model::ledger::{Charge, Verdict};
use crate::model::refusal::Refusal;
use crate::model::time::Time;
use crate::model::usage::{ApiCharge, Extra, OperationType, Status, Surface, UsageEvent};
use crate::store::{ATTEMPTS, StoreError};

const WAITS_FOR_A_COPY: usize = 10;

pub struct Order {
    pub account: AccountId,
    pub cost: Credits,
    pub about: ApiCharge,
}

/// How an order would fare now.
pub struct Quote {
    pub balance: Credits,
    pub refusal: Option<Refusal>,
}

impl Order {
    fn event(&self, caller: &Caller, status: Status) -> UsageEvent {
        let operation = self.about.kind.operation(&self.about.operation_id);
        let extra = Extra { surface: Some(Surface::Api), ..caller.usage_extra() };
        UsageEvent { extra, ..UsageEvent::new(Some(caller.payer()), operation, status) }
    }

    fn refusal(&self, verdict: Verdict, balance: Credits, charge: &Charge) -> Option<Refusal> {
        match verdict {
            Verdict::InsufficientCredits => {
                Some(Refusal::InsufficientCredits { need: self.cost, have: balance })
            }
            Verdict::CapReached { counter, used } => {
                Some(Refusal::of_cap(counter, used, charge.caps.of(counter), self.cost))
            }
            _ => None,
        }
    }
}

impl Billing {
    /// It reserves nothing.
    pub async fn quote(&self, order: &Order) -> Result<Quote> {
        let caller = self.directory.callers.current_user(order.account).await?;
        let (charge, barred) = self.charge_for(&caller, order);
        let foresee = async |charge: &Charge| {
            let book = self.ledger.book(charge.account).await?;
            let charge = Charge { rules: book.rules.cast_unsigned(), ..charge.clone() };
            Result::Ok((book.clone().charge(&charge, Time::now()).verdict, book.balance()))
        };
        let (verdict, balance) = foresee(&charge).await?;
        let mut refusal = barred.or(order.refusal(verdict, balance, &charge));
        if let Some(share) = caller.team_share(&charge)
            && let (Verdict::CapReached { counter, .. }, _) = foresee(&share).await?
        {
            refusal = refusal.or(Some(Refusal::Team(counter)));
        }
        Ok(Quote { balance, refusal })
    }

    /// Returns the transaction and the balance that it left, which are the same for each repeat.
    pub async fn charge(
        &self,
        order: &Order,
        operation: Idempotency,
    ) -> Result<std::result::Result<(Transaction, Credits), Refusal>> {
        let id = operation.event_id();
        let reference = operation.charge_reference();
        for attempt in 0..ATTEMPTS {
            let caller = self.directory.callers.current_user(order.account).await?;
            let (charge, barred) = self.charge_for(&caller, order);
            // What has been applied is answered as it was, whatever the rules have become.
            let is_applied = (operation.is_repeat() || attempt > 0) && self.is_recorded(id).await?;
            let team = match barred {
                _ if is_applied => Ok(None),
                Some(refusal) => Err(refusal),
                None if charge.on_credit && self.is_backlogged.load(Ordering::Relaxed) => {
                    return Err(StoreError::Unavailable(
                        "too much postpaid usage is unreported".into(),
                    )
                    .into());
                }
                None => match self.hold_for_team(&caller, &charge).await? {
                    // It may be copies of this very charge that hold the team's budget.
                    Some(Err(_)) if operation.has_key() && attempt < WAITS_FOR_A_COPY => {
                        tokio::time::sleep(Duration::from_millis(50)).await;
                        continue;
                    }
                    Some(team) => team,
                    None => continue,
                },
            };
            let refusal = match team {
                Ok(team) => {
                    let mut event =
                        UsageEvent { id, credits: order.cost, ..order.event(&caller, Status::Ok) };
                    event.extra.charge = Some(order.about.clone().into());
                    // If the outcome is never learnt, the team's share must stay counted.
                    let share = OptionFuture::from(team.map(|team| self.ledger.commit(team)))
                        .await
                        .transpose()?;
                    let outcome =
                        self.ledger.spend(charge.clone(), reference.clone(), &event).await?;
                    if let Some(top_up) = charge.top_up.filter(|_| outcome.topped_up) {
                        self.ledger.report_money(order.account, top_up.amount.signed(), 0);
                    }
                    if let Some(share) = share.filter(|_| outcome.verdict != Verdict::Applied) {
                        self.ledger.undo(share).await?;
                    }
                    if matches!(outcome.verdict, Verdict::Applied | Verdict::Repeat) {
                        let recorded = self
                            .record(Transaction::of(&event, order.account, &order.about))
                            .await?;
                        return Ok(Ok((recorded, outcome.balance)));
                    }
                    match order.refusal(outcome.verdict, outcome.balance, &charge) {
                        Some(refusal) => refusal,
                        None => continue,
                    }
                }
                Err(refusal) => refusal,
            };
            self.ledger
                .note(order.event(&caller, refusal.status()).because(Some(&refusal.to_string())));
            self.tell_of_failure(caller.account(), order, &refusal).await?;
            return Ok(Err(refusal));
        }
        Err(StoreError::contended().into())
    }

    fn charge_for(&self, caller: &Caller, order: &Order) -> (Charge, Option<Refusal>) {
        let terms = self.terms.get();
        let rules = caller.rules(&terms);
        let tool = (order.about.kind == OperationType::Tool).then_some(&order.about.operation_id);
        let barred = tool.and_then(|tool| rules.check_tool(&terms.naming.canonical(tool)).err());
        (caller.charge(rules, order.cost, 1), barred)
    }

    /// The team is held first, since the account's own charge cannot be taken back. `None` if the
    /// team's rules have changed.
    async fn hold_for_team(
        &self,
        caller: &Caller,
        own: &Charge,
    ) -> Result<Option<std::result::Result<Option<Hold>, Refusal>>> {
        let Some(share) = caller.team_share(own) else { return Ok(Some(Ok(None))) };
        let book = share.account;
        let (outcome, hold) = self.ledger.charge(share).await?;
        Ok(match outcome.verdict {
            Verdict::StaleRules => {
                self.directory.cache.invalidate(book);
                None
            }
            Verdict::CapReached { counter, .. } => Some(Err(Refusal::Team(counter))),
            _ => Some(Ok(hold)),
        })
    }
}
