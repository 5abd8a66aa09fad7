//! The x402 messages that others write.
//!
//! A field of the wrong type counts as absent and does not spoil the rest. So a damaged payment
//! can still be identified, and a facilitator's "success" is never lost to a fault in another
//! field. Whoever passes a message on keeps its JSON, which has the fields that are unknown here.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer};
use serde_json::Value;

use super::sent::{Authorization, ExactPayload};

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct PaymentPayload {
    #[serde(deserialize_with = "lenient")]
    pub x402_version: Option<u64>,
    #[serde(flatten)]
    v1_requirements: ReceivedRequirements,
    #[serde(deserialize_with = "lenient")]
    accepted: ReceivedRequirements,
    #[serde(deserialize_with = "lenient")]
    pub payload: SignedPayload,
}

/// What a seller offers, or what a payment says that it accepted.
#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct ReceivedRequirements {
    #[serde(deserialize_with = "lenient")]
    pub scheme: Option<String>,
    #[serde(deserialize_with = "lenient")]
    pub network: Option<String>,
    #[serde(deserialize_with = "lenient")]
    pub amount: Option<String>,
    /// This is v1's name for the amount.
    #[serde(deserialize_with = "lenient")]
    pub max_amount_required: Option<String>,
    /// It is kept as it was sent, since a refusal quotes it.
    pub asset: Value,
    #[serde(deserialize_with = "lenient")]
    pub pay_to: Option<String>,
    #[serde(deserialize_with = "lenient")]
    pub max_timeout_seconds: Option<i64>,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct SignedPayload {
    #[serde(deserialize_with = "lenient")]
    pub signature: Option<String>,
    #[serde(deserialize_with = "unless_null")]
    pub authorization: Option<ReceivedAuthorization>,
    #[serde(deserialize_with = "unless_null")]
    pub permit2_authorization: Option<Permit>,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct ReceivedAuthorization {
    #[serde(deserialize_with = "lenient")]
    pub from: Option<String>,
    #[serde(deserialize_with = "lenient")]
    pub to: Option<String>,
    #[serde(deserialize_with = "lenient")]
    pub value: Option<String>,
    #[serde(deserialize_with = "lenient")]
    pub valid_after: Option<String>,
    #[serde(deserialize_with = "lenient")]
    pub valid_before: Option<String>,
    #[serde(deserialize_with = "lenient")]
    pub nonce: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Permit {
    #[serde(deserialize_with = "lenient")]
    pub permitted: PermittedTokens,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct PermittedTokens {
    #[serde(deserialize_with = "lenient")]
    pub amount: Option<String>,
    /// It is kept as it was sent, since a refusal quotes it.
    pub token: Value,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct VerifyResponse {
    #[serde(deserialize_with = "lenient")]
    pub is_valid: Option<bool>,
    #[serde(deserialize_with = "lenient")]
    pub invalid_reason: Option<String>,
}

/// A facilitator's reply to `/settle`, which a seller hands to the buyer as the receipt.
#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct SettleResponse {
    #[serde(deserialize_with = "lenient")]
    pub success: Option<bool>,
    #[serde(deserialize_with = "lenient")]
    pub error_reason: Option<String>,
    #[serde(deserialize_with = "lenient")]
    pub transaction: Option<String>,
}

/// A seller's challenge.
pub struct ReceivedChallenge {
    pub is_v1: bool,
    pub accepts: Vec<ReceivedRequirements>,
    pub json: Value,
}

impl ReceivedChallenge {
    /// Returns `None` unless it has a list of offers.
    pub fn from_json(json: Value) -> Option<Self> {
        let accepts = json["accepts"].as_array()?.iter().map(parse).collect();
        Some(Self { is_v1: json["x402Version"] == 1, accepts, json })
    }
}

impl PaymentPayload {
    pub fn is_v1(&self) -> bool {
        self.x402_version == Some(1)
    }

    pub fn requirements(&self) -> &ReceivedRequirements {
        if self.is_v1() { &self.v1_requirements } else { &self.accepted }
    }

    /// Returns `None` unless it has a signature and a complete EIP-3009 authorization.
    pub fn exact(&self) -> Option<ExactPayload<'_>> {
        let signed = self.payload.authorization.as_ref()?;
        let authorization = Authorization {
            from: signed.from.as_deref()?,
            to: signed.to.as_deref()?,
            value: signed.value.as_deref()?,
            valid_after: signed.valid_after.as_deref()?,
            valid_before: signed.valid_before.as_deref()?,
            nonce: signed.nonce.as_deref()?,
        };
        Some(ExactPayload { signature: self.payload.signature.as_deref()?, authorization })
    }
}

/// Gives the default for JSON of the wrong type.
pub fn parse<T: DeserializeOwned + Default>(json: &Value) -> T {
    // Serde would read an array as a struct's fields in order, which no peer does.
    if json.is_array() { T::default() } else { T::deserialize(json).unwrap_or_default() }
}

fn lenient<'de, D, T>(deserializer: D) -> Result<T, D::Error>
where
    D: Deserializer<'de>,
    T: DeserializeOwned + Default,
{
    Ok(parse(&Value::deserialize(deserializer)?))
}

/// A field of the wrong type is still present, so that it cannot hide a second authorization.
fn unless_null<'de, D, T>(deserializer: D) -> Result<Option<T>, D::Error>
where
    D: Deserializer<'de>,
    T: DeserializeOwned + Default,
{
    Ok(Option::<Value>::deserialize(deserializer)?.as_ref().map(parse))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_field_of_the_wrong_type_does_not_spoil_the_others() {
        let reply: SettleResponse = parse(&json!({"success": true, "transaction": 5}));
        assert_eq!(reply.success, Some(true));
        assert_eq!(reply.transaction, None);
        assert_eq!(parse::<SettleResponse>(&json!([true])).success, None);
    }

    #[test]
    fn each_version_has_its_requirements_in_its_own_place() {
        let network = |version: u64| {
            let json =
                json!({"x402Version": version, "network": "a", "accepted": {"network": "b"}});
            parse::<PaymentPayload>(&json).requirements().network.clone().unwrap()
        };
        assert_eq!([1, 2].map(network), ["a", "b"]);
    }
}
