//! Sells calls to a server that is not changed: `/mcp`, the REST routes, and a
//! server in this process. Each knows its protocol, and leaves every billing rule to `metering`.

mod capacity;
mod embedded;
mod error;
pub mod mcp;
mod request;
mod rest;

use std::sync::Arc;

pub use self::capacity::Capacity;
pub use self::embedded::{EmbeddedGate, PendingCall};
pub use self::error::GateError;
use self::mcp::McpGate;
pub use self::request::IncomingRequest;
pub use self::rest::{Proxied, RestGate};
use crate::config::Settings;

pub struct Gate {
    pub capacity: Arc<Capacity>,
    pub mcp: McpGate,
    pub rest: RestGate,
    pub embedded: EmbeddedGate,
}

impl Gate {
    pub fn new(settings: &Settings, dependencies: mcp::Dependencies) -> Self {
        let limits = settings.limits;
        let capacity = Arc::new(Capacity::new(&limits));
        let mcp::Dependencies { metering, terms, .. } = &dependencies;
        Self {
            rest: RestGate::new(limits, metering.clone(), capacity.clone()),
            embedded: EmbeddedGate::new(limits, terms.clone(), metering.clone(), capacity.clone()),
            mcp: McpGate::new(settings, dependencies, capacity.clone()),
            capacity,
        }
    }
}
