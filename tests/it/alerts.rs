//! Alerts, and warnings of keys that will expire.

use crate::harness::*;

async fn alerts(fleet: &Fleet) -> Vec<(String, i64)> {
    fleet.usage().await;
    eventually("the calls have been looked at", async || {
        fleet.get("/sinks").await.body["lag"]["alerts"] == 0
    })
    .await;
    let pending = fleet.get("/alerts").await.expect(200)["alerts"].take();
    let read = |alert: &Value| {
        (alert["type"].as_str().unwrap().to_owned(), alert["currentValue"].as_i64().unwrap())
    };
    pending.as_array().unwrap().iter().map(read).collect()
}

on_both_stores!(a_rule_fires_again_after_its_cooldown_and_outlives_a_restart);
on_both_stores_and_cluster!(
    each_kind_fires_once_for_the_fleet_at_its_threshold,
    an_unused_key_is_warned_of_once_before_it_expires
);

async fn each_kind_fires_once_for_the_fleet_at_its_threshold(rig: Rig<'_>) {
    let server = Server::http(&[]).await;
    let receiver = Peer::answering(200).await;
    let fleet = rig
        .start(
            &server,
            json!({
                "webhookUrl": receiver.url,
                "webhookFlushSeconds": 0,
                "globalRateLimitPerMin": 9,
            }),
        )
        .await;
    let rules = json!([
        {
            "type": "spending_threshold",
            "threshold": 80,
        }, {"type": "credits_low", "threshold": 2}, {"type": "quota_warning", "threshold": 70},
        {
            "type": "key_expiry_soon",
            "threshold": 86400,
        }, {"type": "rate_limit_spike", "threshold": 4},
    ]);
    fleet.admin().post("/alerts", json!({"rules": rules})).await.expect(200);
    let customer =
        fleet.customer_with(json!({"credits": 10, "quota": {"dailyCallLimit": 10}})).await;

    for (calls, expected) in [
        (6, None),
        (1, Some(("quota_warning", 70))),
        (1, Some(("spending_threshold", 80))),
        (4, Some(("credits_low", 1))),
        (1, Some(("rate_limit_spike", 4))),
        (9, None),
    ] {
        customer.flood("echo", calls).await;
        assert_eq!(
            alerts(&fleet).await,
            Vec::from_iter(expected.map(|(kind, value)| (kind.to_owned(), value)))
        );
    }
    fleet
        .admin()
        .post("/keys/expiry", json!({"key": customer.key(), "expiresIn": 5000}))
        .await
        .expect(200);
    customer.flood("echo", 2).await;
    assert!(
        matches!(&alerts(&fleet).await[..], [(kind, 4900..=5000)] if kind == "key_expiry_soon")
    );

    let fired = || {
        Vec::from_iter(
            receiver
                .taken("adminEvents")
                .into_iter()
                .filter(|event| event["type"] == "alert.fired"),
        )
    };
    eventually("all are delivered", async || fired().len() == 5).await;
    assert_eq!(
        [&fired()[0]["metadata"]["value"], &fired()[0]["metadata"]["currentValue"]],
        [70, 70]
    );
}

async fn a_rule_fires_again_after_its_cooldown_and_outlives_a_restart(rig: Rig<'_>) {
    let server = Server::http(&[]).await;
    let mut fleet = rig
        .start(
            &server,
            json!({"alertRules": [{"type": "credits_low", "threshold": 50, "cooldownSeconds": 1}]}),
        )
        .await;
    let customer = fleet.customer(10).await;

    for left in [9, 8] {
        customer.call("echo").await.result();
        assert_eq!(alerts(&fleet).await, [("credits_low".into(), left)]);
        tokio::time::sleep(std::time::Duration::from_millis(1100)).await;
    }

    for bad in [
        json!([{"type": "nope", "threshold": 1}]),
        json!([{"type": "quota_warning", "threshold": 101}]),
    ] {
        fleet.admin().post("/alerts", json!({"rules": bad})).await.expect(400);
    }
    fleet.admin().post("/alerts", json!({"rules": []})).await.expect(200);
    fleet.restart().await;
    assert_eq!(fleet.get("/alerts").await.body["rules"], json!([]));
}

async fn an_unused_key_is_warned_of_once_before_it_expires(rig: Rig<'_>) {
    let server = Server::http(&[]).await;
    let receiver = Peer::answering(200).await;
    let mut fleet = rig.start(&server, json!({"expiryScanner": {"enabled": false}})).await;
    for (name, seconds) in [("soon", 7000), ("later", 700_000)] {
        fleet.customer_with(json!({"name": name, "expiresIn": seconds})).await;
    }
    fleet.configure(json!({
        "expiryScanner": {"thresholds": [3600, 86400]},
        "webhookUrl": receiver.url,
        "webhookFlushSeconds": 0,
    }));
    fleet.restart().await;

    let warning = receiver.has_taken("adminEvents", 1).await.remove(0);

    assert_eq!(
        [&warning["type"], &warning["metadata"]["keyName"], &warning["metadata"]["remainingHuman"]],
        ["key.expiry_warning", "soon", "2h"]
    );
    let scanner = json!({
        "enabled": true,
        "intervalSeconds": 3600,
        "thresholds": [86400, 3600],
        "notifiedCount": 1,
    });
    eventually("the scan is over", async || {
        fleet.get("/keys/expiring").await.body["scanner"] == scanner
    })
    .await;
    assert_eq!(fleet.get("/audit?types=key.expiry_warning").await.body["total"], 1);
}
