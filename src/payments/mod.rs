//! Money coming in.

mod purchases;
pub mod rails;
mod stripe_events;
mod stripe_signature;

use std::sync::Arc;

pub use self::purchases::{
    PaymentState, Purchase, PurchaseIndex, Purchases, Terms as PurchaseTerms,
};
use self::rails::PaymentProcessor;
pub use self::stripe_events::{Outcome as StripeOutcome, StripeEvent};
pub use self::stripe_signature::check_signature;
use crate::accounts::Directory;
use crate::auth::Sealer;
use crate::config::Settings;
use crate::net::Outbound;
use crate::store::Documents;
use crate::usage::Audit;

/// This module's services, joined up.
pub struct Payments {
    pub purchases: Arc<Purchases>,
    pub processor: Arc<PaymentProcessor>,
}

impl Payments {
    pub fn new(
        settings: &Settings,
        documents: &Documents,
        directory: &Arc<Directory>,
        audit: &Arc<Audit>,
        outbound: &Arc<Outbound>,
        sealer: &Arc<Sealer>,
    ) -> Self {
        let purchases =
            Arc::new(Purchases::new(documents.clone(), directory.clone(), audit.clone()));
        let processor = PaymentProcessor::new(settings, purchases.clone(), outbound, sealer);
        Self { purchases, processor: processor.into() }
    }
}

crate::store::stores!(Purchase, purchases::Reversals, rails::Attempt, stripe_events::Subscription);
