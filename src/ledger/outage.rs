//! What a node may serve while it cannot reach a partition: a little, from the last known balance.

use std::collections::HashMap;

use parking_lot::Mutex;
use quick_cache::unsync::Cache;

use super::metrics::LedgerMetrics;
use crate::model::credits::Credits;
use crate::model::ids::AccountId;
use crate::model::ledger::{Book, Caps, Charge, Counter, Funds, Op, OpOutcome, Verdict};
use crate::model::time::Time;

/// How many low balances may wait to be published to the other nodes.
const MAX_LOW_BALANCES: usize = 10_000;

/// Whether the allowance limits a charge.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum OutageCap {
    Allowance,
    /// A team's share needs no cap, since each of its members has one.
    Uncapped,
}

pub struct OutageAllowance {
    /// The credits that one account may be served. Zero turns the allowance off.
    allowance: Credits,
    metrics: LedgerMetrics,
    state: Mutex<OutageState>,
}

struct OutageState {
    balances: Cache<AccountId, CachedBalance>,
    /// The balances that have fallen too low to cover the allowance, and are not published yet.
    low_balances: HashMap<AccountId, Credits>,
    unbooked_credits: u64,
}

#[derive(Clone, Default)]
struct CachedBalance {
    balance: Credits,
    /// This stands in for the account's book during an outage.
    local_book: Option<Box<Book>>,
}

impl CachedBalance {
    fn set(&mut self, balance: Credits) {
        self.balance = balance;
        if let Some(book) = &mut self.local_book {
            book.paid = book.paid.min(balance.signed());
        }
    }

    fn local_book(&mut self) -> &mut Book {
        let paid = self.balance.signed();
        self.local_book.get_or_insert_with(|| Box::new(Book { paid, ..Book::default() }))
    }
}

impl OutageState {
    /// Returns the balance that was cached before, if there was one.
    fn replace_balance(&mut self, account: AccountId, balance: Credits) -> Option<Credits> {
        if let Some(mut cached) = self.balances.get_mut(&account) {
            let previous = cached.balance;
            cached.set(balance);
            // A new allowance is only given once the last has been booked.
            if self.unbooked_credits == 0 {
                cached.local_book = None;
            }
            return Some(previous);
        }
        self.balances.insert(account, CachedBalance { balance, local_book: None });
        None
    }

    fn reduce_unbooked(&mut self, funds: &Funds) {
        self.unbooked_credits = self.unbooked_credits.saturating_sub(funds.amount().get());
    }
}

impl OutageAllowance {
    pub fn new(allowance: Credits, max_accounts: usize, metrics: LedgerMetrics) -> Self {
        let state = OutageState {
            balances: Cache::new(max_accounts),
            low_balances: HashMap::new(),
            unbooked_credits: 0,
        };
        Self { allowance, metrics, state: Mutex::new(state) }
    }

    pub fn is_enabled(&self) -> bool {
        !self.allowance.is_zero()
    }

    /// Remembers the balances that the store has just reported.
    pub fn record(&self, ops: &[Op], outcomes: &[OpOutcome]) {
        if !self.is_enabled() {
            return;
        }
        let mut state = self.state.lock();
        for (op, outcome) in ops.iter().zip(outcomes) {
            let balance = match outcome.verdict {
                // A repeat reports the balance of an earlier time.
                Verdict::Repeat => continue,
                // Caps are not checked in an outage, so an account at its cap is served nothing.
                Verdict::CapReached { .. } => Credits::ZERO,
                _ => outcome.balance,
            };
            if let Op::ForceCharge(funds) = op {
                state.reduce_unbooked(funds);
            }
            let previous = state.replace_balance(op.account(), balance).unwrap_or(Credits::MAX);
            let has_fallen_low = balance < previous.min(self.allowance);
            let took_no_funds = matches!(op, Op::Charge(_)) && outcome.held.is_none();
            if has_fallen_low && !took_no_funds && state.low_balances.len() < MAX_LOW_BALANCES {
                state.low_balances.insert(op.account(), balance);
            }
        }
    }

    pub fn take_low_balances(&self) -> HashMap<AccountId, Credits> {
        std::mem::take(&mut self.state.lock().low_balances)
    }

    /// Other nodes' messages can arrive out of order, so they only ever lower a balance.
    pub fn lower_balance(&self, account: AccountId, balance: Credits) {
        if let Some(mut cached) = self.state.lock().balances.peek_mut(&account) {
            let lower = balance.min(cached.balance);
            cached.set(lower);
        }
    }

    /// Checks a charge against its windows, the last known balance and `cap`. A refusal for any
    /// lack of credits is `None`, since only the store can say whether it is true.
    pub fn charge(&self, charge: Charge, cap: OutageCap, now: Time) -> Option<OpOutcome> {
        let caps = match cap {
            OutageCap::Allowance => Caps::default().with(Counter::Spent, self.allowance.signed()),
            OutageCap::Uncapped => Caps::default(),
        };
        let charge = Charge { rules_version: 0, caps, top_up: None, ..charge };

        let mut state = self.state.lock();
        let mut cached =
            state.balances.remove(&charge.account).map(|(_, cached)| cached).unwrap_or_default();
        let book = cached.local_book();
        book.advance(now);
        let outcome = book.charge(&charge, now);
        state.balances.insert(charge.account, cached);

        if let Some(funds) = outcome.held {
            state.unbooked_credits += funds.amount().get();
            if cap == OutageCap::Allowance {
                self.metrics.outage_credits.increment(funds.amount().get());
            }
        }
        matches!(outcome.verdict, Verdict::Applied | Verdict::WindowFull(_)).then_some(outcome)
    }

    /// Gives back part of a charge that was accepted by [`Self::charge`].
    pub fn refund(&self, part: &Funds) -> Option<OpOutcome> {
        let mut state = self.state.lock();
        state.reduce_unbooked(part);
        let mut cached = state.balances.peek_mut(&part.account)?;
        cached.local_book.as_mut().map(|book| book.refund(part))
    }

    /// Stops counting an operation that the store will never take.
    pub fn write_off(&self, op: &Op) {
        if let Op::ForceCharge(funds) = op {
            self.state.lock().reduce_unbooked(funds);
        }
    }

    pub fn unbooked_credits(&self) -> u64 {
        self.state.lock().unbooked_credits
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ACCOUNT: AccountId = AccountId([1; 12]);

    fn call(amount: u32) -> Charge {
        Charge { amount: amount.into(), calls: 1, ..Charge::probe(ACCOUNT, 0) }
    }

    fn record(outage: &OutageAllowance, op: Op, balance: i64) {
        let outcome = Book { paid: balance, ..Book::default() }.outcome(Verdict::Applied);
        outage.record(&[op], &[outcome]);
    }

    /// An allowance of 10 credits, on a node that last saw `balance`.
    fn outage_at(balance: i64) -> OutageAllowance {
        let outage = OutageAllowance::new(10.into(), 100, LedgerMetrics::default());
        record(&outage, Op::Charge(Charge::probe(ACCOUNT, 0)), balance);
        outage
    }

    fn serve(outage: &OutageAllowance, amount: u32) -> Option<Funds> {
        outage.charge(call(amount), OutageCap::Allowance, Time::default())?.held
    }

    #[test]
    fn an_account_is_served_up_to_the_allowance_or_its_balance() {
        for (balance, served) in [(100, 10), (4, 4), (0, 0)] {
            let outage = outage_at(balance);
            assert_eq!((0..20).filter_map(|_| serve(&outage, 1)).count(), served);
            assert_eq!(outage.unbooked_credits(), served as u64);
        }
    }

    #[test]
    fn the_allowance_comes_back_with_a_refund_or_once_it_is_booked() {
        let outage = outage_at(100);
        outage.refund(&serve(&outage, 10).unwrap());
        let funds = serve(&outage, 10).unwrap();

        record(&outage, Op::Charge(Charge::probe(ACCOUNT, 0)), 100);
        assert_eq!(serve(&outage, 1), None);

        record(&outage, Op::ForceCharge(funds), 90);
        assert!(serve(&outage, 10).is_some());
    }

    #[test]
    fn another_node_can_lower_a_balance_but_not_raise_it() {
        let outage = outage_at(100);
        outage.lower_balance(ACCOUNT, 3.into());
        outage.lower_balance(ACCOUNT, 50.into());

        assert_eq!(serve(&outage, 4), None);
        assert!(serve(&outage, 3).is_some());
    }

    #[test]
    fn only_a_balance_that_falls_below_the_allowance_is_published() {
        let funds = serve(&outage_at(100), 1).unwrap();
        let outage = outage_at(100);

        record(&outage, Op::ForceCharge(funds), 10);
        assert!(outage.take_low_balances().is_empty());

        record(&outage, Op::ForceCharge(funds), 9);
        assert_eq!(outage.take_low_balances()[&ACCOUNT], 9.into());
    }
}
