//! What each payment protocol has to provide.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::challenge::{Challenge, ProofError};
use super::error::RailError;
use super::sale::Sale;
use crate::model::pricing::RailName;
use crate::model::time::Time;

#[async_trait::async_trait]
pub trait Rail: Send + Sync {
    fn name(&self) -> RailName;

    fn describe(&self) -> RailDescription;

    /// Whether the money moves before the call runs, whatever the sale says.
    fn collects_first(&self) -> bool;

    /// Adds nothing if the price cannot be paid on this rail.
    fn offer(&self, sale: &Sale, challenge: &mut Challenge);

    /// The id that the checked payment would have, whether or not it is still good.
    fn identify(&self, proof: &Value) -> Option<String>;

    /// Checks a payment against our own offer, as far as that can be done with no request.
    fn check(&self, proof: &Value, sale: &Sale) -> Result<CheckedPayment, ProofError>;

    async fn verify(&self, payment: &CheckedPayment) -> Result<(), RailError>;

    /// It can be repeated, and moves the money once.
    async fn collect(&self, payment: &CheckedPayment) -> Result<PaymentReceipt, RailError>;

    async fn refund(&self, receipt: &PaymentReceipt) -> Result<(), RailError>;
}

/// A payment that fits our offer.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct CheckedPayment {
    pub rail: RailName,
    /// It is the same for every spelling of one payment.
    pub id: String,
    pub payer: Option<String>,
    pub amount: u64,
    pub currency: String,
    /// After this, it could not be used again in any case.
    pub valid_until: Time,
    /// What the facilitator or Stripe is sent.
    pub request: Value,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct PaymentReceipt {
    pub rail: RailName,
    /// The transaction, or the payment intent.
    pub reference: String,
    /// What the buyer is sent. A facilitator's reply is passed on whole.
    pub body: Value,
}

/// A rail, as `/pricing` lists it.
#[derive(Clone, Serialize)]
#[serde(untagged, rename_all_fields = "camelCase")]
pub enum RailDescription {
    X402 {
        name: RailName,
        versions: Vec<u64>,
        scheme: &'static str,
        network: String,
        asset: String,
        decimals: u32,
        pay_to: String,
    },
    Mpp {
        name: RailName,
        method: &'static str,
        intent: &'static str,
        currency: &'static str,
        minimum_cents: u64,
    },
}
