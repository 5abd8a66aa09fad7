//! `/api/curation`.

use std::collections::BTreeMap;

use axum::Json;
use http::StatusCode;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::api::http::error::{ApiError, ApiResult};
use crate::api::http::route::{Ctx, Nothing};
use crate::model::time::Time;
use crate::relay::{Category, Comparison, Criterion, Relay, Score, Scores, Weights};

#[derive(Deserialize, JsonSchema)]
pub struct Recommend {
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
    ctx: Ctx,
    Recommend { category, limit, weights }: Recommend,
) -> ApiResult<Json<Recommendations>> {
    let weights = weights
        .map(|text| text.parse())
        .transpose()
        .map_err(ApiError::bad_request)?
        .unwrap_or_default();
    let (relay, project) = ctx.for_report(None).await?;
    let mut scores =
        relay.scores(project.id, &relay.listed_hosts(Some(&category)), weights).await?;
    scores.rank(Criterion::Overall);
    scores.scored.truncate(limit.unwrap_or(5).min(20));
    Ok(Json(Recommendations {
        category,
        recommendations: scores.scored,
        insufficient_data: scores.unscored,
    }))
}

#[derive(Deserialize, JsonSchema)]
pub struct Compare {
    /// Two to five hosts, with commas between.
    endpoints: String,
}

fn host(text: &str) -> String {
    text.trim().trim_end_matches('.').to_ascii_lowercase()
}

fn too_few_samples(relay: &Relay, scores: &Scores) -> ApiError {
    let details = json!({"sampleSizes": scores.unscored, "minSamples": relay.settings.min_samples});
    ApiError::new(StatusCode::NOT_FOUND, "Too few requests have been seen to give a score")
        .coded("INSUFFICIENT_DATA")
        .with("details", details)
}

pub async fn compare(ctx: Ctx, query: Compare) -> ApiResult<Json<Comparison>> {
    let hosts: Vec<_> =
        query.endpoints.split(',').map(host).filter(|host| !host.is_empty()).collect();
    if !(2..=5).contains(&hosts.len()) {
        return Err(ApiError::bad_request("endpoints: name 2 to 5 hosts"));
    }
    let (relay, project) = ctx.for_report(None).await?;
    let scores = relay.scores(project.id, &hosts, Weights::default()).await?;
    let refusal = too_few_samples(relay, &scores);
    Some(scores)
        .filter(|scores| scores.unscored.is_empty())
        .and_then(Scores::compare)
        .map(Json)
        .ok_or(refusal)
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Rank {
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
    ctx: Ctx,
    Rank { category, limit, order_by }: Rank,
) -> ApiResult<Json<Rankings>> {
    let (relay, project) = ctx.for_report(None).await?;
    let mut scores = relay
        .scores(project.id, &relay.listed_hosts(category.as_deref()), Weights::default())
        .await?;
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

pub async fn categories(ctx: Ctx, _: Nothing) -> ApiResult<Json<Categories>> {
    let (relay, project) = ctx.for_report(None).await?;
    Ok(Json(Categories { categories: relay.categories(project.id).await? }))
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

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct PastScore {
    timestamp: Time,
    overall_score: u8,
}

pub async fn score(ctx: Ctx, named: NamedEndpoint) -> ApiResult<Json<ScoreWithHistory>> {
    let ((relay, project), hosts) = (ctx.for_report(None).await?, [host(&named.endpoint)]);
    let mut scores = relay.scores(project.id, &hosts, Weights::default()).await?;
    let score = scores.scored.pop().ok_or_else(|| too_few_samples(relay, &scores))?;
    let history = relay.score_history(project.id, &hosts[0]).await?.into_iter();
    Ok(Json(ScoreWithHistory {
        score,
        history: history
            .map(|(timestamp, overall_score)| PastScore { timestamp, overall_score })
            .collect(),
    }))
}
