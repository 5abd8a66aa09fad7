//! Every record and event that a released version stored is still read, and nothing of it is lost.
//! `tests/it/stored.rs` has a node serve from the same data.

use std::collections::BTreeSet;
use std::path::Path;

use serde_json::Value;
use tempfile::TempDir;
use tokio::sync::mpsc;

use crate::config::{RedisSettings, StoreLocation};
use crate::model::usage::UsageEvent;
use crate::store::{self, DumpItem, Kind, Log, RedisServer, Store};
use crate::usage::AuditEvent;
use crate::{accounts, auth, billing_api, fleet, gate, migrate, notify, payments, relay, usage};

const KINDS: [&[Kind]; 10] = [
    auth::KINDS,
    accounts::KINDS,
    billing_api::KINDS,
    notify::KINDS,
    usage::KINDS,
    fleet::KINDS,
    gate::mcp::KINDS,
    migrate::KINDS,
    payments::KINDS,
    relay::KINDS,
];

#[tokio::test]
async fn format_1_is_read_whole_from_both_stores() {
    let data = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stored/format-1");
    let copy = TempDir::new().unwrap();
    std::fs::copy(data.join("sqlite/paygate.db"), copy.path().join("paygate.db")).unwrap();
    std::fs::copy(data.join("redis/dump.rdb"), copy.path().join("dump.rdb")).unwrap();
    let redis =
        RedisServer::start_as(|_| format!("redis-server --dir '{}'", copy.path().display()));

    let mut kinds = BTreeSet::new();
    for location in [
        StoreLocation::File(copy.path().join("paygate.db")),
        StoreLocation::Redis(RedisSettings::new(&redis.url())),
    ] {
        let store = store::open_existing(&location).await.unwrap();
        kinds.extend(check_records(&*store).await);
        check_logs(&*store).await;
    }
    assert_eq!(kinds.len(), 40);
}

async fn check_records(store: &dyn Store) -> BTreeSet<String> {
    let (sink, mut dumped) = mpsc::channel(10_000);
    let mut kinds = BTreeSet::new();
    store.dump(sink).await.unwrap();
    while let Some(one) = dumped.recv().await {
        let DumpItem::Record { kind, id, body, .. } = one else { continue };
        let known = KINDS.into_iter().flatten().find(|known| known.name == kind);
        let (rewritten, entries) = (known.expect(&kind).reread)(&body).expect(&kind);
        assert_keeps(&rewritten, &serde_json::from_slice(&body).unwrap(), &format!("{kind} {id}"));
        for entry in entries {
            let listed = store.list(&entry.index, "", 1000).await.unwrap();
            assert!(listed.contains(&entry.entry), "{kind} {id} is not under {entry:?}");
        }
        kinds.insert(kind);
    }
    kinds
}

async fn check_logs(store: &dyn Store) {
    for log in Log::all_usage(store).into_iter().chain(Log::AUDITED) {
        let entries = store.read_log(log, 0, 10_000).await.unwrap();
        assert!(!entries.is_empty(), "{log}");
        for entry in entries {
            if let Log::Usage(_) = log {
                let mut packed = Vec::new();
                UsageEvent::unpack_all(&entry.events).for_each(|event| event.pack(&mut packed));
                assert_eq!(packed, entry.events);
            } else {
                let event: AuditEvent = serde_json::from_slice(&entry.events).unwrap();
                let stored = serde_json::from_slice(&entry.events).unwrap();
                assert_keeps(&serde_json::json!(event), &stored, "an audit event");
            }
        }
    }
}

/// A later version may add fields.
fn assert_keeps(now: &Value, stored: &Value, place: &str) {
    match stored {
        Value::Object(fields) => fields
            .iter()
            .for_each(|(name, field)| assert_keeps(&now[name], field, &format!("{place}.{name}"))),
        Value::Array(items) => {
            assert_eq!(now.as_array().map(Vec::len), Some(items.len()), "{place}");
            items
                .iter()
                .enumerate()
                .for_each(|(index, item)| assert_keeps(&now[index], item, place));
        }
        _ => assert_eq!(now, stored, "{place}"),
    }
}
