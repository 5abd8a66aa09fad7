//! Reports on what projects have requested, spent and saved, from the rollups.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;

use super::budget::{Budget, Budgets};
use super::project::Project;
use super::projects::Projects;
use super::reports::{
    CacheReport, CachedEndpoint, CostPoint, CostReport, CostTotal, EndpointMetrics, FleetSpend,
    ProjectSpend, ProjectSummary, TopEndpoint,
};
use super::time_range::TimeRange;
use super::totals::{percentile, sum};
use super::users::Users;
use crate::model::clock::Clock;
use crate::model::dollars::Dollars;
use crate::model::ids::ProjectId;
use crate::model::period::Period;
use crate::model::relay::Usdc;
use crate::model::time::Time;
use crate::store::{Result, Row};
use crate::usage::relay_totals::{
    CacheTotals, RelayTable, Scope, Slot, SpendTotals, TrafficTotals, rate,
};
use crate::usage::{Reports, Rollups, Usage};

const MAX_TOP_ENDPOINTS: usize = 10;
const MAX_TOP_PROJECTS: usize = 100;

pub struct RelayAnalytics {
    clock: Clock,
    rollups: Arc<Rollups>,
    reports: Reports,
    budgets: Budgets,
    users: Users,
    projects: Projects,
}

impl RelayAnalytics {
    pub(super) fn new(
        clock: &Clock,
        usage: &Usage,
        budgets: &Budgets,
        users: &Users,
        projects: &Projects,
    ) -> Self {
        Self {
            clock: clock.clone(),
            rollups: usage.rollups.clone(),
            reports: usage.reports.clone(),
            budgets: budgets.clone(),
            users: users.clone(),
            projects: projects.clone(),
        }
    }

    /// Brings the figures up to the present.
    pub async fn refresh(&self) -> Result<()> {
        self.rollups.refresh_at_most_every(Duration::from_millis(250)).await
    }

    pub async fn summary(&self, project: &Project, range: TimeRange) -> Result<ProjectSummary> {
        let wanted = [RelayTable::Traffic, RelayTable::Money, RelayTable::Cache];
        let [traffic, money_by_host, cache] = self.tables(project.id, range, wanted).await?;
        let traffic: TrafficTotals = sum(traffic.values());
        let money: SpendTotals = sum(money_by_host.values());
        let cache: CacheTotals = sum(cache.values());
        let mut top_endpoints = Vec::new();
        for (endpoint, row) in money_by_host {
            let SpendTotals { requests, spent, .. } = row.into();
            top_endpoints.push(TopEndpoint {
                endpoint,
                request_count: requests,
                cost: Usdc::clamped(spent),
            });
        }
        top_endpoints.sort_by_key(|endpoint| Reverse(endpoint.request_count));
        top_endpoints.truncate(MAX_TOP_ENDPOINTS);
        let budget = Budget::of(&project.policies_in_force(None).unwrap_or_default());
        Ok(ProjectSummary {
            period: range,
            total_requests: traffic.requests,
            cache_hit_rate: rate(cache.hits, traffic.requests),
            avg_latency: traffic.mean_latency_ms(),
            success_rate: traffic.success_rate(),
            total_cost: Usdc::clamped(money.spent),
            cache_savings: Usdc::clamped(money.saved),
            top_endpoints,
            budget_usage: self.budgets.usage(project.id, budget).await?,
        })
    }

    pub async fn endpoints(
        &self,
        project: ProjectId,
        range: TimeRange,
    ) -> Result<Vec<EndpointMetrics>> {
        let wanted =
            [RelayTable::Traffic, RelayTable::Money, RelayTable::Cache, RelayTable::Latency];
        let [traffic, money, cache, latencies] = self.tables(project, range, wanted).await?;
        let mut buckets = BTreeMap::<&str, BTreeMap<i32, i64>>::new();
        for (name, [count, ..]) in &latencies {
            if let Some((bucket, host)) = name.split_once(' ')
                && let Ok(bucket) = bucket.parse()
            {
                buckets.entry(host).or_default().insert(bucket, *count);
            }
        }
        let metrics = traffic.into_iter().map(|(endpoint, row)| {
            let traffic = TrafficTotals::from(row);
            let money: SpendTotals = sum(money.get(&endpoint));
            let cache: CacheTotals = sum(cache.get(&endpoint));
            let buckets = buckets.get(&*endpoint);
            let latency = |percent| buckets.map_or(0, |buckets| percentile(buckets, percent));
            EndpointMetrics {
                request_count: traffic.requests,
                cache_hit_count: cache.hits,
                cache_hit_rate: rate(cache.hits, traffic.requests),
                avg_latency_ms: traffic.mean_latency_ms(),
                p50_latency_ms: latency(50),
                p95_latency_ms: latency(95),
                p99_latency_ms: latency(99),
                success_rate: traffic.success_rate(),
                error_count: traffic.errors,
                total_spent: Usdc::clamped(money.spent),
                cache_savings: Usdc::clamped(money.saved),
                endpoint,
            }
        });
        Ok(metrics.collect())
    }

    /// The series has one point for each `period`.
    pub async fn costs(
        &self,
        project: ProjectId,
        range: TimeRange,
        period: Period,
    ) -> Result<CostReport> {
        let now = self.clock.now();
        let mut points = BTreeMap::<Time, Row>::new();
        for day in range.days(now) {
            let slots = [Slot::Day(day)];
            let hours =
                self.reports.relay_totals(Scope::Project(project), RelayTable::Hours, &slots);
            for (hour_of_day, row) in hours.await? {
                let hour = Time::from_hour(day * 24 + hour_of_day.parse().unwrap_or(0));
                if hour >= range.start(now) {
                    let point = points.entry(period.start_of(hour)).or_default();
                    *point = sum([&*point, &row]);
                }
            }
        }
        let SpendTotals { requests, spent, saved } = sum(points.values());
        let total =
            CostTotal { spent: Usdc::clamped(spent), saved: Usdc::clamped(saved), requests };
        let timeseries = points.into_iter().map(|(timestamp, row)| {
            let SpendTotals { requests, spent, saved } = row.into();
            CostPoint {
                timestamp,
                spent: Usdc::clamped(spent),
                saved: Usdc::clamped(saved),
                request_count: requests,
            }
        });
        Ok(CostReport { timeseries: timeseries.collect(), total })
    }

    pub async fn cache_report(&self, project: ProjectId, range: TimeRange) -> Result<CacheReport> {
        let wanted = [RelayTable::Money, RelayTable::Cache];
        let [money_by_host, cache_by_host] = self.tables(project, range, wanted).await?;
        let money: SpendTotals = sum(money_by_host.values());
        let cache: CacheTotals = sum(cache_by_host.values());
        let mut top = Vec::new();
        for (endpoint, row) in cache_by_host {
            let CacheTotals { hits, .. } = row.into();
            let SpendTotals { requests, saved, .. } = sum(money_by_host.get(&endpoint));
            if hits > 0 {
                let hit_rate = rate(hits, requests);
                top.push(CachedEndpoint { endpoint, hit_rate, savings: Usdc::clamped(saved) });
            }
        }
        top.sort_by_key(|endpoint| Reverse(endpoint.savings));
        top.truncate(MAX_TOP_ENDPOINTS);
        Ok(CacheReport {
            hit_rate: rate(cache.hits, money.requests),
            hit_count: cache.hits,
            miss_count: cache.misses,
            bypass_count: money.requests - cache.hits - cache.misses,
            total_savings: Usdc::clamped(money.saved),
            avg_cache_age: cache.total_age_seconds / cache.hits.max(1),
            top_cached_endpoints: top,
        })
    }

    /// The operator's report, over every project.
    pub async fn fleet_spend(&self, range: TimeRange) -> Result<FleetSpend> {
        let slots = range.slots(self.clock.now());
        let by_project =
            self.reports.relay_totals(Scope::All, RelayTable::Projects, &slots).await?;
        let mut top: Vec<_> = by_project
            .iter()
            .filter_map(|(id, row)| Some((id.parse::<ProjectId>().ok()?, SpendTotals::from(*row))))
            .collect();
        top.sort_by_key(|(_, money)| Reverse((money.spent, money.requests)));
        top.truncate(MAX_TOP_PROJECTS);
        let mut projects = Vec::new();
        for (id, money) in top {
            let Some(project) = self.projects.get_many(&[id]).await?.pop() else { continue };
            let tier = self.users.get(project.user).await?.map(|user| user.tier);
            projects.push(ProjectSpend {
                id,
                name: project.name,
                tier,
                requests: money.requests,
                spent_usd: Dollars::of_millionths(money.spent),
                saved_usd: Dollars::of_millionths(money.saved),
            });
        }
        let total: SpendTotals = sum(by_project.values());
        Ok(FleetSpend {
            period: range,
            total_requests: total.requests,
            total_spent_usd: Dollars::of_millionths(total.spent),
            cache_savings_usd: Dollars::of_millionths(total.saved),
            projects,
        })
    }

    async fn tables<const N: usize>(
        &self,
        project: ProjectId,
        range: TimeRange,
        wanted: [RelayTable; N],
    ) -> Result<[BTreeMap<String, Row>; N]> {
        let slots = range.slots(self.clock.now());
        let read = |table| self.reports.relay_totals(Scope::Project(project), table, &slots);
        let mut tables = try_join_all(wanted.map(read)).await?.into_iter();
        Ok(std::array::from_fn(|_| tables.next().unwrap_or_default()))
    }
}
