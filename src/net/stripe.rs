//! Stripe's API: forms in, JSON out.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use url::{Url, form_urlencoded};

use super::error::HttpError;
use super::outbound::{ChosenBy, Outbound, OutboundRequest};
use crate::model::secret::Secret;

const API_VERSION: &str = "2026-12-16.endive";
const TIMEOUT: Duration = Duration::from_secs(20);
const MAX_MESSAGE_CHARS: usize = 300;
const MAX_REPLY_BYTES: usize = 1 << 20;

#[derive(Clone)]
pub struct Stripe {
    pub outbound: Arc<Outbound>,
    pub url: Url,
    pub key: Secret,
}

#[derive(Debug, thiserror::Error)]
pub enum StripeError {
    /// The request itself is at fault, so sending it again will not help.
    #[error("Stripe refused: {message}")]
    Invalid { code: String, message: String },
    /// It was not carried out, and may be later.
    #[error("Stripe did not take the request: {0}")]
    Unavailable(String),
    #[error("Stripe gave no clear answer: {0}")]
    UnknownOutcome(String),
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct StripeErrorBody {
    error: StripeErrorDetail,
}

#[derive(Default, Deserialize)]
struct StripeErrorDetail {
    code: Option<String>,
    message: Option<String>,
}

impl Stripe {
    /// `headers` may name another version of the API.
    pub async fn post<T: DeserializeOwned>(
        &self,
        path: &str,
        form: &[(&str, &str)],
        headers: &[(&'static str, &str)],
    ) -> Result<T, StripeError> {
        let not_taken = |error: &dyn std::fmt::Display| StripeError::Unavailable(error.to_string());
        let mut all_headers = HeaderMap::new();
        let bearer = format!("Bearer {}", self.key.expose());
        all_headers.insert(AUTHORIZATION, bearer.try_into().map_err(|error| not_taken(&error))?);
        all_headers
            .insert(CONTENT_TYPE, HeaderValue::from_static("application/x-www-form-urlencoded"));
        for (name, value) in [("stripe-version", API_VERSION)].iter().chain(headers) {
            all_headers.insert(*name, value.parse().map_err(|error| not_taken(&error))?);
        }
        let body = form_urlencoded::Serializer::new(String::new()).extend_pairs(form).finish();
        let request = OutboundRequest {
            method: Method::POST,
            url: &self.url.join(path).map_err(|error| not_taken(&error))?,
            chosen_by: ChosenBy::Operator,
            headers: all_headers,
            body: body.into(),
            timeout: TIMEOUT,
        };
        let reply =
            self.outbound.fetch(request, MAX_REPLY_BYTES).await.map_err(|error| match error {
                HttpError::Connect(why) => StripeError::Unavailable(why),
                other => StripeError::UnknownOutcome(other.to_string()),
            })?;
        read_reply(&reply)
    }
}

fn read_reply<T: DeserializeOwned>(reply: &Response<Bytes>) -> Result<T, StripeError> {
    let status = reply.status();
    match status {
        _ if status.is_success() => serde_json::from_slice(reply.body())
            .map_err(|error| StripeError::UnknownOutcome(error.to_string())),
        // The message of a 401 quotes part of the key, so only the status is kept.
        StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN | StatusCode::TOO_MANY_REQUESTS => {
            Err(StripeError::Unavailable(status.to_string()))
        }
        _ if status.is_client_error() && status != StatusCode::CONFLICT => {
            let body: StripeErrorBody = serde_json::from_slice(reply.body()).unwrap_or_default();
            let message = body.error.message.unwrap_or(status.to_string());
            Err(StripeError::Invalid {
                code: body.error.code.unwrap_or_default(),
                message: message.chars().take(MAX_MESSAGE_CHARS).collect(),
            })
        }
        _ => Err(StripeError::UnknownOutcome(status.to_string())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn error_of(status: u16) -> StripeError {
        let body = Bytes::from_static(br#"{"error":{"code":"bad","message":"sk_live_1"}}"#);
        let reply = Response::builder().status(status).body(body).unwrap();
        read_reply::<serde_json::Value>(&reply).unwrap_err()
    }

    #[test]
    fn the_status_says_whether_a_request_may_have_been_carried_out() {
        assert!(matches!(error_of(400), StripeError::Invalid { code, .. } if code == "bad"));
        assert!(matches!(error_of(429), StripeError::Unavailable(_)));
        assert!(matches!(error_of(409), StripeError::UnknownOutcome(_)));
        assert!(matches!(error_of(500), StripeError::UnknownOutcome(_)));
    }

    #[test]
    fn the_message_of_a_401_is_not_repeated() {
        assert!(!error_of(401).to_string().contains("sk_live"));
    }
}
