//! The unit of money.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, de};

/// A whole number of credits, small enough for Lua and JavaScript to hold exactly.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Credits(u64);

/// A value that is not an amount of credits.
#[derive(Debug, thiserror::Error)]
#[error("must be a whole number from 0 to {}", Credits::MAX)]
pub struct BadCredits;

impl Credits {
    pub const ZERO: Self = Self(0);
    pub const MAX: Self = Self((1 << 53) - 1);

    pub fn new(amount: u64) -> Result<Self, BadCredits> {
        (amount <= Self::MAX.0).then_some(Self(amount)).ok_or(BadCredits)
    }

    /// The nearest amount to a ledger figure, which may be a debt.
    pub fn clamped(amount: i64) -> Self {
        Self(amount.clamp(0, Self::MAX.signed()).unsigned_abs())
    }

    pub const fn get(self) -> u64 {
        self.0
    }

    pub const fn signed(self) -> i64 {
        self.0.cast_signed()
    }

    pub const fn is_zero(self) -> bool {
        self.0 == 0
    }

    pub fn saturating_add(self, other: Self) -> Self {
        Self::clamped(self.signed() + other.signed())
    }

    pub fn saturating_sub(self, other: Self) -> Self {
        Self::clamped(self.signed() - other.signed())
    }
}

impl From<u32> for Credits {
    fn from(amount: u32) -> Self {
        Self(amount.into())
    }
}

impl fmt::Display for Credits {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl FromStr for Credits {
    type Err = BadCredits;

    fn from_str(text: &str) -> Result<Self, BadCredits> {
        Self::new(text.trim().parse().map_err(|_| BadCredits)?)
    }
}

/// Takes `100`, `100.0` and `"100"`. A fraction is refused, never rounded.
impl<'de> Deserialize<'de> for Credits {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Amount;

        impl de::Visitor<'_> for Amount {
            type Value = Credits;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a whole number of credits")
            }

            fn visit_u64<E: de::Error>(self, amount: u64) -> Result<Credits, E> {
                Credits::new(amount).map_err(E::custom)
            }

            fn visit_i64<E: de::Error>(self, amount: i64) -> Result<Credits, E> {
                self.visit_u64(amount.try_into().map_err(|_| E::custom(BadCredits))?)
            }

            fn visit_f64<E: de::Error>(self, amount: f64) -> Result<Credits, E> {
                self.visit_str(&amount.to_string())
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Credits, E> {
                text.parse().map_err(E::custom)
            }
        }

        deserializer.deserialize_any(Amount)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(json: &str) -> Option<u64> {
        serde_json::from_str::<Credits>(json).ok().map(Credits::get)
    }

    #[test]
    fn whole_numbers_are_read_in_any_spelling() {
        for json in ["100", "100.0", "1e2", "\"100\""] {
            assert_eq!(read(json), Some(100), "{json}");
        }
        assert_eq!(read("9007199254740991"), Some(Credits::MAX.get()));
    }

    #[test]
    fn anything_else_is_refused() {
        for json in ["-1", "0.5", "9007199254740992", "1e30", "\"ten\"", "true", "[1]"] {
            assert_eq!(read(json), None, "{json}");
        }
    }
}
