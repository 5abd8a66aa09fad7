//! The relay: what an operator's own agents buy elsewhere passes through policy, a cache and a budget.

mod analytics;
mod budget;
mod cache;
mod curation;
mod error;
mod oversight;
mod payment;
mod places;
mod policy;
mod proxy;
mod tenants;
mod wire;

use std::sync::Arc;

use tokio::sync::Semaphore;

pub use self::analytics::{
    CacheReport, CostReport, EndpointMetrics, FleetSpend, Period, Step, Summary,
};
pub use self::curation::{Category, Comparison, Criterion, Score, Scores, Weights};
pub use self::error::ProxyError;
use self::places::Places;
pub use self::policy::{Policy, PolicyChanges, Violation};
pub use self::proxy::ProxyReply;
pub use self::tenants::{KeyMode, Project, Tenant, Tier, User};
pub use self::wire::ProxyRequest;
use crate::auth::Sealer;
use crate::config::RelaySettings;
use crate::ledger::Ledger;
use crate::net::Outbound;
use crate::notify::Outbox;
use crate::store::Documents;
use crate::usage::Rollups;

/// Each takes 19 MB and a thread for a moment.
const HASHES_AT_ONCE: usize = 2;

pub struct Relay {
    pub settings: RelaySettings,
    documents: Documents,
    ledger: Arc<Ledger>,
    rollups: Arc<Rollups>,
    sealer: Arc<Sealer>,
    outbox: Arc<Outbox>,
    outbound: Arc<Outbound>,
    hashes: Arc<Semaphore>,
    open: Places,
}

impl Relay {
    pub fn new(
        settings: RelaySettings,
        ledger: Arc<Ledger>,
        rollups: Arc<Rollups>,
        sealer: Arc<Sealer>,
        outbox: Arc<Outbox>,
    ) -> Self {
        let (documents, outbound) = (outbox.documents.clone(), outbox.outbound.clone());
        let (hashes, open) = (Semaphore::new(HASHES_AT_ONCE).into(), Places::default());
        Self { settings, documents, ledger, rollups, sealer, outbox, outbound, hashes, open }
    }

    pub fn in_flight(&self) -> usize {
        self.open.taken()
    }
}

crate::store::stores!(cache::Entry, oversight::Prices, User, Project, tenants::KeyClaim);
