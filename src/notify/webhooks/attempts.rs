//! The log of recent delivery attempts.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::model::time::Time;
use crate::store::{Log, Result, Store};

const ATTEMPTS_KEPT: usize = 500;

#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct DeliveryAttempt {
    pub id: u64,
    pub timestamp: Time,
    pub url: String,
    /// 0 if there was no answer.
    pub status_code: u16,
    pub success: bool,
    /// In milliseconds.
    pub response_time: u64,
    pub attempt: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    pub event_count: usize,
    pub event_types: Vec<String>,
}

#[derive(Clone)]
pub struct AttemptLog {
    pub(super) store: Arc<dyn Store>,
}

impl AttemptLog {
    pub(super) async fn append(&self, attempts: &[DeliveryAttempt]) -> Result<()> {
        let json = serde_json::to_vec(attempts).unwrap_or_default();
        let count = attempts.len() as u32;
        self.store.append(Log::Deliveries, json.into(), count, ATTEMPTS_KEPT as u64).await
    }

    /// The attempts that are kept, newest first. An attempt's id is its number in the log.
    pub async fn recent(&self) -> Result<Vec<DeliveryAttempt>> {
        let entries = self.store.read_log(Log::Deliveries, 0, 2 * ATTEMPTS_KEPT).await?;
        let mut recent = Vec::new();
        for entry in entries.iter().rev() {
            let attempts: Vec<DeliveryAttempt> =
                serde_json::from_slice(&entry.events).unwrap_or_default();
            for (id, attempt) in (1..=entry.end).rev().zip(attempts.into_iter().rev()) {
                recent.push(DeliveryAttempt { id, ..attempt });
            }
        }
        recent.truncate(ATTEMPTS_KEPT);
        Ok(recent)
    }
}
