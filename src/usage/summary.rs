//! Calls by tool and refusals by reason, added up from the rows of a table.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Serialize;

use super::rows::CallTotals;
use super::tables::{REASON_PREFIX, TOOL_PREFIX};
use crate::store::Row;

#[derive(Default, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct UsageSummary {
    pub total_calls: i64,
    pub total_allowed: i64,
    pub total_denied: i64,
    pub total_credits_spent: i64,
    pub per_tool: BTreeMap<String, CallTotals>,
    pub deny_reasons: BTreeMap<String, i64>,
}

impl UsageSummary {
    pub(super) fn from_rows(rows: impl IntoIterator<Item = (String, Row)>) -> Self {
        let mut per_tool = BTreeMap::<String, CallTotals>::new();
        let mut deny_reasons = BTreeMap::<String, i64>::new();
        let mut total = CallTotals::default();
        for (name, row) in rows {
            let totals = CallTotals::from(row);
            if let Some(reason) = name.strip_prefix(REASON_PREFIX) {
                *deny_reasons.entry(reason.into()).or_default() += totals.calls;
            } else {
                // The store's overflow row has no prefix, and counts as a tool.
                let tool = name.strip_prefix(TOOL_PREFIX).unwrap_or(&name);
                *per_tool.entry(tool.into()).or_default() += totals;
                total += totals;
            }
        }
        Self {
            total_calls: total.calls,
            total_allowed: total.allowed(),
            total_denied: total.denied,
            total_credits_spent: total.credits,
            per_tool,
            deny_reasons,
        }
    }

    pub fn totals(&self) -> CallTotals {
        CallTotals {
            calls: self.total_calls,
            credits: self.total_credits_spent,
            denied: self.total_denied,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refused_call_counts_once_though_it_is_in_two_rows() {
        let rows = [("=search", [3, 10, 1]), ("!rate_limited", [1, 0, 1]), ("other", [1, 2, 0])];
        let summary = UsageSummary::from_rows(rows.map(|(name, row)| (name.to_owned(), row)));
        assert_eq!(summary.totals(), CallTotals { calls: 4, credits: 12, denied: 1 });
        assert_eq!(Vec::from_iter(summary.per_tool.keys()), ["other", "search"]);
        assert_eq!(summary.deny_reasons["rate_limited"], 1);
    }
}
