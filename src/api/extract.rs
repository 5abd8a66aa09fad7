//! What handlers take from a request.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::{FromRequest, FromRequestParts, Request};
use bytes::{Bytes, BytesMut};
use http::StatusCode;
use http::request::Parts;
use http_body_util::BodyExt;
use hyper::body::Body;
use serde::de::DeserializeOwned;
use tokio::time::{Instant, timeout_at};

use super::App;
use super::error::{ApiError, ApiResult};
use crate::config::text;

/// A body must keep up this many bytes a second, after its first `patience`.
const SLOWEST_UPLOAD: usize = 16 * 1024;

/// Of a body that is too large, this much more is read, so that its sender can hear the refusal.
const DRAINED_BYTES: usize = 32 << 20;

/// Proof that the request carries the admin key.
pub struct Admin;

/// A JSON body, under any content type: curl sends a form's by default.
pub struct JsonBody<T>(pub T);

pub struct Query<T>(pub T);

impl FromRequestParts<Arc<App>> for Admin {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> ApiResult<Self> {
        let refused = |why| ApiError::new(StatusCode::UNAUTHORIZED, why);
        let key = parts
            .headers
            .get("x-admin-key")
            .ok_or_else(|| refused("Missing X-Admin-Key header"))?;
        app.admins
            .accepts(key.as_bytes())
            .await?
            .then_some(Self)
            .ok_or_else(|| refused("Invalid admin key"))
    }
}

impl<T: DeserializeOwned> FromRequest<Arc<App>> for JsonBody<T> {
    type Rejection = ApiError;

    async fn from_request(request: Request, app: &Arc<App>) -> ApiResult<Self> {
        let limits = &app.settings.limits;
        let bytes = read_body(request.into_body(), limits.body_bytes, limits.headers).await?;
        let text = text::decode(&bytes)
            .map_err(|error| ApiError::bad_request(format_args!("Invalid JSON: {error}")))?;
        let text = if text.trim().is_empty() { "{}" } else { text.trim_start() };
        if crate::mcp::json::is_deeper_than(text.as_bytes(), limits.json_depth) {
            return Err(ApiError::bad_request(format_args!(
                "Invalid JSON: it nests deeper than {} levels",
                limits.json_depth
            )));
        }
        // serde would fill a struct from an array, by position.
        if !text.starts_with('{') {
            return Err(ApiError::bad_request("Invalid JSON: the body must be an object"));
        }
        let mut deserializer = serde_json::Deserializer::from_str(text);
        let value = serde_path_to_error::deserialize(&mut deserializer).map_err(describe)?;
        deserializer
            .end()
            .map_err(|error| ApiError::bad_request(format_args!("Invalid JSON: {error}")))?;
        Ok(Self(value))
    }
}

fn describe(error: serde_path_to_error::Error<serde_json::Error>) -> ApiError {
    let (path, cause) = (error.path().to_string(), error.inner().to_string());
    let cause_alone = cause.rsplit_once(" at line ").map_or(cause.as_str(), |(cause, _)| cause);
    ApiError::bad_request(match (error.inner().is_data(), path.as_str()) {
        (true, ".") => cause_alone.into(),
        (true, _) => format!("{path}: {cause_alone}"),
        (false, _) => format!("Invalid JSON: {cause}"),
    })
}

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Query<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> ApiResult<Self> {
        let query = axum::extract::Query::try_from_uri(&parts.uri);
        query
            .map(|query| Self(query.0))
            .map_err(|rejection| ApiError::bad_request(rejection.body_text()))
    }
}

pub async fn read_body(
    body: impl Body<Data = Bytes>,
    limit: usize,
    patience: Duration,
) -> ApiResult<Bytes> {
    let too_large = || {
        ApiError::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            format_args!("The request is too large: the limit is {limit} bytes"),
        )
    };
    if body.size_hint().lower() > (limit + DRAINED_BYTES) as u64 {
        return Err(too_large());
    }
    let (mut body, started) = (pin!(body), Instant::now());
    let is_too_large = body.size_hint().lower() > limit as u64;
    let (mut first, mut whole, mut length) = (Bytes::new(), BytesMut::new(), 0);
    while !body.is_end_stream() && length <= limit + DRAINED_BYTES {
        let is_refused = is_too_large || length > limit;
        let allowed = if is_refused {
            Duration::from_millis(500)
        } else {
            patience + Duration::from_secs((length / SLOWEST_UPLOAD) as u64)
        };
        let frame = match timeout_at(started + allowed, body.frame()).await {
            Ok(Some(Ok(frame))) => frame,
            Ok(None) => break,
            _ if is_refused => break,
            Ok(Some(Err(_))) => {
                return Err(ApiError::bad_request("The request's body was cut short"));
            }
            Err(_) => {
                return Err(ApiError::new(
                    StatusCode::REQUEST_TIMEOUT,
                    "The request's body came too slowly",
                ));
            }
        };
        let Ok(chunk) = frame.into_data() else { continue };
        length += chunk.len();
        if is_too_large || length > limit {
            whole = BytesMut::new();
        } else if length == chunk.len() {
            first = chunk;
        } else {
            whole.extend_from_slice(&std::mem::take(&mut first));
            whole.extend_from_slice(&chunk);
        }
    }
    match (is_too_large || length > limit, whole.is_empty()) {
        (true, _) => Err(too_large()),
        (false, true) => Ok(first),
        (false, false) => Ok(whole.freeze()),
    }
}
