//! `/api/analytics`, and the operator's `/relay/spend`.

use axum::Json;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::api::http::error::ApiResult;
use crate::api::http::route::Ctx;
use crate::model::ids::ProjectId;
use crate::relay::{
    CacheReport, CostReport, EndpointMetrics, FleetSpend, Period, Project, Relay, Step, Summary,
};

#[derive(Default, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Query {
    period: Period,
    project_id: Option<ProjectId>,
    /// For costs.
    granularity: Step,
    /// For endpoints: 20 by default.
    limit: Option<usize>,
    /// For endpoints.
    order_by: Order,
}

#[derive(Clone, Copy, Default, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
enum Order {
    #[default]
    RequestCount,
    Cost,
    Latency,
    ErrorRate,
}

impl Ctx {
    /// With its figures brought up to the present.
    pub(super) async fn for_report(
        &self,
        named: Option<ProjectId>,
    ) -> ApiResult<(&Relay, Project)> {
        let project = self.project(named).await?;
        self.relay()?.refresh().await?;
        Ok((self.relay()?, project))
    }
}

pub async fn summary(ctx: Ctx, query: Query) -> ApiResult<Json<Summary>> {
    let (relay, project) = ctx.for_report(query.project_id).await?;
    Ok(Json(relay.summary(&project, query.period).await?))
}

#[derive(Serialize, JsonSchema)]
pub struct Endpoints {
    endpoints: Vec<EndpointMetrics>,
    total: usize,
}

pub async fn endpoints(ctx: Ctx, query: Query) -> ApiResult<Json<Endpoints>> {
    let (relay, project) = ctx.for_report(query.project_id).await?;
    let mut endpoints = relay.endpoints(project.id, query.period).await?;
    let figure = |metrics: &EndpointMetrics| match query.order_by {
        Order::RequestCount => metrics.request_count as f64,
        Order::Cost => metrics.total_spent.signed() as f64,
        Order::Latency => metrics.avg_latency_ms as f64,
        Order::ErrorRate => -metrics.success_rate,
    };
    endpoints.sort_by(|one, other| figure(other).total_cmp(&figure(one)));
    let total = endpoints.len();
    endpoints.truncate(query.limit.unwrap_or(20));
    Ok(Json(Endpoints { endpoints, total }))
}

pub async fn costs(ctx: Ctx, query: Query) -> ApiResult<Json<CostReport>> {
    let (relay, project) = ctx.for_report(query.project_id).await?;
    Ok(Json(relay.costs(project.id, query.period, query.granularity).await?))
}

pub async fn cache(ctx: Ctx, query: Query) -> ApiResult<Json<CacheReport>> {
    let (relay, project) = ctx.for_report(query.project_id).await?;
    Ok(Json(relay.cache_report(project.id, query.period).await?))
}

#[derive(Deserialize, JsonSchema)]
pub struct OverPeriod {
    #[serde(default)]
    period: Period,
}

pub async fn fleet_spend(
    ctx: Ctx,
    OverPeriod { period }: OverPeriod,
) -> ApiResult<Json<FleetSpend>> {
    ctx.relay()?.refresh().await?;
    Ok(Json(ctx.relay()?.fleet_spend(period).await?))
}
