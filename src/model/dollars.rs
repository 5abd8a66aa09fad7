//! Money in dollars, and its worth in credits. It is always a decimal, never a float.

use std::fmt;
use std::str::FromStr;

use rust_decimal::Decimal;
use rust_decimal::prelude::ToPrimitive;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};
use serde_json::value::RawValue;

use super::credits::Credits;

/// In JSON it is a number with all its digits. A string of digits is taken too.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Dollars(Decimal);

/// What one credit is worth: from a billionth of a dollar to a million dollars.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "Dollars")]
pub struct CreditValue(Decimal);

impl Dollars {
    pub fn of_millionths(millionths: i64) -> Self {
        Self(Decimal::new(millionths, 6).normalize())
    }

    /// In units of which a dollar has ten to the power of `decimals`, if it is a whole number of
    /// them.
    pub fn in_units(self, decimals: u32) -> Option<u128> {
        let units = self.0.checked_mul(Decimal::from(10u64.checked_pow(decimals)?))?;
        units.is_integer().then(|| units.to_u128()).flatten()
    }
}

impl CreditValue {
    /// Below zero for a refund.
    pub fn of(self, credits: i64) -> Dollars {
        Dollars(self.0.saturating_mul(credits.into()).normalize())
    }

    /// `None` unless it is a whole number of credits.
    pub fn credits(self, Dollars(amount): Dollars) -> Option<Credits> {
        let credits = amount.checked_div(self.0)?.trunc();
        (credits.checked_mul(self.0)? == amount).then(|| Credits::new(credits.to_u64()?).ok())?
    }
}

impl Default for CreditValue {
    fn default() -> Self {
        Self(Decimal::new(1, 2))
    }
}

impl TryFrom<Dollars> for CreditValue {
    type Error = &'static str;

    fn try_from(Dollars(value): Dollars) -> Result<Self, Self::Error> {
        let is_sound = value > Decimal::ZERO && value <= 1_000_000.into() && value.scale() <= 9;
        is_sound
            .then_some(Self(value))
            .ok_or("must be above 0 and at most a million, with at most 9 decimals")
    }
}

impl FromStr for Dollars {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let exact = Decimal::from_str_exact(text).or_else(|_| Decimal::from_scientific(text));
        exact
            .map(|amount| Self(amount.normalize()))
            .map_err(|_| "must be an amount of dollars, such as 0.05")
    }
}

impl fmt::Display for Dollars {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl Serialize for Dollars {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        RawValue::from_string(self.to_string()).map_err(ser::Error::custom)?.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Dollars {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = Box::<RawValue>::deserialize(deserializer)?;
        text.get().trim_matches('"').trim().parse().map_err(de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dollars_and_credits_convert_exactly_or_not_at_all() {
        let cent = CreditValue::default();
        let credits = |json| cent.credits(serde_json::from_str(json).unwrap()).map(Credits::get);

        assert_eq!(["0.29", "\"1.00\"", "1e-2", "0"].map(credits), [29, 100, 1, 0].map(Some));
        assert_eq!(["0.005", "0.29000000000000004", "-1", "1e20"].map(credits), [None; 4]);
        let printed = [71, Credits::MAX.signed()]
            .map(|credits| serde_json::to_string(&cent.of(credits)).unwrap());
        assert_eq!(printed, ["0.71", "90071992547409.91"]);
    }
}
