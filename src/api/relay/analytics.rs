//! `/api/analytics`, and the operator's `/relay/spend`.

use axum::Json;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::api::http::context::Context;
use crate::api::http::error::ApiResult;
use crate::model::ids::ProjectId;
use crate::model::period::Period;
use crate::relay::{
    CacheReport, CostReport, EndpointMetrics, FleetSpend, ProjectSummary, TimeRange,
};

#[derive(Default, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct ReportQuery {
    period: TimeRange,
    project_id: Option<ProjectId>,
    /// For costs.
    granularity: CostGranularity,
    /// For endpoints: 20 by default.
    limit: Option<usize>,
    /// For endpoints.
    order_by: EndpointOrder,
}

#[derive(Clone, Copy, Default, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
enum EndpointOrder {
    #[default]
    RequestCount,
    Cost,
    Latency,
    ErrorRate,
}

#[derive(Clone, Copy, Default, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum CostGranularity {
    Hourly,
    #[default]
    Daily,
    Monthly,
}

impl From<CostGranularity> for Period {
    fn from(granularity: CostGranularity) -> Self {
        match granularity {
            CostGranularity::Hourly => Self::Hour,
            CostGranularity::Daily => Self::Day,
            CostGranularity::Monthly => Self::Month,
        }
    }
}

pub async fn summary(ctx: Context, query: ReportQuery) -> ApiResult<Json<ProjectSummary>> {
    let project = ctx.project_for_report(query.project_id).await?;
    let relay = ctx.relay()?;
    Ok(Json(relay.analytics.summary(&project, query.period).await?))
}

#[derive(Serialize, JsonSchema)]
pub struct EndpointList {
    endpoints: Vec<EndpointMetrics>,
    total: usize,
}

pub async fn endpoints(ctx: Context, query: ReportQuery) -> ApiResult<Json<EndpointList>> {
    let project = ctx.project_for_report(query.project_id).await?;
    let relay = ctx.relay()?;
    let mut endpoints = relay.analytics.endpoints(project.id, query.period).await?;
    let figure = |metrics: &EndpointMetrics| match query.order_by {
        EndpointOrder::RequestCount => metrics.request_count as f64,
        EndpointOrder::Cost => metrics.total_spent.signed() as f64,
        EndpointOrder::Latency => metrics.avg_latency_ms as f64,
        EndpointOrder::ErrorRate => -metrics.success_rate,
    };
    endpoints.sort_by(|one, other| figure(other).total_cmp(&figure(one)));
    let total = endpoints.len();
    endpoints.truncate(query.limit.unwrap_or(20));
    Ok(Json(EndpointList { endpoints, total }))
}

pub async fn costs(ctx: Context, query: ReportQuery) -> ApiResult<Json<CostReport>> {
    let project = ctx.project_for_report(query.project_id).await?;
    let relay = ctx.relay()?;
    Ok(Json(relay.analytics.costs(project.id, query.period, query.granularity.into()).await?))
}

pub async fn cache(ctx: Context, query: ReportQuery) -> ApiResult<Json<CacheReport>> {
    let project = ctx.project_for_report(query.project_id).await?;
    let relay = ctx.relay()?;
    Ok(Json(relay.analytics.cache_report(project.id, query.period).await?))
}

#[derive(Deserialize, JsonSchema)]
pub struct SpendQuery {
    #[serde(default)]
    period: TimeRange,
}

pub async fn fleet_spend(
    ctx: Context,
    SpendQuery { period }: SpendQuery,
) -> ApiResult<Json<FleetSpend>> {
    ctx.relay()?.analytics.refresh().await?;
    Ok(Json(ctx.relay()?.analytics.fleet_spend(period).await?))
}
