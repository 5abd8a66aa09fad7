//! A project's figures, from the rollups.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::future::try_join_all;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::budget::{Budget, BudgetUse, ByPeriod};
use super::{Project, Relay, Tier};
use crate::model::dollars::Dollars;
use crate::model::ids::ProjectId;
use crate::model::relay::Usdc;
use crate::model::time::Time;
use crate::store::{Result, Row};
use crate::usage::relay_totals::{Figures, Scope, Slot, bucket_end};

const TOP: usize = 10;
const TOP_PROJECTS: usize = 100;

/// It reaches back to the start of the UTC hour, or day, in which it begins.
#[derive(Clone, Copy, Default, Serialize, Deserialize, JsonSchema)]
pub enum Period {
    #[serde(rename = "1h")]
    Hour,
    #[serde(rename = "24h")]
    Day,
    #[default]
    #[serde(rename = "7d")]
    Week,
    #[serde(rename = "30d")]
    Month,
    #[serde(rename = "90d")]
    Quarter,
}

#[derive(Clone, Copy, Default, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Step {
    Hourly,
    #[default]
    Daily,
    Monthly,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Summary {
    period: Period,
    total_requests: i64,
    cache_hit_rate: f64,
    avg_latency: i64,
    success_rate: f64,
    total_cost: Usdc,
    cache_savings: Usdc,
    top_endpoints: Vec<TopEndpoint>,
    budget_usage: ByPeriod<BudgetUse>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct TopEndpoint {
    endpoint: String,
    request_count: i64,
    cost: Usdc,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct EndpointMetrics {
    endpoint: String,
    pub request_count: i64,
    cache_hit_count: i64,
    cache_hit_rate: f64,
    pub avg_latency_ms: i64,
    p50_latency_ms: i64,
    p95_latency_ms: i64,
    p99_latency_ms: i64,
    pub success_rate: f64,
    error_count: i64,
    pub total_spent: Usdc,
    cache_savings: Usdc,
}

#[derive(Serialize, JsonSchema)]
pub struct CostReport {
    /// The steps that had a request.
    timeseries: Vec<CostPoint>,
    total: CostTotal,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct CostPoint {
    timestamp: Time,
    spent: Usdc,
    saved: Usdc,
    request_count: i64,
}

#[derive(Serialize, JsonSchema)]
struct CostTotal {
    spent: Usdc,
    saved: Usdc,
    requests: i64,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct CacheReport {
    hit_rate: f64,
    hit_count: i64,
    miss_count: i64,
    bypass_count: i64,
    total_savings: Usdc,
    avg_cache_age: i64,
    top_cached_endpoints: Vec<CachedEndpoint>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct CachedEndpoint {
    endpoint: String,
    hit_rate: f64,
    savings: Usdc,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct FleetSpend {
    period: Period,
    total_requests: i64,
    total_spent_usd: Dollars,
    cache_savings_usd: Dollars,
    /// Those that spent most.
    projects: Vec<ProjectSpend>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct ProjectSpend {
    id: ProjectId,
    name: String,
    tier: Option<Tier>,
    requests: i64,
    spent_usd: Dollars,
    saved_usd: Dollars,
}

impl Period {
    fn start(self) -> Time {
        Time::now()
            .before(Duration::from_secs(3600 * [1, 24, 7 * 24, 30 * 24, 90 * 24][self as usize]))
    }

    pub(super) fn slots(self) -> Vec<Slot> {
        match self {
            Self::Hour | Self::Day => {
                (self.start().hour()..=Time::now().hour()).map(Slot::Hour).collect()
            }
            _ => (self.start().day()..=Time::now().day()).map(Slot::Day).collect(),
        }
    }
}

pub(super) fn rate(part: i64, whole: i64) -> f64 {
    if whole == 0 { 0.0 } else { (part as f64 * 10_000.0 / whole as f64).round() / 10_000.0 }
}

fn sum<'a>(rows: impl IntoIterator<Item = &'a Row>) -> Row {
    rows.into_iter().fold(Row::default(), |sum, row| {
        std::array::from_fn(|index| sum[index].saturating_add(row[index]))
    })
}

/// `buckets` are in order.
fn percentile(buckets: &BTreeMap<i32, i64>, percent: i64) -> i64 {
    let mut wanted = (buckets.values().sum::<i64>() * percent + 99) / 100;
    let reaches = |(_, count): &(&i32, &i64)| {
        wanted -= **count;
        wanted <= 0
    };
    buckets.iter().find(reaches).map_or(0, |(bucket, _)| bucket_end(*bucket))
}

impl Relay {
    /// Brings the figures up to the present.
    pub async fn refresh(&self) -> Result<()> {
        self.rollups.refresh_at_most_every(Duration::from_millis(250)).await
    }

    async fn tables<const N: usize>(
        &self,
        project: ProjectId,
        period: Period,
        wanted: [Figures; N],
    ) -> Result<[BTreeMap<String, Row>; N]> {
        let slots = period.slots();
        let mut tables =
            try_join_all(wanted.map(|figures| {
                self.rollups.relay_totals(Scope::Project(project), figures, &slots)
            }))
            .await?
            .into_iter();
        Ok(std::array::from_fn(|_| tables.next().unwrap_or_default()))
    }

    pub async fn summary(&self, project: &Project, period: Period) -> Result<Summary> {
        let [traffic, money, cache] = self
            .tables(project.id, period, [Figures::Traffic, Figures::Money, Figures::Cache])
            .await?;
        let ([requests, errors, latency], [_, spent, saved], [hits, ..]) =
            (sum(traffic.values()), sum(money.values()), sum(cache.values()));
        let mut top: Vec<_> = money
            .into_iter()
            .map(|(endpoint, [request_count, cost, _])| TopEndpoint {
                endpoint,
                request_count,
                cost: Usdc::clamped(cost),
            })
            .collect();
        top.sort_by_key(|endpoint| Reverse(endpoint.request_count));
        top.truncate(TOP);
        Ok(Summary {
            period,
            total_requests: requests,
            cache_hit_rate: rate(hits, requests),
            avg_latency: latency / requests.max(1),
            success_rate: rate(requests - errors, requests),
            total_cost: Usdc::clamped(spent),
            cache_savings: Usdc::clamped(saved),
            top_endpoints: top,
            budget_usage: self
                .budget_use(
                    project.id,
                    Budget::of(&project.policies_in_force(None).unwrap_or_default()),
                )
                .await?,
        })
    }

    pub async fn endpoints(
        &self,
        project: ProjectId,
        period: Period,
    ) -> Result<Vec<EndpointMetrics>> {
        let [traffic, money, cache, latencies] = self
            .tables(
                project,
                period,
                [Figures::Traffic, Figures::Money, Figures::Cache, Figures::Latency],
            )
            .await?;
        let mut buckets = BTreeMap::<&str, BTreeMap<i32, i64>>::new();
        for (name, [count, ..]) in &latencies {
            if let Some((Ok(bucket), host)) =
                name.split_once(' ').map(|(bucket, host)| (bucket.parse(), host))
            {
                buckets.entry(host).or_default().insert(bucket, *count);
            }
        }
        let metrics = traffic.into_iter().map(|(endpoint, [requests, errors, latency])| {
            let ([_, spent, saved], [hits, ..]) =
                (sum(money.get(&endpoint)), sum(cache.get(&endpoint)));
            let [p50, p95, p99] = [50, 95, 99].map(|percent| {
                buckets.get(&*endpoint).map_or(0, |buckets| percentile(buckets, percent))
            });
            EndpointMetrics {
                endpoint,
                request_count: requests,
                cache_hit_count: hits,
                cache_hit_rate: rate(hits, requests),
                avg_latency_ms: latency / requests.max(1),
                p50_latency_ms: p50,
                p95_latency_ms: p95,
                p99_latency_ms: p99,
                success_rate: rate(requests - errors, requests),
                error_count: errors,
                total_spent: Usdc::clamped(spent),
                cache_savings: Usdc::clamped(saved),
            }
        });
        Ok(metrics.collect())
    }

    pub async fn costs(
        &self,
        project: ProjectId,
        period: Period,
        step: Step,
    ) -> Result<CostReport> {
        let first = if matches!(period, Period::Hour | Period::Day) {
            period.start().hour()
        } else {
            period.start().day() * 24
        };
        let mut points = BTreeMap::<Time, Row>::new();
        for day in period.start().day()..=Time::now().day() {
            for (name, row) in self
                .rollups
                .relay_totals(Scope::Project(project), Figures::Hours, &[Slot::Day(day)])
                .await?
            {
                let hour = day * 24 + name.parse().unwrap_or(0);
                let start = match step {
                    Step::Hourly => Time::from_hour(hour),
                    Step::Daily => Time::from_day(day),
                    Step::Monthly => Time::from_day(day).start_of_month(),
                };
                if hour >= first {
                    points.insert(start, sum(points.get(&start).into_iter().chain([&row])));
                }
            }
        }
        let [requests, spent, saved] = sum(points.values());
        let point = |(timestamp, [request_count, spent, saved]): (Time, Row)| CostPoint {
            timestamp,
            spent: Usdc::clamped(spent),
            saved: Usdc::clamped(saved),
            request_count,
        };
        Ok(CostReport {
            timeseries: points.into_iter().map(point).collect(),
            total: CostTotal { spent: Usdc::clamped(spent), saved: Usdc::clamped(saved), requests },
        })
    }

    pub async fn cache_report(&self, project: ProjectId, period: Period) -> Result<CacheReport> {
        let [money, cache] = self.tables(project, period, [Figures::Money, Figures::Cache]).await?;
        let ([requests, _, saved], [hits, misses, ages]) =
            (sum(money.values()), sum(cache.values()));
        let of_host = |(endpoint, [hits, ..]): (String, Row)| {
            let [requests, _, saved] = sum(money.get(&endpoint));
            (hits > 0).then(|| CachedEndpoint {
                endpoint,
                hit_rate: rate(hits, requests),
                savings: Usdc::clamped(saved),
            })
        };
        let mut top: Vec<_> = cache.into_iter().filter_map(of_host).collect();
        top.sort_by_key(|endpoint| Reverse(endpoint.savings));
        top.truncate(TOP);
        Ok(CacheReport {
            hit_rate: rate(hits, requests),
            hit_count: hits,
            miss_count: misses,
            bypass_count: requests - hits - misses,
            total_savings: Usdc::clamped(saved),
            avg_cache_age: ages / hits.max(1),
            top_cached_endpoints: top,
        })
    }

    /// For the operator.
    pub async fn fleet_spend(&self, period: Period) -> Result<FleetSpend> {
        let totals =
            self.rollups.relay_totals(Scope::All, Figures::Projects, &period.slots()).await?;
        let mut leaders: Vec<_> = totals
            .iter()
            .filter_map(|(id, row)| Some((id.parse::<ProjectId>().ok()?, *row)))
            .collect();
        leaders.sort_by_key(|(_, [requests, spent, _])| Reverse((*spent, *requests)));
        let mut projects = Vec::new();
        for (id, [requests, spent, saved]) in leaders.into_iter().take(TOP_PROJECTS) {
            let Some(Project { name, user, .. }) = self.projects(&[id]).await?.pop() else {
                continue;
            };
            let tier = self.user(user).await?.map(|user| user.tier);
            projects.push(ProjectSpend {
                id,
                name,
                tier,
                requests,
                spent_usd: Dollars::of_millionths(spent),
                saved_usd: Dollars::of_millionths(saved),
            });
        }
        let [total_requests, spent, saved] = sum(totals.values());
        Ok(FleetSpend {
            period,
            total_requests,
            total_spent_usd: Dollars::of_millionths(spent),
            cache_savings_usd: Dollars::of_millionths(saved),
            projects,
        })
    }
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
