//! The one way in which a webhook is signed and sent.

use std::time::Duration;

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use ring::hmac;

use crate::model::notify::WebUrl;
use crate::model::time::Time;
use crate::net::{ChosenBy, HttpError, Outbound, OutboundRequest};

pub const POST_TIMEOUT: Duration = Duration::from_secs(10);

pub struct SignedPost<'a> {
    pub url: &'a WebUrl,
    pub chosen_by: ChosenBy,
    /// Without a secret, the request is sent unsigned.
    pub secret: Option<&'a str>,
    pub extra_headers: HeaderMap,
    pub json: Bytes,
}

impl SignedPost<'_> {
    /// Returns the receiver's status. The body of its reply is discarded.
    pub async fn send(self, outbound: &Outbound, now: Time) -> Result<StatusCode, HttpError> {
        let mut headers = HeaderMap::new();
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        headers.extend(self.extra_headers);
        if let Some(secret) = self.secret
            && let Ok(signature) = sign(secret, now, &self.json).parse()
        {
            headers.insert("x-paygate-signature", signature);
        }
        let fetch = OutboundRequest {
            method: Method::POST,
            url: &self.url.0,
            chosen_by: self.chosen_by,
            headers,
            body: self.json,
            timeout: POST_TIMEOUT,
        };
        let reply = outbound.open(fetch).await?;
        let status = reply.status();
        reply.into_body().finish();
        Ok(status)
    }
}

/// The time is signed with the body, so that a receiver can reject a replay.
fn sign(secret: &str, at: Time, body: &[u8]) -> String {
    let key = hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes());
    let mut context = hmac::Context::with_key(&key);
    context.update(format!("{}.", at.second()).as_bytes());
    context.update(body);
    format!("t={},v1={}", at.second(), hex::encode(context.sign()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_signature_covers_the_second_and_the_body() {
        let key = hmac::Key::new(hmac::HMAC_SHA256, b"secret");
        let expected = hex::encode(hmac::sign(&key, b"12.{}"));
        assert_eq!(sign("secret", Time::from_millis(12_999), b"{}"), format!("t=12,v1={expected}"));
    }
}
