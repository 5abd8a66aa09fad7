//! `/api/curation`.

use std::collections::BTreeMap;

use axum::Json;
use http::StatusCode;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::api::http::context::Context;
use crate::api::http::error::{ApiError, ApiResult};
use crate::api::http::extract::NoInput;
use crate::relay::{Category, Comparison, Criterion, PastScore, Relay, Score, Scores, Weights};

#[derive(Deserialize, JsonSchema)]
pub struct RecommendQuery {
    category: String,
    /// 5 by default, and at most 20.
    limit: Option<usize>,
    /// Such as `cost:0.5,latency:0.3,reliability:0.2`.
    weights: Option<String>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Recommendations {
    category: String,
    recommendations: Vec<Score>,
    /// The hosts that have too few samples for a score, and how many they have.
    insufficient_data: BTreeMap<String, i64>,
}

pub async fn recommend(
    ctx: Context,
    RecommendQuery { category, limit, weights }: RecommendQuery,
) -> ApiResult<Json<Recommendations>> {
    let weights = match weights {
        Some(text) => text.parse().map_err(ApiError::bad_request)?,
        None => Weights::default(),
    };
    let project = ctx.project_for_report(None).await?;
    let relay = ctx.relay()?;
    let hosts = relay.curation.listed_hosts(Some(&category));
    let mut scores = relay.curation.scores(project.id, &hosts, weights).await?;
    scores.rank(Criterion::Overall);
    scores.scored.truncate(limit.unwrap_or(5).min(20));
    Ok(Json(Recommendations {
        category,
        recommendations: scores.scored,
        insufficient_data: scores.unscored,
    }))
}

#[derive(Deserialize, JsonSchema)]
pub struct CompareQuery {
    /// Two to five hosts, with commas between.
    endpoints: String,
}

fn host(text: &str) -> String {
    text.trim().trim_end_matches('.').to_ascii_lowercase()
}

fn too_few_samples(relay: &Relay, scores: &Scores) -> ApiError {
    let details = json!({"sampleSizes": scores.unscored, "minSamples": relay.settings.min_samples});
    ApiError::new(StatusCode::NOT_FOUND, "Too few requests have been seen to give a score")
        .with_code("INSUFFICIENT_DATA")
        .with("details", details)
}

pub async fn compare(ctx: Context, query: CompareQuery) -> ApiResult<Json<Comparison>> {
    let hosts: Vec<_> =
        query.endpoints.split(',').map(host).filter(|host| !host.is_empty()).collect();
    if !(2..=5).contains(&hosts.len()) {
        return Err(ApiError::bad_request("endpoints: name 2 to 5 hosts"));
    }
    let project = ctx.project_for_report(None).await?;
    let relay = ctx.relay()?;
    let scores = relay.curation.scores(project.id, &hosts, Weights::default()).await?;
    let error = too_few_samples(relay, &scores);
    if !scores.unscored.is_empty() {
        return Err(error);
    }
    scores.compare().map(Json).ok_or(error)
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct RankingsQuery {
    category: Option<String>,
    /// 20 by default.
    limit: Option<usize>,
    #[serde(default)]
    order_by: Criterion,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Rankings {
    #[serde(skip_serializing_if = "Option::is_none")]
    category: Option<String>,
    rankings: Vec<Ranked>,
    total: usize,
    insufficient_data: BTreeMap<String, i64>,
}

#[derive(Serialize, JsonSchema)]
struct Ranked {
    rank: usize,
    #[serde(flatten)]
    score: Score,
}

pub async fn rankings(
    ctx: Context,
    RankingsQuery { category, limit, order_by }: RankingsQuery,
) -> ApiResult<Json<Rankings>> {
    let project = ctx.project_for_report(None).await?;
    let relay = ctx.relay()?;
    let hosts = relay.curation.listed_hosts(category.as_deref());
    let mut scores = relay.curation.scores(project.id, &hosts, Weights::default()).await?;
    scores.rank(order_by);
    let total = scores.scored.len();
    let rankings = (1..)
        .zip(scores.scored)
        .map(|(rank, score)| Ranked { rank, score })
        .take(limit.unwrap_or(20))
        .collect();
    Ok(Json(Rankings { category, rankings, total, insufficient_data: scores.unscored }))
}

#[derive(Serialize, JsonSchema)]
pub struct Categories {
    categories: Vec<Category>,
}

pub async fn categories(ctx: Context, _: NoInput) -> ApiResult<Json<Categories>> {
    let project = ctx.project_for_report(None).await?;
    let relay = ctx.relay()?;
    Ok(Json(Categories { categories: relay.curation.categories(project.id).await? }))
}

#[derive(Deserialize, JsonSchema)]
pub struct NamedEndpoint {
    endpoint: String,
}

#[derive(Serialize, JsonSchema)]
pub struct ScoreWithHistory {
    score: Score,
    history: Vec<PastScore>,
}

pub async fn score(ctx: Context, named: NamedEndpoint) -> ApiResult<Json<ScoreWithHistory>> {
    let project = ctx.project_for_report(None).await?;
    let relay = ctx.relay()?;
    let hosts = [host(&named.endpoint)];
    let mut scores = relay.curation.scores(project.id, &hosts, Weights::default()).await?;
    let score = scores.scored.pop().ok_or_else(|| too_few_samples(relay, &scores))?;
    let history = relay.curation.score_history(project.id, &hosts[0]).await?;
    Ok(Json(ScoreWithHistory { score, history }))
}
