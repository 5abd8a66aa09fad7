//! x402 v1 and v2, scheme `exact`, by EIP-3009 authorizations that a facilitator settles.

use std::sync::Arc;
use std::time::Duration;

use http::header::CONTENT_TYPE;
use http::{HeaderValue, Method, StatusCode};
use serde_json::{Value, json};

use super::challenge::{Challenge, ProofError};
use super::error::RailError;
use super::rail::{CheckedPayment, PaymentReceipt, Rail, RailDescription};
use super::sale::Sale;
use crate::config::X402Settings;
use crate::model::chains::canonical_hex;
use crate::model::clock::Clock;
use crate::model::pricing::RailName;
use crate::model::time::Time;
use crate::net::{ChosenBy, HttpError, Outbound, OutboundRequest};
use crate::payments::x402::{
    self, Authorization, FacilitatorRequest, ForwardedPayment, PaymentPayload, PaymentRequired,
    Price, Requirements, Resource, SCHEME, SettleResponse, VerifyResponse,
};

const VERIFY_TIMEOUT: Duration = Duration::from_secs(30);
/// The official SDK waits as long. A settlement that is sent again too soon is broadcast again.
const SETTLE_TIMEOUT: Duration = Duration::from_secs(90);
const MAX_REPLY_BYTES: usize = 64 * 1024;

/// A smart wallet's signature is far longer than a key's.
const MAX_SIGNATURE_BYTES: usize = 16 * 1024;

pub struct X402 {
    pub settings: X402Settings,
    pub outbound: Arc<Outbound>,
    pub clock: Clock,
}

struct FacilitatorReply {
    status: StatusCode,
    /// It is null unless the body is JSON.
    body: Value,
}

fn malformed() -> ProofError {
    ProofError::new(ProofError::MALFORMED, "invalid_payload")
}

fn mismatch(why: &str) -> ProofError {
    ProofError::new("verification-failed", why)
}

/// Whether a payment says that it accepted our requirements. In v1 it names only their scheme and
/// network.
fn accepts(payment: &PaymentPayload, ours: &Requirements<'_>) -> bool {
    let theirs = payment.requirements();
    let is_same = |theirs: Option<&str>, ours: &str| {
        theirs.is_some_and(|theirs| theirs.eq_ignore_ascii_case(ours))
    };
    let has_our_price = match &ours.price {
        Price::V1 { .. } => true,
        Price::V2 { amount } => {
            is_same(theirs.amount.as_deref(), amount)
                && is_same(theirs.asset.as_str(), ours.asset)
                && is_same(theirs.pay_to.as_deref(), ours.pay_to)
        }
    };
    has_our_price
        && is_same(theirs.scheme.as_deref(), ours.scheme)
        && is_same(theirs.network.as_deref(), &ours.network)
}

impl X402 {
    fn units(&self, sale: &Sale) -> Option<u128> {
        sale.price.in_units(self.settings.asset.decimals)
    }

    /// Returns `None` if that version has no name for the network.
    fn requirements<'a>(&'a self, version: u64, sale: &'a Sale) -> Option<Requirements<'a>> {
        let X402Settings { asset, pay_to, extra, max_timeout_seconds, .. } = &self.settings;
        let amount = self.units(sale)?.to_string();
        let network = match version {
            1 => asset.chain.v1_name()?.to_owned(),
            2 => asset.chain.v2_name(),
            _ => return None,
        };
        let price = match version {
            1 => Price::V1 {
                max_amount_required: amount,
                resource: &sale.resource,
                description: &sale.operation,
                mime_type: "",
            },
            _ => Price::V2 { amount },
        };
        Some(Requirements {
            network,
            price,
            scheme: SCHEME,
            asset: &asset.address,
            pay_to,
            max_timeout_seconds: *max_timeout_seconds,
            extra,
        })
    }

    fn payment_required(&self, version: u64, sale: &Sale, error: &str) -> Option<Value> {
        let resource = Resource { url: &sale.resource, description: Some(&sale.operation) };
        let challenge = PaymentRequired {
            x402_version: version,
            error,
            accepts: [self.requirements(version, sale)?],
            resource: (version == 2).then_some(resource),
        };
        Some(json!(challenge))
    }

    fn id_of(&self, payment: &PaymentPayload) -> Option<String> {
        let asset = &self.settings.asset;
        let signed = payment.payload.authorization.as_ref()?;
        let payer = canonical_hex(signed.from.as_deref()?, 20)?;
        let nonce = canonical_hex(signed.nonce.as_deref()?, 32)?;
        Some(format!("{}/{}/{payer}/{nonce}", asset.chain.v2_name(), asset.address.to_lowercase()))
    }

    /// Checks the recipient, the amount and the expiry, and returns the expiry.
    fn check_authorization(
        &self,
        signed: Authorization<'_>,
        sale: &Sale,
    ) -> Result<Time, ProofError> {
        let number = |text: &str| text.parse::<u128>().map_err(|_| malformed());
        let units = number(signed.value)?;
        let valid_before = number(signed.valid_before)?;
        number(signed.valid_after)?;
        if !signed.to.eq_ignore_ascii_case(&self.settings.pay_to) {
            return Err(mismatch("invalid_exact_evm_payload_recipient_mismatch"));
        }
        if Some(units) != self.units(sale) {
            let why = "invalid_exact_evm_payload_authorization_value";
            return Err(ProofError::new("payment-insufficient", why));
        }
        let millis = valid_before.saturating_mul(1000).try_into().unwrap_or(i64::MAX);
        let valid_until = Time::from_millis(millis);
        if valid_until <= self.clock.now() {
            let why = "invalid_exact_evm_payload_authorization_valid_before";
            return Err(ProofError::new("payment-expired", why));
        }
        Ok(valid_until)
    }

    fn currency(&self) -> String {
        let asset = &self.settings.asset;
        match asset.chain.usdc() {
            Some((usdc, _)) if usdc.address.eq_ignore_ascii_case(&asset.address) => "USDC".into(),
            _ => asset.address.clone(),
        }
    }

    async fn call_facilitator(
        &self,
        path: &str,
        payment: &CheckedPayment,
        timeout: Duration,
    ) -> Result<FacilitatorReply, RailError> {
        let mut url = self.settings.facilitator.clone();
        url.set_path(&format!("{}/{path}", url.path().trim_end_matches('/')));
        let mut headers = self.settings.facilitator_headers.clone();
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        let fetch = OutboundRequest {
            method: Method::POST,
            url: &url,
            chosen_by: ChosenBy::Operator,
            headers,
            body: payment.request.to_string().into(),
            timeout,
        };
        match self.outbound.fetch(fetch, MAX_REPLY_BYTES).await {
            Ok(reply) if [401, 403, 404, 429].contains(&reply.status().as_u16()) => {
                Err(RailError::Unavailable(format!("the facilitator answered {}", reply.status())))
            }
            Ok(reply) => {
                let body = serde_json::from_slice(reply.body()).unwrap_or_default();
                Ok(FacilitatorReply { status: reply.status(), body })
            }
            Err(HttpError::Connect(why)) => Err(RailError::Unavailable(why)),
            Err(error) => Err(RailError::Unknown(error.to_string())),
        }
    }
}

#[async_trait::async_trait]
impl Rail for X402 {
    fn name(&self) -> RailName {
        RailName::X402
    }

    fn describe(&self) -> RailDescription {
        let X402Settings { asset, pay_to, .. } = &self.settings;
        RailDescription::X402 {
            name: self.name(),
            versions: if asset.chain.v1_name().is_some() { vec![1, 2] } else { vec![2] },
            scheme: SCHEME,
            network: asset.chain.v2_name(),
            asset: asset.address.clone(),
            decimals: asset.decimals,
            pay_to: pay_to.clone(),
        }
    }

    fn collects_first(&self) -> bool {
        false
    }

    fn offer(&self, sale: &Sale, challenge: &mut Challenge) {
        challenge.x402_v1 = self.payment_required(1, sale, challenge.error());
        challenge.x402_v2 = self.payment_required(2, sale, challenge.error());
    }

    fn identify(&self, proof: &Value) -> Option<String> {
        self.id_of(&x402::parse(proof))
    }

    fn check(&self, proof: &Value, sale: &Sale) -> Result<CheckedPayment, ProofError> {
        let payment: PaymentPayload = x402::parse(proof);
        let x402_version = payment.x402_version.ok_or_else(malformed)?;
        let ours = self.requirements(x402_version, sale);
        let ours = ours.ok_or_else(|| mismatch("invalid_x402_version"))?;
        if !accepts(&payment, &ours) {
            return Err(mismatch("invalid_payment_requirements"));
        }
        let payload = payment.exact().ok_or_else(malformed)?;
        let id = self.id_of(&payment).ok_or_else(malformed)?;
        if payload.signature.len() > MAX_SIGNATURE_BYTES {
            return Err(malformed());
        }
        let valid_until = self.check_authorization(payload.authorization, sale)?;
        let amount = self.units(sale).and_then(|units| self.settings.asset.in_millionths(units));

        let payment_payload = if payment.is_v1() {
            ForwardedPayment::V1 { x402_version, scheme: SCHEME, network: &ours.network, payload }
        } else {
            let resource = Resource { url: &sale.resource, description: None };
            ForwardedPayment::V2 { x402_version, accepted: &ours, resource, payload }
        };
        let request =
            FacilitatorRequest { x402_version, payment_payload, payment_requirements: &ours };
        Ok(CheckedPayment {
            rail: self.name(),
            id,
            payer: Some(payload.authorization.from.into()),
            amount: amount.ok_or_else(malformed)?,
            currency: self.currency(),
            valid_until,
            request: json!(request),
        })
    }

    async fn verify(&self, payment: &CheckedPayment) -> Result<(), RailError> {
        let FacilitatorReply { status, body } =
            self.call_facilitator("verify", payment, VERIFY_TIMEOUT).await?;
        let VerifyResponse { is_valid, invalid_reason } = x402::parse(&body);
        match is_valid {
            Some(true) if status.is_success() => Ok(()),
            Some(false) => {
                Err(RailError::Declined(invalid_reason.unwrap_or("invalid_payment".into())))
            }
            _ => Err(RailError::Unknown(format!("the facilitator answered {status}"))),
        }
    }

    async fn collect(&self, payment: &CheckedPayment) -> Result<PaymentReceipt, RailError> {
        let FacilitatorReply { status, body } =
            self.call_facilitator("settle", payment, SETTLE_TIMEOUT).await?;
        let SettleResponse { success, error_reason, transaction } = x402::parse(&body);
        let reason = error_reason.unwrap_or_else(|| format!("the facilitator answered {status}"));
        let transaction = transaction.unwrap_or_default();
        match success {
            Some(true) if status.is_success() => {
                let reference = format!("{transaction:.200}");
                Ok(PaymentReceipt { rail: self.name(), reference, body })
            }
            Some(false) if !status.is_server_error() && reason != "settlement_pending" => {
                Err(RailError::Declined(reason))
            }
            _ if transaction.is_empty() => Err(RailError::Unknown(reason)),
            _ => {
                Err(RailError::Unknown(format!("{reason:.100}, as transaction {transaction:.70}")))
            }
        }
    }

    async fn refund(&self, _: &PaymentReceipt) -> Result<(), RailError> {
        Err(RailError::Declined("x402 has no refunds".into()))
    }
}
