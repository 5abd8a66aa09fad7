//! The events that developers' webhooks are sent.

use serde::Serialize;
use serde_json::{Map, Value};

use super::activity::PeriodActivity;
use crate::model::account::Account;
use crate::model::dollars::Dollars;
use crate::model::ids::KeyId;
use crate::model::time::Time;
use crate::model::usage::{ApiCharge, OperationType};

/// This serializes as its data alone.
#[derive(Serialize)]
#[serde(untagged)]
pub enum DeveloperEvent<'a> {
    ChargeProcessed(ChargeData<'a>),
    ChargeFailed(ChargeData<'a>),
    LowBalance(LowBalanceData<'a>),
    KeyExpiring(ExpiringKeyData<'a>),
    DailySummary(PeriodActivity),
}

impl DeveloperEvent<'_> {
    pub fn name(&self) -> &'static str {
        match self {
            Self::ChargeProcessed(_) => "charge.processed",
            Self::ChargeFailed(_) => "charge.failed",
            Self::LowBalance(_) => "user.low_balance",
            Self::KeyExpiring(_) => "api_key.expiring",
            Self::DailySummary(_) => "usage.daily_summary",
        }
    }
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ChargeData<'a> {
    user_id: Option<&'a str>,
    operation_type: OperationType,
    operation_id: &'a str,
    cost: Dollars,
    metadata: &'a Map<String, Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub transaction_id: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

impl<'a> ChargeData<'a> {
    pub fn new(account: &'a Account, details: &'a ApiCharge, cost: Dollars) -> Self {
        Self {
            user_id: account.user_id.as_deref(),
            operation_type: details.kind,
            operation_id: &details.operation_id,
            cost,
            metadata: &details.metadata,
            transaction_id: None,
            error: None,
        }
    }
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct LowBalanceData<'a> {
    pub user_id: Option<&'a str>,
    pub balance: Dollars,
    pub threshold: Dollars,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ExpiringKeyData<'a> {
    pub key_id: KeyId,
    pub name: &'a str,
    pub expires_at: Time,
}
