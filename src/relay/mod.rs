//! The relay: what an operator's own agents buy elsewhere passes through policies, a cache and a
//! budget. `proxy.rs` follows one request through them.

mod analytics;
mod anomalies;
mod approvals;
mod assets;
mod budget;
mod cache;
mod concurrency;
mod curation;
mod error;
mod passwords;
mod payment;
mod policies;
mod policy;
mod project;
mod projects;
mod proxy;
mod reports;
mod request;
mod response;
mod score;
mod tenants;
mod time_range;
mod totals;
mod users;

use std::sync::Arc;

pub use self::analytics::RelayAnalytics;
use self::budget::Budgets;
pub use self::curation::Curation;
pub use self::error::RelayError;
use self::policies::Policies;
pub use self::policy::{PolicyChanges, SpendingPolicy};
pub use self::project::{KeyMode, Project};
pub use self::projects::IssuedProjectKey;
use self::projects::Projects;
use self::proxy::Proxy;
pub use self::reports::{CacheReport, CostReport, EndpointMetrics, FleetSpend, ProjectSummary};
pub use self::request::ProxyRequest;
pub use self::response::ProxyReply;
pub use self::score::{Category, Comparison, Criterion, PastScore, Score, Scores, Weights};
pub use self::tenants::Tenant;
use self::tenants::Tenants;
pub use self::time_range::TimeRange;
use self::users::Users;
pub use self::users::{Tier, User};
use crate::auth::Sealer;
use crate::config::RelaySettings;
use crate::ledger::Ledger;
use crate::notify::Outbox;
use crate::usage::Usage;

/// This module's services, joined up.
pub struct Relay {
    pub settings: Arc<RelaySettings>,
    pub users: Users,
    pub projects: Projects,
    pub policies: Policies,
    pub tenants: Tenants,
    pub proxy: Proxy,
    pub analytics: RelayAnalytics,
    pub curation: Curation,
}

impl Relay {
    pub fn new(
        settings: RelaySettings,
        ledger: Arc<Ledger>,
        usage: &Usage,
        sealer: Arc<Sealer>,
        outbox: Arc<Outbox>,
    ) -> Self {
        let settings = Arc::new(settings);
        let documents = &outbox.documents;
        let users = Users::new(&settings, documents);
        let projects = Projects::new(documents, &users);
        let budgets = Budgets::new(&ledger);
        Self {
            policies: Policies::new(documents.clock(), &projects),
            tenants: Tenants::new(documents.clock(), &users, &projects, &ledger, &sealer),
            proxy: Proxy::new(&settings, documents, &ledger, &budgets, &outbox.outbound, &outbox),
            analytics: RelayAnalytics::new(documents.clock(), usage, &budgets, &users, &projects),
            curation: Curation::new(&settings, documents.clock(), &usage.reports),
            settings,
            users,
            projects,
        }
    }

    pub fn in_flight(&self) -> usize {
        self.proxy.in_flight()
    }
}

crate::store::stores!(
    cache::CacheEntry,
    anomalies::RecentPrices,
    User,
    Project,
    projects::ProjectKeyClaim
);
