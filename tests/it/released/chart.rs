//! The Helm chart's values. Its schema refuses any value that it does not list.

use super::schema::{Direction, Flattener};
use super::snapshot::Snapshot;
use crate::harness::*;

fn read(file: &str) -> String {
    std::fs::read_to_string(project(&format!("helm/paygate/{file}"))).unwrap()
}

/// Each path of `values.yaml` with its value as written. The file has only maps and inline values.
fn defaults() -> Vec<(String, String)> {
    let text = read("values.yaml");
    let mut path = vec!["values"];
    let mut defaults = Vec::new();
    for line in text.lines() {
        let entry = line.trim_start();
        if entry.is_empty() || entry.starts_with('#') {
            continue;
        }
        let (key, value) = entry.split_once(':').expect(line);
        let depth = (line.len() - entry.len()) / 2;
        path.truncate(depth + 1);
        path.push(key);
        if !value.is_empty() {
            defaults.push((path.join("."), value.trim().to_owned()));
        }
    }
    defaults
}

#[test]
fn every_chart_value_keeps_its_type_and_default() {
    let schema: Value = serde_json::from_str(&read("values.schema.json")).unwrap();
    let mut flat = Flattener::new(&schema);

    flat.add_schema("values", &schema, Direction::Input);
    for (path, value) in defaults() {
        // The images of other projects are updated as a matter of course.
        if !["values.redis.image", "values.testImage"].contains(&path.as_str()) {
            flat.add(format!("{path} defaults to {value}"));
        }
    }

    // Helm fills a new required value in from `values.yaml`, so only removals can break a user.
    Snapshot::read("chart.txt").assert_kept_in(&flat.entries);
}
