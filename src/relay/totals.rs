//! Names the columns of the relay's rollups, and does the arithmetic on them.

use std::collections::BTreeMap;

use crate::store::Row;
use crate::usage::relay_totals::bucket_end;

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
pub struct MoneyTotals {
    pub requests: i64,
    pub spent: i64,
    pub saved: i64,
}

impl From<Row> for MoneyTotals {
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

pub fn sum<'a, T: From<Row>>(rows: impl IntoIterator<Item = &'a Row>) -> T {
    let total = rows.into_iter().fold(Row::default(), |sum, row| {
        std::array::from_fn(|index| sum[index].saturating_add(row[index]))
    });
    T::from(total)
}

/// `buckets` has the number of requests in each latency bucket.
pub fn percentile(buckets: &BTreeMap<i32, i64>, percent: i64) -> i64 {
    let mut wanted = (buckets.values().sum::<i64>() * percent + 99) / 100;
    let reaches = |(_, count): &(&i32, &i64)| {
        wanted -= **count;
        wanted <= 0
    };
    buckets.iter().find(reaches).map_or(0, |(bucket, _)| bucket_end(*bucket))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_percentile_is_the_end_of_the_bucket_that_reaches_it() {
        let buckets = BTreeMap::from([(25, 94), (49, 5), (73, 1)]);
        assert_eq!(
            [50, 95, 99, 100].map(|percent| percentile(&buckets, percent)),
            [11, 107, 107, 1051]
        );
    }
}
