//! What follows a charge at the gate also follows a charge through `/v1`.

use crate::billing_api::{charge, developer, user};
use crate::harness::*;

on_both_stores!(
    charges_and_refusals_are_in_the_gates_metrics,
    an_auto_top_up_is_audited_and_sent_once,
);

async fn charges_and_refusals_are_in_the_gates_metrics(rig: Rig<'_>) {
    let fleet = rig.start_with(json!({"toolPricing": {"search": {"creditsPerCall": 1}}})).await;
    let acme = developer(&fleet, json!({})).await;
    user(&fleet, "ann", json!({})).await;
    let repeated = json!({"cost": 0.3, "metadata": {"requestId": "once"}});

    for work in [repeated.clone(), repeated, json!({"cost": 0.05})] {
        charge(&acme, work).await.expect(200);
    }
    charge(&acme, json!({"cost": 0.07, "operationId": "callers-own-name"})).await.expect(200);
    charge(&acme, json!({"cost": 9})).await.expect(402);
    let quote = json!({"userId": "ann", "operationType": "tool", "operationId": "search"});
    acme.post("/v1/billing/check-funds", quote).await.expect(200);

    for (sample, value) in [
        (r#"paygate_credits_charged_total{tool="other"}"#, 7.0),
        (r#"paygate_credits_charged_total{tool="search"}"#, 35.0),
        (r#"paygate_tool_calls_total{status="allowed",tool="search"}"#, 2.0),
        (r#"paygate_tool_calls_total{status="denied",tool="search"}"#, 1.0),
        (r#"paygate_denials_total{reason="insufficient_credits"}"#, 1.0),
    ] {
        assert_eq!(fleet.metric(sample).await, value, "{sample}");
    }
    for node in &fleet.nodes {
        assert!(!node.admin().get("/metrics").await.text.contains("callers-own-name"));
    }
}

async fn an_auto_top_up_is_audited_and_sent_once(rig: Rig<'_>) {
    let receiver = Peer::answering(200).await;
    let fleet = rig.start_with(json!({"webhookUrl": receiver.url, "webhookFlushSeconds": 0})).await;
    let acme = developer(&fleet, json!({})).await;
    user(&fleet, "ann", json!({"autoTopup": {"threshold": 50, "amount": 200}})).await;

    for _ in 0..2 {
        let work = json!({"cost": 0.6, "metadata": {"requestId": "once"}});
        assert_eq!(charge(&acme, work).await.expect(200)["updatedBalance"], 2.4);
    }

    let audit = fleet.get("/audit?types=key.auto_topped_up").await.expect(200);
    assert_eq!(audit["total"], 1);
    let metadata = &audit["events"][0]["metadata"];
    assert_eq!([&metadata["creditsAdded"], &metadata["newBalance"]], [200, 240]);
    eventually("the webhook hears of it", async || {
        receiver.taken("adminEvents").iter().any(|event| event["type"] == "key.auto_topped_up")
    })
    .await;
}
