//! The services that handlers call.

use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use super::reloader::Reloader;
use crate::accounts::Directory;
use crate::auth::Auth;
use crate::billing_api::Billing;
use crate::config::Settings;
use crate::fleet::{Fleet, Presence};
use crate::gate::Gate;
use crate::ledger::Ledger;
use crate::metering::Metering;
use crate::model::terms::LiveTerms;
use crate::model::time::Time;
use crate::net::Outbound;
use crate::notify::Notify;
use crate::payments::Payments;
use crate::plugin::Plugins;
use crate::relay::Relay;
use crate::store::{Documents, Store};
use crate::usage::Usage;

use super::http::body::Bodies;

/// One field a module, each of which owns its state.
pub struct App {
    pub settings: Settings,
    pub terms: LiveTerms,
    pub reloader: Reloader,
    pub backend: Backend,
    pub directory: Arc<Directory>,
    pub auth: Auth,
    pub metering: Arc<Metering>,
    pub gate: Gate,
    pub billing: Arc<Billing>,
    pub relay: Option<Arc<Relay>>,
    pub payments: Payments,
    pub usage: Usage,
    pub notify: Notify,
    pub plugins: Arc<Plugins>,
    pub bodies: Bodies,
    /// Cancelled at the signal to stop, which may be a while before calls are refused.
    pub stopping: CancellationToken,
}

/// A node's connections: to the store, to the other nodes, and to the outside.
pub struct Backend {
    pub documents: Documents,
    pub ledger: Arc<Ledger>,
    pub fleet: Fleet,
    pub outbound: Arc<Outbound>,
}

impl Backend {
    pub fn store(&self) -> &Arc<dyn Store> {
        self.documents.store()
    }
}

impl App {
    pub fn now(&self) -> Time {
        self.backend.documents.now()
    }

    /// This node, as the list of nodes shows it.
    pub fn presence(&self) -> Presence {
        Presence {
            id: self.backend.fleet.node,
            version: env!("CARGO_PKG_VERSION").into(),
            started_at: self.backend.fleet.joined_at,
            seen_at: self.now(),
            inflight: self.gate.capacity.calls_in_flight(),
            draining: self.stopping.is_cancelled(),
        }
    }
}
