//! What calls cost, and when they are refunded.

use crate::harness::*;

on_both_stores!(
    a_bare_call_is_served_and_charged,
    tools_are_priced_by_name_and_by_size,
    a_refusal_says_what_is_needed,
    failures_are_charged_unless_refunds_are_on,
    shadow_mode_serves_for_free_what_it_would_refuse,
    other_methods_need_a_key_and_cost_what_is_set,
    the_free_methods_can_be_chosen,
    prices_are_published_and_listed_with_each_tool,
    metrics_count_calls_and_callers_mint_no_labels
);
on_both_stores_and_cluster!(four_hundred_calls_on_a_hundred_credits_run_a_hundred_times);

async fn a_bare_call_is_served_and_charged(rig: Rig<'_>) {
    for server in Server::both(&[]).await {
        let fleet = rig.start(&server, json!({"defaultCreditsPerCall": 3})).await;
        let customer = fleet.customer(10).await;

        let answer = customer.call("echo").await;

        assert_eq!(
            (answer.tool_text().as_str(), answer.header("x-credits-remaining")),
            ("hi", "7")
        );
        let balance = customer.get("/balance").await.expect(200);
        assert_eq!(
            [&balance["credits"], &balance["totalSpent"], &balance["totalCalls"]],
            [7, 3, 1]
        );
        assert!(balance["lastUsedAt"].is_string());
    }
}

async fn four_hundred_calls_on_a_hundred_credits_run_a_hundred_times(rig: Rig<'_>) {
    for server in Server::both(&[]).await {
        let fleet = rig.start(&server, json!({})).await;
        let customer = fleet.customer(100).await;

        assert_eq!(customer.flood("echo", 400).await, 100);

        assert_eq!((server.calls(), customer.credits().await), (100, 0));
    }
}

async fn tools_are_priced_by_name_and_by_size(rig: Rig<'_>) {
    let prices = json!({
        "priced": {"creditsPerCall": 10},
        "echo": {"creditsPerCall": 2, "creditsPerKbInput": 5},
    });
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({"toolPricing": prices})).await;
    let customer = fleet.customer(100).await;
    let three_kb = json!({"text": "x".repeat(3072 - r#"{"text":""}"#.len())});

    assert_eq!(customer.call("whoami").await.header("x-credits-remaining"), "99");
    assert_eq!(customer.call("priced").await.header("x-credits-remaining"), "89");
    assert_eq!(customer.call("echo").await.header("x-credits-remaining"), "82");
    assert_eq!(customer.call_with("echo", three_kb).await.header("x-credits-remaining"), "65");
}

async fn a_refusal_says_what_is_needed(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({"defaultCreditsPerCall": 5})).await;

    let answer = fleet.customer(3).await.call("echo").await;

    assert_eq!(answer.refusal(), "insufficient_credits: need 5, have 3");
    let data = json!({
        "reason": "insufficient_credits",
        "creditsRequired": 5,
        "remainingCredits": 3,
        "pricingUrl": "/pricing",
    });
    assert_eq!(answer.body["error"]["data"], data);
    assert_eq!(fleet.anonymous().call("echo").await.refusal(), "missing_api_key");
    assert_eq!(fleet.with_key("pg_nope").call("echo").await.refusal(), "invalid_api_key");
    assert_eq!(server.calls(), 0);
}

async fn failures_are_charged_unless_refunds_are_on(rig: Rig<'_>) {
    for (refunds, left, calls) in [(false, 7, 3), (true, 9, 1)] {
        for server in Server::both(&["--sse"]).await {
            let fleet = rig.start(&server, json!({"refundOnFailure": refunds})).await;
            let customer = fleet.customer(10).await;

            assert!(customer.call("echo").await.is_served());
            assert_eq!(customer.call("fail").await.error(), (200, -32000));
            let last = customer.streaming().call("oops").await;

            assert_eq!(last.header("x-credits-remaining"), left.to_string());
            let balance = customer.get("/balance").await.body;
            assert_eq!(
                [&balance["credits"], &balance["totalSpent"], &balance["totalCalls"]],
                [left, 10 - left, calls]
            );
        }
    }
}

async fn shadow_mode_serves_for_free_what_it_would_refuse(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({"shadowMode": true, "defaultCreditsPerCall": 2})).await;
    let customer = fleet.customer(3).await;

    for client in [&customer, &customer, &fleet.anonymous(), &fleet.with_key("pg_nope")] {
        assert_eq!(client.call("echo").await.tool_text(), "hi");
    }

    assert_eq!(customer.credits().await, 1);
    assert_eq!(customer.post_raw("[]").await.error(), (400, -32600));
    eventually("it is logged", async || fleet.logs().contains("shadow:insufficient_credits")).await;
}

async fn other_methods_need_a_key_and_cost_what_is_set(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({"methodCosts": {"resources/read": 4}})).await;
    let customer = fleet.customer(10).await;
    let resource = json!({"uri": "a://b"});
    let prompt = json!({"name": "greet"});

    assert!(fleet.anonymous().rpc("prompts/list", json!({})).await.is_served());
    assert_eq!(
        fleet.anonymous().rpc("prompts/get", prompt.clone()).await.refusal(),
        "missing_api_key"
    );
    assert_eq!(fleet.with_key("pg_nope").rpc("ping", json!({})).await.refusal(), "invalid_api_key");
    assert_eq!(customer.rpc("prompts/get", prompt).await.header("x-credits-remaining"), "10");
    assert_eq!(customer.rpc("resources/read", resource).await.header("x-credits-remaining"), "6");
}

async fn the_free_methods_can_be_chosen(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({"freeMethods": ["prompts/*"]})).await;

    assert!(fleet.anonymous().rpc("prompts/get", json!({"name": "greet"})).await.is_served());
    assert_eq!(fleet.anonymous().rpc("tools/list", json!({})).await.refusal(), "missing_api_key");
}

async fn prices_are_published_and_listed_with_each_tool(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let pricing =
        json!({"echo": {"creditsPerCall": 2, "creditsPerKbInput": 0.5, "rateLimitPerMin": 9}});
    let fleet = rig.start(&server, json!({"name": "shop", "toolPricing": pricing})).await;
    let quote = json!({
        "name": "echo",
        "creditsPerCall": 2,
        "creditsPerKbInput": 0.5,
        "rateLimitPerMin": 9,
        "pricingModel": "dynamic",
    });

    let echo = &fleet.anonymous().rpc("tools/list", json!({})).await.result()["tools"][0];
    let published = fleet.anonymous().get("/pricing").await.expect(200);

    assert_eq!([&echo["_pricing"], &echo["_meta"]["paygate/pricing"]], [&quote, &quote]);
    assert!(published["tools"].as_array().unwrap().contains(&quote));
    assert_eq!(published["server"], fleet.anonymous().get("/.well-known/mcp-payment").await.body);
    assert_eq!(published["server"]["serverName"], "shop");
}

async fn metrics_count_calls_and_callers_mint_no_labels(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({"toolPricing": {"echo": {"creditsPerCall": 2}}})).await;
    let customer = fleet.customer(5).await;

    customer.flood("echo", 3).await;
    fleet.anonymous().call("minted").await;
    fleet.get("/minted").await;

    assert_eq!(
        fleet.metric(r#"paygate_tool_calls_total{status="allowed",tool="echo"}"#).await,
        2.0
    );
    assert_eq!(fleet.metric(r#"paygate_credits_charged_total{tool="echo"}"#).await, 4.0);
    assert_eq!(fleet.metric(r#"paygate_denials_total{reason="insufficient_credits"}"#).await, 1.0);
    for node in &fleet.nodes {
        assert!(!node.admin().get("/metrics").await.text.contains("minted"));
    }
}

#[tokio::test]
async fn refusals_come_in_three_styles() {
    let server = Server::stdio(&[]);
    let start =
        |style| Rig::sqlite().start(&server, json!({"denials": style, "defaultCreditsPerCall": 2}));

    let tollgate = start("tollgate").await;
    assert_eq!(tollgate.anonymous().call("echo").await.error(), (200, -31401));
    assert_eq!(tollgate.customer(1).await.call("echo").await.error(), (200, -31402));

    let as_result = start("result").await;
    let answer = as_result.customer(1).await.modern().call("echo").await;
    assert_eq!(answer.tool_text(), "Payment required: insufficient_credits: need 2, have 1");
    assert_eq!(
        [&answer.result()["isError"], &answer.result()["resultType"]],
        [&json!(true), &json!("complete")]
    );
    assert_eq!(
        as_result.anonymous().rpc("prompts/get", json!({"name": "greet"})).await.refusal(),
        "missing_api_key"
    );
}

#[tokio::test]
async fn a_refund_of_a_failed_call_is_audited_as_one() {
    let server = Server::stdio(&[]);
    let fleet = Rig::sqlite().start(&server, json!({"refundOnFailure": true})).await;
    let customer = fleet.customer(5).await;

    customer.call("oops").await;
    customer.call("echo").await;

    assert_eq!(fleet.get("/audit?types=billing.refund").await.body["total"], 1);
}
