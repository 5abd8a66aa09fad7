//! Paying for one call, with no account. Each rail speaks its protocol, and the
//! [`PaymentProcessor`] does the rest. `attempt.rs` describes the life of a payment.

mod attempt;
mod challenge;
mod enabled;
mod error;
mod mpp;
mod mpp_challenge;
mod processor;
mod proof;
mod rail;
mod runner;
mod sale;
mod x402;

pub use self::attempt::PaymentAttempt;
pub use self::challenge::{Challenge, ProofError};
pub use self::error::PayError;
pub use self::processor::{AcceptedPayment, PaymentProcessor};
pub use self::proof::{Proof, decode};
pub use self::rail::{PaymentReceipt, RailDescription};
pub use self::sale::{Fulfillment, Sale, SessionOrder};
