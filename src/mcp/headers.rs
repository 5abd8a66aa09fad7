//! The HTTP headers of MCP, and the checks that a modern request must pass.

use std::borrow::Cow;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderName, HeaderValue};

use super::json::{Json, Object};
use super::message::{Request, RpcError};
use super::{Era, code, meta, method, version};

pub const SESSION: HeaderName = HeaderName::from_static("mcp-session-id");
pub const VERSION: HeaderName = HeaderName::from_static("mcp-protocol-version");
pub const METHOD: HeaderName = HeaderName::from_static("mcp-method");
pub const NAME: HeaderName = HeaderName::from_static("mcp-name");
pub const LAST_EVENT_ID: HeaderName = HeaderName::from_static("last-event-id");
pub const PARAM_PREFIX: &str = "mcp-param-";

/// Tells the era of a request and, if it is modern, checks it as any server must.
pub fn classify(request: &Request, headers: &HeaderMap) -> Result<Era, RpcError> {
    let claimed = request.meta(meta::VERSION);
    let header = headers.get(VERSION).map(|value| String::from_utf8_lossy(value.as_bytes()));
    let header_is_legacy = header.as_deref().is_none_or(|header| version::LEGACY.contains(&header));
    if header_is_legacy && (claimed.is_none() || request.method == method::INITIALIZE) {
        return Ok(Era::Legacy);
    }
    if request.id.is_none() {
        return Ok(Era::Modern);
    }

    let (Some(claimed), Some(_)) = (claimed, request.meta(meta::CAPABILITIES)) else {
        return Err(match header.as_deref() {
            Some(header) if header != version::MODERN && !header_is_legacy => {
                unsupported_version(header)
            }
            _ => RpcError::invalid_params(format_args!(
                "_meta must have {} and {}",
                meta::VERSION,
                meta::CAPABILITIES
            )),
        });
    };
    let claimed = claimed.as_str().unwrap_or_default();
    check_matches(headers, &VERSION, &claimed)?;
    check_matches(headers, &METHOD, &request.method)?;
    if let Some(name) = routing_name(request) {
        check_matches(headers, &NAME, &name)?;
    }
    if claimed != version::MODERN {
        return Err(unsupported_version(&claimed));
    }
    Ok(Era::Modern)
}

/// Adds the headers that mirror a modern request's body.
pub fn mirror(request: &Request, headers: &mut HeaderMap) {
    headers.insert(METHOD, encode(&request.method));
    if let Some(name) = routing_name(request) {
        headers.insert(NAME, encode(&name));
    }
}

/// The headers of a client that go on to the server. Credentials are never among them.
pub fn forwarded(headers: &HeaderMap) -> HeaderMap {
    let passes = |name: &str| {
        matches!(name, "traceparent" | "tracestate" | "baggage") || name.starts_with(PARAM_PREFIX)
    };
    let mut passed = HeaderMap::new();
    for (name, value) in headers.iter().filter(|(name, _)| passes(name.as_str())) {
        passed.append(name, value.clone());
    }
    passed
}

pub fn is_sse(headers: &HeaderMap) -> bool {
    const SSE: &[u8] = b"text/event-stream";
    let media_type = headers.get(CONTENT_TYPE).and_then(|value| value.as_bytes().get(..SSE.len()));
    media_type.is_some_and(|media_type| media_type.eq_ignore_ascii_case(SSE))
}

fn routing_name(request: &Request) -> Option<Cow<'_, str>> {
    request.params.str(match request.method.as_str() {
        method::CALL_TOOL | method::GET_PROMPT => "name",
        method::READ_RESOURCE => "uri",
        "tasks/get" | "tasks/update" | "tasks/cancel" => "taskId",
        _ => return None,
    })
}

fn check_matches(headers: &HeaderMap, name: &HeaderName, in_body: &str) -> Result<(), RpcError> {
    match read_single(headers, name)? {
        Some(value) if value == in_body => Ok(()),
        _ => Err(mismatch(name)),
    }
}

/// The decoded value of a header that may appear once.
pub(super) fn read_single<'a>(
    headers: &'a HeaderMap,
    name: &HeaderName,
) -> Result<Option<Cow<'a, str>>, RpcError> {
    let mut values = headers.get_all(name).iter();
    match (values.next(), values.next()) {
        (None, _) => Ok(None),
        (Some(value), None) => decode(value).map(Some).ok_or_else(|| mismatch(name)),
        (Some(_), Some(_)) => Err(mismatch(name)),
    }
}

pub(super) fn mismatch(name: &HeaderName) -> RpcError {
    let message = format!("Header mismatch: {name} is missing, malformed or differs from the body");
    RpcError::new(code::HEADER_MISMATCH, message)
}

fn unsupported_version(requested: &str) -> RpcError {
    let data = Object::default()
        .with("supported", Json::of(&[version::MODERN]))
        .with("requested", requested);
    RpcError::new(code::UNSUPPORTED_VERSION, "Unsupported protocol version").with_data(data)
}

fn encoded_part(text: &str) -> Option<&str> {
    text.strip_prefix("=?base64?")?.strip_suffix("?=")
}

pub(super) fn encode(text: &str) -> HeaderValue {
    let is_plain = text.bytes().all(|byte| (0x20..0x7f).contains(&byte))
        && text.trim() == text
        && encoded_part(text).is_none();
    let value =
        if is_plain { text.into() } else { format!("=?base64?{}?=", STANDARD.encode(text)) };
    HeaderValue::try_from(value).unwrap_or(HeaderValue::from_static(""))
}

fn decode(value: &HeaderValue) -> Option<Cow<'_, str>> {
    let text = value.to_str().ok()?.trim();
    match encoded_part(text) {
        Some(encoded) => String::from_utf8(STANDARD.decode(encoded).ok()?).ok().map(Cow::Owned),
        None => Some(text.into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_text_survives_a_header() {
        for text in ["plain", "Hello, 世界", " padded ", "a\r\nb: c", "=?base64?literal?=", ""] {
            assert_eq!(decode(&encode(text)).as_deref(), Some(text));
        }
        assert_eq!(encode("line1\nline2"), "=?base64?bGluZTEKbGluZTI=?=");
    }
}
