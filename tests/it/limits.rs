//! Rate limits, quotas and the other rules of an account.

use crate::harness::*;

on_both_stores!(
    a_limit_of_fifty_a_minute_lets_exactly_fifty_through,
    headers_show_the_tools_own_limit_or_else_the_global_one,
    each_cap_is_met_exactly,
    an_acl_bars_tools_and_hides_them,
    an_expired_key_is_refused,
    a_forwarded_address_counts_only_from_a_trusted_proxy,
    a_public_tool_needs_no_key_and_is_limited_by_address
);

async fn a_limit_of_fifty_a_minute_lets_exactly_fifty_through(rig: Rig<'_>) {
    let server = Server::http(&[]).await;
    let fleet = rig.start(&server, json!({"globalRateLimitPerMin": 50})).await;
    let customer = fleet.customer(100).await;

    assert_eq!(customer.flood("echo", 400).await, 50);

    assert_eq!((server.calls(), customer.credits().await), (50, 50));
    let refused = customer.call("echo").await;
    assert_eq!(refused.refusal(), "rate_limited: 50 calls/min exceeded");
    assert!((1..=61).contains(&refused.body["error"]["data"]["retryAfter"].as_u64().unwrap()));
    assert!(fleet.customer(1).await.call("echo").await.is_served());
}

async fn headers_show_the_tools_own_limit_or_else_the_global_one(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let config =
        json!({"globalRateLimitPerMin": 5, "toolPricing": {"priced": {"rateLimitPerMin": 1}}});
    let fleet = rig.start(&server, config).await;
    let customer = fleet.customer(100).await;
    let standing = |answer: &Answer| {
        format!("{}/{}", answer.header("x-ratelimit-remaining"), answer.header("x-ratelimit-limit"))
    };

    let first = customer.call("echo").await;
    assert_eq!((standing(&first).as_str(), first.header("x-ratelimit-reset")), ("4/5", "60"));
    assert_eq!(standing(&customer.call("priced").await), "0/1");
    assert_eq!(
        customer.call("priced").await.refusal(),
        "tool_rate_limited: priced limited to 1 calls/min"
    );
    assert_eq!(standing(&customer.rpc("tools/list", json!({})).await), "3/5");
}

async fn each_cap_is_met_exactly(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig
        .start(&server, json!({"defaultCreditsPerCall": 2, "globalQuota": {"dailyCallLimit": 9}}))
        .await;
    for (policy, served, refusal) in [
        (json!({}), 9, "daily_call_quota_exceeded: 9/9 calls today"),
        (json!({"spendingLimit": 7}), 3, "spending_limit_exceeded: limit 7, spent 6, need 2"),
        (
            json!({"quota": {"monthlyCallLimit": 12}}),
            12,
            "monthly_call_quota_exceeded: 12/12 calls this month",
        ),
        (
            json!({"quota": {"dailyCreditLimit": 10}}),
            5,
            "daily_credit_quota_exceeded: 10+2 would exceed 10 credits/day",
        ),
        (
            json!({"quota": {"monthlyCreditLimit": 5}}),
            2,
            "monthly_credit_quota_exceeded: 4+2 would exceed 5 credits/month",
        ),
        (
            json!({
                "credits": 4,
                "quota": {},
                "autoTopup": {"threshold": 2, "amount": 10, "maxDaily": 3},
            }),
            17,
            "insufficient_credits: need 2, have 0",
        ),
    ] {
        let customer = fleet.customer_with(policy).await;
        assert_eq!(customer.flood("echo", 40).await, served, "{refusal}");
        assert_eq!(customer.call("echo").await.refusal(), refusal);
    }
}

async fn an_acl_bars_tools_and_hides_them(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({})).await;
    let customer =
        fleet.customer_with(json!({"allowedTools": ["echo", "env"], "deniedTools": ["env"]})).await;

    assert_eq!(customer.tool_names().await, ["echo"]);
    assert_eq!(
        customer.call("priced").await.refusal(),
        "tool_not_allowed: priced not in allowedTools"
    );
    assert_eq!(customer.call("env").await.refusal(), "tool_denied: env is in deniedTools");
    assert_eq!(customer.credits().await, 100);
}

async fn an_expired_key_is_refused(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({})).await;
    let customer = fleet.customer_with(json!({"expiresAt": "2020-01-01T00:00:00Z"})).await;

    assert_eq!(customer.call("echo").await.refusal(), "api_key_expired");
    assert_eq!(customer.get("/balance").await.status, 404);
}

async fn a_forwarded_address_counts_only_from_a_trusted_proxy(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    for (proxies, is_served) in [(json!([]), false), (json!(["127.0.0.0/8"]), true)] {
        let fleet = rig.start(&server, json!({"trustedProxies": proxies})).await;
        let customer = fleet.customer_with(json!({"ipAllowlist": ["2001:db8::/32"]})).await;

        assert_eq!(
            customer.with_header("x-forwarded-for", "2001:db8::7").call("echo").await.is_served(),
            is_served
        );
        assert_eq!(customer.call("echo").await.refusal(), "ip_not_allowed: IP not in allowlist");
    }
}

async fn a_public_tool_needs_no_key_and_is_limited_by_address(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let pricing =
        json!({"echo": {"creditsPerCall": 0, "public": true}, "priced": {"creditsPerCall": 0}});
    let config =
        json!({"toolPricing": pricing, "globalRateLimitPerMin": 7, "trustedProxies": "127.0.0.1"});
    let fleet = rig.start(&server, config).await;
    let from = |address| fleet.anonymous().with_header("x-forwarded-for", address);

    assert_eq!(from("192.0.2.1").flood("echo", 20).await, 7);
    assert_eq!(from("192.0.2.2").flood("echo", 20).await, 7);
    assert_eq!(from("192.0.2.3").call("priced").await.refusal(), "missing_api_key");
}
