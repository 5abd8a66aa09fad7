//! Recording an event by the name of its type, for callers that have no `AuditAction` yet.

use std::time::Duration;

use serde_json::Value;

use super::{Announcement, Audit, AuditEvent, PendingEvent, bounded_metadata};
use crate::config::Retention;
use crate::model::clock::Clock;
use crate::store::{Documents, Log, Result, Store};

const ANNOUNCED: [&str; 6] = ["key.", "team.", "admin_key.", "alert.", "account.", "payment."];

impl Announcement {
    pub fn new(kind: &str, actor: &str, metadata: Value) -> Self {
        Self::at(kind, actor, metadata, Clock::System.now())
    }
}

impl AuditEvent {
    pub fn new(kind: &str, actor: &str, message: String, metadata: Value) -> Self {
        Self {
            id: 0,
            timestamp: Clock::System.now(),
            kind: kind.into(),
            actor: actor.into(),
            message,
            metadata: bounded_metadata(metadata),
        }
    }

    fn pending(self) -> PendingEvent {
        let log = match self.actor.as_str() {
            _ if self.kind == "admin.auth_failed" => Log::SignIns,
            "system" | "customer" => Log::Automatic,
            _ => Log::Audit,
        };
        let is_announced = ANNOUNCED.iter().any(|start| self.kind.starts_with(start));
        let is_by_admin = self.actor.contains("...") && !self.kind.starts_with("admin_key.");
        let actor = if is_by_admin { "admin" } else { &self.actor };
        let announcement = is_announced.then(|| self.announcement(actor));
        PendingEvent { event: self, log, announcement }
    }
}

impl Audit {
    pub fn new(store: std::sync::Arc<dyn Store>, retention: Retention) -> Self {
        Self::with_documents(&Documents::new(store), retention)
    }

    pub async fn record(&self, event: AuditEvent) {
        self.append_or_log_error(&event.pending()).await;
    }

    pub async fn record_once(
        &self,
        mark: &str,
        quiet: Duration,
        event: AuditEvent,
    ) -> Result<bool> {
        self.append_once(mark, quiet, &event.pending()).await
    }
}
