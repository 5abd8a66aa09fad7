//! The audit log.
//!
//! Admin actions, failed sign-ins, auto top-ups and calls are kept apart and joined when read, so
//! that traffic cannot push an admin's action out.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::rollups::Rollups;
use super::usage_log::UsageRow;
use crate::config::Retention;
use crate::model::time::Time;
use crate::store::{Log, Result, Store};

const SIGN_INS_KEPT: u64 = 1000;
const MAX_METADATA_BYTES: usize = 8192;
const CALLS_SHOWN: usize = 2000;
const ENTRIES_A_READ: usize = 500;

/// Each log has its own range of ids.
const IDS_A_LOG: u64 = 1 << 39;
const CALL_IDS: u64 = 1 << 44;

#[derive(Clone, Serialize, Deserialize, JsonSchema)]
pub struct AuditEvent {
    pub id: u64,
    pub timestamp: Time,
    #[serde(rename = "type")]
    pub kind: String,
    pub actor: String,
    pub message: String,
    pub metadata: Map<String, Value>,
}

pub struct Audit {
    store: Arc<dyn Store>,
    retention: Retention,
}

impl AuditEvent {
    pub fn new(kind: &str, actor: &str, message: String, metadata: Value) -> Self {
        let metadata = match metadata {
            Value::Object(fields)
                if Value::from(fields.clone()).to_string().len() <= MAX_METADATA_BYTES =>
            {
                fields
            }
            Value::Object(_) => Map::from_iter([("omitted".into(), "too large".into())]),
            _ => Map::new(),
        };
        Self {
            id: 0,
            timestamp: Time::now(),
            kind: kind.into(),
            actor: actor.into(),
            message,
            metadata,
        }
    }

    fn of_call(row: UsageRow) -> Self {
        let (kind, verb) = match row.deny_reason.as_deref() {
            _ if !row.allowed => ("gate.deny", "Denied"),
            Some("refund") => ("billing.refund", "Refunded"),
            _ => ("gate.allow", "Allowed"),
        };
        let metadata = serde_json::json!({"tool": row.tool, "credits": row.credits_charged, "reason": row.deny_reason, "count": row.count});
        let id = CALL_IDS * (1 + row.position.0 as u64) + row.position.1;
        Self {
            id,
            timestamp: row.timestamp,
            ..Self::new(kind, &row.api_key, format!("{verb}: {}", row.tool), metadata)
        }
    }
}

impl Audit {
    pub fn new(store: Arc<dyn Store>, retention: Retention) -> Self {
        Self { store, retention }
    }

    /// The action has happened whether or not this works, so a failure is only logged.
    pub async fn record(&self, event: AuditEvent) {
        let (log, keep) = match event.kind.as_str() {
            "admin.auth_failed" => (Log::SignIns, SIGN_INS_KEPT),
            "key.auto_topped_up" => (Log::TopUps, self.retention.events),
            _ => (Log::Audit, self.retention.events),
        };
        tracing::info!(kind = event.kind, actor = event.actor, detail = event.message, "audit");
        let entry = serde_json::to_vec(&event).unwrap_or_default();
        if let Err(error) = self.store.append(log, entry.into(), keep).await {
            tracing::error!(%error, kind = event.kind, "an audit event was not stored");
        }
    }

    /// All that is kept, oldest first. The latest calls are among them if `usage` is given.
    pub async fn read(&self, usage: Option<&Rollups>) -> Result<Vec<AuditEvent>> {
        let mut events = Vec::new();
        for (log, first_id) in Log::AUDITED.into_iter().zip((0..).map(|index| index * IDS_A_LOG)) {
            let mut after = 0;
            while let entries @ [.., last] =
                &self.store.read_log(log, after, ENTRIES_A_READ).await?[..]
            {
                let read = |entry: &crate::store::LogEntry| {
                    Some(AuditEvent {
                        id: first_id + entry.end,
                        ..serde_json::from_slice(&entry.events).ok()?
                    })
                };
                events.extend(entries.iter().filter_map(read));
                after = last.end;
            }
        }
        if let Some(usage) = usage {
            let calls = usage.recent_usage(CALLS_SHOWN as u64, |_| true, CALLS_SHOWN).await?;
            events.extend(calls.into_iter().map(AuditEvent::of_call));
        }
        let oldest = Time::now().before(self.retention.age);
        events.retain(|event| event.timestamp >= oldest);
        events.sort_by_key(|event| (event.timestamp, event.id));
        Ok(events)
    }

    /// Whether there have been more calls than [`Self::read`] looks at.
    pub async fn omits_calls(&self) -> Result<bool> {
        let lengths = (0..self.store.partitions())
            .map(|partition| self.store.log_length(Log::Usage(partition)));
        Ok(futures_util::future::try_join_all(lengths).await?.iter().sum::<u64>()
            > CALLS_SHOWN as u64)
    }

    pub async fn trim(&self, now: Time) -> Result<()> {
        for log in Log::AUDITED {
            let has_expired = |entry: &[u8]| {
                serde_json::from_slice(entry)
                    .is_ok_and(|event: AuditEvent| event.timestamp.after(self.retention.age) <= now)
            };
            super::retention::trim_log(&*self.store, log, 0, u64::MAX, has_expired).await?;
        }
        Ok(())
    }
}
