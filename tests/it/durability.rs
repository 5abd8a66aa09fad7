//! What is stored, and what survives a node's end.

use std::os::unix::fs::PermissionsExt;

use rustix::process::Signal;

use crate::harness::*;

on_both_stores!(
    no_secret_is_in_the_store_or_the_log,
    sigterm_lets_open_calls_finish_and_refuses_new_ones,
    a_call_that_a_hurried_stop_cuts_off_is_refunded
);
on_both_stores_and_cluster!(balances_survive_kill_9);

async fn balances_survive_kill_9(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let mut fleet = rig.start(&server, json!({"globalRateLimitPerMin": 30})).await;
    let customer = fleet.customer(100).await;
    assert_eq!((customer.flood("echo", 20).await, customer.credits().await), (20, 80));
    // A call whose settlement has yet to be stored would be refunded.
    fleet.recovered().await;

    fleet.restart().await;

    assert_eq!(customer.credits().await, 80);
    assert_eq!(customer.flood("echo", 20).await, 10);
}

async fn no_secret_is_in_the_store_or_the_log(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet =
        rig.start(&server, json!({"importKeys": {"pg_short": 5}, "logLevel": "debug"})).await;
    let customer = fleet.customer_with(json!({"name": "findable"})).await;
    customer.in_session().await.call("echo").await;
    fleet.with_key("pg_short").call("echo").await;
    customer.credits().await;

    let stored = match &fleet.redis {
        Some(redis) => redis.dump(),
        None if fleet.nodes.len() > 1 => {
            topology::SHARED_CLUSTER.servers.iter().flat_map(|server| server.dump()).collect()
        }
        None => ["paygate.db", "paygate.db-wal"]
            .map(|file| std::fs::read(fleet.path(file)).unwrap())
            .concat(),
    };
    let stored = String::from_utf8_lossy(&stored);

    assert!(stored.contains("findable") && stored.contains("echo"));
    for secret in [&customer.key()[10..], "pg_short", ADMIN_KEY] {
        assert!(!stored.contains(secret) && !fleet.logs().contains(secret), "{secret}");
    }
}

async fn sigterm_lets_open_calls_finish_and_refuses_new_ones(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let mut fleet = rig.start(&server, json!({})).await;
    let node = &fleet.nodes[0];
    let customer = fleet.customer(10).await;
    let pinned = customer.at(node);
    let open = pinned.call_with("slow", json!({"ms": 3000, "text": "done"}));
    let stop = async {
        server.has_received("tools/call", 1).await;
        node.process.signal(Signal::TERM);
        eventually("it drains", async || pinned.get("/health").await.status == 503).await;
        pinned.call("echo").await
    };

    let (finished, refused) = tokio::join!(open, stop);

    assert_eq!(
        (finished.tool_text().as_str(), refused.status, refused.header("retry-after")),
        ("done", 503, "1")
    );
    assert!(node.process.wait().await.success());
    fleet.restart().await;
    assert_eq!(customer.credits().await, 9);
}

async fn a_call_that_a_hurried_stop_cuts_off_is_refunded(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let mut fleet = rig.start(&server, json!({})).await;
    let node = &fleet.nodes[0];
    let customer = fleet.customer(10).await;
    let _open = customer.at(node).streaming().start_call("progress", json!({"ms": 60_000})).await;

    node.process.signal(Signal::TERM);
    node.process.line_after("stopping").await;
    node.process.signal(Signal::INT);
    node.process.wait().await;

    fleet.restart().await;
    assert_eq!(customer.credits().await, 10);
}

#[tokio::test]
async fn a_lone_node_refunds_at_start_the_calls_that_its_crash_cut_off() {
    let server = Server::stdio(&[]);
    let mut fleet = Rig::sqlite().start(&server, json!({})).await;
    let customer = fleet.customer(10).await.streaming();
    let _open =
        join_all((0..3).map(|_| customer.start_call("progress", json!({"ms": 60_000})))).await;
    assert_eq!(customer.credits().await, 7);

    fleet.restart().await;

    assert_eq!(customer.credits().await, 10);
}

#[tokio::test]
async fn the_database_is_private_and_locked() {
    let server = Server::stdio(&[]);
    let fleet = Rig::sqlite().start(&server, json!({})).await;

    let (started, printed) =
        Process::run(paygate().args(["wrap", "--config", "paygate.json"]).current_dir(&fleet.dir))
            .await;

    assert!(!started && printed.contains("another process is using it"), "{printed}");
    for file in ["paygate.db", "paygate.db-wal"] {
        assert_eq!(fleet.path(file).metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }
}

#[tokio::test]
async fn a_node_survives_script_flush_and_dropped_connections() {
    let server = Server::stdio(&[]);
    let fleet = Rig::redis().start(&server, json!({})).await;
    let redis = fleet.redis.as_ref().unwrap();
    let customer = fleet.customer(1000).await;
    let faults = async {
        for _ in 0..5 {
            redis.cli(&["script", "flush"]);
            redis.cli(&["client", "kill", "type", "normal"]);
            tokio::time::sleep(std::time::Duration::from_millis(30)).await;
        }
    };

    let (served, ()) = tokio::join!(customer.flood("echo", 300), faults);

    assert_eq!(server.calls(), served);
    eventually("the books agree", async || {
        customer.get("/balance").await.body["credits"] == 1000 - served
    })
    .await;
    assert!(customer.call("echo").await.is_served());
}

#[tokio::test]
async fn sqlite_keeps_every_book_through_folds_of_its_journal_and_kills() {
    let server = Server::stdio(&[]);
    let mut fleet = Rig::sqlite().start(&server, json!({})).await;
    let busy = fleet.customer(2000).await;
    let changed = fleet.customer(10).await;

    // Each call is a row of the journal, which is folded after 1,000, and for a change of rules.
    for _ in 0..1100 {
        assert!(busy.call("echo").await.is_served());
    }
    changed.call("echo").await;
    fleet
        .admin()
        .post("/limits", json!({"key": changed.key(), "spendingLimit": 2}))
        .await
        .expect(200);
    changed.call("echo").await;
    fleet.recovered().await;
    fleet.restart().await;

    assert_eq!([busy.credits().await, changed.credits().await], [900, 8]);
    assert!(!changed.call("echo").await.is_served());
}
