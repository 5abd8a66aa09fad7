//! The rules for values that many requests have: names, amounts, expiries and namespaces.

use std::time::Duration;

use serde::{Deserialize, Deserializer};

use crate::model::account::Namespace;
use crate::model::credits::Credits;
use crate::model::key_record::MAX_NAME_CHARS;
use crate::model::time::Time;

/// Its message names the field.
#[derive(Debug, PartialEq, thiserror::Error)]
#[error("{0}")]
pub struct InvalidInput(pub String);

type Result<T> = std::result::Result<T, InvalidInput>;

/// For `#[serde(deserialize_with)]`: tells a null from a field that is absent.
pub fn nullable<'de, T: Deserialize<'de>, D: Deserializer<'de>>(
    deserializer: D,
) -> std::result::Result<Option<Option<T>>, D::Error> {
    Option::deserialize(deserializer).map(Some)
}

/// A lifetime in `seconds` beats a time, unless it is 0.
pub fn expiry(seconds: Option<u32>, at: Option<Time>, now: Time) -> Option<Time> {
    let lifetime = seconds.filter(|seconds| *seconds > 0);
    lifetime.map(|seconds| now.after(Duration::from_secs(seconds.into()))).or(at)
}

pub fn positive(credits: Credits) -> Result<Credits> {
    if credits.is_zero() {
        return Err(InvalidInput("credits: must be at least 1".into()));
    }
    Ok(credits)
}

/// A blank name gives way to `default`, which is cut to fit.
pub fn name(given: Option<String>, default: &str) -> Result<String> {
    let name = given
        .filter(|name| !name.trim().is_empty())
        .unwrap_or_else(|| default.chars().take(MAX_NAME_CHARS).collect());
    match name.chars().count() {
        0 => Err(InvalidInput("name: is missing".into())),
        1..=MAX_NAME_CHARS => Ok(name),
        _ => Err(InvalidInput(format!("name: at most {MAX_NAME_CHARS} characters"))),
    }
}

/// A name that is not valid must not fall back to the default namespace, or to all of them.
pub fn namespace(given: Option<&str>) -> Result<Option<Namespace>> {
    let invalid = || InvalidInput("namespace: 1 to 50 letters, digits and hyphens".into());
    let parse = |name| Namespace::parse(name).ok_or_else(invalid);
    given.filter(|name| !name.is_empty()).map(parse).transpose()
}

pub fn user_id(id: String) -> Result<String> {
    if !(1..=200).contains(&id.len()) || id.contains(char::is_control) {
        return Err(InvalidInput("userId: 1 to 200 bytes, with no control characters".into()));
    }
    Ok(id)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lifetime_beats_a_time_unless_it_is_zero() {
        let now = Time::from_millis(1000);
        let at = Some(Time::from_millis(9000));

        assert_eq!(expiry(Some(2), at, now), Some(Time::from_millis(3000)));
        assert_eq!(expiry(Some(0), at, now), at);
        assert_eq!(expiry(None, None, now), None);
    }

    #[test]
    fn a_default_name_is_cut_to_fit_but_a_given_one_is_not() {
        let long = "é".repeat(MAX_NAME_CHARS + 1);

        assert_eq!(name(Some(" ".into()), &long), Ok("é".repeat(MAX_NAME_CHARS)));
        assert!(name(Some(long), "default").is_err());
        assert!(name(None, "").is_err());
    }

    #[test]
    fn an_empty_namespace_is_none_and_a_bad_one_is_an_error() {
        assert_eq!(namespace(Some("")), Ok(None));
        assert!(namespace(Some(&"!".repeat(51))).is_err());
    }
}
