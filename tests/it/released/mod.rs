//! Nothing that has been released may leave the interface. See `tests/released/README.md`.

mod chart;
mod commands;
mod config;
mod errors;
mod metrics;
mod routes;
mod rust_api;
mod schema;
mod snapshot;
