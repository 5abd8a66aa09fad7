//! The billing API, `/v1`.

pub mod auth;
pub mod billing;
pub mod developer;
mod params;
