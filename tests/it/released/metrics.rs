//! The metrics of a node that has served one call and refused another.

use super::snapshot::{Entries, Snapshot};
use crate::harness::*;

/// Their values are configuration or traffic, and not part of the interface.
const OPEN_LABELS: [&str; 4] = ["le", "method", "path", "tool"];

fn entries_of(scrape: &str) -> Entries {
    let mut entries = Entries::new();
    for line in scrape.lines() {
        if let Some((name, kind)) = line.strip_prefix("# TYPE ").and_then(|it| it.split_once(' ')) {
            entries.insert(format!("{name}: {kind}"));
        } else if let Some((name, labels)) = line.split_once('{').filter(|_| !line.starts_with('#'))
        {
            let (labels, _) = labels.rsplit_once('}').unwrap();
            for (label, value) in labels.split(',').filter_map(|label| label.split_once('=')) {
                entries.insert(format!("{name} has label {label}"));
                if !OPEN_LABELS.contains(&label) {
                    entries.insert(format!("{name} has label {label}={value}"));
                }
            }
        }
    }
    entries
}

#[tokio::test]
async fn every_metric_keeps_its_type_and_labels() {
    let server = Server::stdio(&[]);
    let receiver = Peer::answering(200).await;
    let fleet = Rig::sqlite().start(&server, json!({"webhookUrl": receiver.url})).await;
    assert_eq!(fleet.customer(1).await.flood("echo", 2).await, 1);
    fleet.recovered().await;
    let snapshot = Snapshot::read("metrics.txt");

    // A scrape leaves out the fleet's gauges if the store is slow, so it gets more than one try.
    let mut entries = Entries::new();
    for _ in 0..5 {
        entries.extend(entries_of(&fleet.get("/metrics").await.text));
    }

    snapshot.assert_kept_in(&entries);
}
