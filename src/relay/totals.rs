//! Arithmetic on the rows of the relay's rollups.

use std::collections::BTreeMap;

use crate::store::Row;
use crate::usage::relay_totals::bucket_end;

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
