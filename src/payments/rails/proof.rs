//! A payment as the buyer sent it.

use base64::Engine;
use base64::alphabet::STANDARD;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use http::HeaderMap;
use serde_json::Value;

use crate::model::pricing::RailName;

#[derive(Clone)]
pub struct Proof {
    pub rail: RailName,
    /// It is null if it could not be decoded.
    pub json: Value,
}

impl Proof {
    /// If both rails' headers are there, x402's is taken.
    pub fn in_headers(headers: &HeaderMap) -> Option<Self> {
        let of_x402 =
            ["payment-signature", "x-payment"].into_iter().find_map(|name| headers.get(name));
        if let Some(value) = of_x402 {
            return Some(Self { rail: RailName::X402, json: decode(value.as_bytes()) });
        }
        let names = ["payment-authorization", "authorization"];
        names.into_iter().flat_map(|name| headers.get_all(name)).find_map(|line| {
            let (scheme, credential) = line.as_bytes().split_at_checked("payment ".len())?;
            let is_mpp = scheme.eq_ignore_ascii_case(b"payment ");
            is_mpp.then(|| Self { rail: RailName::Mpp, json: decode(credential) })
        })
    }
}

/// Reads JSON in base64 of either alphabet, padded or not. Anything else gives null.
pub fn decode(text: &[u8]) -> Value {
    const LENIENT: GeneralPurpose = GeneralPurpose::new(
        &STANDARD,
        GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
    );
    let standard = String::from_utf8_lossy(text.trim_ascii()).replace('-', "+").replace('_', "/");
    LENIENT
        .decode(standard)
        .ok()
        .and_then(|json| serde_json::from_slice(&json).ok())
        .unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn padding_is_optional_and_anything_but_json_is_null() {
        assert_eq!(decode(b"e30="), serde_json::json!({}));
        assert_eq!(decode(b" e30 "), serde_json::json!({}));
        assert_eq!(decode(b"{}"), Value::Null);
    }
}
