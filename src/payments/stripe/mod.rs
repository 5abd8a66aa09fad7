//! Selling credits through Stripe: opening a Checkout Session, and the events that follow.

mod checkout;
pub(super) mod events;
mod objects;
mod signature;

pub use self::checkout::{Checkout, CheckoutSession};
pub use self::events::StripeEvents;
pub use self::objects::StripeEvent;
pub use self::signature::check_signature;
