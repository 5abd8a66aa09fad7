//! Settles a request's charge, however the request ends.

use std::sync::Arc;
use std::time::Instant;

use super::reply::Standing;
use crate::events::ToolCounters;
use crate::ledger::{Hold, Ledger};
use crate::model::credits::Credits;
use crate::model::ledger::{Funds, Outcome};
use crate::model::refusal::Refusal;
use crate::model::usage::{Payer, Status, UsageEvent};
use crate::upstream::Flight;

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
    flight: Arc<Flight>,
    ending: Ending,
}

/// Dropped unsettled, it settles as abandoned.
pub struct Bill {
    ledger: Arc<Ledger>,
    payer: Option<Payer>,
    hold: Option<Hold>,
    lines: Vec<Line>,
    started: Instant,
    /// Why it would have been refused, but for shadow mode.
    shadowed: Option<String>,
    pub standing: Option<Standing>,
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
        hold: Option<Hold>,
        lines: Vec<Line>,
        standing: Option<Standing>,
        shadowed: Option<&Refusal>,
    ) -> Self {
        let shadowed = shadowed.map(|refusal| format!("shadow:{refusal}"));
        Self { ledger, payer, hold, lines, started: Instant::now(), shadowed, standing }
    }

    pub fn funds(&self) -> Option<Funds> {
        self.hold.as_ref().map(|hold| hold.funds)
    }

    pub fn flight(&self, line: usize) -> Arc<Flight> {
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

    fn close(&mut self) -> Option<impl Future<Output = Option<Outcome>> + use<>> {
        let (lines, hold) = (std::mem::take(&mut self.lines), self.hold.take());
        let (mut amount, mut calls) = (Credits::ZERO, 0);
        for line in &lines {
            line.counters.served(line.paid(), hold.is_some() && line.is_refunded());
            if line.is_refunded() {
                (amount, calls) = (amount.saturating_add(line.price), calls + 1);
            }
        }
        let events = lines.iter().map(|line| self.event(line));
        let Some(hold) = hold else {
            events.for_each(|event| self.ledger.note(event));
            return None;
        };
        if calls == 0 {
            hold.keep(events.collect());
            return None;
        }
        let part = hold.funds.part(amount, calls);
        Some(hold.refund(part, events.collect()))
    }

    fn event(&self, line: &Line) -> UsageEvent {
        let (status, reason) = match line.ending {
            Ending::Served => (Status::Ok, None),
            Ending::Failed { .. } => (Status::Error, None),
            Ending::Rejected => (Status::Error, Some("rejected")),
            Ending::Unanswered => (Status::Error, Some("unanswered")),
            Ending::Abandoned if line.is_refunded() => (Status::Error, Some("cancelled")),
            Ending::Abandoned => (Status::Ok, Some("cancelled")),
        };
        let operation = if self.payer.is_some() { &line.operation } else { &line.counters.label };
        UsageEvent {
            credits: line.paid(),
            ms: self.started.elapsed().as_millis().try_into().unwrap_or(u32::MAX),
            ..UsageEvent::new(self.payer, operation, status)
                .because(self.shadowed.as_deref().or(reason))
        }
    }
}

impl Drop for Bill {
    fn drop(&mut self) {
        if self.ledger.is_closing() {
            self.lines.iter_mut().for_each(|line| line.ending = Ending::Unanswered);
        }
        drop(self.close());
    }
}
