//! Consumers of the logs that tell the outside world: webhooks, alerts and sinks.

mod alerts;
mod backlog;
mod consumer;
mod consumers;
mod expiry;
mod outbox;
pub mod retention;
pub mod sinks;
pub mod webhooks;

use std::sync::Arc;

pub use self::alerts::{Alert, AlertRules, Alerts};
pub use self::backlog::Backlog;
pub use self::consumer::{Consumer, Cursor, Entry, Mark, POLL_EVERY, calls, read_after};
pub use self::consumers::{Consumers, Reader};
pub use self::expiry::{Scanner, roughly};
pub use self::outbox::{Letter, Outbox};
pub use self::webhooks::Webhooks;
use crate::accounts::Directory;
use crate::config::Settings;
use crate::ledger::Ledger;
use crate::model::ids::NodeId;
use crate::model::terms::LiveTerms;
use crate::net::Outbound;
use crate::store::Documents;
use crate::usage::Usage;

/// What [`Notify`] is built from.
pub struct Dependencies<'a> {
    pub settings: &'a Settings,
    pub terms: &'a LiveTerms,
    pub node: NodeId,
    pub documents: &'a Documents,
    pub ledger: &'a Arc<Ledger>,
    pub directory: &'a Arc<Directory>,
    pub usage: &'a Usage,
    pub outbound: &'a Arc<Outbound>,
    pub outbox: Arc<Outbox>,
    pub backlog: Backlog,
    pub reader: Arc<dyn Reader>,
}

/// This module's services, joined up.
pub struct Notify {
    pub webhooks: Arc<Webhooks>,
    pub alerts: Arc<Alerts>,
    pub consumers: Arc<Consumers>,
    pub outbox: Arc<Outbox>,
    pub scanner: Scanner,
}

impl Notify {
    pub fn new(dependencies: Dependencies<'_>) -> Self {
        let Dependencies { settings, terms, documents, ledger, directory, usage, outbound, .. } =
            dependencies;
        let Usage { rollups, audit, .. } = usage;
        let store = documents.store();
        let webhooks = Arc::new(Webhooks::new(
            store.clone(),
            rollups.clone(),
            outbound.clone(),
            terms.clone(),
        ));
        let alerts = Arc::new(Alerts::new(
            store.clone(),
            directory.clone(),
            ledger.clone(),
            audit.clone(),
            terms.clone(),
        ));
        let event_name = settings.sinks.meter.as_ref().map(|sink| sink.event_name.clone());
        let consumers = Arc::new(Consumers {
            store: store.clone(),
            node: dependencies.node,
            rollups: rollups.clone(),
            webhooks: webhooks.clone(),
            alerts: alerts.clone(),
            meter: sinks::Meter::new(
                store.clone(),
                settings.stripe.client(outbound).zip(event_name),
            ),
            sinks: settings.sinks.clone(),
            reader: dependencies.reader,
            backlog: dependencies.backlog,
            tasks: Default::default(),
        });
        let scanner = Scanner {
            settings: settings.scanner.clone(),
            documents: documents.clone(),
            directory: directory.clone(),
            audit: audit.clone(),
        };
        Self { webhooks, alerts, consumers, outbox: dependencies.outbox, scanner }
    }
}

crate::store::stores!(
    sinks::Report,
    Cursor,
    AlertRules,
    Letter,
    webhooks::DeadLetter,
    webhooks::Routing,
    expiry::Scans
);
