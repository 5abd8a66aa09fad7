//! An unknown field of an admin's request is ignored, unless it is plainly a known one misspelt.
//! Ignoring `allowed_tools` would make a key that may call everything.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use schemars::generate::SchemaSettings;
use serde_json::Value;
use serde_json::value::RawValue;

use super::error::{ApiError, ApiResult};
use super::extract::parse_json;

/// The fields of an object, each with its own if it is one too.
pub struct KnownFields(BTreeMap<String, KnownFields>);

impl KnownFields {
    pub fn of<Input: JsonSchema>() -> Self {
        let settings = SchemaSettings::default().with(|settings| settings.inline_subschemas = true);
        Self::of_schema(Input::json_schema(&mut settings.into_generator()).as_value())
    }

    fn of_schema(schema: &Value) -> Self {
        let fields = schema["properties"].as_object().into_iter().flatten();
        Self(fields.map(|(name, schema)| (name.clone(), Self::of_schema(schema))).collect())
    }

    /// What is wrong with the body in other ways is left for its own parser to say.
    pub fn check(&self, body: &[u8], max_depth: usize) -> ApiResult<()> {
        let given: BTreeMap<String, Box<RawValue>> =
            parse_json(body, max_depth).unwrap_or_default();
        let absent = self.0.keys().filter(|known| !given.contains_key(*known));
        let absent: BTreeMap<_, _> = absent.map(|known| (stem(known), known)).collect();
        for (name, value) in &given {
            match (self.0.get(name), absent.get(&stem(name))) {
                (Some(inner), _) if !inner.0.is_empty() => {
                    inner.check(value.get().as_bytes(), max_depth)?
                }
                (None, Some(known)) => {
                    return Err(ApiError::bad_request(format_args!(
                        "{name:.60}: must be written {known}"
                    )));
                }
                _ => {}
            }
        }
        Ok(())
    }
}

/// The name without its letter case, separators or plural.
fn stem(name: &str) -> String {
    name.replace(['_', '-', ' '], "").to_lowercase().trim_end_matches('s').into()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn check(body: Value) -> Option<String> {
        let quota = json!({"properties": {"dailyCallLimit": {}}});
        let schema = json!({"properties": {"allowedTools": {}, "quota": quota}});
        let checked = KnownFields::of_schema(&schema).check(body.to_string().as_bytes(), 8);
        checked.err().map(|error| error.message)
    }

    #[test]
    fn a_near_miss_is_an_error_at_any_depth() {
        let outer = check(json!({"allowed_tool": []}));
        let inner = check(json!({"quota": {"daily-call-limit": 1}}));

        assert_eq!(outer.unwrap(), "allowed_tool: must be written allowedTools");
        assert_eq!(inner.unwrap(), "daily-call-limit: must be written dailyCallLimit");
    }

    #[test]
    fn other_unknown_fields_are_ignored() {
        assert_eq!(check(json!({"colour": 1})), None);
        assert_eq!(check(json!({"allowedTools": [], "allowed_tools": []})), None);
    }
}
