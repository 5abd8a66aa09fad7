//! Alerts a policy's webhook after a payment that is unusually high for its host.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::json;
use uuid::Uuid;

use super::payment::Spending;
use super::policy::SpendingPolicy;
use super::users::Tier;
use crate::model::relay::Usdc;
use crate::model::secret::Digest;
use crate::notify::{Outbox, OutboxMessage};
use crate::store::{self, Document, Documents};

const MAX_RECENT_PRICES: usize = 20;

/// What a project has paid one host, with the latest first.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct RecentPrices(Vec<Usdc>);

impl Document for RecentPrices {
    const KIND: &'static str = "relay-prices";
    const LIFETIME: Option<Duration> = Some(Duration::from_secs(30 * 86_400));
    type Id = Digest;
}

impl RecentPrices {
    /// Returns the mean of the earlier prices, if it is above 0.
    fn add(&mut self, price: Usdc) -> Option<i64> {
        let Self(prices) = self;
        let total: i64 = prices.iter().map(|price| price.signed()).sum();
        let mean = total.checked_div(prices.len() as i64);
        prices.insert(0, price);
        prices.truncate(MAX_RECENT_PRICES);
        mean.filter(|mean| *mean > 0)
    }
}

pub struct AnomalyDetector {
    documents: Documents,
    outbox: Arc<Outbox>,
}

impl AnomalyDetector {
    pub fn new(documents: &Documents, outbox: &Arc<Outbox>) -> Self {
        Self { documents: documents.clone(), outbox: outbox.clone() }
    }

    /// Compares the cost with the mean of the latest payments to the same host.
    pub async fn check(
        &self,
        policies: &[SpendingPolicy],
        spending: &Spending<'_>,
    ) -> store::Result<()> {
        let Spending { project, tier, endpoint, cost, .. } = *spending;
        let rules = policies.iter().filter_map(|policy| policy.anomaly_detection.as_ref());
        let mut rules: Vec<_> = rules.filter(|rule| rule.enabled).collect();
        if rules.is_empty() || tier != Tier::Pro {
            return Ok(());
        }
        let id = Digest::of(format!("{project} {endpoint}").as_bytes());
        let add = |prices: &mut RecentPrices| store::Result::Ok(prices.add(cost));
        let Some(expected) = self.documents.change(&id, add).await? else { return Ok(()) };
        let deviation = (cost.signed() - expected) * 100 / expected;
        rules.retain(|rule| deviation > i64::from(rule.max_deviation_percent));
        for rule in rules {
            let alert = json!({
                "type": "anomaly_detected",
                "projectId": project,
                "endpoint": endpoint,
                "anomaly": {
                    "expectedCost": Usdc::clamped(expected),
                    "actualCost": cost,
                    "deviationPercent": deviation,
                },
                "timestamp": self.documents.now(),
            });
            let id = Uuid::new_v4().to_string();
            let url = rule.alert_webhook.clone();
            self.outbox
                .enqueue(OutboxMessage::new(id, project.to_string(), url, None, &alert))
                .await?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_price_is_compared_with_the_mean_of_those_before_it() {
        let mut prices = RecentPrices::default();
        let means = [10, 30, 500].map(|price| prices.add(Usdc::clamped(price)));
        assert_eq!(means, [None, Some(10), Some(20)]);
    }
}
