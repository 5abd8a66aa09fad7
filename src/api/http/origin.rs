//! `Host` and `Origin` checks, and CORS.
//!
//! A gate on loopback must not be reachable from a web page, even one whose name has been made
//! to resolve to 127.0.0.1. A gate on any other address is meant to be reached.

use std::net::IpAddr;

use axum::response::{IntoResponse, Response};
use http::header::{
    ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS, ACCESS_CONTROL_ALLOW_ORIGIN,
    ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_MAX_AGE, ACCESS_CONTROL_REQUEST_HEADERS, HOST,
    ORIGIN, VARY,
};
use http::{HeaderMap, HeaderValue, StatusCode};

use super::error::{ApiError, ApiResult};
use crate::config::ListenSettings;

const DEFAULT_ALLOWED_HEADERS: &str = "Content-Type, Authorization, X-API-Key, X-Admin-Key, \
    Idempotency-Key, Mcp-Session-Id, MCP-Protocol-Version, Mcp-Method, Mcp-Name, Last-Event-ID";
const EXPOSED_HEADERS: &str = "Mcp-Session-Id, X-RateLimit-Limit, X-RateLimit-Remaining, \
    X-RateLimit-Reset, X-Credits-Remaining, X-Paygate-Refusal, X-Request-Id, X-Next-Cursor, \
    Retry-After, WWW-Authenticate, Payment-Required, Payment-Response, X-Payment-Response, \
    Payment-Receipt";

pub struct OriginRules {
    is_local: bool,
    allows_any: bool,
    /// These are the CORS origins and that of the public URL.
    origins: Vec<String>,
}

impl OriginRules {
    pub fn new(listen: &ListenSettings) -> Self {
        let is_local = listen.host.is_loopback();
        let public = listen.public_url.iter().map(|url| url.origin().ascii_serialization());
        let is_open = listen.cors_origins.is_empty() && !is_local;
        Self {
            is_local,
            allows_any: is_open || listen.cors_origins.iter().any(|origin| origin == "*"),
            origins: listen.cors_origins.iter().cloned().chain(public).collect(),
        }
    }

    /// Returns the origin to allow in the reply, if the request came from a page.
    pub fn check(&self, headers: &HeaderMap) -> ApiResult<Option<HeaderValue>> {
        let text = |value| HeaderValue::to_str(value).unwrap_or_default();
        let forbidden = |why| ApiError::new(StatusCode::FORBIDDEN, why);
        if let Some(host) =
            headers.get(HOST).filter(|_| self.is_local).map(|host| host_of(text(host)))
        {
            let is_named =
                || self.origins.iter().any(|origin| host_of(origin).eq_ignore_ascii_case(host));
            if !is_loopback(host) && !is_named() {
                return Err(forbidden(
                    "This Host is not allowed; set --public-url to the gate's address",
                ));
            }
        }
        let Some(origin) = headers.get(ORIGIN) else { return Ok(None) };
        if self.allows_any {
            return Ok(Some(HeaderValue::from_static("*")));
        }
        let is_named = self.origins.iter().any(|known| known.eq_ignore_ascii_case(text(origin)));
        // The gate's own pages may always call it.
        let is_own = !self.is_local
            && text(origin).split_once("://").map(|(_, host)| host) == headers.get(HOST).map(text);
        if is_named || is_own || self.is_local && is_loopback(host_of(text(origin))) {
            return Ok(Some(origin.clone()));
        }
        Err(forbidden("This Origin is not allowed; see --cors-origin"))
    }
}

/// The host of `host:port` or of an origin.
fn host_of(text: &str) -> &str {
    let authority = text.split_once("://").map_or(text, |(_, authority)| authority);
    let split = authority
        .rsplit_once(':')
        .filter(|(_, port)| port.bytes().all(|byte| byte.is_ascii_digit()));
    split.map_or(authority, |(host, _)| host)
}

fn is_loopback(host: &str) -> bool {
    host.eq_ignore_ascii_case("localhost")
        || host.trim_matches(['[', ']']).parse().is_ok_and(|address: IpAddr| address.is_loopback())
}

/// Any header may be asked for, since the names of `Mcp-Param-*` cannot be known.
pub fn preflight(request: &HeaderMap) -> Response {
    let asked = request.get(ACCESS_CONTROL_REQUEST_HEADERS).cloned();
    let headers = [
        (
            ACCESS_CONTROL_ALLOW_METHODS,
            HeaderValue::from_static("GET, POST, PUT, PATCH, DELETE, OPTIONS"),
        ),
        (
            ACCESS_CONTROL_ALLOW_HEADERS,
            asked.unwrap_or(HeaderValue::from_static(DEFAULT_ALLOWED_HEADERS)),
        ),
        (ACCESS_CONTROL_MAX_AGE, HeaderValue::from_static("600")),
    ];
    (StatusCode::NO_CONTENT, headers).into_response()
}

pub fn allow(origin: Option<HeaderValue>, reply: &mut HeaderMap) {
    if let Some(origin) = origin {
        reply.insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin);
        reply.insert(ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static(EXPOSED_HEADERS));
        reply.append(VARY, HeaderValue::from_static("Origin"));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn local_gate_accepts(host: &'static str, origin: &'static str) -> bool {
        let origins = vec!["https://gate.example".into()];
        let rules = OriginRules { is_local: true, allows_any: false, origins };
        let headers = HeaderMap::from_iter([
            (HOST, HeaderValue::from_static(host)),
            (ORIGIN, HeaderValue::from_static(origin)),
        ]);
        rules.check(&headers).is_ok()
    }

    #[test]
    fn a_local_gate_accepts_only_loopback_and_the_names_that_it_was_given() {
        assert!(local_gate_accepts("[::1]:3402", "http://localhost:5173"));
        assert!(local_gate_accepts("gate.example", "https://gate.example"));
        assert!(!local_gate_accepts("other.example", "http://localhost"));
        assert!(!local_gate_accepts("127.0.0.1", "https://other.example"));
    }
}
