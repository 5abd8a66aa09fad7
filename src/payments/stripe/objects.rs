//! The parts of Stripe's events that we read.

use std::collections::HashMap;

use serde::Deserialize;
use serde_json::Value;

use crate::payments::error::{PurchaseError, Result};

#[derive(Deserialize)]
pub struct StripeEvent {
    #[serde(rename = "type")]
    pub kind: String,
    data: EventData,
}

#[derive(Deserialize)]
struct EventData {
    /// It is parsed only for the types of event that we handle.
    object: Value,
}

/// The fields that we use of a session, an invoice, an invoice's payment, a charge or a dispute,
/// in both the old and the current shapes.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct StripeObject {
    pub id: String,
    pub status: Option<String>,
    pub currency: Option<String>,
    pub customer: Option<ExpandableId>,
    pub metadata: Option<Metadata>,
    pub mode: Option<String>,
    pub payment_status: Option<String>,
    pub billing_reason: Option<String>,
    pub client_reference_id: Option<String>,
    pub amount: Option<u64>,
    pub amount_total: Option<u64>,
    pub amount_paid: Option<u64>,
    pub amount_refunded: Option<u64>,
    pub payment_intent: Option<ExpandableId>,
    pub charge: Option<ExpandableId>,
    pub invoice: Option<ExpandableId>,
    pub subscription: Option<ExpandableId>,
    parent: Option<Box<StripeObject>>,
    subscription_details: Option<Box<StripeObject>>,
    pub payment: Option<Box<StripeObject>>,
    payments: Option<List<StripeObject>>,
    lines: Option<List<InvoiceLine>>,
}

#[derive(Deserialize)]
struct List<T> {
    #[serde(default = "Vec::new")]
    data: Vec<T>,
}

/// Its amount may be below zero, so it is not read as an [`StripeObject`].
#[derive(Deserialize)]
struct InvoiceLine {
    metadata: Option<Metadata>,
}

/// An object's id, or the object itself if Stripe was asked to expand it.
#[derive(Deserialize)]
#[serde(untagged)]
pub enum ExpandableId {
    Alone(String),
    Expanded { id: String },
}

pub type Metadata = HashMap<String, Value>;

impl StripeEvent {
    pub(super) fn object(&self) -> Result<StripeObject> {
        let object = serde_path_to_error::deserialize::<_, StripeObject>(&self.data.object);
        let object = object.map_err(|error| {
            let path = error.path();
            PurchaseError::Invalid(format!("data.object.{path} is not as Stripe sends it"))
        })?;
        if !(1..=255).contains(&object.id.len()) {
            return Err(PurchaseError::Invalid("data.object.id is missing".into()));
        }
        Ok(object)
    }
}

impl ExpandableId {
    pub fn text(&self) -> &str {
        let (Self::Alone(id) | Self::Expanded { id }) = self;
        id
    }
}

impl StripeObject {
    /// A refund or a dispute names the payment intent if there is one, and else the charge.
    pub fn payment_id(&self) -> Option<&str> {
        self.payment_intent.as_ref().or(self.charge.as_ref()).map(ExpandableId::text)
    }

    /// The charges and payment intents that paid an invoice.
    pub fn invoice_payments(&self) -> Vec<&str> {
        let listed = self.payments.iter().flat_map(|list| &list.data);
        let listed = listed.filter_map(|paid| paid.payment.as_deref());
        listed.chain([self]).filter_map(Self::payment_id).collect()
    }

    /// An invoice's metadata: its subscription's, its first line's, and then its own.
    pub fn invoice_metadata(&self) -> Vec<&Metadata> {
        let of_subscription = self.details().and_then(|details| details.metadata.as_ref());
        let of_line = self.lines.as_ref().and_then(|lines| lines.data.first()?.metadata.as_ref());
        [of_subscription, of_line, self.metadata.as_ref()].into_iter().flatten().collect()
    }

    fn details(&self) -> Option<&StripeObject> {
        self.parent
            .as_ref()
            .and_then(|parent| parent.subscription_details.as_deref())
            .or(self.subscription_details.as_deref())
    }

    pub fn subscription_id(&self) -> Option<&str> {
        self.details()
            .and_then(|details| details.subscription.as_ref())
            .or(self.subscription.as_ref())
            .map(ExpandableId::text)
    }
}
