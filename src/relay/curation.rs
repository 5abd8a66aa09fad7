//! Scores for sellers, from the last 30 days of what they really answered. `docs/relay.md` has the formula.

use std::collections::BTreeMap;
use std::str::FromStr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::analytics::rate;
use super::{Period, Relay};
use crate::model::ids::ProjectId;
use crate::model::relay::Usdc;
use crate::model::time::Time;
use crate::store::{Result, Row};
use crate::usage::relay_totals::{Figures, Scope, Slot};

/// The price, in millionths, and the latency that score 50.
const MIDDLING_COST: f64 = 100_000.0;
const MIDDLING_LATENCY_MS: f64 = 1000.0;
const UNLISTED: &str = "Uncategorized";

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
    category: String,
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
    period: Period,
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
    name: String,
    endpoint_count: usize,
    /// Null if none of its hosts has a score.
    avg_score: Option<usize>,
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

    fn from_str(text: &str) -> std::result::Result<Self, Self::Err> {
        const FORM: &str = "weights: must be like cost:0.5,latency:0.3,reliability:0.2, with none below 0 and one above";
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
    fn new(
        endpoint: &str,
        category: &str,
        [samples, failures, latency]: Row,
        mean_price: i64,
        weights: Weights,
    ) -> Self {
        let evidence = Evidence {
            sample_size: samples,
            period: Period::Month,
            avg_cost_per_request: Usdc::clamped(mean_price),
            avg_latency_ms: latency / samples,
            success_rate: rate(samples - failures, samples),
        };
        let cost = 100.0 / (1.0 + evidence.avg_cost_per_request.signed() as f64 / MIDDLING_COST);
        let (latency, reliability) = (
            100.0 / (1.0 + evidence.avg_latency_ms as f64 / MIDDLING_LATENCY_MS),
            100.0 * evidence.success_rate,
        );
        let overall =
            cost * weights.cost + latency * weights.latency + reliability * weights.reliability;
        let [overall_score, cost_score, latency_score, reliability_score] =
            [overall, cost, latency, reliability].map(|score| score.round() as u8);
        Self {
            endpoint: endpoint.into(),
            category: category.into(),
            overall_score,
            cost_score,
            latency_score,
            reliability_score,
            weights,
            evidence,
        }
    }
}

impl Scores {
    /// Best first, by the figures and not their rounded scores.
    pub fn rank(&mut self, by: Criterion) {
        let demerit = |Score { overall_score, evidence, .. }: &Score| match by {
            Criterion::Overall => -f64::from(*overall_score),
            Criterion::Cost => evidence.avg_cost_per_request.signed() as f64,
            Criterion::Latency => evidence.avg_latency_ms as f64,
            Criterion::Reliability => -evidence.success_rate,
        };
        self.scored.sort_by(|one, other| demerit(one).total_cmp(&demerit(other)));
    }

    pub fn compare(mut self) -> Option<Comparison> {
        let endpoints = self.scored.clone();
        let mut ends = |by| {
            self.rank(by);
            Some((self.scored.first()?.clone(), self.scored.last()?.evidence.clone()))
        };
        let (overall, cost, latency, reliability) = (
            ends(Criterion::Overall)?,
            ends(Criterion::Cost)?,
            ends(Criterion::Latency)?,
            ends(Criterion::Reliability)?,
        );
        let differences = Differences {
            cost: Extremes {
                min: cost.0.evidence.avg_cost_per_request,
                max: cost.1.avg_cost_per_request,
            },
            latency: Extremes {
                min: latency.0.evidence.avg_latency_ms,
                max: latency.1.avg_latency_ms,
            },
            reliability: Extremes {
                min: reliability.1.success_rate,
                max: reliability.0.evidence.success_rate,
            },
        };
        let winner = Winners {
            overall: overall.0.endpoint,
            cost: cost.0.endpoint,
            latency: latency.0.endpoint,
            reliability: reliability.0.endpoint,
        };
        Some(Comparison { endpoints, winner, differences })
    }
}

impl Relay {
    /// The catalogue's hosts: all of them, or one category's.
    pub fn listed_hosts(&self, category: Option<&str>) -> Vec<String> {
        let listed = self
            .settings
            .catalogue
            .iter()
            .filter(|(_, own)| category.is_none_or(|wanted| wanted.eq_ignore_ascii_case(own)));
        listed.map(|(host, _)| host.clone()).collect()
    }

    /// A host of the catalogue is scored on every project's requests, and any other on `project`'s alone.
    pub async fn scores(
        &self,
        project: ProjectId,
        hosts: &[String],
        weights: Weights,
    ) -> Result<Scores> {
        self.scores_in(project, hosts, weights, &Period::Month.slots()).await
    }

    /// For each day that has enough samples of its own.
    pub async fn score_history(
        &self,
        project: ProjectId,
        host: &String,
    ) -> Result<Vec<(Time, u8)>> {
        let mut history = Vec::new();
        for slot in Period::Month.slots() {
            let score = self
                .scores_in(project, std::slice::from_ref(host), Weights::default(), &[slot])
                .await?
                .scored
                .pop();
            if let (Slot::Day(day), Some(score)) = (slot, score) {
                history.push((Time::from_day(day), score.overall_score));
            }
        }
        Ok(history)
    }

    pub async fn categories(&self, project: ProjectId) -> Result<Vec<Category>> {
        let Scores { scored, .. } =
            self.scores(project, &self.listed_hosts(None), Weights::default()).await?;
        let mut counts = BTreeMap::<&String, usize>::new();
        self.settings.catalogue.values().for_each(|name| *counts.entry(name).or_default() += 1);
        let category = |(name, endpoint_count): (&String, usize)| {
            let scores: Vec<_> = scored
                .iter()
                .filter(|score| score.category == *name)
                .map(|score| usize::from(score.overall_score))
                .collect();
            Category {
                name: name.clone(),
                endpoint_count,
                avg_score: (scores.iter().sum::<usize>() + scores.len() / 2)
                    .checked_div(scores.len()),
            }
        };
        Ok(counts.into_iter().map(category).collect())
    }

    async fn scores_in(
        &self,
        project: ProjectId,
        hosts: &[String],
        weights: Weights,
        slots: &[Slot],
    ) -> Result<Scores> {
        let mut scores = Scores::default();
        for (scope, is_listed) in [(Scope::All, true), (Scope::Project(project), false)] {
            let hosts: Vec<_> = hosts
                .iter()
                .filter(|host| self.settings.catalogue.contains_key(*host) == is_listed)
                .collect();
            if hosts.is_empty() {
                continue;
            }
            let (answers, prices) = tokio::try_join!(
                self.rollups.relay_totals(scope, Figures::Seller, slots),
                self.rollups.relay_totals(scope, Figures::Price, slots)
            )?;
            for host in hosts {
                let (row, category) = (
                    answers.get(host).copied().unwrap_or_default(),
                    self.settings.catalogue.get(host),
                );
                if row[0] < self.settings.min_samples {
                    scores.unscored.insert(host.clone(), row[0]);
                } else {
                    scores.scored.push(Score::new(
                        host,
                        category.map_or(UNLISTED, String::as_str),
                        row,
                        prices.get(host).map_or(0, |[spent, payments, _]| spent / payments.max(&1)),
                        weights,
                    ));
                }
            }
        }
        Ok(scores)
    }
}
