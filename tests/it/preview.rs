//! A preview or a quote is refused by the same rules as the real call, and in the same words.

use crate::harness::*;
use crate::{billing_api, oauth};

const INSUFFICIENT_SCOPE: &str = "insufficient_scope: the token does not allow this";

on_both_stores!(
    a_preview_applies_the_tool_lists_of_a_key_its_group_and_a_scoped_token,
    a_preview_applies_a_user_tokens_permissions,
    a_preview_applies_oauth_scopes,
    a_key_that_cannot_be_used_gets_no_preview,
    check_funds_refuses_what_a_charge_refuses,
);

fn call(tool: &str) -> Value {
    json!({"method": "tools/call", "params": {"name": tool}})
}

fn batch(tools: [&str; 2]) -> Value {
    let calls = tools.map(|tool| json!({"name": tool}));
    json!({"method": "tools/call_batch", "params": {"calls": calls}})
}

/// Previews the request and then makes it. Both must give `refusal`, or neither any.
async fn assert_both_give(client: &Client, request: Value, refusal: Option<&str>) {
    let preview = client.post("/account/preview", request.clone()).await.expect(200);
    let answer = client.rpc(request["method"].as_str().unwrap(), request["params"].clone()).await;

    match refusal {
        Some(refusal) => assert!(answer.message().contains(refusal), "{request}: {}", answer.text),
        None => assert!(answer.is_served(), "{request}: {}", answer.text),
    }
    assert_eq!(preview["refusal"].as_str(), refusal, "the preview of {request}");
}

/// The client may call `echo` but not `env`, alone or anywhere in a batch.
async fn assert_only_env_is_refused(client: &Client, refusal: &str) {
    for allowed in [call("echo"), batch(["echo", "echo"])] {
        assert_both_give(client, allowed, None).await;
    }
    for refused in [call("env"), batch(["env", "echo"]), batch(["echo", "env"])] {
        assert_both_give(client, refused, Some(refusal)).await;
    }
}

async fn a_preview_applies_the_tool_lists_of_a_key_its_group_and_a_scoped_token(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({})).await;

    for (rules, refusal) in [
        (json!({"allowedTools": ["echo"]}), "tool_not_allowed: env not in allowedTools"),
        (json!({"deniedTools": ["env"]}), "tool_denied: env is in deniedTools"),
    ] {
        let customer = fleet.customer_with(merged(json!({"credits": 9}), rules.clone())).await;
        assert_only_env_is_refused(&customer, refusal).await;
        let member = fleet.customer(9).await;
        fleet.group(rules, &member).await;
        assert_only_env_is_refused(&member, refusal).await;
    }

    let scope = json!({"key": fleet.customer(9).await.key(), "allowedTools": ["echo"]});
    let token = fleet.admin().post("/tokens", scope).await.expect(201)["token"].take();
    let refusal = "token_tool_not_allowed: env not in scoped token allowedTools";
    assert_only_env_is_refused(&fleet.with_key(token.as_str().unwrap()), refusal).await;
}

async fn a_preview_applies_a_user_tokens_permissions(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({"methodCosts": {"prompts/get": 2}})).await;
    let developer = billing_api::developer(&fleet, json!({})).await;
    billing_api::user(&fleet, "ann", json!({"deniedTools": ["env"]})).await;
    let token_with = async |permission: &str| {
        let request = json!({"userId": "ann", "permissions": [permission]});
        let made = developer.post("/v1/auth/generate-token", request).await.expect(200);
        fleet.with_key(made["token"].as_str().unwrap())
    };
    let for_tools = token_with("use_tools").await;
    let for_prompts = token_with("use_prompts").await;
    let prompt = json!({"method": "prompts/get", "params": {"name": "greet"}});
    let resource = json!({"method": "resources/read", "params": {"uri": "a://b"}});

    assert_only_env_is_refused(&for_tools, "tool_denied: env is in deniedTools").await;
    assert_both_give(&for_prompts, prompt.clone(), None).await;
    for (client, request) in [
        (&for_prompts, call("echo")),
        (&for_prompts, call("env")),
        (&for_prompts, batch(["echo", "echo"])),
        (&for_tools, prompt),
        (&for_tools, resource),
    ] {
        assert_both_give(client, request, Some(INSUFFICIENT_SCOPE)).await;
    }
}

async fn a_preview_applies_oauth_scopes(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let config = json!({"oauth": {"scopes": ["tools:read", "tools:echo"]}});
    let (fleet, customer) = oauth::start(rig, &server, config).await;
    let client = oauth::register(&fleet, json!({"api_key": customer.key()})).await;
    let reader = oauth::bearer(&fleet, &oauth::tokens_for(&fleet, &client, "tools:read").await);
    let buyer = oauth::bearer(&fleet, &oauth::tokens_for(&fleet, &client, "tools:echo").await);

    assert_both_give(&reader, json!({"method": "tools/list", "params": {}}), None).await;
    assert_both_give(&reader, call("echo"), Some(INSUFFICIENT_SCOPE)).await;
    assert_only_env_is_refused(&buyer, INSUFFICIENT_SCOPE).await;
}

async fn a_key_that_cannot_be_used_gets_no_preview(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({})).await;
    let elsewhere = json!({"ipAllowlist": ["192.0.2.1"]});
    let member = fleet.customer(9).await;
    fleet.group(elsewhere.clone(), &member).await;
    let suspended = fleet.customer(9).await;
    fleet.admin().post("/keys/suspend", json!({"key": suspended.key()})).await.expect(200);
    let expired = fleet.customer_with(json!({"expiresAt": "2020-01-01"})).await;

    for (client, status) in [
        (fleet.customer_with(elsewhere).await, 403),
        (member, 403),
        (suspended, 403),
        (expired, 401),
    ] {
        let preview = client.post("/account/preview", call("echo")).await.expect(status);
        assert_eq!(preview["error"], client.call("echo").await.refusal());
    }
}

async fn check_funds_refuses_what_a_charge_refuses(rig: Rig<'_>) {
    let fleet = rig.start_with(json!({})).await;
    let developer = billing_api::developer(&fleet, json!({})).await;

    for (rules, code) in [
        (json!({"allowedTools": ["echo"]}), "tool_not_allowed"),
        (json!({"deniedTools": ["env"]}), "tool_denied"),
    ] {
        let users = [format!("own-{code}"), format!("group-{code}")];
        billing_api::user(&fleet, &users[0], rules.clone()).await;
        let account = json!({"accountId": billing_api::user(&fleet, &users[1], json!({})).await});
        let key = fleet.admin().post("/accounts/keys", account).await.expect(201)["key"].take();
        fleet.group(rules, &fleet.with_key(key.as_str().unwrap())).await;

        for user in users {
            let work = |tool| json!({"userId": user, "operationType": "tool", "operationId": tool});
            for route in ["/v1/billing/check-funds", "/v1/billing/process-charge"] {
                developer.post(route, work("echo")).await.expect(200);
                assert_eq!(developer.post(route, work("env")).await.expect(403)["error"], code);
            }
        }
    }
}
