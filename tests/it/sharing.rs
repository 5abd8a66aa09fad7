//! Teams, groups and scoped tokens, and how soon a new rule holds.

use crate::harness::*;

on_both_stores!(
    a_keys_own_rules_beat_its_groups_but_deny_lists_add_up,
    a_token_spends_its_keys_credits_within_its_scope_until_it_is_revoked,
    a_token_ends_with_its_key_or_its_time
);
on_both_stores_and_cluster!(
    a_teams_budget_and_quotas_are_met_exactly,
    a_refund_goes_back_to_the_team_too,
    every_rule_of_a_group_is_enforced,
    a_restriction_holds_on_the_other_node_as_soon_as_its_call_returns
);

async fn a_teams_budget_and_quotas_are_met_exactly(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({"defaultCreditsPerCall": 2})).await;
    for (limits, served, refusal) in [
        (json!({"budget": 51}), 25, "team_budget_exceeded"),
        (json!({"quota": {"dailyCalls": 7}}), 7, "team_daily_call_limit"),
        (json!({"quota": {"monthlyCallLimit": 8}}), 8, "team_monthly_call_limit"),
        (json!({"quota": {"dailyCredits": 9}}), 4, "team_daily_credit_limit"),
        (json!({"quota": {"monthlyCreditLimit": 10}}), 5, "team_monthly_credit_limit"),
    ] {
        // The member who runs out of credits must not use up the team's budget.
        let members = join_all([100, 100, 2].map(|credits| fleet.customer(credits))).await;
        fleet.team(limits, &members.iter().collect::<Vec<_>>()).await;

        let floods = join_all(members.iter().map(|member| member.flood("echo", 40))).await;

        assert_eq!(floods.iter().sum::<usize>(), served, "{refusal}");
        assert_eq!(members[0].call("echo").await.refusal(), refusal);
        assert_eq!(
            join_all(members.iter().map(Client::credits)).await.iter().sum::<u64>(),
            202 - 2 * served as u64
        );
    }
}

async fn a_refund_goes_back_to_the_team_too(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({"refundOnFailure": true})).await;
    let customer = fleet.customer(10).await;
    fleet.team(json!({"budget": 1}), &[&customer]).await;

    assert_eq!(customer.call("fail").await.message(), "it broke");

    assert_eq!((customer.flood("echo", 5).await, customer.credits().await), (1, 9));
}

async fn every_rule_of_a_group_is_enforced(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({})).await;
    for (rules, served, refusal) in [
        (json!({"rateLimitPerMin": 6}), 6, "rate_limited"),
        (json!({"quota": {"dailyCallLimit": 4}}), 4, "daily_call_quota_exceeded"),
        (json!({"maxSpendingLimit": 3}), 3, "spending_limit_exceeded"),
        (
            json!({"toolPricing": {"echo": {"creditsPerCall": 40}}}),
            2,
            "insufficient_credits: need 40",
        ),
        (json!({"allowedTools": ["env"]}), 0, "tool_not_allowed"),
        (json!({"deniedTools": ["echo"]}), 0, "tool_denied"),
        (json!({"ipAllowlist": ["192.0.2.0/24"]}), 0, "ip_not_allowed"),
    ] {
        let customer = fleet.customer(100).await;
        fleet.group(rules, &customer).await;

        assert_eq!(customer.flood("echo", 20).await, served, "{refusal}");

        assert!(customer.call("echo").await.refusal().starts_with(refusal));
        let batch = customer.rpc("tools/call_batch", json!({"calls": [{"name": "echo"}]})).await;
        assert!(batch.refusal().starts_with(refusal), "{}", batch.text);
    }
}

async fn a_keys_own_rules_beat_its_groups_but_deny_lists_add_up(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({})).await;
    let own = json!({
        "allowedTools": ["echo", "env", "count"],
        "deniedTools": ["count"],
        "quota": {"dailyCallLimit": 3},
        "ipAllowlist": ["127.0.0.1"],
    });
    let customer = fleet.customer_with(own).await;
    let shared = json!({
        "allowedTools": ["priced"],
        "deniedTools": ["env"],
        "quota": {"dailyCallLimit": 1},
        "ipAllowlist": ["192.0.2.1"],
    });
    fleet.group(shared, &customer).await;

    assert_eq!(customer.tool_names().await, ["echo"]);
    assert_eq!(customer.flood("echo", 9).await, 3);
}

async fn a_restriction_holds_on_the_other_node_as_soon_as_its_call_returns(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({})).await;
    let (here, there) = fleet.pair();
    for (path, mut change, refusal) in [
        ("/keys/suspend", json!({}), "key_suspended"),
        ("/keys/acl", json!({"deniedTools": ["echo"]}), "tool_denied"),
        ("/keys/expiry", json!({"expiresAt": "2020-01-01T00:00:00Z"}), "api_key_expired"),
        ("/keys/ip", json!({"ips": ["192.0.2.1"]}), "ip_not_allowed"),
        ("/keys/quota", json!({"dailyCallLimit": 1}), "daily_call_quota"),
        ("/limits", json!({"spendingLimit": 1}), "spending_limit"),
        ("/groups/update", json!({"deniedTools": ["echo"]}), "tool_denied"),
        ("/teams/update", json!({"budget": 1}), "team_budget"),
    ] {
        let customer = fleet.customer(10).await.at(there);
        change["key"] = json!(customer.key());
        change["id"] = json!(fleet.group(json!({}), &customer).await);
        change["teamId"] = json!(fleet.team(json!({}), &[&customer]).await);
        customer.call("echo").await.result();

        here.admin().post(path, change).await.expect(200);

        assert!(customer.call("echo").await.refusal().starts_with(refusal), "{path}");
    }
}

async fn a_token_spends_its_keys_credits_within_its_scope_until_it_is_revoked(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({})).await;
    let admin = fleet.admin();
    let customer = fleet.customer(10).await;
    let made = admin
        .post("/tokens", json!({"key": customer.key(), "allowedTools": ["echo"]}))
        .await
        .expect(201);
    let token = made["token"].as_str().unwrap();
    let agent = fleet.anonymous().with_header("authorization", &format!("Bearer {token}"));

    assert_eq!((agent.flood("echo", 4).await, customer.credits().await), (4, 6));
    assert_eq!(
        agent.call("env").await.refusal(),
        "token_tool_not_allowed: env not in scoped token allowedTools"
    );
    assert_eq!(fleet.with_key(&token.replacen("pgt_e", "pgt_f", 1)).flood("echo", 2).await, 0);

    let revoked =
        admin.post("/tokens/revoke", json!({"token": token, "reason": "done"})).await.expect(200);
    assert_eq!((agent.flood("echo", 4).await, customer.flood("echo", 2).await), (0, 2));
    assert_eq!(admin.post("/tokens/revoke", json!({"token": token})).await.status, 409);
    let listed = fleet.get("/tokens/revoked").await.expect(200);
    assert_eq!(
        [&listed["entries"][0]["fingerprint"], &listed["entries"][0]["reason"]],
        [&revoked["fingerprint"], &json!("done")]
    );
}

async fn a_token_ends_with_its_key_or_its_time(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({})).await;
    let admin = fleet.admin();
    let customer = fleet.customer(10_000).await;
    let token = async |ttl| {
        fleet.with_key(
            admin.post("/tokens", json!({"key": customer.key(), "ttl": ttl})).await.body["token"]
                .as_str()
                .unwrap(),
        )
    };
    let brief = token(1).await;
    let long = token(600).await;

    eventually("the token expires", async || !brief.call("echo").await.is_served()).await;
    assert_eq!(long.flood("echo", 2).await, 2);
    admin.post("/keys/rotate", json!({"key": customer.key()})).await.expect(200);

    assert_eq!(long.flood("echo", 2).await, 0);
}
