//! The shapes of the relay's reports.

use schemars::JsonSchema;
use serde::Serialize;

use super::budget::{BudgetUsage, DailyAndMonthly};
use super::time_range::TimeRange;
use super::users::Tier;
use crate::model::dollars::Dollars;
use crate::model::ids::ProjectId;
use crate::model::relay::Usdc;
use crate::model::time::Time;

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ProjectSummary {
    pub period: TimeRange,
    pub total_requests: i64,
    pub cache_hit_rate: f64,
    pub avg_latency: i64,
    pub success_rate: f64,
    pub total_cost: Usdc,
    pub cache_savings: Usdc,
    pub top_endpoints: Vec<TopEndpoint>,
    pub budget_usage: DailyAndMonthly<BudgetUsage>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct TopEndpoint {
    pub endpoint: String,
    pub request_count: i64,
    pub cost: Usdc,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct EndpointMetrics {
    pub endpoint: String,
    pub request_count: i64,
    pub cache_hit_count: i64,
    pub cache_hit_rate: f64,
    pub avg_latency_ms: i64,
    pub p50_latency_ms: i64,
    pub p95_latency_ms: i64,
    pub p99_latency_ms: i64,
    pub success_rate: f64,
    pub error_count: i64,
    pub total_spent: Usdc,
    pub cache_savings: Usdc,
}

#[derive(Serialize, JsonSchema)]
pub struct CostReport {
    /// A period with no requests is left out.
    pub timeseries: Vec<CostPoint>,
    pub total: CostTotal,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct CostPoint {
    pub timestamp: Time,
    pub spent: Usdc,
    pub saved: Usdc,
    pub request_count: i64,
}

#[derive(Serialize, JsonSchema)]
pub struct CostTotal {
    pub spent: Usdc,
    pub saved: Usdc,
    pub requests: i64,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct CacheReport {
    pub hit_rate: f64,
    pub hit_count: i64,
    pub miss_count: i64,
    pub bypass_count: i64,
    pub total_savings: Usdc,
    pub avg_cache_age: i64,
    pub top_cached_endpoints: Vec<CachedEndpoint>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct CachedEndpoint {
    pub endpoint: String,
    pub hit_rate: f64,
    pub savings: Usdc,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct FleetSpend {
    pub period: TimeRange,
    pub total_requests: i64,
    pub total_spent_usd: Dollars,
    pub cache_savings_usd: Dollars,
    /// The projects that spent most.
    pub projects: Vec<ProjectSpend>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ProjectSpend {
    pub id: ProjectId,
    pub name: String,
    pub tier: Option<Tier>,
    pub requests: i64,
    pub spent_usd: Dollars,
    pub saved_usd: Dollars,
}
