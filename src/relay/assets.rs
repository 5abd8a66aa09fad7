//! The assets that the relay can budget, and the price in dollars of a payment or an offer in one.

use serde::Serialize;
use serde_json::{Value, json};

use super::error::{PolicyRefusal, RelayError, Result};
use super::project::KeyMode;
use crate::model::chains::{Asset, Chain};
use crate::model::credits::Credits;
use crate::model::relay::Usdc;
use crate::model::time::Time;
use crate::payments::x402::{PaymentPayload, ReceivedChallenge};

/// The first of a seller's offers that is in an asset known here.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct PaymentRequest {
    id: String,
    pub amount: Usdc,
    recipient: String,
    /// It is empty, since in x402, the seller alone deals with its facilitator.
    facilitator_url: &'static str,
    expires_at: i64,
    network: String,
    asset: String,
}

pub fn unknown_asset(details: Value) -> PolicyRefusal {
    PolicyRefusal::new(
        "ASSET_NOT_SUPPORTED",
        "The asset is not one that this relay, with this key, can budget",
        details,
    )
}

fn to_usdc(asset: &Asset, units: u128) -> Option<Usdc> {
    Credits::new(asset.in_millionths(units)?).ok().map(Usdc)
}

/// USDC is always known.
pub struct KnownAssets {
    pub configured: Vec<Asset>,
}

impl KnownAssets {
    /// It goes by what was signed, whatever the payment says that it accepted. v1 names no asset,
    /// and is taken to be in USDC.
    pub fn cost_of(&self, payment: &PaymentPayload, mode: KeyMode) -> Result<Usdc> {
        let unreadable = || {
            RelayError::invalid(
                "The payment must be an x402 payment of v1 or v2, on an EVM network",
            )
        };
        let requirements = payment.requirements();
        let signed = &payment.payload;
        let units = match (&signed.authorization, &signed.permit2_authorization) {
            (Some(authorization), None) => authorization.value.as_deref(),
            (None, Some(permit)) => permit.permitted.amount.as_deref(),
            _ => None,
        };
        let units = units.and_then(|units| units.parse().ok()).ok_or_else(unreadable)?;
        let network = requirements.network.as_deref().ok_or_else(unreadable)?;
        let address = match &signed.permit2_authorization {
            Some(permit) => &permit.permitted.token,
            None => &requirements.asset,
        };
        let asset = self
            .find(network, address.as_str())
            .filter(|asset| asset.is_for_tests || mode == KeyMode::Live)
            .ok_or_else(|| unknown_asset(json!({"network": network, "asset": address})))?;
        to_usdc(&asset, units).ok_or_else(unreadable)
    }

    pub fn payment_request(
        &self,
        challenge: &ReceivedChallenge,
        now: Time,
    ) -> Option<PaymentRequest> {
        challenge.accepts.iter().find_map(|offer| {
            let network = offer.network.clone()?;
            let asset = self.find(&network, Some(offer.asset.as_str()?))?;
            let units = offer.amount.as_ref().or(offer.max_amount_required.as_ref())?;
            Some(PaymentRequest {
                id: format!("pay_{}", uuid::Uuid::new_v4().simple()),
                amount: to_usdc(&asset, units.parse().ok()?)?,
                recipient: offer.pay_to.clone()?,
                facilitator_url: "",
                expires_at: now.second().saturating_add(offer.max_timeout_seconds.unwrap_or(60)),
                network,
                asset: asset.address,
            })
        })
    }

    fn find(&self, network: &str, address: Option<&str>) -> Option<Asset> {
        let chain = Chain::parse(network)?;
        let usdc = chain.usdc().map(|(usdc, _)| usdc);
        usdc.into_iter().chain(self.configured.iter().cloned()).find(|asset| {
            asset.chain == chain
                && address.is_none_or(|address| address.eq_ignore_ascii_case(&asset.address))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::payments::x402;

    fn cost(payload: Value, mode: KeyMode) -> Result<Usdc> {
        let accepted = json!({"network": "eip155:8453", "amount": "1"});
        let payment = json!({"x402Version": 2, "accepted": accepted, "payload": payload});
        KnownAssets { configured: Vec::new() }.cost_of(&x402::parse(&payment), mode)
    }

    #[test]
    fn a_payment_costs_what_was_signed_and_a_test_key_cannot_make_a_real_one() {
        let payload = json!({"authorization": {"value": "700"}});
        assert_eq!(cost(payload.clone(), KeyMode::Live).unwrap(), Usdc::clamped(700));
        assert!(matches!(cost(payload, KeyMode::Test), Err(RelayError::Refused(_))));
    }

    #[test]
    fn a_payment_with_two_authorizations_is_invalid_even_if_one_is_malformed() {
        let payload = json!({"authorization": {"value": "1"}, "permit2Authorization": "x"});
        assert!(matches!(cost(payload, KeyMode::Live), Err(RelayError::Invalid(_))));
    }
}
