//! One file of `tests/released/`, and its comparison with today's interface.

use std::collections::BTreeSet;

use crate::harness::project;

pub type Entries = BTreeSet<String>;

/// With this variable set, a snapshot gains today's entries. It never loses one.
const ADD_VARIABLE: &str = "ADD_TO_RELEASED";

pub struct Snapshot {
    name: String,
    pub entries: Entries,
}

impl Snapshot {
    pub fn read(file: &str) -> Self {
        let name = format!("tests/released/{file}");
        let text = std::fs::read_to_string(project(&name)).unwrap();
        Self { name, entries: text.lines().map(Into::into).collect() }
    }

    /// Fails if a released entry is not among `current`.
    #[track_caller]
    pub fn assert_kept_in(&self, current: &Entries) {
        let missing = self.missing_from(current).join("\n");
        assert!(missing.is_empty(), "these entries of {} no longer hold:\n{missing}", self.name);
        if std::env::var_os(ADD_VARIABLE).is_some() {
            let lines: String =
                self.entries.union(current).map(|entry| entry.clone() + "\n").collect();
            std::fs::write(project(&self.name), lines).unwrap();
        } else {
            assert!(!self.entries.is_empty(), "{} is empty", self.name);
        }
    }

    pub fn missing_from(&self, current: &Entries) -> Vec<&str> {
        // A field that was released with no type may gain one.
        let has_gained_a_type = |entry: &str| {
            let field = entry.strip_suffix(": any");
            field.is_some_and(|field| has_prefix(current, &format!("{field}: ")))
        };
        let missing =
            self.entries.iter().map(String::as_str).filter(|entry| !current.contains(*entry));
        missing.filter(|entry| !has_gained_a_type(entry)).collect()
    }
}

pub fn has_prefix(entries: &Entries, prefix: &str) -> bool {
    entries.range(prefix.to_owned()..).next().is_some_and(|entry| entry.starts_with(prefix))
}

#[test]
fn a_removed_or_changed_entry_is_named_and_an_added_one_is_not() {
    let entries = |lines: [&str; 4]| Entries::from(lines.map(String::from));
    let released = entries([".a: string", ".b: string", ".c: any", ".d: any"]);
    let snapshot = Snapshot { name: "example".into(), entries: released };

    let current = entries([".a: integer", ".c: object", ".dd: any", ".new: string"]);

    assert_eq!(snapshot.missing_from(&current), [".a: string", ".b: string", ".d: any"]);
}
