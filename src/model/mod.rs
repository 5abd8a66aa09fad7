//! Types and pure rules. Nothing here does I/O.

pub mod account;
pub mod backoff;
pub mod chains;
pub mod clock;
pub mod credits;
pub mod dollars;
pub mod ids;
pub mod key_record;
pub mod ledger;
pub mod naming;
pub mod notify;
pub mod period;
pub mod policy;
pub mod pricing;
pub mod refusal;
pub mod relay;
pub mod rest;
pub mod rules;
mod schema;
pub mod secret;
pub mod sharing;
pub mod terms;
pub mod time;
pub mod token;
pub mod usage;
