//! JSON Web Tokens, signed with HS256 under the fleet's secret.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use ring::hmac;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::seal::Sealer;

/// This is `{"alg":"HS256","typ":"JWT"}` and a dot. No other header is accepted, so a token cannot
/// choose the algorithm.
const HEADER: &str = "eyJhbGciOiJIUzI1NiIsInR5cCI6IkpXVCJ9.";

impl Sealer {
    pub fn sign_jwt(&self, claims: &impl Serialize) -> String {
        self.sign(HEADER, claims)
    }

    /// Its expiry is for the caller to check.
    pub fn read_jwt<T: DeserializeOwned>(&self, text: &[u8]) -> Option<T> {
        self.verify(HEADER, text)
    }

    /// The prefix, the claims in base64url, a dot, and the HMAC of all before the dot.
    pub(super) fn sign(&self, prefix: &str, claims: &impl Serialize) -> String {
        let signed = prefix.to_owned()
            + &URL_SAFE_NO_PAD.encode(serde_json::to_vec(claims).unwrap_or_default());
        format!("{signed}.{}", URL_SAFE_NO_PAD.encode(hmac::sign(&self.key, signed.as_bytes())))
    }

    /// The decoder accepts one encoding only, so a revoked token cannot be encoded differently to
    /// get a new fingerprint.
    pub(super) fn verify<T: DeserializeOwned>(&self, prefix: &str, text: &[u8]) -> Option<T> {
        let (claims, signature) =
            str::from_utf8(text.strip_prefix(prefix.as_bytes())?).ok()?.split_once('.')?;
        let signed = &text[..prefix.len() + claims.len()];
        hmac::verify(&self.key, signed, &URL_SAFE_NO_PAD.decode(signature).ok()?).ok()?;
        serde_json::from_slice(&URL_SAFE_NO_PAD.decode(claims).ok()?).ok()
    }
}
