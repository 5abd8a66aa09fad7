//! Flattens a JSON schema into entries, so that the names of its definitions do not matter.

use super::snapshot::{Entries, Snapshot, has_prefix};
use crate::harness::{Value, json};

/// Who writes a value, which decides what a change to its schema can break.
#[derive(Clone, Copy, PartialEq)]
pub enum Direction {
    /// A user writes it, so a field that is optional must stay so.
    Input,
    /// A user reads it, so a field that is always present must stay so.
    Output,
}

pub struct Flattener<'a> {
    document: &'a Value,
    /// The references that are being followed, since a schema may contain itself.
    open_references: Vec<&'a str>,
    /// Each input that is required, after the entry that shows its parent to be released.
    required_inputs: Vec<(String, String)>,
    pub entries: Entries,
}

impl<'a> Flattener<'a> {
    pub fn new(document: &'a Value) -> Self {
        Self {
            document,
            open_references: Vec::new(),
            required_inputs: Vec::new(),
            entries: Entries::new(),
        }
    }

    pub fn add(&mut self, entry: String) {
        self.entries.insert(entry);
    }

    pub fn add_input(&mut self, parent_entry: &str, path: &str, is_required: bool) {
        if is_required {
            self.required_inputs.push((parent_entry.into(), path.into()));
        } else {
            self.add(format!("{path} is optional"));
        }
    }

    pub fn add_schema(&mut self, path: &str, schema: &'a Value, direction: Direction) {
        let mut is_described = false;
        if let Some(reference) = schema["$ref"].as_str() {
            is_described = true;
            self.add_reference(path, reference, direction);
        }
        for keyword in ["allOf", "anyOf", "oneOf"] {
            for branch in items(&schema[keyword]) {
                is_described = true;
                self.add_schema(path, branch, direction);
            }
        }
        for kind in items(&schema["type"]).iter().chain([&schema["type"]]).filter_map(Value::as_str)
        {
            is_described = true;
            // No reader is broken by a value that stops being null.
            if kind != "null" || direction == Direction::Input {
                self.add(format!("{path}: {kind}"));
            }
        }
        if !is_described {
            self.add(format!("{path}: any"));
        }
        for value in items(&schema["enum"]).iter().chain(schema.get("const")) {
            self.add(format!("{path} may be {value}"));
        }
        if !schema["default"].is_null() && direction == Direction::Input {
            self.add(format!("{path} defaults to {}", schema["default"]));
        }
        self.add_children(path, schema, direction);
    }

    fn add_reference(&mut self, path: &str, reference: &'a str, direction: Direction) {
        if self.open_references.contains(&reference) {
            return self.add(format!("{path}: object"));
        }
        let target = self.document.pointer(reference.trim_start_matches('#'));
        self.open_references.push(reference);
        self.add_schema(path, target.expect(reference), direction);
        self.open_references.pop();
    }

    fn add_children(&mut self, path: &str, schema: &'a Value, direction: Direction) {
        for (name, field) in schema["properties"].as_object().into_iter().flatten() {
            let field_path = format!("{path}.{name}");
            let is_required = items(&schema["required"]).contains(&json!(name));
            match direction {
                Direction::Input => {
                    self.add_input(&format!("{path}: object"), &field_path, is_required);
                }
                Direction::Output if is_required => self.add(format!("{field_path} is present")),
                Direction::Output => {}
            }
            self.add_schema(&field_path, field, direction);
        }
        for (index, item) in items(&schema["prefixItems"]).iter().enumerate() {
            self.add_schema(&format!("{path}[{index}]"), item, direction);
        }
        for (keyword, suffix) in [("items", "[]"), ("additionalProperties", ".*")] {
            if schema[keyword].is_object() {
                self.add_schema(&format!("{path}{suffix}"), &schema[keyword], direction);
            }
        }
    }

    /// The required inputs that a user of the release cannot know to give.
    pub fn new_required_inputs(&self, released: &Entries) -> Vec<&str> {
        let is_new = |(parent_entry, path): &&(String, String)| {
            released.contains(parent_entry) && !has_prefix(released, &format!("{path}: "))
        };
        self.required_inputs.iter().filter(is_new).map(|(_, path)| path.as_str()).collect()
    }

    #[track_caller]
    pub fn assert_keeps(&self, snapshot: &Snapshot) {
        let required = self.new_required_inputs(&snapshot.entries).join("\n");
        assert!(required.is_empty(), "these new inputs must be optional:\n{required}");
        snapshot.assert_kept_in(&self.entries);
    }
}

pub fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

#[test]
fn a_renamed_definition_changes_nothing_but_a_newly_required_field_does() {
    fn flatten(document: &Value) -> Flattener<'_> {
        let mut flattener = Flattener::new(document);
        flattener.add_schema("body", document, Direction::Input);
        flattener
    }
    let text = json!({"type": "string"});
    let document = |name: &str, fields: Value, required: Value| {
        let definition = json!({"type": "object", "properties": fields, "required": required});
        json!({"$ref": format!("#/{name}"), name: definition})
    };
    let released = flatten(&document("Old", json!({"a": text}), json!([]))).entries;

    let renamed = document("New", json!({"a": text}), json!([]));
    let stricter = document("Old", json!({"a": text, "b": text}), json!(["a", "b"]));

    assert_eq!(flatten(&renamed).entries, released);
    let stricter = flatten(&stricter);
    assert_eq!(Vec::from_iter(released.difference(&stricter.entries)), ["body.a is optional"]);
    assert_eq!(stricter.new_required_inputs(&released), ["body.b"]);
}
