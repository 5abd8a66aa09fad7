//! The rollups of the relay's requests: what each adds to them.

use std::time::Duration;

use crate::model::ids::ProjectId;
use crate::model::relay::{RelayUse, Source};
use crate::model::usage::UsageEvent;
use crate::store::Row;

/// Latencies are counted in buckets that each end this much higher than the last, so that the
/// counts of any hours and nodes can be added up.
const BUCKET_RATIO: f64 = 1.1;

/// Whose requests a table counts.
#[derive(Clone, Copy)]
pub enum Scope {
    Project(ProjectId),
    All,
}

/// The hour or the day that a table covers, counted from the start of 1970.
#[derive(Clone, Copy, PartialEq)]
pub enum Slot {
    Hour(i64),
    Day(i64),
}

impl Slot {
    fn retention(self) -> Duration {
        match self {
            Self::Hour(_) => Duration::from_secs(2 * 86_400),
            Self::Day(_) => Duration::from_secs(92 * 86_400),
        }
    }
}

/// What a table counts. Its rows are named by host, unless it says otherwise.
#[derive(Clone, Copy, Debug)]
pub enum RelayTable {
    /// Every request, as a [`TrafficTotals`].
    Traffic,
    /// Every request, as a [`SpendTotals`].
    Money,
    /// Lookups in the cache, as a [`CacheTotals`].
    Cache,
    /// A count of requests, in rows named by latency bucket and host.
    Latency,
    /// The answers that the seller itself gave, as a [`TrafficTotals`].
    Seller,
    /// What those answers cost, as a [`PriceTotals`].
    Price,
    /// The same as `Money`, in rows named by the hour of the day.
    Hours,
    /// The same as `Money`, in rows named by project.
    Projects,
}

impl RelayTable {
    pub(super) fn name(self, scope: Scope, slot: Slot) -> String {
        let scope = match scope {
            Scope::Project(id) => id.to_string(),
            Scope::All => "*".into(),
        };
        let table = match self {
            Self::Traffic => "traffic",
            Self::Money => "money",
            Self::Cache => "cache",
            Self::Latency => "latency",
            Self::Seller => "seller",
            Self::Price => "price",
            Self::Hours => "hours",
            Self::Projects => "projects",
        };
        match slot {
            Slot::Hour(hour) => format!("relay:{scope}:{table}:h{hour}"),
            Slot::Day(day) => format!("relay:{scope}:{table}:d{day}"),
        }
    }
}

/// A row of `RelayTable::Traffic` or `RelayTable::Seller`.
pub struct TrafficTotals {
    pub requests: i64,
    pub errors: i64,
    pub total_latency_ms: i64,
}

impl From<Row> for TrafficTotals {
    fn from([requests, errors, total_latency_ms]: Row) -> Self {
        Self { requests, errors, total_latency_ms }
    }
}

/// A row of `RelayTable::Money`, `RelayTable::Hours` or `RelayTable::Projects`.
pub struct SpendTotals {
    pub requests: i64,
    pub spent: i64,
    pub saved: i64,
}

impl From<Row> for SpendTotals {
    fn from([requests, spent, saved]: Row) -> Self {
        Self { requests, spent, saved }
    }
}

/// A row of `RelayTable::Cache`.
pub struct CacheTotals {
    pub hits: i64,
    pub misses: i64,
    pub total_age_seconds: i64,
}

impl From<Row> for CacheTotals {
    fn from([hits, misses, total_age_seconds]: Row) -> Self {
        Self { hits, misses, total_age_seconds }
    }
}

/// A row of `RelayTable::Price`.
pub struct PriceTotals {
    pub spent: i64,
    pub payments: i64,
}

impl From<Row> for PriceTotals {
    fn from([spent, payments, _]: Row) -> Self {
        Self { spent, payments }
    }
}

impl TrafficTotals {
    pub fn mean_latency_ms(&self) -> i64 {
        self.total_latency_ms / self.requests.max(1)
    }

    pub fn success_rate(&self) -> f64 {
        rate(self.requests - self.errors, self.requests)
    }
}

impl PriceTotals {
    pub fn mean(&self) -> i64 {
        self.spent / self.payments.max(1)
    }
}

/// It is rounded to four places.
pub fn rate(part: i64, whole: i64) -> f64 {
    if whole == 0 { 0.0 } else { (part as f64 * 10_000.0 / whole as f64).round() / 10_000.0 }
}

impl From<TrafficTotals> for Row {
    fn from(row: TrafficTotals) -> Self {
        [row.requests, row.errors, row.total_latency_ms]
    }
}

impl From<SpendTotals> for Row {
    fn from(row: SpendTotals) -> Self {
        [row.requests, row.spent, row.saved]
    }
}

impl From<CacheTotals> for Row {
    fn from(row: CacheTotals) -> Self {
        [row.hits, row.misses, row.total_age_seconds]
    }
}

impl From<PriceTotals> for Row {
    fn from(row: PriceTotals) -> Self {
        [row.spent, row.payments, 0]
    }
}

const ONE_REQUEST: Row = [1, 0, 0];

/// The milliseconds at which a bucket ends.
pub fn bucket_end(bucket: i32) -> i64 {
    BUCKET_RATIO.powi(bucket).round() as i64
}

fn bucket_of(latency_ms: i64) -> i32 {
    (latency_ms.max(1) as f64).log(BUCKET_RATIO).ceil() as i32
}

/// What one request adds to one row.
pub(super) struct Increment {
    pub table: String,
    pub lifetime: Duration,
    pub row_name: String,
    pub row: Row,
}

pub(super) fn increments(event: &UsageEvent, used: &RelayUse) -> Vec<Increment> {
    let project = Scope::Project(used.project);
    let host = event.operation.as_str();
    let latency_ms = i64::from(event.ms);
    let day = Slot::Day(event.at.day());
    let traffic_row = |is_error: bool| {
        Row::from(TrafficTotals {
            requests: 1,
            errors: is_error.into(),
            total_latency_ms: latency_ms,
        })
    };
    let mut cache = CacheTotals { hits: 0, misses: 0, total_age_seconds: 0 };
    let mut spend = SpendTotals { requests: 1, spent: used.spent.signed(), saved: 0 };
    match used.source {
        Source::Hit(saved, age) => {
            cache.hits = 1;
            cache.total_age_seconds = age.into();
            spend.saved = saved.signed();
        }
        Source::Miss => cache.misses = 1,
        Source::Bypass => {}
    }
    let cache = Row::from(cache);
    let spend = Row::from(spend);
    // A 402 challenge is a step of a purchase, so it is not an error.
    let is_error = used.status == 0 || (used.status >= 400 && used.status != 402);
    let latency_row_name = format!("{} {host}", bucket_of(latency_ms));

    let mut increments = Vec::new();
    let mut add = |table: RelayTable, scope, slot: Slot, row_name: &str, row| {
        let table = table.name(scope, slot);
        let lifetime = slot.retention();
        increments.push(Increment { table, lifetime, row_name: row_name.into(), row });
    };
    add(RelayTable::Hours, project, day, &(event.at.hour() % 24).to_string(), spend);
    for slot in [Slot::Hour(event.at.hour()), day] {
        add(RelayTable::Traffic, project, slot, host, traffic_row(is_error));
        add(RelayTable::Money, project, slot, host, spend);
        add(RelayTable::Cache, project, slot, host, cache);
        add(RelayTable::Latency, project, slot, &latency_row_name, ONE_REQUEST);
        add(RelayTable::Projects, Scope::All, slot, &used.project.to_string(), spend);
    }
    // A request that the seller rejects is the buyer's fault, and must not lower its score.
    if !matches!(used.source, Source::Hit(..)) && !(400..500).contains(&used.status) {
        let scope = if used.is_listed { Scope::All } else { project };
        // Every project sees the price of a listed seller, so only a receipt may vouch for it.
        let spent = if used.is_listed && !used.has_receipt { 0 } else { used.spent.signed() };
        let price = PriceTotals { spent, payments: (spent > 0).into() };
        let has_failed = used.status == 0 || used.status >= 500;
        add(RelayTable::Seller, scope, day, host, traffic_row(has_failed));
        add(RelayTable::Price, scope, day, host, price.into());
    }
    increments
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_latency_bucket_ends_at_most_a_tenth_above_its_latencies() {
        for latency_ms in [1, 20, 250, 30_000] {
            let end = bucket_end(bucket_of(latency_ms));
            assert!((latency_ms..=latency_ms + latency_ms / 10 + 1).contains(&end), "{end}");
        }
    }
}
