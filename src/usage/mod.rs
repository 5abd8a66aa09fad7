//! The record of calls and admin actions: the usage and audit logs, rollups, reports and metrics.

mod additions;
mod analytics;
pub mod audit;
mod metrics;
pub mod relay_totals;
mod reports;
mod rollups;
mod tables;
pub mod trim;
pub mod usage_log;

pub use self::analytics::{Analytics, Granularity, Span};
pub use self::audit::{Audit, AuditEvent};
pub use self::metrics::{Metrics, ToolCounters};
pub use self::reports::{AccountUsage, NamespaceTotals, Summary, Tally};
pub use self::rollups::Rollups;
pub use self::tables::DAYS_KEPT;
pub use self::usage_log::{Position, UsageRow};

crate::store::stores!(audit::Mark);
