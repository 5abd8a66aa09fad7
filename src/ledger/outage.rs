//! What a node may serve while it cannot reach a partition: a little, from the last known balance.

use std::collections::HashMap;

use parking_lot::Mutex;
use quick_cache::unsync::Cache;

use super::LedgerMetrics;
use crate::model::credits::Credits;
use crate::model::ids::AccountId;
use crate::model::ledger::{Book, Caps, Charge, Funds, Op, Outcome, Verdict};
use crate::model::policy::Quota;
use crate::model::time::Time;

/// Balances that may wait to be told to the other nodes.
const MOST_NEWS: usize = 10_000;

pub struct Outage {
    allowance: Credits,
    meters: LedgerMetrics,
    state: Mutex<State>,
}

struct State {
    known: Cache<AccountId, Known>,
    /// Balances that have fallen too low to cover the allowance.
    news: HashMap<AccountId, Credits>,
    unbooked: u64,
}

#[derive(Clone, Default)]
struct Known {
    balance: Credits,
    /// Stands in for the account's book during an outage.
    tab: Option<Box<Book>>,
}

impl Known {
    fn learn(&mut self, balance: Credits) {
        self.balance = balance;
        if let Some(tab) = &mut self.tab {
            tab.paid = tab.paid.min(balance.signed());
        }
    }
}

impl Outage {
    pub fn new(allowance: Credits, accounts: usize, meters: LedgerMetrics) -> Self {
        let state = State { known: Cache::new(accounts), news: HashMap::new(), unbooked: 0 };
        Self { allowance, meters, state: Mutex::new(state) }
    }

    pub fn is_allowed(&self) -> bool {
        !self.allowance.is_zero()
    }

    /// Notes what the store has just answered.
    pub fn learn(&self, ops: &[Op], outcomes: &[Outcome]) {
        if !self.is_allowed() {
            return;
        }
        let state = &mut *self.state.lock();
        for (op, outcome) in ops.iter().zip(outcomes) {
            let (account, mut was) = (op.account(), Credits::MAX);
            let balance = match outcome.verdict {
                Verdict::Repeat => continue,
                Verdict::CapReached { .. } => Credits::ZERO,
                _ => outcome.balance,
            };
            if let Op::ForceCharge(funds) = op {
                state.unbooked = state.unbooked.saturating_sub(funds.amount().get());
            }
            let is_known = state.known.get_mut(&account).map(|mut known| {
                was = known.balance;
                known.learn(balance);
                // A new allowance is only given once the last has been booked.
                known.tab.take_if(|_| state.unbooked == 0);
            });
            if is_known.is_none() {
                state.known.insert(account, Known { balance, tab: None });
            }
            let is_look = matches!(op, Op::Charge(_)) && outcome.held.is_none();
            if !is_look && balance < was.min(self.allowance) && state.news.len() < MOST_NEWS {
                state.news.insert(account, balance);
            }
        }
    }

    pub fn take_news(&self) -> HashMap<AccountId, Credits> {
        std::mem::take(&mut self.state.lock().news)
    }

    /// News can arrive out of order, so it only ever lowers a balance.
    pub fn hear(&self, account: AccountId, balance: Credits) {
        if let Some(mut known) = self.state.lock().known.peek_mut(&account) {
            let lower = balance.min(known.balance);
            known.learn(lower);
        }
    }

    /// Judges a charge by its windows and, if it `is_capped`, by the allowance. A refusal for any
    /// lack of credits is `None`, since only the store can say whether it is true.
    pub fn charge(&self, charge: Charge, is_capped: bool) -> Option<Outcome> {
        let (state, now) = (&mut *self.state.lock(), Time::now());
        let mut known =
            state.known.remove(&charge.account).map(|(_, known)| known).unwrap_or_default();
        let tab = known.tab.get_or_insert_with(|| {
            Box::new(Book { paid: known.balance.signed(), ..Book::default() })
        });
        let caps =
            Caps::new(if is_capped { self.allowance } else { Credits::ZERO }, Quota::default());
        let account = charge.account;
        tab.advance(now);
        let outcome = tab.charge(&Charge { rules: 0, caps, top_up: None, ..charge }, now);
        state.known.insert(account, known);
        if let Some(funds) = outcome.held {
            state.unbooked += funds.amount().get();
            self.meters.outage_credits.increment(if is_capped { funds.amount().get() } else { 0 });
        }
        matches!(outcome.verdict, Verdict::Applied | Verdict::WindowFull(_)).then_some(outcome)
    }

    pub fn give_back(&self, part: &Funds) -> Option<Outcome> {
        let state = &mut *self.state.lock();
        state.unbooked = state.unbooked.saturating_sub(part.amount().get());
        state.known.peek_mut(&part.account)?.tab.as_mut().map(|tab| tab.refund(part))
    }

    /// For an operation that the store will never take.
    pub fn write_off(&self, op: &Op) {
        if let Op::ForceCharge(funds) = op {
            let unbooked = &mut self.state.lock().unbooked;
            *unbooked = unbooked.saturating_sub(funds.amount().get());
        }
    }

    pub fn unbooked(&self) -> u64 {
        self.state.lock().unbooked
    }
}
