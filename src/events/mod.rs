//! What is made of the calls once they are over: metrics, and the upkeep of the usage log.

mod metrics;
pub mod retention;

pub use self::metrics::{Metrics, ToolCounters};
