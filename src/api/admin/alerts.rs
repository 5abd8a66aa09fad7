//! `/alerts`.

use axum::Json;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::api::http::context::Context;
use crate::api::http::error::ApiResult;
use crate::api::http::extract::NoInput;
use crate::api::http::output::{MessageResult, with_message};
use crate::model::notify::AlertRule;
use crate::notify::{Alert, PendingAlerts};
use crate::usage::audit::action::AuditAction;

#[derive(Serialize, JsonSchema)]
pub struct AlertList {
    alerts: Vec<Alert>,
    count: usize,
    rules: Vec<AlertRule>,
}

pub async fn consume(Context { app, .. }: Context, _: NoInput) -> ApiResult<Json<AlertList>> {
    let PendingAlerts { rules, alerts } = app.notify.consume_alerts().await?;
    Ok(Json(AlertList { count: alerts.len(), alerts, rules }))
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct RuleList {
    /// These replace all the existing rules.
    rules: Vec<AlertRule>,
}

pub async fn configure(ctx: Context, body: RuleList) -> MessageResult<RuleList> {
    ctx.app.notify.set_alert_rules(&body.rules).await?;
    let message = format!("{} alert rules configured", body.rules.len());
    ctx.audit(AuditAction::AlertsConfigured { rules: &body.rules }, message.clone()).await;
    with_message(body, message)
}
