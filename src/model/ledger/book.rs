//! One account's money, counters and windows, and the packed form that both stores keep.

use bytes::BufMut;

use super::funds::{Funds, get_figure};
use super::op::{
    Charge, Counter, Credit, CreditKind, Outcome, Reference, Verdict, WindowStatus, WindowUse,
};
use super::window::Window;
use crate::model::credits::Credits;
use crate::model::time::Time;

/// `free + paid + spent == funded <= Credits::MAX` always holds, so no figure can overflow.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Book {
    /// The current version of the account's rules.
    pub rules: i64,
    pub free: i64,
    /// Below zero it is a debt.
    pub paid: i64,
    /// All that the account has received.
    pub funded: i64,
    pub spent: i64,
    pub calls: i64,
    /// Milliseconds; 0 is never.
    pub last_used: i64,
    pub day: i64,
    pub day_calls: i64,
    pub day_credits: i64,
    pub day_top_ups: i64,
    pub month: i64,
    pub month_calls: i64,
    pub month_credits: i64,
    pub windows: Vec<Window>,
}

/// What is remembered of an operation that had a reference.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Receipt {
    pub fingerprint: [u8; 8],
    pub balance: Credits,
}

impl Book {
    pub fn balance(&self) -> Credits {
        Credits::clamped(self.free + self.paid)
    }

    /// The part of the balance that was not paid for.
    pub fn free_credits(&self) -> Credits {
        Credits::clamped(self.free).min(self.balance())
    }

    pub fn debt(&self) -> Credits {
        Credits::clamped(-self.free - self.paid)
    }

    pub fn last_used_at(&self) -> Option<Time> {
        (self.last_used > 0).then(|| Time::from_millis(self.last_used))
    }

    /// Starts a new day or month and empties old buckets. Time never runs backwards for a book.
    pub fn advance(&mut self, now: Time) {
        if now.day() > self.day {
            (self.day, self.day_calls, self.day_credits, self.day_top_ups) = (now.day(), 0, 0, 0);
            if now.month() > self.month {
                (self.month, self.month_calls, self.month_credits) = (now.month(), 0, 0);
            }
        }
        let (latest, second) = (self.last_used / 1000, now.second());
        if second > latest {
            self.windows.iter_mut().for_each(|window| window.roll(latest, second));
            self.windows.retain(|window| window.total > 0);
        }
    }

    pub fn charge(&mut self, charge: &Charge, now: Time) -> Outcome {
        let second = self.second(now);
        let verdict = self.judge(charge);
        let (mut held, top_ups) = (None, self.day_top_ups);
        if verdict == Verdict::Applied && charge.takes_anything() {
            self.take_places(charge, now);
            held = charge.opens_hold().then(|| self.take_funds(charge));
        }
        let window = match verdict {
            Verdict::WindowFull(index) => {
                let wanted = &charge.windows[index];
                Some(self.standing(wanted, second, self.excess(wanted)))
            }
            _ => charge.windows.last().map(|wanted| self.standing(wanted, second, 1)),
        };
        Outcome { window, held, topped_up: self.day_top_ups > top_ups, ..self.outcome(verdict) }
    }

    /// Undoes a charge, except for its places in the windows.
    pub fn refund(&mut self, funds: &Funds) -> Outcome {
        let amount = funds.free + funds.paid + funds.billed;
        self.funded -= funds.billed;
        self.free += funds.free;
        self.paid += funds.paid;
        self.spent -= amount;
        self.calls -= funds.calls;
        if funds.day == self.day {
            self.day_calls -= funds.calls;
            self.day_credits -= amount;
        }
        if funds.month == self.month {
            self.month_calls -= funds.calls;
            self.month_credits -= amount;
        }
        self.outcome(Verdict::Applied)
    }

    /// Takes what `funds` come to, free credits first, whatever the balance and the caps.
    pub fn book(&mut self, funds: &Funds) -> Outcome {
        self.refund(&funds.negated(self.free))
    }

    /// Why the figures cannot all be right, if they cannot.
    pub fn fault(&self) -> Option<String> {
        let Self { free, paid, funded, spent, calls, .. } = self;
        if free + paid != funded - spent {
            Some(format!(
                "its balance is {}, but {funded} came in and {spent} went out",
                free + paid
            ))
        } else if *free < 0 || *spent < 0 || *calls < 0 {
            Some(format!(
                "a count is below zero: {free} free credits, {spent} spent, {calls} calls"
            ))
        } else {
            None
        }
    }

    /// The outcome of an operation whose reference has this receipt already.
    pub fn repeat(&self, reference: &Reference, receipt: Receipt) -> Outcome {
        if receipt.fingerprint == reference.fingerprint {
            Outcome { balance: receipt.balance, ..self.outcome(Verdict::Repeat) }
        } else {
            self.outcome(Verdict::ReferenceConflict)
        }
    }

    pub fn credit(&mut self, credit: &Credit) -> Outcome {
        let verdict = match credit.kind {
            CreditKind::Withdrawal if credit.amount > self.balance() => {
                Verdict::InsufficientCredits
            }
            CreditKind::Withdrawal => {
                let (amount, free) =
                    (credit.amount.signed(), credit.amount.signed().min(self.free));
                (self.free, self.paid, self.funded) =
                    (self.free - free, self.paid - (amount - free), self.funded - amount);
                Verdict::Applied
            }
            CreditKind::Clawback
                if self.paid.min(self.funded) - credit.amount.signed() < -Credits::MAX.signed() =>
            {
                Verdict::Overflow
            }
            CreditKind::Clawback => {
                (self.paid, self.funded) =
                    (self.paid + credit.signed(), self.funded + credit.signed());
                Verdict::Applied
            }
            kind if self.fund(credit.amount, kind == CreditKind::Free) => Verdict::Applied,
            _ => Verdict::Overflow,
        };
        self.outcome(verdict)
    }

    /// Unless it is to overwrite, it leaves alone a book that has had money or calls.
    pub fn restore(&mut self, imported: &Self, overwrite: bool, now: Time) -> Outcome {
        if !overwrite && (self.funded > 0 || self.last_used > 0) {
            return self.outcome(Verdict::Repeat);
        }
        *self = Self { rules: self.rules, ..imported.clone() };
        self.advance(now);
        self.outcome(Verdict::Applied)
    }

    pub fn outcome(&self, verdict: Verdict) -> Outcome {
        Outcome { verdict, balance: self.balance(), window: None, held: None, topped_up: false }
    }

    fn judge(&self, charge: &Charge) -> Verdict {
        if charge.rules.cast_signed() != self.rules {
            return Verdict::StaleRules;
        }
        let overfills = |wanted: &WindowUse| wanted.take > 0 && self.excess(wanted) > 0;
        if let Some(index) = charge.windows.iter().position(overfills) {
            return Verdict::WindowFull(index);
        }
        if !charge.opens_hold() {
            return Verdict::Applied;
        }
        let most = if charge.on_credit {
            Credits::clamped(Credits::MAX.signed() - self.funded)
        } else {
            self.balance()
        };
        if charge.amount > most {
            return Verdict::InsufficientCredits;
        }
        let (amount, calls) = (charge.amount.signed(), i64::from(charge.calls));
        for counter in Counter::ALL {
            let (used, more) = match counter {
                Counter::Spent => (self.spent, amount),
                Counter::DayCalls => (self.day_calls, calls),
                Counter::MonthCalls => (self.month_calls, calls),
                Counter::DayCredits => (self.day_credits, amount),
                Counter::MonthCredits => (self.month_credits, amount),
            };
            let cap = charge.caps.of(counter);
            if cap > 0 && more > 0 && more > cap - used {
                return Verdict::CapReached { counter, used };
            }
        }
        Verdict::Applied
    }

    fn take_places(&mut self, charge: &Charge, now: Time) {
        self.last_used = self.last_used.max(now.millis());
        for wanted in charge.windows.iter().filter(|wanted| wanted.take > 0) {
            let known = self.windows.iter().position(|window| window.name == wanted.name);
            let index = known.unwrap_or_else(|| {
                self.windows.push(Window::new(wanted.name));
                self.windows.len() - 1
            });
            self.windows[index].add(wanted.take);
        }
    }

    fn take_funds(&mut self, charge: &Charge) -> Funds {
        let (amount, calls) = (charge.amount.signed(), i64::from(charge.calls));
        let billed = if charge.on_credit { amount } else { 0 };
        let free = (amount - billed).min(self.free);
        let paid = amount - billed - free;
        self.funded += billed;
        self.free -= free;
        self.paid -= paid;
        self.spent += amount;
        self.day_credits += amount;
        self.month_credits += amount;
        self.calls += calls;
        self.day_calls += calls;
        self.month_calls += calls;

        if let Some(top_up) = charge.top_up
            && self.balance() < top_up.threshold
            && (top_up.max_daily == 0 || self.day_top_ups < top_up.max_daily.into())
            && self.fund(top_up.amount, false)
        {
            self.day_top_ups += 1;
        }
        let (day, month) = (self.day, self.month);
        Funds { account: charge.account, free, paid, billed, calls, day, month }
    }

    fn fund(&mut self, amount: Credits, free: bool) -> bool {
        let fits = amount.signed() <= Credits::MAX.signed() - self.funded;
        if fits {
            self.funded += amount.signed();
            *(if free { &mut self.free } else { &mut self.paid }) += amount.signed();
        }
        fits
    }

    fn second(&self, now: Time) -> i64 {
        now.second().max(self.last_used / 1000)
    }

    fn window(&self, wanted: &WindowUse) -> Option<&Window> {
        self.windows.iter().find(|window| window.name == wanted.name)
    }

    /// By how many places `wanted` would overfill its window.
    fn excess(&self, wanted: &WindowUse) -> i64 {
        let total = self.window(wanted).map_or(0, |window| window.total);
        total + i64::from(wanted.take) - i64::from(wanted.limit)
    }

    fn standing(&self, wanted: &WindowUse, second: i64, places: i64) -> WindowStatus {
        let unused = Window::new(wanted.name);
        self.window(wanted).unwrap_or(&unused).standing(second, wanted.limit, places)
    }

    fn figures(&mut self) -> [&mut i64; 14] {
        [
            &mut self.rules,
            &mut self.free,
            &mut self.paid,
            &mut self.funded,
            &mut self.spent,
            &mut self.calls,
            &mut self.last_used,
            &mut self.day,
            &mut self.day_calls,
            &mut self.day_credits,
            &mut self.day_top_ups,
            &mut self.month,
            &mut self.month_calls,
            &mut self.month_credits,
        ]
    }

    /// The figures as little-endian doubles, which Lua reads without conversion, then the
    /// number of windows, and the windows.
    pub fn pack(mut self) -> Vec<u8> {
        let mut out = Vec::with_capacity(512);
        for figure in self.figures() {
            out.put_f64_le(*figure as f64);
        }
        out.put_f64_le(self.windows.len() as f64);
        for window in &self.windows {
            window.pack(&mut out);
        }
        out
    }

    pub fn unpack(mut bytes: &[u8]) -> Option<Self> {
        let mut book = Self::default();
        for figure in book.figures() {
            *figure = get_figure(&mut bytes)?;
        }
        for _ in 0..get_figure(&mut bytes)? {
            book.windows.push(Window::unpack(&mut bytes, book.last_used / 1000)?);
        }
        Some(book)
    }
}
