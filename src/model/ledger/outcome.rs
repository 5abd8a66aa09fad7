//! What the store answers to one operation.

use super::charge::Counter;
use super::funds::Funds;
use super::window::WindowStatus;
use crate::model::credits::Credits;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct OpOutcome {
    pub verdict: Verdict,
    /// The balance after the operation or, for a repeat, after it was first applied.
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
    /// It was done before: the reference is known, or the book to restore is in use.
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
