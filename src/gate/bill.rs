//! Settles a request's charge, however the request ends.

use std::sync::Arc;
use std::time::Instant;

use futures_util::future::OptionFuture;

use super::reply::Standing;
use crate::ledger::{Hold, Ledger};
use crate::model::credits::Credits;
use crate::model::ledger::{Outcome, Payment};
use crate::model::usage::{Extra, Payer, Status, UsageEvent};
use crate::payments::rails::{Delivery, Paid, PayError, Receipt};
use crate::upstream::CallState;
use crate::usage::ToolCounters;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ending {
    Served,
    /// The server answered with an error.
    Failed {
        is_refunded: bool,
    },
    /// The request was turned away before it ran.
    Rejected,
    /// The caller got no answer from the server, through no choice of their own.
    Unanswered,
    /// The caller cancelled or left. They pay if the server had been asked.
    Abandoned,
}

/// One call of a request; a batch has several.
pub struct Line {
    operation: String,
    counters: Arc<ToolCounters>,
    price: Credits,
    flight: Arc<CallState>,
    ending: Ending,
}

/// They end together.
pub struct Holds {
    pub own: Hold,
    pub team: Option<Hold>,
}

/// Dropped unsettled, it settles as abandoned.
pub struct Bill {
    ledger: Arc<Ledger>,
    payer: Option<Payer>,
    holds: Option<Holds>,
    lines: Vec<Line>,
    started: Instant,
    /// What all its events share, if anything. The reason is why it would have been refused, but
    /// for shadow mode.
    shared: Option<Box<Extra>>,
    pub standing: Option<Standing>,
    /// The payment for its one call, if that is not in credits, and later what came of it.
    paid: Option<Box<Paid>>,
    collected: Option<Box<Result<Option<Receipt>, PayError>>>,
}

impl Line {
    pub fn new(operation: &str, counters: Arc<ToolCounters>, price: Credits) -> Self {
        Self {
            operation: operation.into(),
            counters,
            price,
            flight: Arc::default(),
            ending: Ending::Abandoned,
        }
    }

    fn is_refunded(&self) -> bool {
        self.ending.is_refunded() || self.ending == Ending::Abandoned && !self.flight.was_sent()
    }

    fn paid(&self) -> Credits {
        if self.is_refunded() { Credits::ZERO } else { self.price }
    }
}

impl Ending {
    pub fn is_refunded(self) -> bool {
        matches!(self, Self::Rejected | Self::Unanswered | Self::Failed { is_refunded: true })
    }
}

impl Bill {
    pub fn new(
        ledger: Arc<Ledger>,
        payer: Option<Payer>,
        holds: Option<Holds>,
        lines: Vec<Line>,
        standing: Option<Standing>,
        shared: Extra,
    ) -> Self {
        let shared = (shared != Extra::default()).then(|| Box::new(shared));
        Self {
            ledger,
            payer,
            holds,
            lines,
            started: Instant::now(),
            shared,
            standing,
            paid: None,
            collected: None,
        }
    }

    pub fn paid_by(mut self, paid: Option<Box<Paid>>) -> Self {
        if let Some(paid) = &paid {
            // It must not be billed again through Stripe.
            let shared = self.shared.get_or_insert_default();
            (shared.payment, shared.customer, shared.postpaid) =
                (Some(paid.by.clone().into()), None, false);
        }
        self.paid = paid;
        self
    }

    pub fn is_paid_by_rail(&self) -> bool {
        self.paid.is_some()
    }

    /// Whether the answer must be withheld until the money has moved.
    pub fn awaits_collection(&self) -> bool {
        self.paid.as_ref().is_some_and(|paid| paid.receipt.is_none())
    }

    /// Once it is settled. An error means that the answer must be withheld.
    pub fn take_receipt(&mut self) -> Result<Option<Receipt>, PayError> {
        self.collected.take().map_or(Ok(None), |collected| *collected)
    }

    pub fn payment(&self) -> Option<Payment> {
        self.holds.as_ref().map(|holds| Payment {
            own: holds.own.funds,
            team: holds.team.as_ref().map(|team| team.funds),
        })
    }

    pub fn total(&self) -> Credits {
        self.lines.iter().fold(Credits::ZERO, |sum, line| sum.saturating_add(line.price))
    }

    /// Gives everything back and logs nothing, for a request that is to be billed afresh.
    pub async fn withdraw(&mut self) {
        self.lines.clear();
        if let Some(Holds { own, .. }) = self.holds.take() {
            let funds = own.funds;
            own.refund(funds, Vec::new()).await;
        }
    }

    pub fn flight(&self, line: usize) -> Arc<CallState> {
        self.lines.get(line).map(|line| line.flight.clone()).unwrap_or_default()
    }

    /// Returns what the line costs the caller.
    pub fn end(&mut self, line: usize, ending: Ending) -> Credits {
        self.lines.get_mut(line).map_or(Credits::ZERO, |line| {
            line.ending = ending;
            line.paid()
        })
    }

    /// Returns once any refund is stored.
    pub async fn settle(&mut self) -> Option<Standing> {
        if let Some(paid) = self.paid.take() {
            Box::pin(self.collect(*paid)).await;
        }
        if let Some(refund) = self.close()
            && let Some(outcome) = refund.await
            && let Some(standing) = &mut self.standing
        {
            standing.balance = Some(outcome.balance);
        }
        self.standing
    }

    pub async fn settle_all(&mut self, ending: Ending) -> Option<Standing> {
        self.lines.iter_mut().for_each(|line| line.ending = ending);
        self.settle().await
    }

    fn delivery(&self) -> Delivery {
        match self.lines.first() {
            Some(Line { ending: Ending::Failed { .. }, .. }) => Delivery::Failed,
            Some(line) if !line.is_refunded() => Delivery::Served,
            _ => Delivery::Unserved,
        }
    }

    /// The event says what was really paid.
    async fn collect(&mut self, paid: Paid) {
        let collected = paid.end(self.delivery()).await;
        let receipt = collected.as_ref().ok().and_then(Option::as_ref);
        for line in &mut self.lines {
            line.ending = match line.ending {
                _ if collected.is_err() => Ending::Rejected,
                Ending::Failed { .. } => Ending::Failed { is_refunded: receipt.is_none() },
                ending => ending,
            };
        }
        if let Some(payment) = self.shared.as_mut().and_then(|shared| shared.payment.as_mut()) {
            payment.receipt = receipt.map(|receipt| receipt.reference.clone());
        }
        self.collected = Some(collected.into());
    }

    fn close(&mut self) -> Option<impl Future<Output = Option<Outcome>> + use<>> {
        let (lines, hold) = (std::mem::take(&mut self.lines), self.holds.take());
        let (mut amount, mut calls) = (Credits::ZERO, 0);
        for line in &lines {
            line.counters.served(
                line.paid(),
                hold.is_some() && line.is_refunded(),
                self.started.elapsed(),
            );
            if line.is_refunded() {
                (amount, calls) = (amount.saturating_add(line.price), calls + 1);
            }
        }
        let events = lines.iter().map(|line| self.event(line));
        let Some(Holds { own: hold, team }) = hold else {
            events.for_each(|event| {
                if event.credits.is_zero() {
                    self.ledger.note(event)
                } else {
                    self.ledger.log(vec![event])
                }
            });
            return None;
        };
        if calls == 0 {
            hold.keep(events.collect());
            team.into_iter().for_each(|team| team.keep(Vec::new()));
            return None;
        }
        let part = hold.funds.part(amount, calls);
        let own = hold.refund(part, events.collect());
        let team = team.map(|team| {
            let part = team.funds.part(amount, calls);
            team.refund(part, Vec::new())
        });
        Some(async { tokio::join!(own, OptionFuture::from(team)).0 })
    }

    fn event(&self, line: &Line) -> UsageEvent {
        let (status, reason) = match line.ending {
            Ending::Served => (Status::Ok, None),
            Ending::Failed { is_refunded: true } if !line.price.is_zero() => {
                (Status::Error, Some("refund"))
            }
            Ending::Failed { .. } => (Status::Error, None),
            Ending::Rejected => (Status::Error, Some("rejected")),
            Ending::Unanswered => (Status::Error, Some("unanswered")),
            Ending::Abandoned if line.is_refunded() => (Status::Error, Some("cancelled")),
            Ending::Abandoned => (Status::Ok, Some("cancelled")),
        };
        let operation = if self.payer.is_some() { &line.operation } else { &line.counters.label };
        let extra = self.shared.as_deref().cloned().unwrap_or_default();
        let shadowed = self.shared.as_ref().and_then(|shared| shared.reason.as_deref());
        UsageEvent {
            credits: line.paid(),
            extra,
            ms: self.started.elapsed().as_millis().try_into().unwrap_or(u32::MAX),
            ..UsageEvent::new(self.payer, operation, status)
        }
        .because(shadowed.or(reason))
    }
}

impl Drop for Bill {
    fn drop(&mut self) {
        if self.ledger.is_closing() {
            self.lines.iter_mut().for_each(|line| line.ending = Ending::Unanswered);
        }
        if let Some(paid) = self.paid.take() {
            drop(paid.end(self.delivery()));
        }
        drop(self.close());
    }
}
