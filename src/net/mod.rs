//! The outbound HTTP client, and the rules about addresses.

pub mod address;
mod client;
mod error;
pub mod headers;
mod outbound;
mod stripe;
pub mod tls;

pub use client::{Body, Client};
pub use error::HttpError;
pub use outbound::{ChosenBy, Outbound, OutboundRequest};
pub use stripe::{Stripe, StripeError};
