//! What Stripe's events say of purchases. A purchase is known by its Checkout Session or its invoice,
//! never by an event: one fact can have two event ids.

use std::collections::{BTreeSet, HashMap};

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::purchases::{Purchase, Purchases, Reversals, Terms};
use crate::accounts::{AccountError, Result};
use crate::model::credits::Credits;
use crate::model::ids::AccountId;
use crate::model::secret::Secret;
use crate::store::Document;

const PROVIDER: &str = "stripe";

#[derive(Deserialize)]
pub struct StripeEvent {
    #[serde(rename = "type")]
    pub kind: String,
    data: Data,
}

#[derive(Deserialize)]
struct Data {
    /// Read only for the types of event that matter.
    object: Value,
}

/// The fields that we use of a session, an invoice, an invoice's payment, a charge or a dispute,
/// in both the old and the current shapes.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Object {
    id: String,
    status: Option<String>,
    currency: Option<String>,
    customer: Option<Id>,
    metadata: Option<Metadata>,
    mode: Option<String>,
    payment_status: Option<String>,
    billing_reason: Option<String>,
    client_reference_id: Option<String>,
    amount: Option<u64>,
    amount_total: Option<u64>,
    amount_paid: Option<u64>,
    amount_refunded: Option<u64>,
    payment_intent: Option<Id>,
    charge: Option<Id>,
    invoice: Option<Id>,
    subscription: Option<Id>,
    parent: Option<Box<Object>>,
    subscription_details: Option<Box<Object>>,
    payment: Option<Box<Object>>,
    payments: Option<List<Object>>,
    lines: Option<List<Line>>,
}

#[derive(Deserialize)]
struct List<T> {
    #[serde(default = "Vec::new")]
    data: Vec<T>,
}

/// Its amount may be below zero, so it is not read as an [`Object`].
#[derive(Deserialize)]
struct Line {
    metadata: Option<Metadata>,
}

/// An object's id, or the object itself if Stripe was asked to expand it.
#[derive(Deserialize)]
#[serde(untagged)]
enum Id {
    Alone(String),
    Expanded { id: String },
}

type Metadata = HashMap<String, Value>;

/// Whom a payment is for, and how many credits it buys.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Order {
    account: Option<AccountId>,
    credits: Option<Credits>,
}

/// Carries an order from a subscription's Checkout Session to its invoices, which lack its metadata.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Subscription {
    order: Option<Order>,
    /// Purchases that came before the session did.
    waiting: BTreeSet<String>,
}

impl Document for Subscription {
    const KIND: &'static str = "subscription";
    type Id = str;
}

#[derive(Default)]
pub struct Outcome {
    pub account: Option<AccountId>,
    pub credits_added: Credits,
}

impl Id {
    fn text(&self) -> &str {
        let (Self::Alone(id) | Self::Expanded { id }) = self;
        id
    }
}

impl Order {
    fn or(self, other: Self) -> Self {
        Self { account: self.account.or(other.account), credits: self.credits.or(other.credits) }
    }

    fn is_whole(self) -> bool {
        self.account.is_some() && self.credits.is_some()
    }

    fn is_empty(self) -> bool {
        self.account.is_none() && self.credits.is_none()
    }
}

impl Object {
    /// A refund or a dispute names the payment intent if there is one, and else the charge.
    fn payment_id(&self) -> Option<&str> {
        self.payment_intent.as_ref().or(self.charge.as_ref()).map(Id::text)
    }

    fn details(&self) -> Option<&Object> {
        self.parent
            .as_ref()
            .and_then(|parent| parent.subscription_details.as_deref())
            .or(self.subscription_details.as_deref())
    }

    fn subscription_id(&self) -> Option<&str> {
        self.details()
            .and_then(|details| details.subscription.as_ref())
            .or(self.subscription.as_ref())
            .map(Id::text)
    }
}

impl Purchases {
    /// An event of any other type is passed over.
    pub async fn hear_from_stripe(&self, event: &StripeEvent) -> Result<Outcome> {
        let read = || {
            let object = serde_path_to_error::deserialize::<_, Object>(&event.data.object);
            let object = object.map_err(|error| {
                AccountError::Invalid(format!(
                    "data.object.{} is not as Stripe sends it",
                    error.path()
                ))
            })?;
            (1..=255)
                .contains(&object.id.len())
                .then_some(object)
                .ok_or(AccountError::Invalid("data.object.id is missing".into()))
        };
        match event.kind.as_str() {
            "checkout.session.completed" | "checkout.session.async_payment_succeeded" => {
                return self.hear_of_session(&read()?).await;
            }
            "invoice.paid" | "invoice.payment_succeeded" => {
                return self.hear_of_invoice(&read()?).await;
            }
            "invoice_payment.paid" => {
                let paid = read()?;
                if let Some((invoice, payment)) =
                    paid.invoice.as_ref().zip(paid.payment.as_deref().and_then(Object::payment_id))
                {
                    self.link(&Purchase::id_for(PROVIDER, invoice.text()), payment).await?;
                }
            }
            "charge.refunded" => self.hear_of_refund(&read()?).await?,
            "charge.dispute.funds_withdrawn" => self.hear_of_dispute(&read()?, false).await?,
            "charge.dispute.funds_reinstated" => self.hear_of_dispute(&read()?, true).await?,
            "charge.dispute.closed" => match read()? {
                dispute if dispute.status.as_deref() == Some("lost") => {
                    self.hear_of_dispute(&dispute, false).await?
                }
                dispute if dispute.status.as_deref() == Some("won") => {
                    self.hear_of_dispute(&dispute, true).await?
                }
                _ => {}
            },
            _ => {}
        }
        Ok(Outcome::default())
    }

    /// A subscription is credited by its invoices alone.
    async fn hear_of_session(&self, session: &Object) -> Result<Outcome> {
        let mut order = self.read_order(session.metadata.iter()).await?;
        if order.account.is_none() {
            order.account = self.find_account(session.client_reference_id.as_deref()).await?;
        }
        if let Some(subscription) = session.subscription_id().filter(|_| !order.is_empty()) {
            let note = |known: &mut Subscription| {
                known.order = Some(order);
                Result::Ok(known.waiting.clone())
            };
            for purchase in self.documents.change(subscription, note).await? {
                self.settle_waiting(&purchase, order).await?;
            }
        }
        let is_one_off = session.mode.as_deref().is_none_or(|mode| mode == "payment")
            && session.subscription.is_none();
        if !is_one_off || session.payment_status.as_deref() != Some("paid") {
            return Ok(Outcome::default());
        }
        self.buy(session, order, session.amount_total, Vec::from_iter(session.payment_id()), None)
            .await
    }

    /// Any other than a period's may be a one-off session's, which is credited already, or a part
    /// of a period, which is not worth all of its credits. So an admin decides.
    async fn hear_of_invoice(&self, invoice: &Object) -> Result<Outcome> {
        let is_a_period = matches!(
            invoice.billing_reason.as_deref(),
            None | Some("subscription" | "subscription_create" | "subscription_cycle")
        );
        if invoice.status.as_deref().is_some_and(|status| status != "paid") {
            return Ok(Outcome::default());
        }
        let first_line =
            invoice.lines.as_ref().and_then(|lines| lines.data.first()?.metadata.as_ref());
        let places = [
            invoice.details().and_then(|details| details.metadata.as_ref()),
            first_line,
            invoice.metadata.as_ref(),
        ];
        let order = self.read_order(places.into_iter().flatten()).await?;
        let listed = invoice
            .payments
            .iter()
            .flat_map(|list| &list.data)
            .filter_map(|paid| paid.payment.as_deref());
        let payments = listed.chain([invoice]).filter_map(Object::payment_id).collect();
        let known = match invoice.subscription_id() {
            Some(subscription) => {
                self.documents.get_or_default::<Subscription>(subscription).await?.order
            }
            None => None,
        };
        let (order, paid) = (order.or(known.unwrap_or_default()), invoice.amount_paid);
        if !is_a_period && (order.is_empty() || paid.unwrap_or(0) == 0) {
            return Ok(Outcome::default());
        }
        let doubt = (!is_a_period)
            .then_some("it is an invoice, but not for a whole period of a subscription");
        let outcome = self.buy(invoice, order, paid, payments, doubt).await?;
        let Some(subscription) =
            invoice.subscription_id().filter(|_| is_a_period && !order.is_whole())
        else {
            return Ok(outcome);
        };
        let id = Purchase::id_for(PROVIDER, &invoice.id);
        let wait = |known: &mut Subscription| {
            known.waiting.extend(known.order.is_none().then(|| id.clone()));
            Result::Ok(known.order)
        };
        // The session may have come in the meantime.
        if let Some(order) = self.documents.change(subscription, wait).await? {
            self.settle_waiting(&id, order).await?;
        }
        Ok(outcome)
    }

    async fn settle_waiting(&self, purchase: &str, order: Order) -> Result<()> {
        let terms = self.get(purchase).await?.terms.unwrap_or_default();
        let order = Order {
            account: terms.account_id,
            credits: Some(terms.credits).filter(|credits| !credits.is_zero()),
        }
        .or(order);
        if !order.is_whole() {
            return Ok(());
        }
        match self.resolve(purchase, order.account, order.credits).await {
            Err(AccountError::Conflict(_)) => self.reconcile(purchase).await.map(drop),
            other => other.map(drop),
        }
    }

    async fn buy(
        &self,
        object: &Object,
        order: Order,
        amount: Option<u64>,
        payments: Vec<&str>,
        doubt: Option<&str>,
    ) -> Result<Outcome> {
        let problem = match order {
            Order { account: None, .. } => Some("it names no account that exists here"),
            Order { credits: None, .. } => {
                Some("its paygate_credits is missing, or not a whole number above 0")
            }
            _ => doubt,
        };
        let terms = Terms {
            provider: PROVIDER.into(),
            external_ref: object.id.clone(),
            amount: amount.unwrap_or(0),
            currency: object.currency.as_deref().unwrap_or_default().to_uppercase(),
            account_id: order.account,
            credits: order.credits.unwrap_or_default(),
            payer: object.customer.as_ref().map(|customer| customer.text().into()),
            problem: problem.map(Into::into),
            ..Terms::default()
        };
        let credits_added = self.record(terms).await?;
        for payment in payments {
            self.link(&Purchase::id_for(PROVIDER, &object.id), payment).await?;
        }
        Ok(Outcome { account: order.account, credits_added })
    }

    /// The amount refunded is a running total, so the largest is the latest.
    async fn hear_of_refund(&self, charge: &Object) -> Result<()> {
        let payment = charge.payment_id().unwrap_or(&charge.id);
        let note = |reversals: &mut Reversals| {
            reversals.refunded = reversals.refunded.max(charge.amount_refunded.unwrap_or(0));
            reversals.charged = charge.amount.unwrap_or(reversals.charged);
        };
        self.note_reversal(payment, note).await?;
        match &charge.invoice {
            Some(invoice) => self.link(&Purchase::id_for(PROVIDER, invoice.text()), payment).await,
            None => Ok(()),
        }
    }

    /// Money that has come back stays so, whichever event is late.
    async fn hear_of_dispute(&self, dispute: &Object, is_returned: bool) -> Result<()> {
        let Some(payment) = dispute.payment_id() else { return Ok(()) };
        let note = |reversals: &mut Reversals| {
            let known = reversals
                .disputes
                .entry(dispute.id.clone())
                .or_insert((dispute.amount.unwrap_or(u64::MAX), false));
            known.1 |= is_returned;
        };
        self.note_reversal(payment, note).await
    }

    /// From the first metadata that has any field of ours. A key that has been rotated or revoked
    /// still leads to its account.
    async fn read_order(&self, places: impl Iterator<Item = &Metadata>) -> Result<Order> {
        let ours: Vec<_> = places
            .filter(|metadata| metadata.keys().any(|name| name.starts_with("paygate_")))
            .collect();
        let Some(metadata) = ours.first() else { return Ok(Order::default()) };
        let text = |name| metadata.get(name).and_then(Value::as_str).map(str::trim);
        let mut account =
            self.find_account(text("paygate_account_id").or(text("paygate_api_key"))).await?;
        if let (None, Some(key)) = (account, text("paygate_api_key")) {
            account = self.directory.keys.account_of(&Secret::from(key.to_owned())).await?;
        }
        let credits =
            metadata.get("paygate_credits").and_then(|credits| Credits::deserialize(credits).ok());
        Ok(Order { account, credits: credits.filter(|credits| !credits.is_zero()) })
    }

    async fn find_account(&self, id: Option<&str>) -> Result<Option<AccountId>> {
        let Some(id) = id.and_then(|id| id.parse().ok()) else { return Ok(None) };
        Ok(self.directory.accounts.cached(id).await?.map(|_| id))
    }
}
