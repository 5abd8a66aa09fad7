//! The audit log.
//!
//! Admin actions, failed sign-ins, what traffic sets off, and calls are kept apart and joined when read, so
//! that traffic cannot push an admin's action out.

use std::sync::Arc;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use uuid::Uuid;

use super::rollups::Rollups;
use super::usage_log::UsageRow;
use crate::config::Retention;
use crate::model::time::Time;
use crate::store::{Document, Documents, Log, Result, Store};

const SIGN_INS_KEPT: u64 = 1000;
/// The types that webhooks are sent start with one of these.
const ANNOUNCED: [&str; 6] = ["key.", "team.", "admin_key.", "alert.", "account.", "payment."];

/// Announcements that may wait for a destination.
const MOST_UNDELIVERED: u64 = 1_000_000;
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

/// An event as webhooks are sent it.
#[derive(Serialize, Deserialize)]
pub struct Announcement {
    /// The same at every attempt to deliver it.
    id: Uuid,
    #[serde(rename = "type")]
    pub kind: String,
    pub timestamp: Time,
    actor: String,
    metadata: Value,
}

/// Says that something has been announced, for as long as it should not be again.
#[derive(Serialize, Deserialize)]
pub struct Mark(Time);

impl Document for Mark {
    const KIND: &'static str = "announced";
    type Id = str;

    fn expires_at(&self) -> Option<Time> {
        Some(self.0)
    }
}

impl Announcement {
    pub fn new(kind: &str, actor: &str, metadata: Value) -> Self {
        Self {
            id: Uuid::new_v4(),
            kind: kind.into(),
            timestamp: Time::now(),
            actor: actor.into(),
            metadata,
        }
    }

    /// As much as is known of the key that it is about, and of the one that a transfer went to.
    pub fn key_starts(&self) -> [Option<&str>; 2] {
        ["keyPrefix", "toKeyPrefix"]
            .map(|field| Some(self.metadata[field].as_str()?.trim_end_matches("...")))
    }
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
        if let Err(error) = self.store_event(&event).await {
            tracing::error!(%error, kind = event.kind, "an audit event was not stored");
        }
    }

    /// Records it unless some node has under the same mark, within `quiet`. Says whether it did.
    pub async fn record_once(
        &self,
        mark: &str,
        quiet: Duration,
        event: AuditEvent,
    ) -> Result<bool> {
        let documents = Documents::new(self.store.clone());
        if !quiet.is_zero() && !documents.create(mark, &Mark(event.timestamp.after(quiet))).await? {
            return Ok(false);
        }
        if let Err(error) = self.store_event(&event).await {
            documents.remove::<Mark>(mark).await?;
            return Err(error);
        }
        Ok(true)
    }

    async fn store_event(&self, event: &AuditEvent) -> Result<()> {
        let (log, keep) = match event.actor.as_str() {
            _ if event.kind == "admin.auth_failed" => (Log::SignIns, SIGN_INS_KEPT),
            "system" | "customer" => (Log::Automatic, self.retention.events),
            _ => (Log::Audit, self.retention.events),
        };
        tracing::info!(kind = event.kind, actor = event.actor, detail = event.message, "audit");
        if ANNOUNCED.iter().any(|start| event.kind.starts_with(start)) {
            // A receiver is told which admin it was only when admins are the subject.
            let is_by_admin = event.actor.contains("...") && !event.kind.starts_with("admin_key.");
            let actor = if is_by_admin { "admin" } else { &event.actor };
            let announcement = Announcement::new(&event.kind, actor, event.metadata.clone().into());
            let entry = serde_json::to_vec(&announcement).unwrap_or_default();
            self.store.append(Log::Announcements, entry.into(), 1, MOST_UNDELIVERED).await?;
        }
        self.store.append(log, serde_json::to_vec(event).unwrap_or_default().into(), 1, keep).await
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
            super::trim::trim_log(&*self.store, log, 0, u64::MAX, has_expired).await?;
        }
        Ok(())
    }
}
