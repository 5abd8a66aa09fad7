//! The tables of totals: their names, and how long they are kept. With no namespace, a table covers all traffic.

use std::time::Duration;

use crate::model::account::Namespace;
use crate::model::ids::AccountId;
use crate::store::Row;

pub const HOURS_KEPT: Duration = Duration::from_secs(92 * 24 * 3600);
pub const DAYS_KEPT: Duration = Duration::from_secs(400 * 24 * 3600);

/// Marks a row that counts a reason, in a table whose other rows count tools.
pub const REASON: char = '!';
pub const TOOL: char = '=';

pub fn add(row: &mut Row, more: Row) {
    row.iter_mut().zip(more).for_each(|(figure, more)| *figure = figure.saturating_add(more));
}

fn scope(namespace: Option<&Namespace>) -> String {
    namespace.map_or("*".into(), Namespace::to_string)
}

pub fn ever(namespace: Option<&Namespace>) -> String {
    format!("ever:{}", scope(namespace))
}

pub fn hour(namespace: Option<&Namespace>, hour: i64) -> String {
    format!("hour:{}:{hour}", scope(namespace))
}

pub fn day(namespace: Option<&Namespace>, day: i64) -> String {
    format!("day:{}:{day}", scope(namespace))
}

/// A ranking of accounts by credits spent.
pub fn spenders(namespace: Option<&Namespace>, day: i64) -> String {
    format!("spenders:{}:{day}", scope(namespace))
}

/// One row: credits given, and credits spent.
pub fn money(namespace: Option<&Namespace>) -> String {
    format!("money:{}", scope(namespace))
}

pub fn account(account: AccountId) -> String {
    account.to_string()
}

/// Its rows start with the two digits of their hour.
pub fn account_day(account: AccountId, day: i64) -> String {
    format!("{account}:{day}")
}
