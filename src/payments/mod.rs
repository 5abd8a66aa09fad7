//! Money coming in: purchases of credits, budget sessions, and payments for single calls.

mod budget_sessions;
mod error;
mod purchase;
mod purchases;
pub mod rails;
pub mod stripe;
pub mod x402;

use std::sync::Arc;

pub use self::budget_sessions::{BudgetSession, BudgetSessions, SessionPurchase};
pub use self::error::PurchaseError;
pub use self::purchase::{Purchase, PurchaseDetails, PurchaseIndex};
pub use self::purchases::Purchases;
use self::rails::PaymentProcessor;
use self::stripe::{Checkout, StripeEvents};
use crate::accounts::Directory;
use crate::auth::Sealer;
use crate::config::Settings;
use crate::ledger::Ledger;
use crate::net::Outbound;
use crate::store::Documents;
use crate::usage::Audit;

/// This module's services, joined up.
pub struct Payments {
    pub purchases: Arc<Purchases>,
    pub processor: Arc<PaymentProcessor>,
    pub budget_sessions: BudgetSessions,
    pub stripe_events: StripeEvents,
    /// `None` unless there is a key for Stripe and a pack to sell.
    pub checkout: Option<Checkout>,
}

impl Payments {
    pub fn new(
        settings: &Settings,
        documents: &Documents,
        ledger: &Arc<Ledger>,
        directory: &Arc<Directory>,
        audit: &Arc<Audit>,
        outbound: &Arc<Outbound>,
        sealer: &Arc<Sealer>,
    ) -> Self {
        let purchases = Arc::new(Purchases::new(documents, &directory.balances, audit));
        let keys = &directory.keys;
        let processor = Arc::new(PaymentProcessor::new(
            settings, documents, &purchases, keys, outbound, sealer,
        ));
        Self {
            budget_sessions: BudgetSessions::new(
                ledger,
                settings,
                documents.clock(),
                directory,
                &processor,
                sealer,
            ),
            stripe_events: StripeEvents::new(documents, directory, &purchases),
            checkout: Checkout::new(settings, outbound),
            purchases,
            processor,
        }
    }
}

crate::store::stores!(
    Purchase,
    purchase::Reversals,
    rails::PaymentAttempt,
    stripe::events::Subscription
);
