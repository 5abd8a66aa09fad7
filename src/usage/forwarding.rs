//! Older names and signatures that other modules still use. Each forwards to its replacement.

use std::collections::BTreeMap;

use super::relay_totals::{RelayTable, Scope, Slot};
use super::reports::{AccountUsage, NamespaceTotals, Reports};
use super::rollups::Rollups;
pub use super::rows::CallTotals as Tally;
pub use super::summary::UsageSummary as Summary;
use super::usage_log::{UsageLog, UsageRow};
use crate::model::account::{Account, Namespace};
use crate::model::clock::Clock;
use crate::model::time::Time;
use crate::model::usage::UsageEvent;
use crate::store::{Result, Row};

impl Rollups {
    fn reports(&self) -> Reports {
        Reports::new(&self.store, &self.directory)
    }

    pub async fn account_usage(
        &self,
        account: &Account,
        since: Option<Time>,
    ) -> Result<AccountUsage> {
        self.reports().account_usage(account, since, Clock::System.now()).await
    }

    pub async fn namespace_totals(&self, namespace: Option<Namespace>) -> Result<NamespaceTotals> {
        self.reports().namespace_totals(namespace).await
    }

    pub async fn relay_totals(
        &self,
        scope: Scope,
        table: RelayTable,
        slots: &[Slot],
    ) -> Result<BTreeMap<String, Row>> {
        self.reports().relay_totals(scope, table, slots).await
    }

    pub async fn recent_usage(
        &self,
        depth: u64,
        is_wanted: impl Fn(&UsageEvent) -> bool + Sync,
        limit: usize,
    ) -> Result<Vec<UsageRow>> {
        let log = UsageLog::new(&self.store, &self.directory, self.credit_value);
        log.recent(depth, is_wanted, limit).await
    }
}
