//! What a developer has set for their namespace. Amounts are kept in credits.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Billing;
use crate::auth::Developer;
use crate::model::account::Namespace;
use crate::model::credits::Credits;
use crate::model::dollars::Dollars;
use crate::model::notify::WebUrl;
use crate::model::secret::Secret;
use crate::model::usage::OperationType;
use crate::store::{Document, Result};

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Settings {
    /// In the order of [`OperationType::ALL`]. Absent means the operator's default price.
    pub prices: [Option<Credits>; 3],
    pub webhooks: Webhooks,
    pub low_balance: Credits,
    pub daily_usage_summary: bool,
    pub notify_on_error: bool,
}

#[derive(Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Webhooks {
    pub low_balance_alert: Option<WebUrl>,
    pub charge_processed: Option<WebUrl>,
    /// For the other events. Without it, they go to one of those two.
    pub notifications: Option<WebUrl>,
    /// Signs them all.
    pub secret: Option<String>,
}

impl Document for Settings {
    const KIND: &'static str = "developer";
    type Id = Namespace;
}

impl Webhooks {
    pub fn for_the_rest(&self) -> Option<&WebUrl> {
        self.notifications
            .as_ref()
            .or(self.charge_processed.as_ref())
            .or(self.low_balance_alert.as_ref())
    }
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ShownSettings {
    developer_id: String,
    pricing: Pricing,
    webhooks: Webhooks,
    notification_settings: Notifications,
}

#[derive(Serialize, JsonSchema)]
struct Pricing {
    tool: Dollars,
    resource: Dollars,
    prompt: Dollars,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct Notifications {
    low_balance_threshold: Dollars,
    daily_usage_summary: bool,
    notify_on_error: bool,
}

impl Billing {
    pub async fn settings(&self, namespace: &Namespace) -> Result<Settings> {
        self.documents.get_or_default(namespace).await
    }

    pub async fn change_settings(
        &self,
        namespace: &Namespace,
        change: impl Fn(&mut Settings),
    ) -> Result<Settings> {
        let change = |settings: &mut Settings| {
            change(settings);
            if settings.webhooks.for_the_rest().is_some() {
                settings
                    .webhooks
                    .secret
                    .get_or_insert_with(|| Secret::new_admin_key("whsec_").expose().into());
            }
            Ok(settings.clone())
        };
        self.documents.change(namespace, change).await
    }

    pub fn price(&self, settings: &Settings, kind: OperationType) -> Credits {
        settings.prices[kind as usize].unwrap_or(self.terms.get().default_price)
    }

    pub fn dollars(&self, credits: Credits) -> Dollars {
        self.credit_value.of(credits.signed())
    }

    pub fn show(&self, namespace: &Namespace, settings: Settings) -> ShownSettings {
        let [tool, resource, prompt] =
            OperationType::ALL.map(|kind| self.dollars(self.price(&settings, kind)));
        ShownSettings {
            developer_id: Developer::id_of(namespace),
            pricing: Pricing { tool, resource, prompt },
            notification_settings: Notifications {
                low_balance_threshold: self.dollars(settings.low_balance),
                daily_usage_summary: settings.daily_usage_summary,
                notify_on_error: settings.notify_on_error,
            },
            webhooks: settings.webhooks,
        }
    }
}
