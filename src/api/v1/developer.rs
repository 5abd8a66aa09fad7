//! `/v1/developer`.

use std::time::Duration;

use axum::Json;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::params::{AmountField, date_range};
use crate::accounts::input::nullable;
use crate::api::http::context::Context;
use crate::api::http::error::{ApiError, ApiResult};
use crate::api::http::extract::NoInput;
use crate::billing_api::{Activity, DeveloperSettings, SettingsView};
use crate::model::dollars::Dollars;
use crate::model::key_record::replace;
use crate::model::notify::WebUrl;
use crate::model::period::Period;
use crate::model::time::Time;
use crate::model::usage::OperationType;
use crate::usage::DAILY_RETENTION;

const DEFAULT_DAYS: i64 = 30;
const REFRESH_INTERVAL: Duration = Duration::from_millis(250);

const PRICE: AmountField =
    AmountField { label: "Pricing values", error_code: "invalid_pricing", min_credits: 1 };
const THRESHOLD: AmountField =
    AmountField { label: "lowBalanceThreshold", error_code: "invalid_request", min_credits: 0 };

#[derive(Clone, Copy, Default, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum GroupBy {
    #[default]
    Day,
    Week,
    Month,
}

impl From<GroupBy> for Period {
    fn from(group_by: GroupBy) -> Self {
        match group_by {
            GroupBy::Day => Self::Day,
            GroupBy::Week => Self::Week,
            GroupBy::Month => Self::Month,
        }
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ActivityQuery {
    /// 30 days before the end, by default. Whole UTC days are counted.
    start_date: Option<Time>,
    end_date: Option<String>,
    #[serde(default)]
    group_by: GroupBy,
}

pub async fn analytics(ctx: Context, query: ActivityQuery) -> ApiResult<Json<Activity>> {
    let range = date_range(query.start_date, query.end_date.as_deref())?;
    let today = ctx.app.now().day();
    let oldest_kept = Time::from_day(today).before(DAILY_RETENTION).day();
    let last = range.end.before(Duration::from_millis(1)).day().min(today);
    let first = query.start_date.map_or(last - DEFAULT_DAYS + 1, Time::day).max(oldest_kept);
    ctx.app.usage.rollups.refresh_at_most_every(REFRESH_INTERVAL).await?;
    let namespace = &ctx.developer()?.namespace;
    let activity = &ctx.app.billing.activity;
    Ok(Json(activity.report(namespace, first..=last, query.group_by.into()).await?))
}

pub async fn settings(ctx: Context, _: NoInput) -> ApiResult<Json<SettingsView>> {
    let namespace = &ctx.developer()?.namespace;
    let store = &ctx.app.billing.settings;
    Ok(Json(store.view(namespace, store.get(namespace).await?)))
}

/// What is absent stays as it is.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct SettingsChanges {
    pricing: PriceChanges,
    webhooks: WebhookChanges,
    notification_settings: NotificationChanges,
}

#[derive(Default, Deserialize, JsonSchema)]
struct PriceChanges {
    tool: Option<Dollars>,
    resource: Option<Dollars>,
    prompt: Option<Dollars>,
}

/// A null takes a URL away.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
struct WebhookChanges {
    #[serde(deserialize_with = "nullable")]
    low_balance_alert: Option<Option<WebUrl>>,
    #[serde(deserialize_with = "nullable")]
    charge_processed: Option<Option<WebUrl>>,
    #[serde(deserialize_with = "nullable")]
    notifications: Option<Option<WebUrl>>,
}

impl WebhookChanges {
    fn new_urls(&self) -> impl Iterator<Item = &WebUrl> {
        let changes = [&self.low_balance_alert, &self.charge_processed, &self.notifications];
        changes.into_iter().flatten().flatten()
    }
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct NotificationChanges {
    low_balance_threshold: Option<Dollars>,
    daily_usage_summary: Option<bool>,
    notify_on_error: Option<bool>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct UpdatedSettings {
    success: bool,
    message: &'static str,
    updated_settings: SettingsView,
}

pub async fn update_settings(
    ctx: Context,
    body: SettingsChanges,
) -> ApiResult<Json<UpdatedSettings>> {
    let SettingsChanges { pricing, webhooks, notification_settings: notifications } = body;
    let credit_value = ctx.app.settings.credit_value;
    let mut prices = Vec::new();
    for (kind, price) in [
        (OperationType::Tool, pricing.tool),
        (OperationType::Resource, pricing.resource),
        (OperationType::Prompt, pricing.prompt),
    ] {
        if let Some(price) = price {
            prices.push((kind, PRICE.credits(price, credit_value)?));
        }
    }
    let threshold = notifications.low_balance_threshold;
    let threshold = threshold.map(|amount| THRESHOLD.credits(amount, credit_value)).transpose()?;
    for url in webhooks.new_urls() {
        let checked = ctx.app.backend.outbound.check_third_party_url(&url.0);
        checked.map_err(|why| ApiError::bad_request(format_args!("webhooks: {why}")))?;
    }
    let change = |settings: &mut DeveloperSettings| {
        for (kind, price) in &prices {
            settings.prices.set(*kind, *price);
        }
        replace(&mut settings.webhooks.low_balance_alert, &webhooks.low_balance_alert);
        replace(&mut settings.webhooks.charge_processed, &webhooks.charge_processed);
        replace(&mut settings.webhooks.notifications, &webhooks.notifications);
        replace(&mut settings.low_balance, &threshold);
        replace(&mut settings.daily_usage_summary, &notifications.daily_usage_summary);
        replace(&mut settings.notify_on_error, &notifications.notify_on_error);
    };
    let namespace = &ctx.developer()?.namespace;
    let store = &ctx.app.billing.settings;
    let updated_settings = store.view(namespace, store.change(namespace, change).await?);
    Ok(Json(UpdatedSettings {
        success: true,
        message: "Settings updated successfully",
        updated_settings,
    }))
}
