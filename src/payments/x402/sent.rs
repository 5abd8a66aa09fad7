//! The x402 messages that we write. Their fields are sent in the order in which they are declared.

use serde::Serialize;
use serde_json::{Map, Value};

pub const SCHEME: &str = "exact";

/// The challenge to a caller who has not paid.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct PaymentRequired<'a> {
    pub x402_version: u64,
    pub error: &'a str,
    pub accepts: [Requirements<'a>; 1],
    /// In v1 the requirements name the resource instead.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub resource: Option<Resource<'a>>,
}

#[derive(Serialize)]
pub struct Resource<'a> {
    pub url: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub description: Option<&'a str>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Requirements<'a> {
    pub network: String,
    #[serde(flatten)]
    pub price: Price<'a>,
    pub scheme: &'static str,
    pub asset: &'a str,
    pub pay_to: &'a str,
    pub max_timeout_seconds: u64,
    pub extra: &'a Map<String, Value>,
}

/// The part of the requirements in which the versions differ.
#[derive(Serialize)]
#[serde(untagged, rename_all_fields = "camelCase")]
pub enum Price<'a> {
    V1 { max_amount_required: String, resource: &'a str, description: &'a str, mime_type: &'a str },
    V2 { amount: String },
}

/// The body of both `/verify` and `/settle`.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct FacilitatorRequest<'a> {
    pub x402_version: u64,
    pub payment_payload: ForwardedPayment<'a>,
    pub payment_requirements: &'a Requirements<'a>,
}

/// Only these fields go on to the facilitator, so it cannot read a payment otherwise than we do.
#[derive(Serialize)]
#[serde(untagged, rename_all_fields = "camelCase")]
pub enum ForwardedPayment<'a> {
    V1 {
        x402_version: u64,
        scheme: &'static str,
        network: &'a str,
        payload: ExactPayload<'a>,
    },
    V2 {
        x402_version: u64,
        accepted: &'a Requirements<'a>,
        resource: Resource<'a>,
        payload: ExactPayload<'a>,
    },
}

#[derive(Clone, Copy, Serialize)]
pub struct ExactPayload<'a> {
    pub signature: &'a str,
    pub authorization: Authorization<'a>,
}

/// A transfer that the payer has authorized under EIP-3009.
#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Authorization<'a> {
    pub from: &'a str,
    pub to: &'a str,
    pub value: &'a str,
    pub valid_after: &'a str,
    pub valid_before: &'a str,
    pub nonce: &'a str,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn requirements_keep_the_order_of_their_fields() {
        let price = Price::V1 {
            max_amount_required: "5".into(),
            resource: "r",
            description: "d",
            mime_type: "",
        };
        let extra = Map::new();
        let requirements = Requirements {
            network: "base".into(),
            price,
            scheme: SCHEME,
            asset: "a",
            pay_to: "p",
            max_timeout_seconds: 60,
            extra: &extra,
        };
        let expected = concat!(
            r#"{"network":"base","maxAmountRequired":"5","resource":"r","description":"d","#,
            r#""mimeType":"","scheme":"exact","asset":"a","payTo":"p","maxTimeoutSeconds":60,"#,
            r#""extra":{}}"#
        );
        assert_eq!(serde_json::to_value(requirements).unwrap().to_string(), expected);
    }
}
