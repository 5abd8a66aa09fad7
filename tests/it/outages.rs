//! Nodes that die or stall, and a Redis that goes away.

use std::time::{Duration, Instant};

use rustix::process::Signal;
use tokio::time::sleep;

use crate::harness::redis::RedisServer;
use crate::harness::*;

async fn on_durable_redis(server: &Server, config: Value) -> (RedisServer, Fleet) {
    let redis = RedisServer::durable();
    let fleet = Rig::at(&redis.url(), 2).start(server, config).await;
    (redis, fleet)
}

#[tokio::test]
async fn with_every_25th_reply_lost_credits_spent_equal_calls_served() {
    let server = Server::http(&[]).await;
    let redis = RedisServer::start();
    let lossy = LossyProxy::default();
    let url = format!("redis://127.0.0.1:{}", lossy.proxy_to(redis.port));
    lossy.lose_every(25);
    let fleet = Rig::at(&url, 2).start(&server, json!({"refundOnFailure": true})).await;
    let customer = fleet.customer(10_000).await;

    let caller = async |_| {
        for _ in 0..60 {
            assert!(customer.call("echo").await.is_served());
            assert_eq!(customer.call("fail").await.error(), (200, -32000));
        }
        fleet
            .admin()
            .post("/topup", json!({"key": customer.key(), "credits": 1}))
            .await
            .expect(200);
    };
    join_all((0..8).map(caller)).await;

    assert!(lossy.count() > 20);
    assert_eq!((server.calls(), customer.credits().await), (960, 10_000 - 480 + 8));
    assert_eq!(fleet.usage().await, (960, 480));
}

#[tokio::test]
async fn another_node_refunds_the_open_calls_of_one_that_was_killed() {
    let server = Server::http(&[]).await;
    let fleet = Rig::redis().start(&server, json!({})).await;
    let customer = fleet.customer(100).await;
    let (killed, survivor) = fleet.pair();
    let team = fleet.team(json!({"budget": 50}), &[&customer]).await;
    let at_killed = customer.at(killed).streaming();
    let at_survivor = customer.at(survivor).streaming();
    assert!(at_killed.call("echo").await.is_served());
    let _open =
        join_all((0..20).map(|_| at_killed.start_call("progress", json!({"ms": 60_000})))).await;
    let _own = at_survivor.start_call("progress", json!({"ms": 60_000})).await;
    assert_eq!(at_survivor.credits().await, 78);

    killed.process.kill().await;
    let killed_at = Instant::now();
    eventually("all 20 are refunded", async || at_survivor.credits().await == 98).await;

    assert!(killed_at.elapsed() < Duration::from_secs(30));
    let spent = async || {
        survivor.admin().get(&format!("/teams/usage?teamId={team}")).await.expect(200)["totalSpent"]
            == 2
    };
    eventually("the team is refunded", spent).await;
}

#[tokio::test]
async fn a_node_that_was_taken_for_dead_books_each_of_its_calls_once() {
    let server = Server::http(&[]).await;
    let fleet = Rig::redis().start(&server, json!({})).await;
    let customer = fleet.customer(100).await;
    let (stalled, other) = fleet.pair();
    let pinned = customer.at(stalled).streaming();
    let watcher = customer.at(other);
    let short =
        join_all((0..5).map(|_| pinned.start_call("progress", json!({"ms": 1500, "steps": 1}))))
            .await;
    let _long =
        join_all((0..3).map(|_| pinned.start_call("progress", json!({"ms": 600_000})))).await;

    stalled.process.signal(Signal::STOP);
    eventually("its holds are swept", async || watcher.credits().await == 100).await;
    stalled.process.signal(Signal::CONT);

    assert!(join_all(short.into_iter().map(Stream::finish)).await.iter().all(Answer::is_served));
    assert_eq!(pinned.credits().await, 92);
    // The holds that it took back are in the store again, for the next sweep.
    stalled.process.kill().await;
    other.process.kill().await;
    assert_eq!(customer.at(&fleet.start_node().await).credits().await, 95);
}

#[tokio::test]
async fn an_outage_of_ten_seconds_serves_the_allowance_and_books_it_once() {
    let server = Server::http(&[]).await;
    let (mut redis, fleet) =
        on_durable_redis(&server, json!({"outageAllowance": 10, "refundOnFailure": true})).await;
    let rich = fleet.customer(1000).await;
    let poor = fleet.customer(5).await;
    let unknown = fleet.customer(5).await;
    let team = fleet.team(json!({}), &[&rich]).await;
    fleet.group(json!({}), &rich).await;
    for node in &fleet.nodes {
        assert!(
            rich.at(node).call("echo").await.is_served()
                && poor.at(node).call("echo").await.is_served()
        );
    }
    // Balances reach the other nodes a few times a second.
    sleep(Duration::from_secs(1)).await;
    assert_eq!(fleet.metric("paygate_store_up").await, 2.0);

    redis.kill();
    let back_at = tokio::time::Instant::now() + Duration::from_secs(10);
    assert_eq!(rich.call("fail").await.error(), (200, -32000));
    assert!(rich.in_session().await.at(&fleet.nodes[1]).call("echo").await.is_served());
    assert_eq!((rich.flood("echo", 60).await, poor.flood("echo", 20).await), (19, 6));
    for refused in [
        rich.call("echo").await,
        unknown.call("echo").await,
        fleet.admin().post("/keys", json!({})).await,
    ] {
        assert_eq!((refused.status, refused.header("retry-after")), (503, "1"));
    }
    assert_eq!(fleet.get("/ready").await.expect(200), json!({"ready": true, "store": false}));
    for node in &fleet.nodes {
        assert_eq!(node.metric("paygate_store_up").await, Some(0.0));
    }
    tokio::time::sleep_until(back_at).await;
    redis.revive();

    fleet.recovered().await;
    assert_eq!((rich.credits().await, poor.credits().await), (978, 0));
    assert_eq!(fleet.get(&format!("/teams/usage?teamId={team}")).await.body["totalSpent"], 22);
    assert_eq!(fleet.usage().await.1, 22 + 8);
    assert!(fleet.verify().await.1.contains("3 owed"));
    fleet.admin().post("/topup", json!({"key": poor.key(), "credits": 10})).await.expect(200);
    assert_eq!(poor.credits().await, 7);
}

#[tokio::test]
async fn a_redis_that_hangs_is_an_outage_under_local_rate_limits() {
    let server = Server::http(&[]).await;
    for (allowance, served) in [(100, 6), (0, 0)] {
        let (redis, fleet) = on_durable_redis(
            &server,
            json!({"outageAllowance": allowance, "globalRateLimitPerMin": 6}),
        )
        .await;
        let customer = fleet.customer(100).await.at(&fleet.nodes[0]);
        assert_eq!(customer.credits().await, 100);

        let resume = redis.freeze();
        assert_eq!(customer.flood("echo", 20).await, served);
        resume();

        fleet.recovered().await;
        eventually("what it took on waking is refunded", async || {
            customer.credits().await == 100 - served as u64
        })
        .await;
    }
}

#[tokio::test]
async fn what_a_restarted_redis_has_lost_is_booked_again() {
    let server = Server::http(&[]).await;
    let mut redis = RedisServer::start();
    let fleet = Rig::at(&redis.url(), 2).start(&server, json!({"refundOnFailure": true})).await;
    let customer = fleet.customer(100).await.streaming();
    let refunded_later = customer.start_call("progress", json!({"ms": 600_000})).await;
    assert_eq!((customer.flood("echo", 10).await, fleet.usage().await), (10, (10, 10)));
    redis.cli(&["save"]);
    assert_eq!((customer.flood("echo", 30).await, customer.flood("fail", 7).await), (30, 0));
    fleet.admin().post("/topup", json!({"key": customer.key(), "credits": 1000})).await.expect(200);
    let _open = customer.start_call("progress", json!({"ms": 600_000})).await;

    redis.kill();
    redis.revive();

    fleet.recovered().await;
    assert_eq!((customer.credits().await, fleet.usage().await), (1100 - 42, (47, 40)));
    server.stop().await;
    refunded_later.finish().await;
    eventually("both open calls are refunded", async || customer.credits().await == 1100 - 40)
        .await;
}

#[tokio::test]
async fn a_node_waits_for_redis_at_start_and_starts_over_if_it_comes_back_empty() {
    let mut redis = RedisServer::start();
    let port = redis::free_port();
    redis.kill();
    let flags = [
        format!("--port={port}"),
        format!("--redis-url={}", redis.url()),
        format!("--admin-key={ADMIN_KEY}"),
    ];
    let process = Process::spawn(paygate().args(["demo", "--import-key=pg_seeded:5"]).args(flags));
    process.line_after("waiting for Redis").await;
    let node = Node { process, url: format!("http://127.0.0.1:{port}") };
    let customer = node.client("pg_seeded");
    assert_eq!(
        [
            customer.get("/health").await.status,
            customer.get("/ready").await.status,
            customer.call("echo").await.status
        ],
        [200, 503, 503]
    );

    assert!(customer.get("/metrics").await.text.contains("paygate_store_up 0"));

    redis.revive();
    node.process.line_after("Listening").await;
    assert!(customer.call("echo").await.is_served());

    redis.cli(&["flushall"]);
    node.process.line_after("lost all its data").await;
    eventually("it serves again", async || customer.call("echo").await.is_served()).await;
    assert_eq!(
        (node.admin().get("/keys").await.status, redis.run("exists pg:meta")),
        (200, "1".into())
    );
}

#[tokio::test]
async fn a_lost_subscription_is_made_again() {
    let server = Server::stdio(&[]);
    let fleet = Rig::redis().start(&server, json!({})).await;

    assert_eq!(fleet.redis.as_ref().unwrap().run("client kill type pubsub"), "2");

    let reloaded = async || {
        fleet.admin().post("/config/reload", json!({})).await.body["nodes"]
            .as_array()
            .is_some_and(|nodes| nodes.len() == 2)
    };
    eventually("both nodes hear of a reload", reloaded).await;
}

#[tokio::test]
async fn a_stopping_node_is_unready_at_once_and_serves_through_its_delay() {
    let server = Server::stdio(&[]);
    let fleet = Rig::sqlite().start(&server, json!({"limits": {"drainDelaySeconds": 600}})).await;
    let node = &fleet.nodes[0];
    let customer = fleet.customer(1).await;

    node.process.signal(Signal::TERM);
    eventually("it is not ready", async || customer.get("/ready").await.status == 503).await;

    assert!(customer.call("echo").await.is_served() && customer.get("/health").await.status == 200);
    node.process.signal(Signal::TERM);
    assert!(node.process.wait().await.success());
}
