//! A namespace's operations, revenue and users by period, from the rollups.

use std::collections::HashSet;
use std::ops::RangeInclusive;
use std::sync::Arc;

use futures_util::future::try_join_all;
use schemars::JsonSchema;
use serde::Serialize;

use crate::accounts::Directory;
use crate::model::account::Namespace;
use crate::model::dollars::{CreditValue, Dollars};
use crate::model::period::Period;
use crate::model::time::Time;
use crate::model::usage::OperationType;
use crate::store::Result;
use crate::usage::Reports;

/// This many of each day's users are read, to count those who were active on several days once.
const MAX_USERS_PER_DAY: usize = 10_000;

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Activity {
    total_users: u64,
    total_operations: i64,
    total_revenue: Dollars,
    /// The periods that had a call, oldest first.
    #[serde(rename = "analytics")]
    pub(super) periods: Vec<PeriodActivity>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct PeriodActivity {
    period: String,
    operations: OperationCounts,
    revenue: Dollars,
    active_users: u64,
}

#[derive(Default, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct OperationCounts {
    total: i64,
    by_type: CountsByType,
}

#[derive(Default, Serialize, JsonSchema)]
struct CountsByType {
    tool: i64,
    resource: i64,
    prompt: i64,
}

impl OperationCounts {
    fn add(&mut self, kind: OperationType, count: i64) {
        self.total += count;
        match kind {
            OperationType::Tool => self.by_type.tool += count,
            OperationType::Resource => self.by_type.resource += count,
            OperationType::Prompt => self.by_type.prompt += count,
        }
    }
}

#[derive(Clone)]
pub struct ActivityReports {
    pub(super) directory: Arc<Directory>,
    pub(super) reports: Reports,
    pub(super) credit_value: CreditValue,
}

impl ActivityReports {
    pub async fn report(
        &self,
        namespace: &Namespace,
        days: RangeInclusive<i64>,
        period: Period,
    ) -> Result<Activity> {
        let start_of = |day: i64| period.start_of(Time::from_day(day));
        let days = Vec::from_iter(days);
        let mut periods = Vec::new();
        let mut total_credits = 0;
        for days in days.chunk_by(|one, next| start_of(*one) == start_of(*next)) {
            let reads = days.iter().map(|day| self.reports.day_summary(namespace, *day));
            let summaries = try_join_all(reads).await?;
            if summaries.iter().all(|summary| summary.per_tool.is_empty()) {
                continue;
            }
            let mut operations = OperationCounts::default();
            let mut credits = 0;
            for (operation, totals) in summaries.iter().flat_map(|summary| &summary.per_tool) {
                operations.add(OperationType::of(operation), totals.allowed());
                credits += totals.credits;
            }
            total_credits += credits;
            periods.push(PeriodActivity {
                period: period.label(Time::from_day(days[0])),
                operations,
                revenue: self.credit_value.of(credits),
                active_users: self.active_users(namespace, days).await?,
            });
        }
        Ok(Activity {
            total_users: self.directory.accounts.count(namespace).await?,
            total_operations: periods.iter().map(|period| period.operations.total).sum(),
            total_revenue: self.credit_value.of(total_credits),
            periods,
        })
    }

    async fn active_users(&self, namespace: &Namespace, days: &[i64]) -> Result<u64> {
        // A single day's ranking knows its own size, so its names are not needed.
        let limit = if days.len() > 1 { MAX_USERS_PER_DAY } else { 1 };
        let mut users = HashSet::new();
        let mut most_in_a_day = 0;
        for day in days {
            let callers = self.reports.day_callers(Some(namespace), *day, limit).await?;
            users.extend(callers.names);
            most_in_a_day = most_in_a_day.max(callers.total_rows);
        }
        Ok(most_in_a_day.max(users.len() as u64))
    }
}
