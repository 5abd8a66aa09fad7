//! Scores for sellers, from the last 30 days of what they really answered.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::score::{Category, PastScore, Score, Scores, Weights};
use super::time_range::TimeRange;
use super::totals::sum;
use crate::config::RelaySettings;
use crate::model::clock::Clock;
use crate::model::ids::ProjectId;
use crate::model::time::Time;
use crate::store::Result;
use crate::usage::Reports;
use crate::usage::relay_totals::{PriceTotals, RelayTable, Scope, Slot, TrafficTotals};

const UNLISTED: &str = "Uncategorized";

pub struct Curation {
    settings: Arc<RelaySettings>,
    clock: Clock,
    reports: Reports,
}

impl Curation {
    pub(super) fn new(settings: &Arc<RelaySettings>, clock: &Clock, reports: &Reports) -> Self {
        Self { settings: settings.clone(), clock: clock.clone(), reports: reports.clone() }
    }

    /// The catalogue's hosts: all of them, or one category's.
    pub fn listed_hosts(&self, category: Option<&str>) -> Vec<String> {
        let listed = self
            .settings
            .host_categories
            .iter()
            .filter(|(_, own)| category.is_none_or(|wanted| wanted.eq_ignore_ascii_case(own)));
        listed.map(|(host, _)| host.clone()).collect()
    }

    /// A host of the catalogue is scored on every project's requests, and any other on those of
    /// `project` alone.
    pub async fn scores(
        &self,
        project: ProjectId,
        hosts: &[String],
        weights: Weights,
    ) -> Result<Scores> {
        self.scores_in(project, hosts, weights, &TimeRange::Month.slots(self.clock.now())).await
    }

    /// Gives a score for each day that has enough samples of its own.
    pub async fn score_history(&self, project: ProjectId, host: &str) -> Result<Vec<PastScore>> {
        let mut history = Vec::new();
        let hosts = [host.to_owned()];
        for day in TimeRange::Month.days(self.clock.now()) {
            let mut scores =
                self.scores_in(project, &hosts, Weights::default(), &[Slot::Day(day)]).await?;
            if let Some(Score { overall_score, .. }) = scores.scored.pop() {
                history.push(PastScore { timestamp: Time::from_day(day), overall_score });
            }
        }
        Ok(history)
    }

    pub async fn categories(&self, project: ProjectId) -> Result<Vec<Category>> {
        let Scores { scored, .. } =
            self.scores(project, &self.listed_hosts(None), Weights::default()).await?;
        let mut counts = BTreeMap::<&String, usize>::new();
        for name in self.settings.host_categories.values() {
            *counts.entry(name).or_default() += 1;
        }
        let category = |(name, endpoint_count): (&String, usize)| {
            let scores: Vec<_> = scored
                .iter()
                .filter(|score| score.category == *name)
                .map(|score| usize::from(score.overall_score))
                .collect();
            let total: usize = scores.iter().sum();
            let rounded_mean = (total + scores.len() / 2).checked_div(scores.len());
            Category { name: name.clone(), endpoint_count, avg_score: rounded_mean }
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
                .filter(|host| self.settings.host_categories.contains_key(*host) == is_listed)
                .collect();
            if hosts.is_empty() {
                continue;
            }
            let (answers, prices) = tokio::try_join!(
                self.reports.relay_totals(scope, RelayTable::Seller, slots),
                self.reports.relay_totals(scope, RelayTable::Price, slots)
            )?;
            for host in hosts {
                let traffic: TrafficTotals = sum(answers.get(host));
                if traffic.requests < self.settings.min_samples {
                    scores.unscored.insert(host.clone(), traffic.requests);
                    continue;
                }
                let price: PriceTotals = sum(prices.get(host));
                let category =
                    self.settings.host_categories.get(host).map_or(UNLISTED, String::as_str);
                scores.scored.push(Score::new(host, category, &traffic, price.mean(), weights));
            }
        }
        Ok(scores)
    }
}
