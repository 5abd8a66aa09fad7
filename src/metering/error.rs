//! Why a request was not admitted.

use std::sync::Arc;

use crate::model::credits::Credits;
use crate::model::ledger::{OpOutcome, WindowStatus};
use crate::model::refusal::Refusal;
use crate::model::terms::Signup;
use crate::payments::rails::{Challenge, PayError};
use crate::store::StoreError;

#[derive(Debug)]
pub enum MeterError {
    Refused(Box<Refused>),
    /// So much postpaid usage is unreported that no more may be added.
    Backlogged,
    /// A payment failed in a way that does not invite another.
    Payment(PayError),
    Store(StoreError),
}

/// A refusal, with all that the caller is told beside it.
#[derive(Debug)]
pub struct Refused {
    pub refusal: Refusal,
    pub required: Credits,
    pub remaining: Option<Remaining>,
    /// Seconds until the same call could pass.
    pub retry_after: Option<u64>,
    /// Which of a batch's items is refused; 0 if it is all of them together.
    pub index: usize,
    /// Says where to sign up and to pay.
    pub signup: Option<Arc<Signup>>,
    /// Says how to pay on a rail.
    pub challenge: Option<Box<Challenge>>,
}

/// What the caller has left of their balance and their rate limit.
#[derive(Clone, Copy, Debug)]
pub struct Remaining {
    pub balance: Option<Credits>,
    pub window: Option<WindowStatus>,
}

impl From<Refusal> for Refused {
    fn from(refusal: Refusal) -> Self {
        Self {
            refusal,
            required: Credits::ZERO,
            remaining: None,
            retry_after: None,
            index: 0,
            signup: None,
            challenge: None,
        }
    }
}

impl From<Challenge> for Refused {
    fn from(challenge: Challenge) -> Self {
        let why = match &challenge.proof_error {
            Some(failure) => &failure.detail,
            None => "send a key, or pay for the call",
        };
        let refusal = Refusal::Unpaid(why.into());
        Self { challenge: Some(challenge.into()), ..refusal.into() }
    }
}

impl From<OpOutcome> for Remaining {
    fn from(outcome: OpOutcome) -> Self {
        Self { balance: Some(outcome.balance), window: outcome.window }
    }
}

impl From<Refused> for MeterError {
    fn from(refused: Refused) -> Self {
        Self::Refused(Box::new(refused))
    }
}

impl From<Refusal> for MeterError {
    fn from(refusal: Refusal) -> Self {
        Refused::from(refusal).into()
    }
}

impl From<PayError> for MeterError {
    fn from(error: PayError) -> Self {
        match error {
            PayError::Refused(challenge) => Refused::from(*challenge).into(),
            other => Self::Payment(other),
        }
    }
}

impl From<StoreError> for MeterError {
    fn from(error: StoreError) -> Self {
        Self::Store(error)
    }
}
