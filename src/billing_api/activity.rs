//! A namespace's operations, revenue and users by period, from the rollups.

use std::collections::HashSet;
use std::ops::RangeInclusive;

use futures_util::future::try_join_all;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Billing;
use crate::model::account::Namespace;
use crate::model::dollars::Dollars;
use crate::model::time::Time;
use crate::model::usage::OperationType;
use crate::store::Result;

/// Of each day's users, this many are told apart from those of other days.
const NAMED_A_DAY: usize = 10_000;

#[derive(Clone, Copy, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Grouping {
    #[default]
    Day,
    Week,
    Month,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Activity {
    total_users: u64,
    total_operations: i64,
    total_revenue: Dollars,
    /// The periods that had a call, oldest first.
    pub analytics: Vec<Period>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Period {
    period: String,
    operations: Operations,
    revenue: Dollars,
    active_users: u64,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct Operations {
    total: i64,
    by_type: ByType,
}

#[derive(Serialize, JsonSchema)]
struct ByType {
    tool: i64,
    resource: i64,
    prompt: i64,
}

impl Grouping {
    /// The day, the Monday of its week, or its month.
    fn name(self, day: i64) -> String {
        match self {
            Self::Day => format!("{:.10}", Time::from_day(day).to_string()),
            // 1970 began on a Thursday.
            Self::Week => Self::Day.name(day - (day + 3) % 7),
            Self::Month => format!("{:.7}", Self::Day.name(day)),
        }
    }
}

impl Billing {
    pub async fn activity(
        &self,
        namespace: &Namespace,
        days: RangeInclusive<i64>,
        grouping: Grouping,
    ) -> Result<Activity> {
        let days = Vec::from_iter(days);
        let (mut analytics, mut total_credits) = (Vec::new(), 0);
        for days in days.chunk_by(|one, next| grouping.name(*one) == grouping.name(*next)) {
            let summaries =
                try_join_all(days.iter().map(|day| self.rollups.day_summary(namespace, *day)))
                    .await?;
            let (mut counts, mut credits) = ([0; 3], 0);
            for (operation, tally) in summaries.iter().flat_map(|summary| &summary.per_tool) {
                counts[OperationType::of(operation) as usize] += tally.calls - tally.denied;
                credits += tally.credits;
            }
            let [tool, resource, prompt] = counts;
            if summaries.iter().any(|summary| !summary.per_tool.is_empty()) {
                total_credits += credits;
                analytics.push(Period {
                    period: grouping.name(days[0]),
                    operations: Operations {
                        total: tool + resource + prompt,
                        by_type: ByType { tool, resource, prompt },
                    },
                    revenue: self.credit_value.of(credits),
                    active_users: self.active_users(namespace, days).await?,
                });
            }
        }
        Ok(Activity {
            total_users: self.directory.accounts.count(namespace).await?,
            total_operations: analytics.iter().map(|period| period.operations.total).sum(),
            total_revenue: self.credit_value.of(total_credits),
            analytics,
        })
    }

    async fn active_users(&self, namespace: &Namespace, days: &[i64]) -> Result<u64> {
        let (mut names, mut most) = (HashSet::new(), 0);
        for day in days {
            let callers = self
                .rollups
                .day_callers(namespace, *day, if days.len() > 1 { NAMED_A_DAY } else { 1 })
                .await?;
            names.extend(callers.names);
            most = most.max(callers.out_of);
        }
        Ok(most.max(names.len() as u64))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_week_is_named_by_its_monday() {
        let name =
            |grouping: Grouping, date: &str| grouping.name(date.parse::<Time>().unwrap().day());
        assert_eq!(
            ["2027-01-03", "2027-01-04"].map(|date| name(Grouping::Week, date)),
            ["2026-12-28", "2027-01-04"]
        );
        assert_eq!(name(Grouping::Month, "2027-01-03"), "2027-01");
    }
}
