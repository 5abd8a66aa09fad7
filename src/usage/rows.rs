//! What the three columns of a row of totals mean, in the tables of calls and of money.

use std::ops::AddAssign;

use schemars::JsonSchema;
use serde::Serialize;

use crate::store::Row;

/// Adds column by column, whatever the columns mean.
pub fn add_row(row: &mut Row, more: Row) {
    for (sum, more) in row.iter_mut().zip(more) {
        *sum = sum.saturating_add(more);
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, JsonSchema)]
pub struct CallTotals {
    /// This includes the refused ones.
    pub calls: i64,
    pub credits: i64,
    pub denied: i64,
}

impl CallTotals {
    pub fn allowed(self) -> i64 {
        self.calls - self.denied
    }
}

impl AddAssign for CallTotals {
    fn add_assign(&mut self, more: Self) {
        self.calls = self.calls.saturating_add(more.calls);
        self.credits = self.credits.saturating_add(more.credits);
        self.denied = self.denied.saturating_add(more.denied);
    }
}

impl From<Row> for CallTotals {
    fn from([calls, credits, denied]: Row) -> Self {
        Self { calls, credits, denied }
    }
}

impl From<CallTotals> for Row {
    fn from(totals: CallTotals) -> Self {
        [totals.calls, totals.credits, totals.denied]
    }
}

/// The credits that accounts have been given, and those that they have spent.
#[derive(Clone, Copy)]
pub struct MoneyTotals {
    pub funded: i64,
    pub spent: i64,
}

impl From<Row> for MoneyTotals {
    fn from([funded, spent, _]: Row) -> Self {
        Self { funded, spent }
    }
}

impl From<MoneyTotals> for Row {
    fn from(totals: MoneyTotals) -> Self {
        [totals.funded, totals.spent, 0]
    }
}
