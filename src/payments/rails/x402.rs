//! x402 v1 and v2, scheme `exact`, by EIP-3009 authorizations that a facilitator settles.

use std::sync::Arc;
use std::time::Duration;

use http::header::CONTENT_TYPE;
use http::{HeaderValue, Method, StatusCode};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Challenge, Claim, Failure, Rail, Receipt, Sale, Setback};
use crate::config::X402Settings;
use crate::model::chains::canonical_hex;
use crate::model::pricing::RailName;
use crate::model::time::Time;
use crate::net::{ChosenBy, Fetch, HttpError, Outbound};

const VERIFY_PATIENCE: Duration = Duration::from_secs(30);
/// As the official SDK has it. A settlement that is sent again too soon is broadcast again.
const SETTLE_PATIENCE: Duration = Duration::from_secs(90);
const REPLY_BYTES: usize = 64 * 1024;

/// A smart wallet's signature is far longer than a key's.
const MAX_SIGNATURE_BYTES: usize = 16 * 1024;

pub struct X402 {
    pub settings: X402Settings,
    pub outbound: Arc<Outbound>,
}

/// Only these fields go on to the facilitator, so it cannot read a payment otherwise than we do.
#[derive(Serialize, Deserialize)]
struct Payload {
    signature: String,
    authorization: Authorization,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Authorization {
    from: String,
    to: String,
    value: String,
    valid_after: String,
    valid_before: String,
    nonce: String,
}

impl X402 {
    fn units(&self, sale: &Sale) -> Option<u128> {
        sale.price.in_units(self.settings.asset.decimals)
    }

    /// `None` if that version has no name for the network.
    fn requirements(&self, version: u64, sale: &Sale) -> Option<Value> {
        let X402Settings { asset, pay_to, extra, max_timeout_seconds, .. } = &self.settings;
        let amount = self.units(sale)?.to_string();
        let mut own = match version {
            1 => {
                json!({"network": asset.chain.v1_name()?, "maxAmountRequired": amount, "resource": sale.resource, "description": sale.operation, "mimeType": ""})
            }
            2 => json!({"network": asset.chain.v2_name(), "amount": amount}),
            _ => return None,
        };
        let shared = json!({"scheme": "exact", "asset": asset.address, "payTo": pay_to, "maxTimeoutSeconds": max_timeout_seconds, "extra": extra});
        own.as_object_mut()?.extend(shared.as_object()?.clone());
        Some(own)
    }

    async fn ask(
        &self,
        path: &str,
        claim: &Claim,
        timeout: Duration,
    ) -> Result<(StatusCode, Value), Setback> {
        let (mut url, mut headers) =
            (self.settings.facilitator.clone(), self.settings.facilitator_headers.clone());
        url.set_path(&format!("{}/{path}", url.path().trim_end_matches('/')));
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        let fetch = Fetch {
            method: Method::POST,
            url: &url,
            chosen_by: ChosenBy::Operator,
            headers,
            body: claim.request.to_string().into(),
            timeout,
        };
        match self.outbound.fetch(fetch, REPLY_BYTES).await {
            Ok(reply) if [401, 403, 404, 429].contains(&reply.status().as_u16()) => {
                Err(Setback::NotNow(format!("the facilitator answered {}", reply.status())))
            }
            Ok(reply) => {
                Ok((reply.status(), serde_json::from_slice(reply.body()).unwrap_or_default()))
            }
            Err(HttpError::Connect(why)) => Err(Setback::NotNow(why)),
            Err(error) => Err(Setback::Unknown(error.to_string())),
        }
    }
}

#[async_trait::async_trait]
impl Rail for X402 {
    fn name(&self) -> RailName {
        RailName::X402
    }

    fn describe(&self) -> Value {
        let X402Settings { asset, pay_to, .. } = &self.settings;
        let versions = Vec::from_iter(asset.chain.v1_name().map(|_| 1).into_iter().chain([2]));
        json!({"name": self.name(), "versions": versions, "scheme": "exact", "network": asset.chain.v2_name(), "asset": asset.address, "decimals": asset.decimals, "payTo": pay_to})
    }

    fn collects_first(&self) -> bool {
        false
    }

    fn offer(&self, sale: &Sale, challenge: &mut Challenge) {
        let [v1, v2] = [1, 2].map(|version| Some(json!({"x402Version": version, "error": challenge.error(), "accepts": [self.requirements(version, sale)?]})));
        (challenge.x402_v1, challenge.x402_v2) = (v1, v2);
        if let Some(v2) = &mut challenge.x402_v2 {
            v2["resource"] = json!({"url": sale.resource, "description": sale.operation});
        }
    }

    fn identify(&self, proof: &Value) -> Option<String> {
        let (asset, signed) = (&self.settings.asset, &proof["payload"]["authorization"]);
        let (payer, nonce) = (
            canonical_hex(signed["from"].as_str()?, 20)?,
            canonical_hex(signed["nonce"].as_str()?, 32)?,
        );
        Some(format!("{}/{}/{payer}/{nonce}", asset.chain.v2_name(), asset.address.to_lowercase()))
    }

    fn read(&self, proof: &Value, sale: &Sale) -> Result<Claim, Failure> {
        let malformed = || Failure::new(Failure::MALFORMED, "invalid_payload");
        let unfit = |why| Failure::new("verification-failed", why);
        let (version, asset) =
            (proof["x402Version"].as_u64().ok_or_else(malformed)?, &self.settings.asset);
        let ours = self.requirements(version, sale).ok_or_else(|| unfit("invalid_x402_version"))?;
        let (theirs, compared): (_, &[_]) = match version {
            1 => (proof, &["scheme", "network"]),
            _ => (&proof["accepted"], &["scheme", "network", "amount", "asset", "payTo"]),
        };
        let is_same = |field: &&str| {
            theirs[field]
                .as_str()
                .zip(ours[field].as_str())
                .is_some_and(|(theirs, ours)| theirs.eq_ignore_ascii_case(ours))
        };
        if !compared.iter().all(is_same) {
            return Err(unfit("invalid_payment_requirements"));
        }

        let payload = Payload::deserialize(&proof["payload"]).map_err(|_| malformed())?;
        let Authorization { from, to, value, valid_before, valid_after, .. } =
            &payload.authorization;
        let id = self.identify(proof).ok_or_else(malformed)?;
        let (units, valid_before) = value
            .parse::<u128>()
            .ok()
            .zip(valid_before.parse::<u128>().ok())
            .ok_or_else(malformed)?;
        let valid_until =
            Time::from_millis(valid_before.saturating_mul(1000).try_into().unwrap_or(i64::MAX));
        if payload.signature.len() > MAX_SIGNATURE_BYTES || valid_after.parse::<u128>().is_err() {
            return Err(malformed());
        } else if !to.eq_ignore_ascii_case(&self.settings.pay_to) {
            return Err(unfit("invalid_exact_evm_payload_recipient_mismatch"));
        } else if Some(units) != self.units(sale) {
            return Err(Failure::new(
                "payment-insufficient",
                "invalid_exact_evm_payload_authorization_value",
            ));
        } else if valid_until <= Time::now() {
            return Err(Failure::new(
                "payment-expired",
                "invalid_exact_evm_payload_authorization_valid_before",
            ));
        }

        let payment = match version {
            1 => {
                json!({"x402Version": 1, "scheme": "exact", "network": ours["network"], "payload": payload})
            }
            _ => {
                json!({"x402Version": 2, "accepted": ours, "resource": {"url": sale.resource}, "payload": payload})
            }
        };
        let is_usdc = asset
            .chain
            .usdc()
            .is_some_and(|(usdc, _)| usdc.address.eq_ignore_ascii_case(&asset.address));
        Ok(Claim {
            rail: self.name(),
            id,
            payer: Some(from.clone()),
            amount: asset.in_millionths(units).ok_or_else(malformed)?,
            currency: if is_usdc { "USDC".into() } else { asset.address.clone() },
            valid_until,
            request: json!({"x402Version": version, "paymentPayload": payment, "paymentRequirements": ours}),
        })
    }

    async fn verify(&self, claim: &Claim) -> Result<(), Setback> {
        match self.ask("verify", claim, VERIFY_PATIENCE).await? {
            (status, answer) if status.is_success() && answer["isValid"] == true => Ok(()),
            (_, answer) if answer["isValid"] == false => Err(Setback::Refused(
                answer["invalidReason"].as_str().unwrap_or("invalid_payment").into(),
            )),
            (status, _) => Err(Setback::Unknown(format!("the facilitator answered {status}"))),
        }
    }

    async fn collect(&self, claim: &Claim) -> Result<Receipt, Setback> {
        let (status, body) = self.ask("settle", claim, SETTLE_PATIENCE).await?;
        let reason = body["errorReason"]
            .as_str()
            .map_or(format!("the facilitator answered {status}"), Into::into);
        match body["success"].as_bool() {
            Some(true) if status.is_success() => Ok(Receipt {
                rail: self.name(),
                reference: format!("{:.200}", body["transaction"].as_str().unwrap_or_default()),
                body,
            }),
            Some(false) if !status.is_server_error() && reason != "settlement_pending" => {
                Err(Setback::Refused(reason))
            }
            _ => Err(Setback::Unknown(
                match body["transaction"].as_str().filter(|hash| !hash.is_empty()) {
                    Some(hash) => format!("{reason:.100}, as transaction {hash:.70}"),
                    None => reason,
                },
            )),
        }
    }

    async fn give_back(&self, _: &Receipt) -> Result<(), Setback> {
        Err(Setback::Refused("x402 has no refunds".into()))
    }
}
