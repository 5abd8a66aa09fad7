//! Who is asking, and how they offer to pay.

use std::net::IpAddr;
use std::time::Instant;

use crate::model::ids::RequestId;
use crate::model::token::Credential;
use crate::model::usage::Surface;
use crate::payments::rails::{Proof, Sale};

/// What metering needs to know of a request, apart from its items.
pub struct MeterRequest {
    pub id: RequestId,
    pub arrived_at: Instant,
    pub address: IpAddr,
    pub credential: Option<Credential>,
    pub surface: Surface,
    /// `None` unless a payment rail is on, or the caller names a budget session.
    pub offer: Option<Box<PaymentOffer>>,
}

/// What a caller offers in place of their own credits, and what a challenge to them needs.
pub struct PaymentOffer {
    /// A payment by x402 or MPP.
    pub proof: Option<Proof>,
    pub budget_session: Option<Credential>,
    /// The URL that is being asked for.
    pub resource: String,
    /// Whether a key takes up the `Authorization` header, so that a payment must use another.
    pub has_bearer: bool,
    /// A rail pays for one call, so a batch can use only a budget session.
    pub is_for_batch: bool,
}

impl PaymentOffer {
    pub fn sale(&self, operation: &str) -> Sale {
        Sale {
            operation: operation.into(),
            resource: self.resource.clone(),
            has_bearer: self.has_bearer,
            ..Sale::default()
        }
    }
}
