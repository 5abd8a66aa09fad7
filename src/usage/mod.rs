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

use std::sync::Arc;

pub use self::analytics::{Analytics, Granularity, Span};
pub use self::audit::{Audit, AuditEvent};
pub use self::metrics::{Metrics, ToolCounters};
pub use self::reports::{AccountUsage, NamespaceTotals, Summary, Tally};
pub use self::rollups::Rollups;
pub use self::tables::DAYS_KEPT;
pub use self::usage_log::{Position, UsageRow};
use crate::accounts::Directory;
use crate::config::Settings;
use crate::ledger::Ledger;
use crate::store::Documents;

/// This module's services, joined up.
pub struct Usage {
    pub rollups: Arc<Rollups>,
    pub audit: Arc<Audit>,
    pub metrics: Arc<Metrics>,
}

impl Usage {
    pub fn new(
        settings: &Settings,
        documents: &Documents,
        ledger: &Arc<Ledger>,
        directory: &Arc<Directory>,
        metrics: Arc<Metrics>,
    ) -> Self {
        let store = documents.store();
        let rollups =
            Rollups::new(store.clone(), directory.clone(), ledger.clone(), settings.credit_value);
        let audit = Audit::new(store.clone(), settings.audit_retention);
        Self { rollups: rollups.into(), audit: audit.into(), metrics }
    }
}

crate::store::stores!(audit::Mark);
