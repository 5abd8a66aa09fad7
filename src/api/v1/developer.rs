//! `/v1/developer`.

use std::time::Duration;

use axum::Json;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::span;
use crate::api::http::error::{ApiError, ApiResult};
use crate::api::http::extract::nullable;
use crate::api::http::route::{Ctx, Nothing};
use crate::billing_api::{Activity, Grouping, Settings, ShownSettings};
use crate::model::dollars::Dollars;
use crate::model::key_record::replace;
use crate::model::notify::WebUrl;
use crate::model::time::Time;
use crate::usage::DAYS_KEPT;

const USUAL_DAYS: i64 = 30;

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ActivityQuery {
    /// 30 days before the end, by default. Whole UTC days are counted.
    start_date: Option<Time>,
    end_date: Option<String>,
    #[serde(default)]
    group_by: Grouping,
}

pub async fn analytics(ctx: Ctx, query: ActivityQuery) -> ApiResult<Json<Activity>> {
    let (span, today) = (span(query.start_date, query.end_date.as_deref())?, Time::now().day());
    let last = span.end.before(Duration::from_millis(1)).day().min(today);
    let first = query
        .start_date
        .map_or(last - USUAL_DAYS + 1, Time::day)
        .max(Time::from_day(today).before(DAYS_KEPT).day());
    ctx.app.usage.rollups.refresh_at_most_every(Duration::from_millis(250)).await?;
    Ok(Json(
        ctx.app.billing.activity(&ctx.developer()?.namespace, first..=last, query.group_by).await?,
    ))
}

pub async fn settings(ctx: Ctx, _: Nothing) -> ApiResult<Json<ShownSettings>> {
    let (billing, namespace) = (&ctx.app.billing, &ctx.developer()?.namespace);
    Ok(Json(billing.show(namespace, billing.settings(namespace).await?)))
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
    updated_settings: ShownSettings,
}

pub async fn update_settings(
    ctx: Ctx,
    SettingsChanges { pricing, webhooks, notification_settings: notices }: SettingsChanges,
) -> ApiResult<Json<UpdatedSettings>> {
    let mut prices = Vec::new();
    for price in [pricing.tool, pricing.resource, pricing.prompt] {
        prices.push(
            price
                .map(|price| ctx.credits(price, 1, "Pricing values", "invalid_pricing"))
                .transpose()?,
        );
    }
    let threshold = notices
        .low_balance_threshold
        .map(|amount| ctx.credits(amount, 0, "lowBalanceThreshold", "invalid_request"))
        .transpose()?;
    for url in [&webhooks.low_balance_alert, &webhooks.charge_processed, &webhooks.notifications]
        .into_iter()
        .flatten()
        .flatten()
    {
        ctx.app
            .backend
            .outbound
            .check_stranger(&url.0)
            .map_err(|why| ApiError::bad_request(format_args!("webhooks: {why}")))?;
    }
    let change = |settings: &mut Settings| {
        settings.prices.iter_mut().zip(&prices).for_each(|(price, new)| *price = new.or(*price));
        replace(&mut settings.webhooks.low_balance_alert, &webhooks.low_balance_alert);
        replace(&mut settings.webhooks.charge_processed, &webhooks.charge_processed);
        replace(&mut settings.webhooks.notifications, &webhooks.notifications);
        replace(&mut settings.low_balance, &threshold);
        replace(&mut settings.daily_usage_summary, &notices.daily_usage_summary);
        replace(&mut settings.notify_on_error, &notices.notify_on_error);
    };
    let (billing, namespace) = (&ctx.app.billing, &ctx.developer()?.namespace);
    let updated_settings =
        billing.show(namespace, billing.change_settings(namespace, change).await?);
    Ok(Json(UpdatedSettings {
        success: true,
        message: "Settings updated successfully",
        updated_settings,
    }))
}
