//! What an `Mcp-Session-Id` holds.
//!
//! The id of a handshake is sealed and carries the session's links, so that any node can serve it
//! and a handshake needs no storage. A caller who makes no handshake gets an unsealed id, since
//! paygate-mcp's scripts expect one. That grants nothing.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::auth::Sealer;
use crate::mcp::json::Json;
use crate::model::ids::{AccountId, ID_BYTES, SessionId, write_hex};
use crate::model::time::Time;
use crate::upstream::LinkAddress;

const PREFIX: &str = "mcp_sess_";

/// An unsealed id is the second that it was made in, and a random id.
const UNSEALED_BYTES: usize = 4 + ID_BYTES;
const MAX_CLOCK_SKEW: Duration = Duration::from_secs(60);

#[derive(Serialize, Deserialize)]
pub struct SessionClaims {
    pub id: SessionId,
    #[serde(rename = "at")]
    pub created_at_ms: i64,
    /// One for each server; none if there was no handshake.
    #[serde(rename = "routes", default, skip_serializing_if = "Vec::is_empty")]
    pub addresses: Vec<LinkAddress>,
    /// Kept if the client's child is to be started once it shows a key.
    #[serde(rename = "hello", default, skip_serializing_if = "Option::is_none")]
    pub initialize_params: Option<Json>,
    /// Who made the handshake, if they showed a key. It lets any node go on without the store.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub owner: Option<AccountId>,
}

impl SessionClaims {
    pub fn seal(&self, sealer: &Sealer) -> Option<String> {
        sealer.seal(PREFIX, self)
    }

    /// `None` if it is not an id of ours.
    pub fn parse(token: &[u8], sealer: &Sealer, now: Time) -> Option<Self> {
        parse_unsealed(token, now).or_else(|| sealer.open(PREFIX, token))
    }
}

pub fn new_unsealed(now: Time) -> String {
    let mut digits = [0; 2 * UNSEALED_BYTES];
    write_hex(&(now.second() as u32).to_be_bytes(), &mut digits[..8]);
    write_hex(&SessionId::random().0, &mut digits[8..]);
    [PREFIX, str::from_utf8(&digits).unwrap_or_default()].concat()
}

/// One that is dated in the future is refused, since it would never go idle.
fn parse_unsealed(token: &[u8], now: Time) -> Option<SessionClaims> {
    let mut bytes = [0; UNSEALED_BYTES];
    hex::decode_to_slice(token.strip_prefix(PREFIX.as_bytes())?, &mut bytes).ok()?;
    let (second, id) = bytes.split_first_chunk()?;
    let created_at_ms = i64::from(u32::from_be_bytes(*second)) * 1000;
    (created_at_ms <= now.after(MAX_CLOCK_SKEW).millis()).then_some(SessionClaims {
        id: SessionId(id.try_into().ok()?),
        created_at_ms,
        addresses: Vec::new(),
        initialize_params: None,
        owner: None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unsealed_id_keeps_its_time_and_cannot_be_from_the_future() {
        let now: Time = "2030-01-01".parse().unwrap();
        let id = new_unsealed(now);
        let parse_at = |time| parse_unsealed(id.as_bytes(), time).map(|it| it.created_at_ms);
        assert_eq!(parse_at(now.before(MAX_CLOCK_SKEW)), Some(now.millis()));
        assert_eq!(parse_at(now.before(2 * MAX_CLOCK_SKEW)), None);
    }
}
