//! Credentials: callers', admins', and the fleet's own.

mod admin;
mod seal;

use http::HeaderMap;
use http::header::AUTHORIZATION;

pub use self::admin::Admins;
pub use self::seal::Sealer;
use crate::model::secret::Digest;

/// The hash of the caller's key, from `X-API-Key` or else `Authorization: Bearer`.
pub fn credential(headers: &HeaderMap) -> Option<Digest> {
    let bearer = || {
        let (scheme, token) = headers.get(AUTHORIZATION)?.as_bytes().split_at_checked(7)?;
        scheme.eq_ignore_ascii_case(b"bearer ").then_some(token.trim_ascii())
    };
    let key = headers.get("x-api-key").map(|key| key.as_bytes()).filter(|key| !key.is_empty());
    key.or_else(bearer).filter(|key| !key.is_empty()).map(Digest::of)
}
