//! MPP's challenge, which a buyer echoes in their credential.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};
use serde_json::Value;

/// Its JSON is the form that MCP carries.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MppChallenge {
    pub(super) id: String,
    pub(super) realm: String,
    pub(super) method: String,
    pub(super) intent: String,
    /// An object, or in a credential also its base64url.
    pub(super) request: Value,
    pub(super) expires: String,
    /// Where the credential is to go, if not in `Authorization`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) header: Option<String>,
    pub(super) opaque: String,
}

pub fn encode(value: &Value) -> String {
    URL_SAFE_NO_PAD.encode(value.to_string())
}

impl MppChallenge {
    /// Gives the value of `WWW-Authenticate`. No value in it needs an escape.
    pub fn to_header(&self) -> String {
        let Self { id, realm, method, intent, request, expires, header, opaque } = self;
        let header =
            header.as_ref().map(|header| format!(r#", header="{header}""#)).unwrap_or_default();
        let request = encode(request);
        let subject =
            format!(r#"id="{id}", realm="{realm}", method="{method}", intent="{intent}""#);
        let details = format!(r#"request="{request}", expires="{expires}"{header}"#);
        format!(r#"Payment {subject}, {details}, opaque="{opaque}""#)
    }

    /// The empty part is the digest of a body, which we do not bind.
    pub(super) fn signed_text(&self) -> String {
        let Self { realm, method, intent, request, expires, header, opaque, .. } = self;
        let header = header.as_ref().map(|header| format!("{header}|")).unwrap_or_default();
        format!("{realm}|{method}|{intent}|{}|{expires}||{header}{opaque}", encode(request))
    }
}
