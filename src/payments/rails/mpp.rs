//! MPP's `stripe/charge`. A challenge's id is its HMAC, so any node can check it and none has to
//! store it.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::challenge::{Challenge, ProofError};
use super::error::RailError;
use super::mpp_challenge::{MppChallenge, encode};
use super::proof::decode;
use super::rail::{CheckedPayment, PaymentReceipt, Rail, RailDescription};
use super::sale::Sale;
use crate::auth::Sealer;
use crate::config::MppSettings;
use crate::model::clock::Clock;
use crate::model::pricing::RailName;
use crate::model::secret::Digest;
use crate::model::time::Time;
use crate::net::{Stripe, StripeError};

const CHALLENGE_LIFETIME: Duration = Duration::from_secs(300);

/// Shared payment tokens are only in the previews of Stripe's API.
const STRIPE_VERSION: &str = "2026-07-29.preview";

pub struct Mpp {
    pub settings: MppSettings,
    pub stripe: Stripe,
    pub sealer: Arc<Sealer>,
    pub clock: Clock,
}

#[derive(Deserialize)]
struct PaymentIntent {
    id: String,
    status: String,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct MppReceipt<'a> {
    status: &'static str,
    method: &'static str,
    timestamp: Time,
    reference: &'a str,
    challenge_id: &'a str,
}

impl Mpp {
    /// Returns `None` for a price that Stripe cannot take.
    fn cents(&self, sale: &Sale) -> Option<u64> {
        let cents = u64::try_from(sale.price.in_units(2)?).ok()?;
        (cents >= self.settings.minimum_cents).then_some(cents)
    }

    /// Its fields are in the order of RFC 8785.
    fn request(&self, cents: u64) -> Value {
        let MppSettings { network_id, payment_method_types, .. } = &self.settings;
        let details = json!({"networkId": network_id, "paymentMethodTypes": payment_method_types});
        json!({"amount": cents.to_string(), "currency": "usd", "methodDetails": details})
    }

    /// Whether we made this challenge, for this operation at this price.
    fn is_ours(&self, echoed: &MppChallenge, sale: &Sale, cents: u64) -> bool {
        let request = self.request(cents);
        let has_our_price = match echoed.request.as_str() {
            Some(text) => decode(text.as_bytes()) == request,
            None => echoed.request == request,
        };
        let operation = json!(Digest::of(sale.operation.as_bytes()));
        let has_our_operation = decode(echoed.opaque.as_bytes())["operation"] == operation;
        let signed_text = MppChallenge { request, ..echoed.clone() }.signed_text();
        has_our_price && has_our_operation && self.sealer.has_tagged(&signed_text, &echoed.id)
    }
}

impl From<StripeError> for RailError {
    fn from(error: StripeError) -> Self {
        match error {
            StripeError::Invalid { code, message } => {
                if code.starts_with("parameter_") || code == "amount_too_small" {
                    tracing::warn!(
                        code,
                        "Stripe refused a payment for a fault that is not the buyer's"
                    );
                }
                Self::Declined(message)
            }
            StripeError::Unavailable(why) => Self::Unavailable(why),
            StripeError::UnknownOutcome(why) => Self::Unknown(why),
        }
    }
}

#[async_trait::async_trait]
impl Rail for Mpp {
    fn name(&self) -> RailName {
        RailName::Mpp
    }

    fn describe(&self) -> RailDescription {
        RailDescription::Mpp {
            name: self.name(),
            method: "stripe",
            intent: "charge",
            currency: "usd",
            minimum_cents: self.settings.minimum_cents,
        }
    }

    fn collects_first(&self) -> bool {
        true
    }

    fn offer(&self, sale: &Sale, challenge: &mut Challenge) {
        let Some(cents) = self.cents(sale) else { return };
        let operation = Digest::of(sale.operation.as_bytes());
        let unsigned = MppChallenge {
            id: String::new(),
            realm: self.settings.realm.clone(),
            method: "stripe".into(),
            intent: "charge".into(),
            request: self.request(cents),
            expires: self.clock.now().after(CHALLENGE_LIFETIME).to_string(),
            header: sale.has_bearer.then(|| "Payment-Authorization".into()),
            opaque: encode(&json!({"nonce": uuid::Uuid::new_v4(), "operation": operation})),
        };
        let id = self.sealer.tag(&unsigned.signed_text());
        challenge.mpp = Some(MppChallenge { id, ..unsigned });
    }

    fn identify(&self, proof: &Value) -> Option<String> {
        proof["challenge"]["id"].as_str().map(Into::into)
    }

    fn check(&self, proof: &Value, sale: &Sale) -> Result<CheckedPayment, ProofError> {
        let malformed = || {
            ProofError::new(
                ProofError::MALFORMED,
                "The credential needs its challenge, and a payload with an spt",
            )
        };
        let invalid = || {
            ProofError::new(
                "invalid-challenge",
                "The challenge was not made here for this operation at this price",
            )
        };
        let token = proof["payload"]["spt"]
            .as_str()
            .filter(|token| (1..=255).contains(&token.len()))
            .ok_or_else(malformed)?;
        let echoed = MppChallenge::deserialize(&proof["challenge"]).map_err(|_| malformed())?;
        let cents = self.cents(sale).ok_or_else(invalid)?;
        if !self.is_ours(&echoed, sale, cents) {
            return Err(invalid());
        }
        let valid_until: Time = echoed.expires.parse().map_err(|_| invalid())?;
        if valid_until <= self.clock.now() {
            return Err(ProofError::new("payment-expired", "The challenge has expired"));
        }
        Ok(CheckedPayment {
            rail: self.name(),
            id: echoed.id,
            payer: proof["source"].as_str().map(|source| format!("{source:.200}")),
            amount: cents,
            currency: "USD".into(),
            valid_until,
            request: token.into(),
        })
    }

    async fn verify(&self, _: &CheckedPayment) -> Result<(), RailError> {
        Ok(())
    }

    async fn collect(&self, payment: &CheckedPayment) -> Result<PaymentReceipt, RailError> {
        let token = payment.request.as_str().unwrap_or_default();
        let form = [
            ("amount", &*payment.amount.to_string()),
            ("currency", "usd"),
            ("shared_payment_granted_token", token),
            ("confirm", "true"),
            ("automatic_payment_methods[enabled]", "true"),
            ("automatic_payment_methods[allow_redirects]", "never"),
            ("metadata[mpp_challenge_id]", &payment.id),
        ];
        let idempotency_key = format!("mpp_{}_{}", payment.id, Digest::of(token.as_bytes()));
        let headers = [("stripe-version", STRIPE_VERSION), ("idempotency-key", &idempotency_key)];
        let PaymentIntent { id, status } =
            self.stripe.post("/v1/payment_intents", &form, &headers).await?;
        match status.as_str() {
            "succeeded" => {
                let receipt = MppReceipt {
                    status: "success",
                    method: "stripe",
                    timestamp: self.clock.now(),
                    reference: &id,
                    challenge_id: &payment.id,
                };
                let body = json!(receipt);
                Ok(PaymentReceipt { rail: self.name(), reference: id, body })
            }
            "processing" => Err(RailError::Unknown(format!("{id} is still processing"))),
            _ => Err(RailError::Declined(format!("The payment's status is {status}"))),
        }
    }

    async fn refund(&self, receipt: &PaymentReceipt) -> Result<(), RailError> {
        let form = [("payment_intent", &*receipt.reference)];
        let idempotency_key = format!("mpp_refund_{}", receipt.reference);
        let headers = [("idempotency-key", &*idempotency_key)];
        match self.stripe.post::<Value>("/v1/refunds", &form, &headers).await {
            Err(StripeError::Invalid { code, .. }) if code == "charge_already_refunded" => Ok(()),
            refund => match refund?["status"].as_str() {
                Some(status @ ("failed" | "canceled" | "requires_action")) => {
                    Err(RailError::Declined(format!("The refund's status is {status}")))
                }
                _ => Ok(()),
            },
        }
    }
}
