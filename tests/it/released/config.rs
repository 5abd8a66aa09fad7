//! The config file's fields, each tried on `paygate validate`.

use tempfile::TempDir;

use super::snapshot::Snapshot;
use crate::harness::*;

/// A config with only the field at `path`. In `sinks[type=jsonl].path`, the brackets make a list
/// of one object, and give that object another field that it needs.
fn config_with(path: &str, value: Value) -> Value {
    path.rsplit('.').fold(value, |inner, segment| {
        let Some((name, siblings)) = segment.trim_end_matches(']').split_once('[') else {
            return json!({segment: inner});
        };
        let mut item = inner;
        for (field, text) in siblings.split(',').filter_map(|sibling| sibling.split_once('=')) {
            item[field] = serde_json::from_str(text).unwrap_or(json!(text));
        }
        json!({name: [item]})
    })
}

/// The path as diagnostics give it: `sinks[0].path`.
fn reported_path(path: &str) -> String {
    let segments = path.split('.').map(|segment| match segment.split_once('[') {
        Some((name, _)) => format!("{name}[0]"),
        None => segment.to_owned(),
    });
    Vec::from_iter(segments).join(".")
}

fn validate(path: &str, value: Value) -> String {
    let dir = TempDir::new().unwrap();
    // A Stripe sink is an error without this key.
    let config = merged(json!({"stripeApiKey": "sk_test"}), config_with(path, value));
    std::fs::write(dir.path().join("paygate.json"), config.to_string()).unwrap();
    let output = paygate().args(["validate", "--config=paygate.json"]).current_dir(&dir).output();
    String::from_utf8(output.unwrap().stdout).unwrap()
}

/// Errors about other fields do not count, since a field alone seldom makes a whole config.
fn is_accepted(entry: &str) -> bool {
    let (path, sample) = entry.split_once(" = ").expect(entry);
    let report = validate(path, serde_json::from_str(sample).expect(entry));
    let is_refused = report.contains(&format!("ERROR  [{}]", reported_path(path)));
    // Alert rules ignore unknown fields in silence, so a wrong type must show that it is read.
    let is_read = || validate(path, json!([[{}]])) != report;
    !is_refused && !report.contains("Unknown") && is_read()
}

#[test]
fn every_config_field_is_still_read_and_takes_its_values() {
    let snapshot = Snapshot::read("config.txt");

    let accepted = snapshot.entries.iter().filter(|entry| is_accepted(entry)).cloned().collect();

    snapshot.assert_kept_in(&accepted);
}

#[test]
fn a_field_or_value_that_is_not_known_is_noticed() {
    for entry in [
        "noSuchField = 1",
        "limits.noSuchField = 1",
        "noSuchSection.events = 1",
        "sinks[type=jsonl].eventName = \"calls\"",
        "alertRules[type=credits_low,threshold=1].noSuchField = 1",
        "denials = \"no such style\"",
        "shadowMode = 7",
    ] {
        assert!(!is_accepted(entry), "{entry}");
    }
}
