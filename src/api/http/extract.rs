//! What handlers take from a request.

use std::fmt::Display;

use bytes::Bytes;
use serde::de::DeserializeOwned;

use super::error::{ApiError, ApiResult};
use crate::config::text;
use crate::mcp::json::is_deeper_than;

/// The input of a route that takes none.
#[derive(serde::Deserialize, schemars::JsonSchema)]
pub struct NoInput {}

/// Reads a JSON object under any content type, since curl sends that of a form by default.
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

/// JSON is left as it is. A field with no value counts as absent, and none may come twice.
pub fn form_to_json(body: Bytes) -> ApiResult<Bytes> {
    if body.trim_ascii_start().starts_with(b"{") {
        return Ok(body);
    }
    let mut fields = serde_json::Map::new();
    for (name, value) in url::form_urlencoded::parse(&body).filter(|(_, value)| !value.is_empty()) {
        if fields.insert(name.to_string(), value.into()).is_some() {
            return Err(ApiError::bad_request(format_args!("{name:.40}: appears twice")));
        }
    }
    Ok(serde_json::Value::from(fields).to_string().into())
}

pub fn parse_query<T: DeserializeOwned>(query: &str) -> ApiResult<T> {
    let pairs = serde_urlencoded::Deserializer::new(url::form_urlencoded::parse(query.as_bytes()));
    serde_path_to_error::deserialize(pairs).map_err(ApiError::bad_request)
}

fn describe(error: serde_path_to_error::Error<serde_json::Error>) -> ApiError {
    let path = error.path().to_string();
    let cause = error.inner().to_string();
    let cause_alone = cause.rsplit_once(" at line ").map_or(cause.as_str(), |(cause, _)| cause);
    ApiError::bad_request(match (error.inner().is_data(), path.as_str()) {
        (true, ".") => cause_alone.into(),
        (true, _) => format!("{path}: {cause_alone}"),
        (false, _) => format!("Invalid JSON: {cause}"),
    })
}
