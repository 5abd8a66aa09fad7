//! Delivery of events to webhooks.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use reqwest::Method;

use crate::harness::*;

fn webhook_config(receiver: &Peer, more: Value) -> Value {
    merged(
        json!({"webhookUrl": receiver.url, "webhookSecret": "whsec_1", "webhookFlushSeconds": 0}),
        more,
    )
}

fn ids(events: &[Value]) -> HashSet<String> {
    events.iter().map(|event| event["id"].as_str().unwrap().to_owned()).collect()
}

async fn stat_becomes(fleet: &Fleet, field: &str, value: u64) -> Value {
    eventually(&format!("{field} is {value}"), async || {
        fleet.get("/webhooks/stats").await.body[field] == value
    })
    .await;
    fleet.get("/webhooks/stats").await.body
}

on_both_stores!(
    every_admin_event_of_the_spec_is_sent,
    a_failing_batch_is_retried_then_kept_until_it_is_replayed,
    a_dead_destination_delays_no_other_and_each_filter_takes_its_own,
    a_pause_holds_events_back_past_the_retention_and_a_test_goes_at_once
);
on_both_stores_and_cluster!(
    calls_arrive_once_in_signed_batches_without_waiting_for_the_timer,
    events_outlive_the_node_that_served_them_and_a_receiver_that_is_down,
    a_filter_loses_nothing_when_it_is_widened_or_switched_off_and_on
);

async fn calls_arrive_once_in_signed_batches_without_waiting_for_the_timer(rig: Rig<'_>) {
    let server = Server::http(&[]).await;
    let receiver = Peer::answering(200).await;
    let url = receiver.url.replace("://", "://user:hunter2@") + "/hook?token=hunter2";
    let config = webhook_config(
        &receiver,
        json!({
            "webhookUrl": url,
            "webhookFlushSeconds": 3600,
            "webhookBatchSize": 7,
            "defaultCreditsPerCall": 29,
        }),
    );
    let fleet = rig.start(&server, config).await;
    let customer = fleet.customer_with(json!({"name": "first", "credits": 29 * 30})).await;

    assert_eq!(customer.flood("echo", 34).await, 30);

    let events = receiver.has_taken("events", 34).await;
    assert_eq!((ids(&events).len(), receiver.received().len()), (34, 5));
    let served = events.iter().find(|event| event["allowed"] == true).unwrap();
    let expected = json!({
        "apiKey": customer.key()[..10], "keyName": "first", "tool": "echo",
        "creditsCharged": 29, "namespace": "default",
        "surface": "mcp", "status": "ok", "units": 29, "cost": {
            "amount": "0.29",
            "currency": "USD",
        },
    });
    expected
        .as_object()
        .unwrap()
        .iter()
        .for_each(|(field, value)| assert_eq!(&served[field], value, "{field}"));
    let refused: Vec<_> =
        events.iter().filter(|event| event["status"] == "payment_required").collect();
    assert!(
        refused.len() == 4
            && refused.iter().all(|event| event["units"] == 0 && event["denyReason"].is_string())
    );
    for request in receiver.received() {
        assert!(request.is_signed_with("whsec_1") && request.json()["sentAt"].is_string());
        assert_eq!(
            (request.path.as_str(), request.header("authorization")),
            ("/hook?token=hunter2", "Basic dXNlcjpodW50ZXIy")
        );
    }
    stat_becomes(&fleet, "totalDelivered", 35).await;
    eventually("the log has them", async || fleet.get("/webhooks/log").await.body["total"] == 5)
        .await;
    let log = fleet.get("/webhooks/log?limit=2&success=true").await;
    assert_eq!(
        [
            &log.body["entries"][0]["id"],
            &log.body["entries"][1]["id"],
            &log.body["entries"][0]["eventCount"]
        ],
        [5, 4, 7]
    );
    assert!(!log.text.contains("hunter2") && !fleet.logs().contains("hunter2"));
}

async fn every_admin_event_of_the_spec_is_sent(rig: Rig<'_>) {
    let server = Server::http(&[]).await;
    let receiver = Peer::answering(200).await;
    let fleet = rig.start(&server, webhook_config(&receiver, json!({}))).await;
    let customer = fleet.customer(2).await;
    let other = fleet.customer(1).await;
    let key = customer.key();
    let team = fleet.team(json!({"budget": 9}), &[&customer]).await;
    let viewer = fleet.admin_with_role("viewer").await;
    for (path, body) in [
        ("/keys/auto-topup", json!({"key": key, "threshold": 5, "amount": 10})),
        ("/topup", json!({"key": key, "credits": 1})),
        ("/keys/transfer", json!({"from": key, "to": other.key(), "credits": 1})),
        ("/keys/suspend", json!({"key": key})),
        ("/keys/resume", json!({"key": key})),
        ("/keys/clone", json!({"key": key})),
        ("/teams/update", json!({"teamId": team, "budget": 8})),
        ("/teams/remove", json!({"teamId": team, "key": key})),
        ("/teams/delete", json!({"teamId": team})),
        ("/keys/rotate", json!({"key": other.key()})),
        ("/admin/keys/revoke", json!({"key": viewer.header("x-admin-key")})),
    ] {
        assert!(fleet.admin().post(path, body).await.status < 300, "{path}");
    }
    customer.call("echo").await.result();
    fleet
        .admin()
        .post("/keys/expiry", json!({"key": key, "expiresAt": "2020-01-01"}))
        .await
        .expect(200);
    assert_eq!(customer.flood("echo", 6).await, 0);
    receiver.has_taken("adminEvents", 19).await;
    fleet.admin().post("/keys/revoke", json!({"key": key})).await.expect(200);

    let events = receiver.has_taken("adminEvents", 20).await;
    let kinds: Vec<_> = events.iter().map(|event| event["type"].as_str().unwrap()).collect();
    let expected = "key.created key.created team.created team.key_assigned admin_key.created \
        key.auto_topup_configured key.topup key.credits_transferred key.suspended key.resumed \
        key.cloned team.updated team.key_removed team.deleted key.rotated admin_key.revoked \
        key.auto_topped_up key.expiry_updated key.expired key.revoked";
    assert_eq!(kinds.join(" "), expected);
    assert_eq!(
        [
            &events[6]["actor"],
            &events[6]["metadata"]["newBalance"],
            &events[11]["metadata"]["changes"]
        ],
        [&json!("admin"), &json!(3), &json!({"budget": 8})]
    );
    assert!(!receiver.received().iter().any(|request| request.text.contains(key)));
}

async fn a_failing_batch_is_retried_then_kept_until_it_is_replayed(rig: Rig<'_>) {
    let server = Server::http(&[]).await;
    let receiver = Peer::answering(500).await;
    let fleet = rig
        .start(
            &server,
            webhook_config(&receiver, json!({"webhookMaxRetries": 1, "webhookBatchSize": 1})),
        )
        .await;
    for _ in 0..3 {
        fleet.customer(1).await;
    }

    let stats = stat_becomes(&fleet, "totalFailed", 3).await;
    assert_eq!(
        [&stats["deadLetterCount"], &stats["totalRetries"], &stats["pendingRetries"]],
        [3, 3, 0]
    );
    let requests = receiver.received();
    assert_eq!(
        [requests[0].header("x-paygate-retry"), requests[1].header("x-paygate-retry")],
        ["", "1"]
    );
    assert_eq!(requests[0].json()["adminEvents"], requests[1].json()["adminEvents"]);
    let dead_letters = fleet.get("/webhooks/dead-letter").await.expect(200)["deadLetters"].take();
    assert_eq!(
        [&dead_letters[1]["attempts"], &dead_letters[1]["lastError"]],
        [&json!(2), &json!("HTTP 500")]
    );

    receiver.answer_with(200);
    let replayed =
        fleet.admin().post("/webhooks/replay", json!({"indices": [1, 7]})).await.expect(200);
    assert_eq!([&replayed["replayed"], &replayed["remaining"]], [1, 2]);
    assert_eq!(json!(receiver.has_taken("adminEvents", 1).await), dead_letters[1]["events"]);
    assert_eq!(fleet.get("/health").await.body["webhooks"]["deadLetterCount"], 2);
    let deleted = fleet.admin().send(Method::DELETE, "/webhooks/dead-letter", "").await.expect(200);
    assert_eq!(deleted["cleared"], 2);
}

async fn events_outlive_the_node_that_served_them_and_a_receiver_that_is_down(rig: Rig<'_>) {
    let server = Server::http(&[]).await;
    let receiver = Peer::start(|_| PeerAction::HangUp).await;
    let mut fleet =
        rig.start(&server, webhook_config(&receiver, json!({"webhookMaxRetries": 20}))).await;
    assert_eq!(fleet.customer(100).await.flood("echo", 40).await, 40);
    fleet.usage().await;
    stat_becomes(&fleet, "pendingRetries", 1).await;

    fleet.restart().await;
    receiver.answer_with(200);
    let back_at = Instant::now();

    assert_eq!(ids(&receiver.has_taken("events", 40).await).len(), 40);
    assert!(
        back_at.elapsed() < Duration::from_secs(30) && receiver.taken("adminEvents").len() == 1
    );
    assert!(receiver.received().iter().all(|request| request.is_signed_with("whsec_1")));
}

async fn a_dead_destination_delays_no_other_and_each_filter_takes_its_own(rig: Rig<'_>) {
    let server = Server::http(&[]).await;
    let dead = Peer::start(|_| PeerAction::Stall).await;
    let configured = Peer::answering(200).await;
    let added = Peer::answering(200).await;
    let filters = json!([
        {
            "name": "prod",
            "url": configured.url,
            "events": ["usage", "key.topup"],
            "keyPrefixes": ["pk_prod_"],
        },
    ]);
    let keys =
        json!({"pk_prod_0123456789abcdef0123456789": 50, "pk_test_0123456789abcdef0123456789": 50});
    let fleet = rig
        .start(
            &server,
            webhook_config(&dead, json!({"webhookFilters": filters, "importKeys": keys})),
        )
        .await;
    let filter =
        json!({"name": "keys", "url": added.url, "events": ["key.topup"], "secret": "whsec_2"});
    let id = fleet.admin().post("/webhooks/filters", filter).await.expect(201)["id"].take();

    for key in keys.as_object().unwrap().keys() {
        assert_eq!(fleet.with_key(key).flood("echo", 20).await, 20);
        fleet.admin().post("/topup", json!({"key": key, "credits": 1})).await.expect(200);
    }
    added.has_taken("adminEvents", 2).await;
    for (active, credits) in [(false, 2), (true, 3)] {
        fleet
            .admin()
            .post("/webhooks/filters/update", json!({"id": id, "active": active}))
            .await
            .expect(200);
        fleet
            .admin()
            .post(
                "/topup",
                json!({"key": "pk_test_0123456789abcdef0123456789", "credits": credits}),
            )
            .await
            .expect(200);
    }

    assert_eq!(added.has_taken("adminEvents", 3).await[2]["metadata"]["creditsAdded"], 3);
    assert!(
        added.received().iter().all(|request| request.is_signed_with("whsec_2"))
            && added.taken("events").is_empty()
    );
    assert!(
        configured
            .has_taken("events", 20)
            .await
            .iter()
            .all(|event| event["apiKey"] == "pk_prod_01")
    );
    assert_eq!(configured.taken("adminEvents").len(), 1);
    let stats = fleet.get("/webhooks/stats").await.body;
    assert_eq!(stats["filters"]["perUrl"]["default"]["totalDelivered"], json!(0));
    let listed = fleet.get("/webhooks/filters").await;
    assert!(listed.body["count"] == 2 && !listed.text.contains("whsec_2"));
    for (id, status) in [(&listed.body["filters"][0]["id"], 400), (&id, 200), (&id, 404)] {
        assert_eq!(
            fleet.admin().post("/webhooks/filters/delete", json!({"id": id})).await.status,
            status
        );
    }
}

async fn a_pause_holds_events_back_past_the_retention_and_a_test_goes_at_once(rig: Rig<'_>) {
    let server = Server::http(&[]).await;
    let receiver = Peer::answering(200).await;
    let fleet = rig
        .start(
            &server,
            webhook_config(
                &receiver,
                json!({"webhookFlushSeconds": 3600, "usageRetention": {"events": 1}}),
            ),
        )
        .await;
    fleet.admin().post("/webhooks/pause", json!({})).await.expect(200);
    assert_eq!(fleet.customer(50).await.flood("echo", 12).await, 12);
    fleet.usage().await;
    // The log is trimmed every 5 seconds.
    tokio::time::sleep(Duration::from_secs(6)).await;

    let test = fleet.admin().post("/webhooks/test", json!({"message": "hello"})).await.expect(200);
    let sent = receiver.received();
    assert!(
        test["success"] == true
            && sent.len() == 1
            && sent[0].header("x-paygate-test") == "1"
            && sent[0].is_signed_with("whsec_1")
    );
    assert!(stat_becomes(&fleet, "bufferedEvents", 13).await["pausedAt"].is_string());
    assert!(fleet.metric("paygate_consumer_lag_events{consumer=\"webhook\"}").await >= 13.0);

    assert_eq!(
        fleet.admin().post("/webhooks/resume", json!({})).await.expect(200)["flushedEvents"],
        13
    );
    assert_eq!(ids(&receiver.has_taken("events", 12).await).len(), 12);
}

async fn a_filter_loses_nothing_when_it_is_widened_or_switched_off_and_on(rig: Rig<'_>) {
    let server = Server::http(&[]).await;
    let receiver = Peer::answering(200).await;
    let fleet = rig.start(&server, json!({"webhookFlushSeconds": 1})).await;
    let customer = fleet.customer(500).await;
    let admin = fleet.admin();
    let id = admin
        .post(
            "/webhooks/filters",
            json!({"name": "f", "url": receiver.url, "events": ["key.topup"]}),
        )
        .await
        .expect(201)["id"]
        .take();
    admin.post("/webhooks/pause", json!({})).await.expect(200);

    admin
        .post("/webhooks/filters/update", json!({"id": id, "events": ["usage"]}))
        .await
        .expect(200);
    assert_eq!(customer.flood("echo", 300).await, 300);
    for active in [false, true] {
        admin
            .post("/webhooks/filters/update", json!({"id": id, "active": active}))
            .await
            .expect(200);
    }
    admin.post("/webhooks/resume", json!({})).await.expect(200);

    receiver.has_taken("events", 300).await;
}

#[tokio::test]
async fn a_reload_turns_webhooks_on_and_a_node_that_stops_hands_them_over() {
    let server = Server::http(&[]).await;
    let receiver = Peer::answering(200).await;
    let mut fleet = Rig::redis().start(&server, json!({})).await;
    assert_eq!(
        (
            fleet.admin().post("/webhooks/test", json!({})).await.status,
            fleet.get("/webhooks/stats").await.body["configured"].take()
        ),
        (400, json!(false))
    );
    let customer = fleet.customer(100).await;

    fleet.configure(webhook_config(&receiver, json!({})));
    assert_eq!(
        fleet.admin().post("/config/reload", json!({})).await.expect(200)["changed"],
        json!(["webhookUrl", "webhookSecret", "webhookFlushSeconds"])
    );
    for round in 1..=2 {
        assert_eq!(customer.flood("echo", 10).await, 10);
        receiver.has_taken("events", 10 * round).await;
        stat_becomes(&fleet, "totalDelivered", 10 * round as u64).await;
        fleet.nodes[round - 1].process.signal(rustix::process::Signal::TERM);
        fleet.nodes[round - 1].process.wait().await;
        fleet.nodes[round - 1] = fleet.start_node().await;
        fleet.rebalance();
    }

    customer.call("echo").await.result();
    assert_eq!(
        (receiver.has_taken("events", 21).await.len(), ids(&receiver.taken("events")).len()),
        (21, 21)
    );
}

#[tokio::test]
async fn a_filter_hears_of_a_transfer_to_its_key_and_cannot_name_more_than_is_kept() {
    let receiver = Peer::answering(200).await;
    let to = "pk_prod_0123456789abcdef0123456789";
    let fleet = Rig::sqlite().start_with(json!({"importKeys": {to: 1}})).await;
    let filter = |prefix| {
        json!({
            "name": "f",
            "url": receiver.url,
            "events": ["*"],
            "keyPrefixes": [prefix],
        })
    };
    fleet.admin().post("/webhooks/filters", filter("pg_tenant_a_")).await.expect(400);
    fleet.admin().post("/webhooks/filters", filter("pk_prod_")).await.expect(201);

    let transfer = json!({"from": fleet.customer(5).await.key(), "to": to, "credits": 1});
    fleet.admin().post("/keys/transfer", transfer).await.expect(200);

    assert_eq!(receiver.has_taken("adminEvents", 1).await[0]["type"], "key.credits_transferred");
}
