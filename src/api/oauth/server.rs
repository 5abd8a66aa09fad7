//! This node as an OAuth server: whether it is one, its URLs, and how it asks for a token.

use http::{HeaderMap, StatusCode};
use url::Url;

use crate::api::App;
use crate::api::http::error::{ApiError, ApiResult};
use crate::auth::oauth::{OAuth, OAuthError};
use crate::model::refusal::Refusal;

pub const AUTH_METHODS: [&str; 3] = ["none", "client_secret_post", "client_secret_basic"];

pub fn require_oauth(app: &App) -> ApiResult<&OAuth> {
    app.auth.oauth.as_ref().ok_or_else(|| ApiError::not_configured("OAuth"))
}

pub fn issuer(app: &App, headers: &HeaderMap) -> String {
    let configured = app.auth.oauth.as_ref().and_then(|oauth| oauth.settings.issuer.clone());
    configured.unwrap_or_else(|| app.base_url(headers))
}

/// A token can be for `/mcp`, or for all of the gate.
pub fn check_resource(base_url: &str, resource: Option<&str>) -> Result<(), OAuthError> {
    let Some(resource) = resource else { return Ok(()) };
    let asked = Url::parse(resource.trim_end_matches('/'));
    let is_asked = |own: &str| asked.is_ok() && asked == Url::parse(own);
    let mcp_url = format!("{base_url}/mcp");
    if is_asked(base_url) || is_asked(&mcp_url) {
        return Ok(());
    }
    Err(OAuthError::new("invalid_target", format!("The resource here is {mcp_url}")))
}

/// How OAuth answers a refusal.
pub struct BearerChallenge {
    pub status: StatusCode,
    /// The value of `WWW-Authenticate`.
    pub header: String,
}

impl BearerChallenge {
    /// There is none if OAuth is off, or if another token would not help.
    pub fn new(app: &App, headers: &HeaderMap, refusal: &Refusal) -> Option<Self> {
        let scopes = &app.auth.oauth.as_ref()?.settings.scopes;
        let (status, error) = match refusal {
            Refusal::MissingKey => (StatusCode::UNAUTHORIZED, ""),
            Refusal::InvalidKey | Refusal::KeyExpired => {
                (StatusCode::UNAUTHORIZED, r#"error="invalid_token", "#)
            }
            Refusal::InsufficientScope => {
                (StatusCode::FORBIDDEN, r#"error="insufficient_scope", "#)
            }
            _ => return None,
        };
        let wildcard = scopes.iter().find(|scope| *scope == "tools:*");
        let scope = wildcard.cloned().unwrap_or_else(|| scopes.join(" "));
        let metadata =
            format!("{}/.well-known/oauth-protected-resource/mcp", app.base_url(headers));
        let header = format!(r#"Bearer {error}resource_metadata="{metadata}", scope="{scope}""#);
        Some(Self { status, header })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_resource_is_the_gate_or_its_mcp_endpoint() {
        let is_ours = |resource| check_resource("https://gate.example", resource).is_ok();

        assert!(is_ours(None));
        assert!(is_ours(Some("https://GATE.example/")));
        assert!(is_ours(Some("https://gate.example/mcp/")));
        assert!(!is_ours(Some("https://other.example/mcp")));
        assert!(!is_ours(Some("mcp")));
    }
}
