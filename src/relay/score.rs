//! How a seller is scored and compared. `docs/relay.md` has the formula.

use std::collections::BTreeMap;
use std::str::FromStr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::time_range::TimeRange;
use crate::model::relay::Usdc;
use crate::model::time::Time;
use crate::usage::relay_totals::TrafficTotals;

/// The price, in millionths, and the latency that score 50.
const MIDPOINT_COST: f64 = 100_000.0;
const MIDPOINT_LATENCY_MS: f64 = 1000.0;

#[derive(Clone, Copy, Serialize, JsonSchema)]
pub struct Weights {
    cost: f64,
    latency: f64,
    reliability: f64,
}

#[derive(Clone, Copy, Default, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Criterion {
    #[default]
    Overall,
    Cost,
    Latency,
    Reliability,
}

#[derive(Clone, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Score {
    endpoint: String,
    pub(super) category: String,
    pub overall_score: u8,
    cost_score: u8,
    latency_score: u8,
    reliability_score: u8,
    weights: Weights,
    evidence: Evidence,
}

#[derive(Clone, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct Evidence {
    sample_size: i64,
    period: TimeRange,
    avg_cost_per_request: Usdc,
    avg_latency_ms: i64,
    success_rate: f64,
}

#[derive(Default)]
pub struct Scores {
    pub scored: Vec<Score>,
    /// The hosts that have too few samples, and how many.
    pub unscored: BTreeMap<String, i64>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Category {
    pub(super) name: String,
    pub(super) endpoint_count: usize,
    /// Null if none of its hosts has a score.
    pub(super) avg_score: Option<usize>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct PastScore {
    pub(super) timestamp: Time,
    pub(super) overall_score: u8,
}

#[derive(Serialize, JsonSchema)]
pub struct Comparison {
    endpoints: Vec<Score>,
    winner: Winners,
    differences: Differences,
}

#[derive(Serialize, JsonSchema)]
struct Winners {
    overall: String,
    cost: String,
    latency: String,
    reliability: String,
}

#[derive(Serialize, JsonSchema)]
struct Differences {
    #[serde(rename = "costRange")]
    cost: Extremes<Usdc>,
    #[serde(rename = "latencyRange")]
    latency: Extremes<i64>,
    #[serde(rename = "reliabilityRange")]
    reliability: Extremes<f64>,
}

#[derive(Serialize, JsonSchema)]
struct Extremes<T> {
    min: T,
    max: T,
}

impl Default for Weights {
    fn default() -> Self {
        Self { cost: 0.4, latency: 0.3, reliability: 0.3 }
    }
}

/// They are scaled to add up to 1, and one that is left out is 0.
impl FromStr for Weights {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const FORM: &str = "weights: must be like cost:0.5,latency:0.3,reliability:0.2, with \
                            none below 0 and one above";
        let mut weights = [0.0; 3];
        for (name, weight) in text.split(',').map(|pair| pair.split_once(':').unwrap_or_default()) {
            let index = ["cost", "latency", "reliability"]
                .iter()
                .position(|known| *known == name.trim())
                .ok_or(FORM)?;
            weights[index] = weight
                .trim()
                .parse()
                .ok()
                .filter(|weight| (0.0..1e9).contains(weight))
                .ok_or(FORM)?;
        }
        let total = Some(weights.iter().sum::<f64>()).filter(|total| *total > 0.0).ok_or(FORM)?;
        let [cost, latency, reliability] =
            weights.map(|weight| (weight / total * 1e6).round() / 1e6);
        Ok(Self { cost, latency, reliability })
    }
}

impl Score {
    pub(super) fn new(
        endpoint: &str,
        category: &str,
        traffic: &TrafficTotals,
        mean_price: i64,
        weights: Weights,
    ) -> Self {
        let evidence = Evidence {
            sample_size: traffic.requests,
            period: TimeRange::Month,
            avg_cost_per_request: Usdc::clamped(mean_price),
            avg_latency_ms: traffic.mean_latency_ms(),
            success_rate: traffic.success_rate(),
        };
        let cost = 100.0 / (1.0 + evidence.avg_cost_per_request.signed() as f64 / MIDPOINT_COST);
        let latency = 100.0 / (1.0 + evidence.avg_latency_ms as f64 / MIDPOINT_LATENCY_MS);
        let reliability = 100.0 * evidence.success_rate;
        let overall =
            cost * weights.cost + latency * weights.latency + reliability * weights.reliability;
        let round = |score: f64| score.round() as u8;
        Self {
            endpoint: endpoint.into(),
            category: category.into(),
            overall_score: round(overall),
            cost_score: round(cost),
            latency_score: round(latency),
            reliability_score: round(reliability),
            weights,
            evidence,
        }
    }
}

struct BestAndWorst {
    best: Score,
    worst: Score,
}

impl Scores {
    /// Puts the best first, by the figures and not their rounded scores.
    pub fn rank(&mut self, by: Criterion) {
        let sort_key = |Score { overall_score, evidence, .. }: &Score| match by {
            Criterion::Overall => -f64::from(*overall_score),
            Criterion::Cost => evidence.avg_cost_per_request.signed() as f64,
            Criterion::Latency => evidence.avg_latency_ms as f64,
            Criterion::Reliability => -evidence.success_rate,
        };
        self.scored.sort_by(|one, other| sort_key(one).total_cmp(&sort_key(other)));
    }

    pub fn compare(mut self) -> Option<Comparison> {
        let endpoints = self.scored.clone();
        let mut ends = |by| {
            self.rank(by);
            Some(BestAndWorst {
                best: self.scored.first()?.clone(),
                worst: self.scored.last()?.clone(),
            })
        };
        let overall = ends(Criterion::Overall)?;
        let cost = ends(Criterion::Cost)?;
        let latency = ends(Criterion::Latency)?;
        let reliability = ends(Criterion::Reliability)?;
        let differences = Differences {
            cost: Extremes {
                min: cost.best.evidence.avg_cost_per_request,
                max: cost.worst.evidence.avg_cost_per_request,
            },
            latency: Extremes {
                min: latency.best.evidence.avg_latency_ms,
                max: latency.worst.evidence.avg_latency_ms,
            },
            reliability: Extremes {
                min: reliability.worst.evidence.success_rate,
                max: reliability.best.evidence.success_rate,
            },
        };
        let winner = Winners {
            overall: overall.best.endpoint,
            cost: cost.best.endpoint,
            latency: latency.best.endpoint,
            reliability: reliability.best.endpoint,
        };
        Some(Comparison { endpoints, winner, differences })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn weights_are_scaled_to_one_and_must_not_all_be_zero() {
        let weights: Weights = "cost:3, latency:1".parse().unwrap();
        assert_eq!([weights.cost, weights.latency, weights.reliability], [0.75, 0.25, 0.0]);
        for text in ["", "cost:0", "cost:-1", "speed:1"] {
            assert!(text.parse::<Weights>().is_err(), "{text}");
        }
    }

    #[test]
    fn the_midpoints_score_50() {
        let traffic = TrafficTotals { requests: 10, errors: 0, total_latency_ms: 10_000 };
        let score = Score::new("a.com", "AI", &traffic, 100_000, Weights::default());
        assert_eq!([score.cost_score, score.latency_score, score.reliability_score], [50, 50, 100]);
        assert_eq!(score.overall_score, 65);
    }
}
