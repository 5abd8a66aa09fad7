//! Stripe's API: forms in, JSON out.

use std::sync::Arc;
use std::time::Duration;

use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use url::{Url, form_urlencoded};

use super::{ChosenBy, Fetch, HttpError, Outbound};
use crate::model::secret::Secret;

const VERSION: &str = "2026-12-16.endive";
const PATIENCE: Duration = Duration::from_secs(20);
const REPLY_BYTES: usize = 1 << 20;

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
    Refused { code: String, message: String },
    /// It was not carried out, and may be later.
    #[error("Stripe did not take the request: {0}")]
    NotNow(String),
    #[error("Stripe gave no clear answer: {0}")]
    Unknown(String),
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Failure {
    error: Cause,
}

#[derive(Default, Deserialize)]
struct Cause {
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
        let unsendable = |error: &dyn std::fmt::Display| StripeError::NotNow(error.to_string());
        let mut all = HeaderMap::new();
        let bearer = format!("Bearer {}", self.key.expose());
        all.insert(AUTHORIZATION, bearer.try_into().map_err(|error| unsendable(&error))?);
        all.insert(CONTENT_TYPE, HeaderValue::from_static("application/x-www-form-urlencoded"));
        for (name, value) in [("stripe-version", VERSION)].iter().chain(headers) {
            all.insert(*name, value.parse().map_err(|error| unsendable(&error))?);
        }
        let fetch = Fetch {
            method: Method::POST,
            url: &self.url.join(path).map_err(|error| unsendable(&error))?,
            chosen_by: ChosenBy::Operator,
            headers: all,
            body: form_urlencoded::Serializer::new(String::new())
                .extend_pairs(form)
                .finish()
                .into(),
            timeout: PATIENCE,
        };
        let reply = self.outbound.fetch(fetch, REPLY_BYTES).await.map_err(|error| match error {
            HttpError::Connect(why) => StripeError::NotNow(why),
            other => StripeError::Unknown(other.to_string()),
        })?;
        match reply.status() {
            status if status.is_success() => serde_json::from_slice(reply.body())
                .map_err(|error| StripeError::Unknown(error.to_string())),
            // The message of a 401 quotes part of the key, so only the status is kept.
            status @ (StatusCode::UNAUTHORIZED
            | StatusCode::FORBIDDEN
            | StatusCode::TOO_MANY_REQUESTS) => Err(unsendable(&status)),
            status if status.is_client_error() && status != StatusCode::CONFLICT => {
                let Cause { code, message } =
                    serde_json::from_slice::<Failure>(reply.body()).unwrap_or_default().error;
                let message = message.unwrap_or(status.to_string()).chars().take(300).collect();
                Err(StripeError::Refused { code: code.unwrap_or_default(), message })
            }
            status => Err(StripeError::Unknown(status.to_string())),
        }
    }
}
