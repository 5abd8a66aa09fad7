//! Reads a config object field by field, so that each error is reported under its own path.

use std::fmt::Display;
use std::ops::RangeInclusive;

use serde::de::DeserializeOwned;

use super::diagnostics::Diagnostics;
use crate::mcp::json::{Json, Object};
use crate::model::notify::WebUrl;
use crate::model::secret::Secret;

/// Whatever has not been asked for when this is dropped is reported as unknown.
pub struct Fields<'a> {
    path: String,
    unread: Vec<(String, Json)>,
    known: Vec<&'static str>,
    pub diagnostics: &'a Diagnostics,
}

impl<'a> Fields<'a> {
    pub fn new(path: String, json: Option<&Json>, diagnostics: &'a Diagnostics) -> Self {
        let object = json.map_or(Some(Object::default()), Json::as_object).unwrap_or_else(|| {
            let example = if path.starts_with("toolPricing.") {
                r#", such as {"creditsPerCall": 5}"#
            } else {
                ""
            };
            diagnostics.error(
                if path.is_empty() { "config" } else { &path },
                format_args!("Must be a JSON object{example}."),
            );
            Object::default()
        });
        let unread = object.iter().map(|(name, value)| (name.to_owned(), value.clone())).collect();
        Self { path, unread, known: Vec::new(), diagnostics }
    }

    pub fn path_of(&self, name: &str) -> String {
        if self.path.is_empty() { name.into() } else { format!("{}.{name}", self.path) }
    }

    pub fn error(&self, name: &str, message: impl Display) {
        self.diagnostics.error(&self.path_of(name), message);
    }

    pub fn warn(&self, name: &str, message: impl Display) {
        self.diagnostics.warn(&self.path_of(name), message);
    }

    /// Finds the field in any letter case, with or without `_` and `-`. `null` counts as absent.
    pub fn raw(&mut self, name: &'static str) -> Option<Json> {
        self.known.push(name);
        let is_this_field = |(written, _): &mut (String, Json)| {
            written.trim().replace(['_', '-'], "").eq_ignore_ascii_case(name)
        };
        let mut found: Vec<_> = self.unread.extract_if(.., is_this_field).collect();
        if found.len() > 1 {
            self.error(name, "Appears more than once; keep one.");
        }
        found.pop().map(|(_, value)| value).filter(|value| !value.is_null())
    }

    pub fn take<T: DeserializeOwned>(&mut self, name: &'static str) -> Option<T> {
        let value = self.raw(name)?;
        self.parse(name, &value)
    }

    pub fn parse<T: DeserializeOwned>(&self, name: &str, value: &Json) -> Option<T> {
        // A number or a boolean in quotes can only mean one thing.
        let unquoted = || serde_json::from_str(value.as_str()?.trim()).ok();
        let parsed = value.parse().or_else(|error| unquoted().ok_or(error));
        parsed.inspect_err(|error| self.error(name, describe(error))).ok()
    }

    /// The flag's value, else the field's, else `default`.
    pub fn number(
        &mut self,
        name: &'static str,
        flag: Option<u64>,
        range: RangeInclusive<u64>,
        default: u64,
    ) -> u64 {
        self.optional_number(name, flag, range).unwrap_or(default)
    }

    /// The flag's value, else the field's. One that is out of range is reported, and gives `None`.
    pub fn optional_number(
        &mut self,
        name: &'static str,
        flag: Option<u64>,
        range: RangeInclusive<u64>,
    ) -> Option<u64> {
        let written = self.raw(name).map(|value| {
            value.as_str().map_or_else(|| value.text().to_owned(), |text| text.trim().to_owned())
        });
        let text = flag.map(|flag| flag.to_string()).or(written)?;
        let whole = text.strip_suffix(".0").unwrap_or(&text).parse().ok();
        let number = whole.filter(|number| range.contains(number));
        if number.is_none() {
            let (min, max) = range.into_inner();
            // Anything but a number may be a secret in the wrong field, so it is not quoted.
            let shown = text.parse::<f64>().map_or(String::new(), |_| format!(" {text}"));
            self.error(name, format_args!("Invalid {name}{shown}. Must be {min}–{max}."));
        }
        number
    }

    /// A list, or one string with commas between the items.
    pub fn list(&mut self, name: &'static str) -> Option<Vec<String>> {
        let value = self.raw(name)?;
        match value.as_str() {
            Some(text) => Some(text.split(',').map(|item| item.trim().to_owned()).collect()),
            None => self.parse(name, &value),
        }
    }

    /// The flag's value, else the field's. An empty one counts as absent.
    pub fn secret(&mut self, name: &'static str, flag: &Option<String>) -> Option<Secret> {
        flag.clone().or(self.take(name)).filter(|text| !text.trim().is_empty()).map(Into::into)
    }

    pub fn url(&mut self, name: &'static str, flag: &Option<String>) -> Option<WebUrl> {
        let url = WebUrl::try_from(self.secret(name, flag)?.expose().to_owned());
        url.inspect_err(|why| self.error(name, format_args!("It {why}."))).ok()
    }

    /// Reports a value as missing, unless it is absent because of an error that was reported.
    pub fn required<T>(&self, name: &str, value: Option<T>) -> Option<T> {
        if value.is_none() && !self.diagnostics.has_error(&self.path_of(name)) {
            self.error(name, "Is missing.");
        }
        value
    }

    /// Each object of a list.
    pub fn items(&mut self, name: &'static str) -> Vec<Self> {
        let Some(list) = self.raw(name) else { return Vec::new() };
        let Some(items) = list.as_array() else {
            self.error(name, "Must be a list.");
            return Vec::new();
        };
        items
            .iter()
            .enumerate()
            .map(|(index, item)| self.nested_at(&format!("{name}[{index}]"), item))
            .collect()
    }

    pub fn nested(&mut self, name: &'static str) -> Option<Self> {
        let value = self.raw(name)?;
        Some(self.nested_at(name, &value))
    }

    pub fn nested_or_empty(&mut self, name: &'static str) -> Self {
        self.nested(name).unwrap_or_else(|| Self::new(self.path_of(name), None, self.diagnostics))
    }

    pub fn nested_at(&self, name: &str, value: &Json) -> Self {
        Self::new(self.path_of(name), Some(value), self.diagnostics)
    }

    /// The entries of an object whose names the operator chooses.
    pub fn entries(&mut self, name: &'static str) -> Vec<(String, Json)> {
        let entries = self.nested(name).map(|mut map| std::mem::take(&mut map.unread));
        let entries = entries.unwrap_or_default();
        for (index, (key, _)) in entries.iter().enumerate() {
            if entries[..index].iter().any(|(earlier, _)| earlier == key) {
                self.error(name, format_args!("Entry {} repeats an earlier name.", index + 1));
            }
        }
        entries
    }
}

impl Drop for Fields<'_> {
    fn drop(&mut self) {
        for (name, _) in self.unread.iter().filter(|(name, _)| name != "$schema") {
            self.diagnostics.warn_unknown(&self.path_of(name), name, self.known.iter().copied());
        }
    }
}

/// Leaves out the value, which may be a secret, and the position, which is within the field.
fn describe(error: &serde_json::Error) -> String {
    let text = error.to_string();
    let text = text.rsplit_once(" at line ").map_or(text.as_str(), |(text, _)| text);
    match text.rsplit_once(", expected ") {
        Some((_, "a sequence")) => "Must be a list.".into(),
        Some((_, expected)) => format!("Must be {expected}."),
        None => format!("It {text}."),
    }
}
