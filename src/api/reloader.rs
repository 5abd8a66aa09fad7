//! Reloads the config file, on this node or on every node.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout_at};
use uuid::Uuid;

use crate::config::{self, Flags, ReloadReport, Settings};
use crate::fleet::{Fleet, FleetMessage};
use crate::model::terms::LiveTerms;
use crate::notify::Consumers;

const REPORT_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_NODES: usize = 1024;

pub struct Reloader {
    /// What the node was started with, which still beats the file.
    flags: Flags,
    running: Settings,
    terms: LiveTerms,
    fleet: Fleet,
    consumers: Arc<Consumers>,
    /// The reloads that this node is waiting for the others to report on.
    pending: Mutex<HashMap<Uuid, mpsc::Sender<ReloadReport>>>,
}

pub struct FleetReport {
    /// This node's report is the first.
    pub nodes: Vec<ReloadReport>,
    /// Listeners on the bus that did not answer in time.
    pub silent: usize,
}

impl Reloader {
    pub fn new(
        flags: Flags,
        running: &Settings,
        terms: &LiveTerms,
        fleet: &Fleet,
        consumers: &Arc<Consumers>,
    ) -> Self {
        Self {
            flags,
            running: running.clone(),
            terms: terms.clone(),
            fleet: fleet.clone(),
            consumers: consumers.clone(),
            pending: Mutex::default(),
        }
    }

    /// Applies all of the file or none of it. `path` names another file, for this once.
    pub async fn reload(&self, path: Option<String>) -> ReloadReport {
        let flags = self.flags.clone();
        let running = self.running.clone();
        let terms = self.terms.get();
        let node = self.fleet.node;
        let read = move || config::reload(flags, path, &running, &terms, node);
        let (terms, report) = tokio::task::spawn_blocking(read)
            .await
            .unwrap_or_else(|_| (None, ReloadReport::failed(node, "The node is stopping.")));
        let Some(terms) = terms else {
            tracing::error!(diagnostics = ?report.diagnostics, "config not reloaded");
            return report;
        };
        self.terms.replace(terms);
        if let Err(error) = self.consumers.register_cursors().await {
            tracing::warn!(%error, "the new webhooks and alert rules are not in force yet");
        }
        tracing::info!(changed = ?report.changed, skipped = ?report.skipped, "config reloaded");
        report
    }

    /// It must run to its end, or its entry would stay among the pending ones.
    pub async fn reload_fleet(&self, path: Option<String>) -> FleetReport {
        let request = Uuid::new_v4();
        let deadline = Instant::now() + REPORT_TIMEOUT;
        let (sender, mut reports) = mpsc::channel(MAX_NODES);
        self.pending.lock().insert(request, sender);
        let others =
            self.fleet.broadcast(FleetMessage::Reload { request, path: path.clone() }).await;
        let mut nodes = vec![self.reload(path).await];
        while nodes.len() <= others
            && let Ok(Some(report)) = timeout_at(deadline, reports.recv()).await
        {
            nodes.push(report);
        }
        self.pending.lock().remove(&request);
        FleetReport { silent: others + 1 - nodes.len(), nodes }
    }

    /// Another node has asked for a reload.
    pub async fn on_request(&self, request: Uuid, path: Option<String>) {
        let report = self.reload(path).await;
        self.fleet.broadcast_in_background(FleetMessage::Reloaded { request, report });
    }

    /// Another node has reloaded, perhaps because this one asked.
    pub fn on_report(&self, request: Uuid, report: ReloadReport) {
        if let Some(waiting) = self.pending.lock().get(&request) {
            let _ = waiting.try_send(report);
        }
    }
}
