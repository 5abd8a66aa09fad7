//! What is made of calls and admin actions once they are over.

mod analytics;
mod audit;
mod metrics;
mod reports;
pub mod retention;
mod rollups;
mod usage_log;

pub use self::analytics::{Analytics, Granularity, Span};
pub use self::audit::{Audit, AuditEvent};
pub use self::metrics::{Metrics, ToolCounters};
pub use self::reports::{AccountUsage, NamespaceTotals, Summary, Tally};
pub use self::rollups::Rollups;
pub use self::usage_log::{Position, UsageRow};
