//! Usage logs, Stripe's meters, and postpaid accounts.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use crate::harness::*;

/// Each meter event that Stripe has taken, by its identifier: the customer and the value.
type Metered = Arc<Mutex<HashMap<String, (String, u64)>>>;

/// A mock of Stripe's meter events, as its docs describe them. Unless `is_steady`, four requests
/// in seven fail, each in a different way.
async fn stripe(is_steady: bool) -> (Peer, Metered) {
    let metered = Metered::default();
    let mut turn = 0;
    let taken = metered.clone();
    let refusal = |status, message: String| {
        PeerAction::Answer(
            status,
            json!({"error": {"type": "invalid_request_error", "message": message}}),
        )
    };
    let peer = Peer::start(move |request| {
        let form = request.form();
        let mut taken = taken.lock().unwrap();
        let id = &form["identifier"];
        let customer = &form["payload[stripe_customer_id]"];
        assert_eq!(
            [&request.path, request.header("authorization"), &form["event_name"]],
            ["/v1/billing/meter_events", "Bearer sk_test_1", "calls"]
        );
        turn = if is_steady { 0 } else { (turn + 1) % 7 };
        match turn {
            1 => return refusal(429, "Too many requests".into()),
            2 => return refusal(500, "Something went wrong".into()),
            _ if customer == "cus_gone" => return refusal(400, "No such customer".into()),
            _ if taken.contains_key(id) => {
                return refusal(400, format!("An event already exists with identifier {id}."));
            }
            _ => taken
                .insert(id.clone(), (customer.clone(), form["payload[value]"].parse().unwrap())),
        };
        match turn {
            3 => PeerAction::HangUp,
            5 => refusal(500, "Something went wrong".into()),
            _ => {
                PeerAction::Answer(200, json!({"object": "billing.meter_event", "identifier": id}))
            }
        }
    });
    (peer.await, metered)
}

fn metering(stripe: &Peer, most_unreported: u64) -> Value {
    let sinks = json!([
        {"type": "stripe", "eventName": "calls", "maxUnreported": most_unreported},
        {"type": "jsonl", "path": "usage.jsonl"},
    ]);
    json!({
        "stripeApiKey": "sk_test_1",
        "stripeApiUrl": stripe.url,
        "sinks": sinks,
        "toolPricing": {"priced": {"creditsPerCall": 5}},
    })
}

async fn postpaid(fleet: &Fleet, customer: &str, key: Value) -> Client {
    let client = fleet.customer_with(key).await;
    fleet
        .admin()
        .post(
            "/accounts/update",
            json!({"key": client.key(), "stripeCustomerId": customer, "postpaid": true}),
        )
        .await
        .expect(200);
    client
}

async fn drained(fleet: &Fleet, unreported: u64) -> Value {
    fleet.usage().await;
    let is_drained = |state: &Value| {
        state["lag"].as_object().unwrap().values().all(|lag| lag == 0)
            && state["unreported"] == unreported
    };
    eventually("the sinks have caught up", async || is_drained(&fleet.get("/sinks").await.body))
        .await;
    fleet.get("/sinks").await.body
}

fn lines(text: &str) -> Vec<Value> {
    text.lines().filter_map(|line| serde_json::from_str(line).ok()).collect()
}

async fn replay(fleet: &Fleet, args: &[&str]) -> (bool, String) {
    Process::run(
        paygate().args(["replay", "--config", "paygate.json"]).args(args).current_dir(&fleet.dir),
    )
    .await
}

on_both_stores!(what_stripe_refuses_is_kept_and_postpaid_calls_stop_before_any_is_dropped);
on_both_stores_and_cluster!(
    units_reported_equal_units_served_whatever_stripe_does,
    the_usage_log_has_each_call_once_through_rotation_and_a_crash
);

async fn units_reported_equal_units_served_whatever_stripe_does(rig: Rig<'_>) {
    let server = Server::http(&[]).await;
    let (stripe, metered) = stripe(false).await;
    let mut fleet = rig.start(&server, metering(&stripe, 1000)).await;
    let first = postpaid(&fleet, "cus_1", json!({"credits": 3, "spendingLimit": 42})).await;
    let second = postpaid(&fleet, "cus_2", json!({})).await;
    let prepaid = fleet.customer(10).await;

    assert_eq!(
        [
            first.flood("priced", 12).await,
            second.flood("echo", 9).await,
            prepaid.flood("echo", 3).await
        ],
        [8, 9, 3]
    );
    assert_eq!((second.flood("fail", 2).await, first.credits().await), (0, 3));
    drained(&fleet, 0).await;

    let units = |customer: &str| {
        metered
            .lock()
            .unwrap()
            .values()
            .filter(|(of, _)| of == customer)
            .map(|(_, units)| units)
            .sum::<u64>()
    };
    assert_eq!((units("cus_1"), units("cus_2"), metered.lock().unwrap().len()), (40, 9, 17));
    assert!(stripe.received().iter().any(|request| request.status == Some(400)));
    assert_eq!(fleet.get("/namespaces").await.body["namespaces"][0]["totalCredits"], 3 + 100 + 7);

    // A day later, Stripe would take the same identifiers again.
    metered.lock().unwrap().clear();
    fleet.nodes.clear();
    let (passed, printed) = replay(&fleet, &["usage.jsonl"]).await;
    assert!(
        passed
            && printed.contains("0 to report, 17 known already")
            && metered.lock().unwrap().is_empty(),
        "{printed}"
    );
    assert!(fleet.verify().await.0);
}

async fn what_stripe_refuses_is_kept_and_postpaid_calls_stop_before_any_is_dropped(rig: Rig<'_>) {
    let server = Server::http(&[]).await;
    let (stripe, _) = stripe(true).await;
    let fleet = rig.start(&server, metering(&stripe, 3)).await;
    let customer = postpaid(&fleet, "cus_gone", json!({})).await.at(&fleet.nodes[0]);
    let prepaid = fleet.customer(5).await;

    assert_eq!(customer.flood("echo", 3).await, 3);
    eventually("all three are held", async || {
        drained(&fleet, 3).await["held"][2]["held"] == "No such customer"
    })
    .await;
    eventually("it is refused", async || customer.call("fail").await.status == 503).await;
    assert!(prepaid.call("echo").await.is_served());

    let held = drained(&fleet, 3).await["held"].take();
    stripe.answer_with(200);
    for (ids, send) in
        [(json!([held[0]["id"]]), false), (json!([held[1]["id"], held[2]["id"]]), true)]
    {
        fleet.admin().post("/sinks/resolve", json!({"ids": ids, "send": send})).await.expect(200);
    }
    drained(&fleet, 0).await;
    assert_eq!(stripe.received().len(), 5);
    eventually("it is served again", async || customer.call("echo").await.is_served()).await;
}

async fn the_usage_log_has_each_call_once_through_rotation_and_a_crash(rig: Rig<'_>) {
    let server = Server::http(&[]).await;
    let mut fleet = rig
        .start(
            &server,
            json!({"sinks": [{"type": "jsonl", "path": "logs/usage.jsonl", "maxBytes": 2000}]}),
        )
        .await;
    let customer = fleet.customer(25).await;
    let logs = fleet.path("logs");
    let logged = || {
        lines(
            &logs
                .read_dir()
                .unwrap()
                .map(|file| std::fs::read_to_string(file.unwrap().path()).unwrap())
                .collect::<String>(),
        )
    };
    assert_eq!(customer.flood("echo", 20).await, 20);
    drained(&fleet, 0).await;

    fleet.nodes.clear();
    let cut_short = std::fs::read_to_string(logs.join("usage.jsonl")).unwrap() + "{\"id\":\"cut";
    std::fs::write(logs.join("usage.jsonl"), cut_short).unwrap();
    fleet.restart().await;
    assert_eq!((customer.flood("echo", 6).await, fleet.anonymous().flood("echo", 1).await), (5, 0));
    eventually("all are written", async || logged().len() == 27).await;

    let of = |status: &str| {
        Vec::from_iter(logged().into_iter().filter(|event| event["status"] == status))
    };
    let served = of("ok").remove(0);
    assert_eq!((of("ok").len(), logs.read_dir().unwrap().count() > 1), (25, true));
    assert_eq!(
        json!([
            served["principal"]["kind"],
            served["surface"],
            served["operation"],
            served["units"],
            served["cost"]["amount"]
        ]),
        json!(["user", "mcp", "echo", 1, "0.01"])
    );
    assert!(served["latencyMs"].is_u64() && served["at"].is_string());
    assert_eq!(
        json!([
            of("denied")[0]["principal"]["kind"],
            of("denied")[0]["reason"],
            of("payment_required")[0]["units"]
        ]),
        json!(["anonymous", "missing_api_key", 0])
    );
}

#[tokio::test]
async fn a_replay_reports_what_is_new_and_recent_and_refuses_a_file_that_is_not_a_log() {
    let server = Server::http(&[]).await;
    let (stripe, metered) = stripe(false).await;
    let fleet = Rig::redis().start(&server, metering(&stripe, 1000)).await;
    let event = |id, at: String, status| {
        json!({"id": id, "at": at, "principal": {
            "kind": "user",
            "id": "u",
        }, "surface": "mcp", "operation": "echo",
            "status": status, "latencyMs": 1, "units": 2, "stripeCustomerId": "cus_1"})
    };
    let now = || jiff::Timestamp::now().to_string();
    let log = format!(
        "\u{feff}{}\r\n\r\n{0}\n{}\n{}\n{{\"id\":\"cu",
        event("a", now(), "ok"),
        event("b", now(), "error"),
        event("c", "2020-01-01".into(), "ok")
    );
    std::fs::write(fleet.path("old.jsonl"), &log).unwrap();
    std::fs::write(fleet.path("bad.jsonl"), format!("{}\nid,at\n", event("d", now(), "ok")))
        .unwrap();

    let (passed, printed) = replay(&fleet, &["old.jsonl"]).await;
    assert!(
        printed.contains(
            "3 events: 1 to report, 0 known already, 1 older than Stripe takes, 1 not billable"
        ),
        "{passed} {printed}"
    );
    let (passed, printed) = replay(&fleet, &["bad.jsonl"]).await;
    assert!(!passed && printed.contains("line 2 is not a usage event"), "{printed}");

    drained(&fleet, 0).await;
    assert_eq!(*metered.lock().unwrap(), HashMap::from([("a".into(), ("cus_1".into(), 2))]));
    for added in ["Added 3 of 3", "Added 0 of 3"] {
        assert!(replay(&fleet, &["old.jsonl", "--to", "all.jsonl"]).await.1.contains(added));
    }
}
