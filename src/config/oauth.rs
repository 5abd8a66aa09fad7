//! The settings of the OAuth server.

use std::time::Duration;

use super::fields::Fields;

const YEAR: u64 = 365 * 86_400;

#[derive(Clone, Debug, PartialEq)]
pub struct OAuthSettings {
    /// It replaces the public URL as the issuer. Clients compare it letter for letter.
    pub issuer: Option<String>,
    pub access_ttl: Duration,
    pub refresh_ttl: Duration,
    pub scopes: Vec<String>,
}

impl Default for OAuthSettings {
    fn default() -> Self {
        Self {
            issuer: None,
            access_ttl: Duration::from_secs(3600),
            refresh_ttl: Duration::from_secs(30 * 86_400),
            scopes: ["tools:*", "tools:read", "tools:write"].map(String::from).into(),
        }
    }
}

pub(super) fn read(mut fields: Fields<'_>) -> OAuthSettings {
    let defaults = OAuthSettings::default();
    let scopes = fields.list("scopes").unwrap_or(defaults.scopes);
    let is_plain = |scope: &String| {
        !scope.is_empty()
            && scope.bytes().all(|byte| byte.is_ascii_graphic() && !b"\"\\".contains(&byte))
    };
    if scopes.is_empty() || !scopes.iter().all(is_plain) {
        fields
            .error("scopes", "Must name at least one, in visible ASCII with no quotes or spaces.");
    }
    let mut lifetime = |name, defaults: Duration| {
        Duration::from_secs(fields.number(name, None, 1..=10 * YEAR, defaults.as_secs()))
    };
    OAuthSettings {
        access_ttl: lifetime("accessTokenTtl", defaults.access_ttl),
        refresh_ttl: lifetime("refreshTokenTtl", defaults.refresh_ttl),
        issuer: fields.url("issuer", &None).map(|url| url.0.as_str().trim_end_matches('/').into()),
        scopes,
    }
}
