//! Builds the stores, servers, nodes and clients that a scenario needs.

mod client;
mod fleet;
mod lossy;
pub mod payments;
mod peer;
mod process;
pub mod redis;
mod server;
mod stripe;
pub mod topology;

use std::path::PathBuf;
use std::time::{Duration, Instant};

pub use futures_util::future::join_all;
pub use serde_json::{Value, json};

pub use self::client::{Answer, Client, Stream};
pub use self::fleet::{ADMIN_KEY, Fleet, Node, Rig, merged, paygate};
pub use self::lossy::LossyProxy;
pub use self::peer::{Peer, PeerAction, Received};
pub use self::process::{Process, allow_many_files, is_running};
pub use self::server::Server;
pub use self::stripe::{STRIPE_SECRET, StripeEvents};

/// Makes a test of each `async fn scenario(rig: Rig<'_>)` on SQLite with one node, and on Redis
/// with two that take turns. A scenario that is not listed draws a dead-code warning.
macro_rules! on_both_stores {
    ($($scenario:ident),+ $(,)?) => {
        $(tests_of!($scenario: sqlite, redis);)+
    };
}

/// Also runs each on a Cluster. It is for scenarios that span partitions or Redis servers.
macro_rules! on_both_stores_and_cluster {
    ($($scenario:ident),+ $(,)?) => {
        $(tests_of!($scenario: sqlite, redis, cluster);)+
    };
}

macro_rules! tests_of {
    ($scenario:ident: $($store:ident),+) => {
        mod $scenario {$(
            #[tokio::test]
            async fn $store() {
                super::$scenario(crate::harness::Rig::$store()).await;
            }
        )+}
    };
}

/// How long anything is waited for before the test fails.
pub const WAIT_TIMEOUT: Duration = Duration::from_secs(40);

/// Held by each test that takes a whole core, since the conformance suite has its own time limits.
pub static CPU_HEAVY_LOCK: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());

pub async fn eventually(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let started = Instant::now();
    while !condition().await {
        assert!(started.elapsed() < WAIT_TIMEOUT, "still waiting until {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

/// A path in the project.
pub fn project(path: &str) -> String {
    PathBuf::from(env!("CARGO_MANIFEST_DIR")).join(path).to_str().unwrap().to_owned()
}

/// A path to something that `scripts/test` installs.
pub fn installed(path: &str) -> String {
    let path = project(path);
    assert!(std::fs::exists(&path).unwrap(), "{path} is missing; run scripts/test");
    path
}
