//! `tools/call_batch`.

use crate::harness::*;

async fn batch(client: &Client, tools: &[&str]) -> Answer {
    let calls: Vec<_> =
        tools.iter().map(|name| json!({"name": name, "arguments": {"text": name}})).collect();
    client.rpc("tools/call_batch", json!({"calls": calls})).await
}

on_both_stores!(
    failed_items_are_refunded_singly,
    a_batch_is_refused_whole_and_each_item_counts_against_every_limit
);

async fn failed_items_are_refunded_singly(rig: Rig<'_>) {
    let server = Server::http(&[]).await;
    let fleet = rig
        .start(
            &server,
            json!({"refundOnFailure": true, "toolPricing": {"priced": {"creditsPerCall": 5}}}),
        )
        .await;
    let customer = fleet.customer(20).await;

    let result = batch(&customer, &["priced", "fail", "oops", "echo"]).await.result();

    let charged: Vec<_> =
        result["results"].as_array().unwrap().iter().map(|item| &item["creditsCharged"]).collect();
    assert_eq!(charged, [5, 0, 0, 1]);
    assert_eq!(
        result["results"][1],
        json!({
            "tool": "fail",
            "error": {"code": -32000, "message": "it broke"},
            "creditsCharged": 0,
        })
    );
    assert_eq!([&result["totalCreditsCharged"], &result["remainingCredits"]], [6, 14]);
    assert_eq!(customer.get("/balance").await.body["totalCalls"], 2);
}

async fn a_batch_is_refused_whole_and_each_item_counts_against_every_limit(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let config =
        json!({"globalRateLimitPerMin": 5, "toolPricing": {"priced": {"rateLimitPerMin": 1}}});
    let fleet = rig.start(&server, config).await;
    for (policy, tools, reason, index) in [
        (json!({"credits": 2}), &["echo"; 3][..], "insufficient_credits", 0),
        (json!({"deniedTools": ["env"]}), &["echo", "env"], "tool_denied", 1),
        (json!({"quota": {"dailyCallLimit": 2}}), &["echo"; 3], "daily_call_quota_exceeded", 0),
        (json!({}), &["echo"; 6], "rate_limited", 0),
        (json!({}), &["echo", "priced", "priced"], "tool_rate_limited", 1),
    ] {
        let customer = fleet.customer_with(policy).await;
        let data = &batch(&customer, tools).await.body["error"]["data"];
        assert_eq!(
            [&data["reason"], &data["failedIndex"], &data["totalCreditsRequired"]],
            [&json!(reason), &json!(index), &json!(tools.len())]
        );
        assert_eq!(customer.get("/balance").await.body["totalSpent"], 0);
    }
    assert_eq!(server.calls(), 0);
}

#[tokio::test]
async fn items_run_in_parallel() {
    let server = Server::stdio(&[]);
    let fleet = Rig::sqlite().start(&server, json!({})).await;
    let customer = fleet.customer(10).await;
    let calls = vec![json!({"name": "slow", "arguments": {"ms": 60_000}}); 3];

    let cancel = async {
        server.has_received("tools/call", 3).await;
        customer.notify("notifications/cancelled", json!({"requestId": 1})).await
    };
    let (answer, _) =
        tokio::join!(customer.rpc("tools/call_batch", json!({"calls": calls})), cancel);

    assert_eq!((answer.error().1, customer.credits().await), (-32800, 7));
    server.has_received("notifications/cancelled", 3).await;
}

#[tokio::test]
async fn a_malformed_batch_is_refused() {
    let server = Server::stdio(&[]);
    let fleet = Rig::sqlite().start(&server, json!({})).await;
    let customer = fleet.customer(1000).await;

    for tools in [&[][..], &["echo"; 101], &["echo", ""]] {
        assert_eq!(batch(&customer, tools).await.error(), (200, -32602));
    }
    let ambiguous = json!({"calls": [{"name": "echo", "Name": "priced"}]});
    assert_eq!(customer.rpc("tools/call_batch", ambiguous).await.error(), (400, -32600));
    assert_eq!(batch(&customer.modern(), &["echo"; 100]).await.result()["remainingCredits"], 900);
}
