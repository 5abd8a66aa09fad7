//! A charge, and the caps that it must stay within.

use super::window::WindowUse;
use crate::model::credits::Credits;
use crate::model::ids::AccountId;
use crate::model::policy::{AutoTopUp, Quota};

/// All that policy demands of one request. It is applied whole or not at all.
#[derive(Clone, Debug)]
pub struct Charge {
    pub account: AccountId,
    /// The version of the account's rules that this was worked out from.
    pub rules_version: u64,
    pub amount: Credits,
    pub calls: u32,
    pub caps: Caps,
    /// These are checked in order. The outcome reports on the one that refuses, or else the last.
    pub windows: Vec<WindowUse>,
    pub top_up: Option<AutoTopUp>,
    /// A postpaid charge needs no balance and leaves it as it is, so only its caps bound it.
    pub skips_balance: bool,
}

impl Charge {
    /// A charge that takes nothing: it proves `rules_version` current and reads the balance.
    pub fn probe(account: AccountId, rules_version: u64) -> Self {
        Self {
            account,
            rules_version,
            amount: Credits::ZERO,
            calls: 0,
            caps: Caps::default(),
            windows: Vec::new(),
            top_up: None,
            skips_balance: false,
        }
    }

    /// Whether acceptance opens a hold. A charge for no call can still take permits from windows.
    pub fn opens_hold(&self) -> bool {
        self.calls > 0
    }

    /// Whether acceptance changes the book.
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

/// A cap for each of [`Counter::ALL`]. Zero means no cap.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Caps(pub [i64; 5]);

impl Caps {
    pub fn new(spending_limit: Credits, quota: Quota) -> Self {
        Self::default()
            .with(Counter::Spent, spending_limit.signed())
            .with(Counter::DayCalls, quota.daily_call_limit.into())
            .with(Counter::MonthCalls, quota.monthly_call_limit.into())
            .with(Counter::DayCredits, quota.daily_credit_limit.signed())
            .with(Counter::MonthCredits, quota.monthly_credit_limit.signed())
    }

    /// Sets the cap of one counter.
    pub fn with(mut self, counter: Counter, cap: i64) -> Self {
        self.0[counter as usize] = cap;
        self
    }

    pub fn of(&self, counter: Counter) -> i64 {
        self.0[counter as usize]
    }
}
