//! Identifiers.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use uuid::Uuid;

/// Random bytes in an account or key id.
pub const ID_BYTES: usize = 12;

/// Text that is not an id of the expected kind.
#[derive(Debug, thiserror::Error)]
#[error("expected an id of the form {0} followed by hex digits")]
pub struct BadId(&'static str);

pub fn write_hex(bytes: &[u8], digits: &mut [u8]) {
    const DIGITS: &[u8; 16] = b"0123456789abcdef";
    for (byte, pair) in bytes.iter().zip(digits.as_chunks_mut().0) {
        *pair = [DIGITS[usize::from(byte >> 4)], DIGITS[usize::from(byte & 15)]];
    }
}

macro_rules! random_id {
    ($(#[$doc:meta])* $name:ident, $prefix:literal, $bytes:expr) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub [u8; $bytes]);

        impl $name {
            #[allow(dead_code, reason = "some ids are derived instead")]
            pub fn random() -> Self {
                Self(rand::random())
            }

            /// Calls `with` on the id's text, which is built without allocating.
            pub fn with_text<T>(&self, with: impl FnOnce(&str) -> T) -> T {
                let mut text = [0; $prefix.len() + $bytes * 2];
                let (prefix, digits) = text.split_at_mut($prefix.len());
                prefix.copy_from_slice($prefix.as_bytes());
                write_hex(&self.0, digits);
                with(str::from_utf8(&text).unwrap_or_default())
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.with_text(|text| f.write_str(text))
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }

        impl FromStr for $name {
            type Err = BadId;

            fn from_str(text: &str) -> Result<Self, BadId> {
                let digits = text.strip_prefix($prefix).ok_or(BadId($prefix))?;
                let mut bytes = [0; $bytes];
                hex::decode_to_slice(digits, &mut bytes).map_err(|_| BadId($prefix))?;
                Ok(Self(bytes))
            }
        }

        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                self.with_text(|text| serializer.serialize_str(text))
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
            }
        }
    };
}

random_id! {
    /// Names an account, which holds credits and policy.
    AccountId, "acct_", ID_BYTES
}

random_id! {
    /// Names a key without revealing it.
    KeyId, "key_", ID_BYTES
}

random_id! {
    /// Names a client's MCP session. The id that the client holds is this and more, sealed.
    SessionId, "sess_", ID_BYTES
}

random_id! {
    /// Names a team.
    TeamId, "team_", 8
}

random_id! {
    /// Names a group.
    GroupId, "grp_", 8
}

random_id! {
    /// Names a user of the relay.
    UserId, "usr_", 8
}

random_id! {
    /// Names a project of a relay user.
    ProjectId, "proj_", 8
}

random_id! {
    /// Names a project's spending policy.
    PolicyId, "pol_", 8
}

impl UserId {
    /// The book that counts the user's requests.
    pub fn book(self) -> AccountId {
        shared_book(self.0, *b"user")
    }
}

impl ProjectId {
    /// The book that counts what the project spends.
    pub fn book(self) -> AccountId {
        shared_book(self.0, *b"proj")
    }

    /// The book that counts the payments that sellers said they refused.
    pub fn book_of_refusals(self) -> AccountId {
        shared_book(self.0, *b"refd")
    }
}

impl TeamId {
    /// The book that counts what the team spends.
    pub fn book(self) -> AccountId {
        shared_book(self.0, *b"team")
    }
}

impl GroupId {
    /// A book that holds nothing but the version of the group's rules.
    pub fn book(self) -> AccountId {
        shared_book(self.0, *b"grup")
    }
}

fn shared_book(id: [u8; 8], kind: [u8; 4]) -> AccountId {
    AccountId(std::array::from_fn(|index| if index < 8 { id[index] } else { kind[index - 8] }))
}

/// Names one run of one process. A restarted node is a new node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct NodeId(Uuid);

impl NodeId {
    pub fn random() -> Self {
        Self(Uuid::new_v4())
    }
}

impl FromStr for NodeId {
    type Err = uuid::Error;

    fn from_str(text: &str) -> Result<Self, uuid::Error> {
        text.parse().map(Self)
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Ties a reply to its lines in the log.
#[derive(Clone, Copy, Debug)]
pub struct RequestId(u64);

impl RequestId {
    pub fn random() -> Self {
        Self(rand::random())
    }

    pub fn ascii(self) -> [u8; 20] {
        let mut text = *b"req_0000000000000000";
        write_hex(&self.0.to_be_bytes(), &mut text[4..]);
        text
    }
}

impl fmt::Display for RequestId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&String::from_utf8_lossy(&self.ascii()))
    }
}
