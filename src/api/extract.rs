//! What handlers take from a request.

use std::fmt::Display;
use std::pin::pin;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http::{StatusCode, Uri};
use http_body_util::BodyExt;
use hyper::body::Body;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer};
use tokio::time::{Instant, timeout_at};

use super::error::{ApiError, ApiResult};
use crate::config::text;
use crate::mcp::json::is_deeper_than;

/// A body must keep up this many bytes a second, after its first `patience`.
const SLOWEST_UPLOAD: usize = 16 * 1024;

/// Of a body that is too large, this much more is read, so that its sender can hear the refusal.
const DRAINED_BYTES: usize = 32 << 20;

/// A JSON object, under any content type: curl sends a form's by default.
pub fn parse_json<T: DeserializeOwned>(body: &[u8], max_depth: usize) -> ApiResult<T> {
    let invalid = |why: &dyn Display| ApiError::bad_request(format_args!("Invalid JSON: {why}"));
    let text = text::decode(body).map_err(|error| invalid(&error))?;
    let text = if text.trim().is_empty() { "{}" } else { text.trim_start() };
    if is_deeper_than(text.as_bytes(), max_depth) {
        return Err(invalid(&format_args!("it nests deeper than {max_depth} levels")));
    }
    // serde would fill a struct from an array, by position.
    if !text.starts_with('{') {
        return Err(invalid(&"the body must be an object"));
    }
    let mut deserializer = serde_json::Deserializer::from_str(text);
    let value = serde_path_to_error::deserialize(&mut deserializer).map_err(describe)?;
    deserializer.end().map(|()| value).map_err(|error| invalid(&error))
}

pub fn parse_value<T: DeserializeOwned>(value: &serde_json::Value) -> ApiResult<T> {
    serde_path_to_error::deserialize(value).map_err(describe)
}

pub fn parse_query<T: DeserializeOwned>(uri: &Uri) -> ApiResult<T> {
    let query = axum::extract::Query::try_from_uri(uri);
    query.map(|query| query.0).map_err(|rejection| ApiError::bad_request(rejection.body_text()))
}

/// For `#[serde(deserialize_with)]`: tells a null from a field that is absent.
pub fn nullable<'de, T: Deserialize<'de>, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<Option<T>>, D::Error> {
    Option::deserialize(deserializer).map(Some)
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
