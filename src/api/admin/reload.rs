//! `/config/reload`: every node reads its file again, and says what it did.

use std::collections::HashMap;
use std::time::Duration;

use axum::Json;
use http::StatusCode;
use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout_at};
use uuid::Uuid;

use crate::api::App;
use crate::api::http::error::{ApiError, ApiResult};
use crate::api::http::route::{Ctx, RawResponse};
use crate::auth::Role;
use crate::config::{self, Reloaded};
use crate::fleet::Notice;

const PATIENCE: Duration = Duration::from_secs(3);
const MAX_NODES: usize = 1024;

/// The reloads that this node is waiting for the others to report on.
#[derive(Default)]
pub struct Reloads(Mutex<HashMap<Uuid, mpsc::Sender<Reloaded>>>);

impl App {
    /// Applies all of the file or none of it.
    pub async fn reload(&self, path: Option<String>) -> Reloaded {
        let (flags, running, terms, node) =
            (self.flags.clone(), self.settings.clone(), self.gate.terms(), self.fleet.node);
        let reading = tokio::task::spawn_blocking(move || {
            config::reload(flags, path, &running, &terms, node)
        })
        .await;
        let (terms, report) =
            reading.unwrap_or_else(|_| (None, Reloaded::failed(node, "The node is stopping.")));
        match terms {
            Some(terms) => {
                self.gate.replace_terms(terms);
                if let Err(error) = self.consumers.enrol().await {
                    tracing::warn!(%error, "the new webhooks and alert rules are not in force yet");
                }
                tracing::info!(changed = ?report.changed, skipped = ?report.skipped, "config reloaded");
            }
            None => tracing::error!(diagnostics = ?report.diagnostics, "config not reloaded"),
        }
        report
    }

    /// Takes the notices that are about reloading, and gives back any other.
    pub async fn hear_of_reload(&self, notice: Notice) -> Option<Notice> {
        match notice {
            Notice::Reload { request, path } => self
                .fleet
                .announce_soon(Notice::Reloaded { request, report: self.reload(path).await }),
            Notice::Reloaded { request, report } => {
                if let Some(waiting) = self.reloads.0.lock().get(&request) {
                    let _ = waiting.try_send(report);
                }
            }
            other => return Some(other),
        }
        None
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Reload {
    /// Another file, for this once. It needs a super admin.
    config_path: Option<String>,
}

/// The top-level fields are those of the node that was asked.
#[derive(Serialize, JsonSchema)]
pub struct FleetReloaded {
    /// Whether every node reloaded.
    ok: bool,
    #[serde(flatten)]
    own: Reloaded,
    nodes: Vec<Reloaded>,
    /// Listeners on the bus that did not answer in time.
    silent: usize,
    message: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

pub async fn reload(
    ctx: Ctx,
    Reload { config_path: path }: Reload,
) -> ApiResult<RawResponse<FleetReloaded>> {
    let (app, role) = (ctx.app.clone(), ctx.role());
    if path.is_some() && role < Role::SuperAdmin {
        return Err(ApiError::role_too_low(Role::SuperAdmin, role));
    }
    // In a task of its own, so that a caller who leaves cannot strand its entry in the map.
    let asking = tokio::spawn(async move {
        let (request, (sender, mut reports), deadline) =
            (Uuid::new_v4(), mpsc::channel(MAX_NODES), Instant::now() + PATIENCE);
        app.reloads.0.lock().insert(request, sender);
        let others = app.fleet.announce(Notice::Reload { request, path: path.clone() }).await;
        let mut nodes = vec![app.reload(path).await];
        while nodes.len() <= others
            && let Ok(Some(report)) = timeout_at(deadline, reports.recv()).await
        {
            nodes.push(report);
        }
        app.reloads.0.lock().remove(&request);
        (others + 1 - nodes.len(), nodes)
    });
    let (silent, nodes) = asking
        .await
        .map_err(|_| ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "The node is stopping"))?;

    let (own, reloaded) = (nodes[0].clone(), nodes.iter().filter(|node| node.reloaded).count());
    let error = own
        .diagnostics
        .first()
        .map(|first| format!("Config not reloaded: [{}] {}", first.field, first.message));
    let message = error
        .clone()
        .unwrap_or_else(|| format!("Config reloaded: {} fields updated", own.changed.len()));
    if reloaded > 0 {
        ctx.audit(
            "config.reloaded",
            message.clone(),
            json!({"changed": own.changed, "nodes": reloaded}),
        )
        .await;
    }
    let status = if own.reloaded { StatusCode::OK } else { StatusCode::BAD_REQUEST };
    Ok(RawResponse::from((
        status,
        Json(FleetReloaded {
            ok: reloaded == nodes.len() + silent,
            own,
            nodes,
            silent,
            message,
            error,
        }),
    )))
}
