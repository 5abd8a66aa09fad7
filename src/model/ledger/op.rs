//! What a node asks of the ledger, and what it is told.

use std::time::Duration;

use super::book::Book;
use super::funds::Funds;
use crate::model::credits::Credits;
use crate::model::ids::AccountId;
use crate::model::policy::{AutoTopUp, Quota};
use crate::model::secret::Digest;

#[derive(Clone, Debug)]
pub enum Op {
    Charge(Charge),
    Spend(Box<Spend>),
    /// Gives back all or part of a charge.
    Refund(Funds),
    /// Takes the price of calls that have been served already, even if that leaves a debt.
    ForceCharge(Funds),
    Credit(Credit),
    /// Puts an imported book in place, under the rules that the account already has.
    Restore {
        account: AccountId,
        book: Box<Book>,
        overwrite: bool,
    },
}

impl Op {
    pub fn account(&self) -> AccountId {
        match self {
            Self::Charge(charge) => charge.account,
            Self::Spend(spend) => spend.charge.account,
            Self::Refund(funds) | Self::ForceCharge(funds) => funds.account,
            Self::Credit(credit) => credit.account,
            Self::Restore { account, .. } => *account,
        }
    }

    pub fn refunded(&self) -> Option<&Funds> {
        if let Self::Refund(funds) = self { Some(funds) } else { None }
    }
}

/// All that policy demands of one call. It is applied whole or not at all.
#[derive(Clone, Debug)]
pub struct Charge {
    pub account: AccountId,
    /// The version of the account's rules that this was worked out from.
    pub rules: u64,
    pub amount: Credits,
    pub calls: u32,
    pub caps: Caps,
    /// Checked in order; the last is the one reported.
    pub windows: Vec<WindowUse>,
    pub top_up: Option<AutoTopUp>,
    /// Needs no balance and leaves it as it is, so only its caps bound it.
    pub on_credit: bool,
}

/// A charge for work that is done: it opens no hold, and is applied once under its reference.
#[derive(Clone, Debug)]
pub struct Spend {
    /// Its outcome reports no window.
    pub charge: Charge,
    pub reference: Reference,
    /// One packed usage event, which is logged in the same step if the charge is applied.
    pub event: Vec<u8>,
}

impl Charge {
    /// A charge that takes nothing: it proves `rules` current and reads the balance.
    pub fn probe(account: AccountId, rules: u64) -> Self {
        Self {
            account,
            rules,
            amount: Credits::ZERO,
            calls: 0,
            caps: Caps::default(),
            windows: Vec::new(),
            top_up: None,
            on_credit: false,
        }
    }

    /// Whether acceptance opens a hold. A charge for no call can still take places in windows.
    pub fn opens_hold(&self) -> bool {
        self.calls > 0
    }

    pub fn takes_anything(&self) -> bool {
        self.opens_hold() || self.windows.iter().any(|window| window.take > 0)
    }
}

/// The counters that every account keeps, in the order that their caps are checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Counter {
    Spent,
    DayCalls,
    MonthCalls,
    DayCredits,
    MonthCredits,
}

impl Counter {
    pub const ALL: [Self; 5] =
        [Self::Spent, Self::DayCalls, Self::MonthCalls, Self::DayCredits, Self::MonthCredits];
}

/// A cap for each of [`Counter::ALL`]; 0 is none.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Caps(pub [i64; 5]);

impl Caps {
    pub fn new(spending_limit: Credits, quota: Quota) -> Self {
        Self([
            spending_limit.signed(),
            quota.daily_call_limit.into(),
            quota.monthly_call_limit.into(),
            quota.daily_credit_limit.signed(),
            quota.monthly_credit_limit.signed(),
        ])
    }

    pub fn of(&self, counter: Counter) -> i64 {
        self.0[counter as usize]
    }
}

/// Tells an account's sliding windows apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WindowName(pub [u8; 8]);

impl WindowName {
    pub const ALL_CALLS: Self = Self([0; 8]);

    pub fn for_tool(tool: &str) -> Self {
        Self(Digest::of(tool.as_bytes()).short())
    }
}

/// Takes `take` of the `limit` places that a window has in any 60 s.
#[derive(Clone, Copy, Debug)]
pub struct WindowUse {
    pub name: WindowName,
    pub limit: u32,
    pub take: u32,
}

impl Credit {
    /// Below zero if it takes credits out.
    pub fn signed(&self) -> i64 {
        match self.kind {
            CreditKind::Paid | CreditKind::Free => self.amount.signed(),
            CreditKind::Withdrawal | CreditKind::Clawback => -self.amount.signed(),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Credit {
    pub account: AccountId,
    pub amount: Credits,
    pub kind: CreditKind,
    pub reference: Option<Reference>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum CreditKind {
    Paid,
    /// Spent before paid credits.
    Free,
    /// Takes the amount out, as the first half of a transfer.
    Withdrawal,
    /// Takes it out of the paid credits, even if that leaves a debt.
    Clawback,
}

/// Makes an operation happen once, however often it is asked for.
#[derive(Clone, Debug)]
pub struct Reference {
    pub name: Digest,
    /// Of the request, to tell a retry from a different request under the same name.
    pub fingerprint: [u8; 8],
    /// `None` is for ever.
    pub lifetime: Option<Duration>,
}

impl Reference {
    /// One that never expires, for an operation that has only one possible form.
    pub fn permanent(name: Digest) -> Self {
        Self { name, fingerprint: [0; 8], lifetime: None }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Outcome {
    pub verdict: Verdict,
    /// After the operation; for a repeat, after the first one.
    pub balance: Credits,
    /// The window that refused the charge, or else its last one.
    pub window: Option<WindowStatus>,
    /// What the charge took, if it opened a hold.
    pub held: Option<Funds>,
    /// Whether the charge set off its auto top-up.
    pub topped_up: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    Applied,
    /// Done before: the reference is known, or the book to restore is in use.
    Repeat,
    /// The account's rules have changed since the charge was worked out.
    StaleRules,
    /// The charge's window at this index has no room.
    WindowFull(usize),
    InsufficientCredits,
    CapReached {
        counter: Counter,
        used: i64,
    },
    /// The reference is known, from a different request.
    ReferenceConflict,
    /// The account would have received more than [`Credits::MAX`].
    Overflow,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct WindowStatus {
    pub limit: u32,
    pub remaining: u32,
    /// Seconds until a refused charge would fit, or else until a place is freed.
    pub reset: u8,
}

impl WindowStatus {
    pub fn new(limit: u32, taken: i64, reset: u8) -> Self {
        Self { limit, remaining: (i64::from(limit) - taken).max(0) as u32, reset }
    }
}
