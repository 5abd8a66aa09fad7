//! What customers and their agents do for themselves.

pub mod account;
pub mod balance;
pub mod pricing;
pub mod sessions;
