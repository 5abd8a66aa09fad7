//! Everything found wrong with the settings, so that it can all be fixed at once.

use std::cell::RefCell;
use std::fmt;

/// The flags whose fields have quite other names.
const FIELDS_OF_FLAGS: [(&str, &str); 4] = [
    ("price", "defaultCreditsPerCall"),
    ("server", "serverCommand"),
    ("rateLimit", "globalRateLimitPerMin"),
    ("shadow", "shadowMode"),
];

#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize, schemars::JsonSchema)]
pub struct Diagnostic {
    pub field: String,
    pub message: String,
}

impl Diagnostic {
    const UNKNOWN: &'static str = "Unknown, so ignored.";

    pub(super) fn new(field: &str, message: impl fmt::Display) -> Self {
        Self { field: field.into(), message: message.to_string() }
    }

    /// Removes anything that was taken from the file: a value, or a name that is not ours.
    pub(super) fn redact(self) -> Self {
        if self.message.starts_with(Self::UNKNOWN) {
            return Self::new(
                "config",
                "A field is unknown, so ignored; `paygate validate` names it.",
            );
        }
        let rule =
            self.message.rsplit_once(". Must be").map(|(_, range)| format!("Must be{range}"));
        let top_level_field = self.field.split(['.', '[']).next().unwrap_or_default();
        Self::new(top_level_field, rule.unwrap_or(self.message))
    }
}

#[derive(Debug, Default)]
pub struct Diagnostics {
    errors: RefCell<Vec<Diagnostic>>,
    warnings: RefCell<Vec<Diagnostic>>,
}

impl Diagnostics {
    pub fn error(&self, field: &str, message: impl fmt::Display) {
        self.errors.borrow_mut().push(Diagnostic::new(field, message));
    }

    pub fn warn(&self, field: &str, message: impl fmt::Display) {
        self.warnings.borrow_mut().push(Diagnostic::new(field, message));
    }

    pub(super) fn warn_unknown<'a>(
        &self,
        field: &str,
        name: &str,
        known: impl Iterator<Item = &'a str>,
    ) {
        let similarity =
            |other: &str| strsim::jaro_winkler(&name.to_lowercase(), &other.to_lowercase());
        let of_flag =
            FIELDS_OF_FLAGS.iter().find(|(flag, _)| *flag == field).map(|(_, field)| *field);
        match of_flag.or(known.max_by(|one, other| similarity(one).total_cmp(&similarity(other)))) {
            Some(nearest) => {
                self.warn(
                    field,
                    format_args!("{} The nearest name is \"{nearest}\".", Diagnostic::UNKNOWN),
                );
            }
            None => self.warn(field, Diagnostic::UNKNOWN),
        }
    }

    pub fn log_warnings(&self) {
        for Diagnostic { field, message } in self.warnings() {
            tracing::warn!("[{field}] {message}");
        }
    }

    pub(super) fn has_error(&self, field: &str) -> bool {
        self.errors.borrow().iter().any(|error| error.field == field)
    }

    pub fn errors(&self) -> Vec<Diagnostic> {
        self.errors.borrow().clone()
    }

    pub fn warnings(&self) -> Vec<Diagnostic> {
        self.warnings.borrow().clone()
    }
}

impl fmt::Display for Diagnostics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut write_section = |sign: &str, noun: &str, label: &str, found: &[Diagnostic]| {
            if !found.is_empty() {
                writeln!(f, "{sign} {} {noun}(s):", found.len())?;
            }
            for Diagnostic { field, message } in found {
                writeln!(f, "  {label}  [{field}] {message}")?;
            }
            Ok(())
        };
        write_section("✗", "error", "ERROR", &self.errors())?;
        write_section("⚠", "warning", "WARN ", &self.warnings())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_redacted_diagnostic_quotes_nothing_from_the_file() {
        let out_of_range = Diagnostic::new("limits.jsonDepth", "Invalid jsonDepth 0. Must be 1–9.");
        assert_eq!(out_of_range.redact(), Diagnostic::new("limits", "Must be 1–9."));
        let unknown = Diagnostic::new("hunter2", Diagnostic::UNKNOWN).redact();
        assert!(!format!("{unknown:?}").contains("hunter2"));
    }
}
