//! `/v1`: each documented request, success and error.

use std::process::Command;

use reqwest::Method;

use crate::harness::*;

const ALL: [&str; 5] =
    ["payment_processing", "user_validation", "analytics", "settings", "token_generation"];

pub async fn developer(fleet: &Fleet, settings: Value) -> Client {
    let key = merged(
        json!({"name": "dev", "role": "developer", "namespace": "acme", "permissions": ALL}),
        settings,
    );
    fleet
        .with_key(fleet.admin().post("/admin/keys", key).await.expect(201)["key"].as_str().unwrap())
}

/// Returns the account's id.
pub async fn user(fleet: &Fleet, id: &str, settings: Value) -> String {
    let account = merged(json!({"userId": id, "namespace": "acme", "credits": 100}), settings);
    fleet.admin().post("/accounts", account).await.expect(201)["id"].as_str().unwrap().into()
}

fn work(more: Value) -> Value {
    merged(json!({"userId": "ann", "operationType": "tool", "operationId": "search"}), more)
}

pub async fn charge(developer: &Client, more: Value) -> Answer {
    developer.post("/v1/billing/process-charge", work(more)).await
}

async fn put_settings(developer: &Client, settings: Value) -> Answer {
    developer.send(Method::PUT, "/v1/developer/settings", settings.to_string()).await
}

#[track_caller]
fn fails(answer: Answer, status: u16, code: &str) -> Value {
    let body = answer.expect(status);
    assert!(body["error"] == code && body["message"].is_string(), "{body}");
    body
}

on_both_stores!(
    a_developers_key_has_its_permissions_its_limit_and_no_admin_route,
    a_user_token_works_at_both_doors_until_it_is_revoked,
    dollars_are_exact_and_each_bad_charge_is_named,
    settings_price_operations_and_say_where_signed_events_go
);
on_both_stores_and_cluster!(
    ten_copies_of_a_charge_debit_once_and_get_one_receipt,
    history_pages_and_analytics_match_the_charges
);

async fn a_developers_key_has_its_permissions_its_limit_and_no_admin_route(rig: Rig<'_>) {
    let fleet = rig.start_with(json!({})).await;
    let usual = developer(&fleet, json!({"permissions": null, "rateLimitPerMin": 3})).await;
    let validate =
        async |client: &Client| client.post("/v1/auth/validate-api-key", json!({})).await;

    let valid = validate(&usual).await;
    assert_eq!(
        [valid.header("x-ratelimit-limit"), valid.header("x-ratelimit-remaining")],
        ["3", "2"]
    );
    assert!(valid.header("x-ratelimit-reset").parse::<u64>().unwrap() > 1_700_000_000);
    assert_eq!(
        valid.expect(200),
        json!({"valid": true, "developerId": "dev_acme", "permissions": ALL[..4]})
    );
    fails(
        usual.post("/v1/auth/generate-token", json!({"userId": "ann"})).await,
        403,
        "insufficient_permissions",
    );
    fails(usual.get("/v1/billing/balance/nobody").await, 404, "user_not_found");
    assert!(
        fails(validate(&usual).await, 429, "rate_limited")["details"]["rateLimitReset"].is_u64()
    );

    let expired = developer(&fleet, json!({"expiresAt": "2020-01-01"})).await;
    for stranger in [expired, fleet.with_key(ADMIN_KEY), fleet.customer(1).await, fleet.anonymous()]
    {
        assert_eq!(fails(validate(&stranger).await, 401, "invalid_api_key")["valid"], false);
    }
    fleet.anonymous().with_header("x-admin-key", usual.key()).get("/keys").await.expect(403);
    for namespace in [json!("not valid!"), json!(null)] {
        fleet
            .admin()
            .post("/admin/keys", json!({"name": "x", "role": "developer", "namespace": namespace}))
            .await
            .expect(400);
    }
    fleet
        .admin()
        .post("/admin/keys", json!({"name": "x", "role": "admin", "namespace": "acme"}))
        .await
        .expect(400);
    assert_eq!(fleet.anonymous().call("echo").await.status, 404);
}

async fn a_user_token_works_at_both_doors_until_it_is_revoked(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({})).await;
    let acme = developer(&fleet, json!({})).await;
    let other = developer(&fleet, json!({"namespace": "other"})).await;
    user(&fleet, "ann", json!({"email": "ann@example.com"})).await;
    let generate = async |more| {
        acme.post("/v1/auth/generate-token", merged(json!({"userId": "ann"}), more)).await
    };
    let token = generate(json!({"expiresIn": "7d", "permissions": ["use_tools"]}))
        .await
        .expect(200)["token"]
        .take();
    let ann = fleet.with_key(token.as_str().unwrap());
    let named = json!({"token": token});

    let verified = acme.post("/v1/auth/verify-token", named.clone()).await.expect(200);
    let metadata = json!({"username": "ann", "email": "ann@example.com"});
    assert_eq!(
        verified,
        json!({"valid": true, "userId": "ann", "permissions": ["use_tools"], "metadata": metadata})
    );
    assert_eq!(ann.flood("echo", 2).await, 2);
    assert!(
        ann.rpc("resources/read", json!({"uri": "a://b"}))
            .await
            .refusal()
            .starts_with("insufficient_scope")
    );
    assert_eq!(acme.get("/v1/billing/balance/ann").await.expect(200)["balance"], 0.98);
    let refused =
        fails(other.post("/v1/auth/verify-token", named.clone()).await, 401, "invalid_token");
    assert_eq!(refused["valid"], false);
    fails(other.post("/v1/auth/revoke-token", named.clone()).await, 401, "invalid_token");
    fails(generate(json!({"expiresIn": "soon"})).await, 400, "invalid_request");
    assert_ne!(ann.post("/account/rotate", json!({})).await.status, 200);

    acme.post("/v1/auth/revoke-token", named.clone()).await.expect(200);

    assert_eq!(ann.flood("echo", 2).await, 0);
    fails(acme.post("/v1/auth/verify-token", named).await, 401, "invalid_token");

    let sign_in =
        async || fleet.with_key(generate(json!({})).await.expect(200)["token"].as_str().unwrap());
    let leaked = sign_in().await;
    assert_eq!(leaked.flood("echo", 2).await, 2);
    acme.post("/v1/auth/revoke-token", json!({"userId": "ann"})).await.expect(200);
    assert_eq!((leaked.flood("echo", 2).await, sign_in().await.flood("echo", 2).await), (0, 2));
}

async fn dollars_are_exact_and_each_bad_charge_is_named(rig: Rig<'_>) {
    let fleet = rig.start_with(json!({})).await;
    let acme = developer(&fleet, json!({})).await;
    let other = developer(&fleet, json!({"namespace": "other"})).await;
    user(&fleet, "ann", json!({"deniedTools": ["barred"]})).await;
    let check = async |more| acme.post("/v1/billing/check-funds", work(more)).await;

    let charged = charge(&acme, json!({"cost": 0.29})).await;
    assert!(charged.text.contains(r#""updatedBalance":0.71,"#), "{}", charged.text);
    let receipt = charged.expect(200)["receipt"].take();
    assert_eq!(
        [&receipt["amount"], &receipt["description"]],
        [&json!(0.29), &json!("Charge for tool: search")]
    );
    let enough = json!({
        "sufficientFunds": true,
        "balance": 0.71,
        "operationCost": 0.05,
        "estimatedRemainingOperations": 14,
    });
    assert_eq!(check(json!({"estimatedCost": 0.05})).await.expect(200), enough);
    let short = fails(check(json!({"estimatedCost": 0.72})).await, 402, "insufficient_funds");
    assert_eq!(
        [&short["sufficientFunds"], &short["balance"], &short["operationCost"]],
        [&json!(false), &json!(0.71), &json!(0.72)]
    );

    fails(check(json!({"operationType": "spell"})).await, 400, "invalid_operation_type");
    assert_eq!(
        fails(charge(&acme, json!({"cost": 0.72})).await, 402, "insufficient_funds")["success"],
        false
    );
    for cost in [json!(0), json!(-1), json!("lots"), json!(1e40)] {
        fails(charge(&acme, json!({"cost": cost})).await, 400, "invalid_cost");
    }
    assert!(
        fails(charge(&acme, json!({"cost": 0.005})).await, 400, "invalid_cost")["message"]
            .as_str()
            .unwrap()
            .contains("creditValueUsd")
    );
    fails(charge(&acme, json!({"operationId": "barred"})).await, 403, "tool_denied");
    fails(charge(&acme, json!({"userId": null})).await, 400, "invalid_request");
    fails(charge(&other, json!({"cost": 0.01})).await, 404, "user_not_found");
    fails(other.get("/v1/billing/usage/ann").await, 404, "user_not_found");
    let balance = acme.get("/v1/billing/balance/ann").await.expect(200);
    assert_eq!(
        [&balance["userId"], &balance["balance"], &balance["currency"]],
        [&json!("ann"), &json!(0.71), &json!("USD")]
    );
}

async fn ten_copies_of_a_charge_debit_once_and_get_one_receipt(rig: Rig<'_>) {
    let fleet = rig.start_with(json!({})).await;
    let acme = developer(&fleet, json!({})).await;
    let account = user(&fleet, "ann", json!({})).await;
    let key = fleet.admin().post("/accounts/keys", json!({"accountId": account})).await.expect(201)
        ["key"]
        .take();
    let team = fleet.team(json!({"budget": 500}), &[&fleet.with_key(key.as_str().unwrap())]).await;
    let keyed = acme.with_header("idempotency-key", "k");

    for (client, more, left) in [
        (&acme, json!({"cost": 0.3, "metadata": {"requestId": "r"}}), 0.7),
        (&keyed, json!({"cost": 0.7}), 0.0),
    ] {
        let answers = join_all((0..10).map(|_| charge(client, more.clone()))).await;
        assert!(
            answers.iter().all(|answer| answer.status == 200 && answer.text == answers[0].text),
            "{}",
            answers[9].text
        );
        assert_eq!(answers[0].body["updatedBalance"].as_f64(), Some(left));
        fails(
            charge(client, merged(more, json!({"cost": 0.01}))).await,
            409,
            "idempotency_conflict",
        );
    }

    assert_eq!(fleet.usage().await, (2, 100));
    assert_eq!(acme.get("/v1/billing/usage/ann").await.expect(200)["totalRecords"], 2);
    assert_eq!(
        fleet.get(&format!("/teams/usage?teamId={team}")).await.expect(200)["totalSpent"],
        100
    );
}

async fn history_pages_and_analytics_match_the_charges(rig: Rig<'_>) {
    let fleet = rig.start_with(json!({})).await;
    let acme = developer(&fleet, json!({})).await;
    user(&fleet, "ann", json!({"spendingLimit": 15})).await;
    user(&fleet, "idle", json!({})).await;
    for (cents, kind) in (1..=5).zip(["tool", "tool", "resource", "prompt", "tool"]) {
        charge(
            &acme,
            json!({"cost": format!("0.0{cents}"), "operationType": kind, "metadata": {"n": cents}}),
        )
        .await
        .expect(200);
    }
    fails(charge(&acme, json!({})).await, 402, "spending_limit_exceeded");
    let history =
        async |query: &str| acme.get(&format!("/v1/billing/usage/ann?{query}")).await.expect(200);

    let page = history("limit=2&offset=1").await;
    assert_eq!(
        [
            &page["totalRecords"],
            &page["returnedRecords"],
            &page["usage"][0]["metadata"]["n"],
            &page["usage"][1]["metadata"]["n"]
        ],
        [5, 2, 4, 3]
    );
    assert_eq!(
        [&page["usage"][0]["operationType"], &page["usage"][0]["cost"]],
        [&json!("prompt"), &json!(0.04)]
    );
    let at = page["usage"][0]["timestamp"].as_str().unwrap();
    assert_eq!(history(&format!("startDate={at}&endDate={}", &at[..10])).await["totalRecords"], 2);
    assert_eq!(history("endDate=2020-01-01").await["totalRecords"], 0);

    fleet.recovered().await;
    for grouping in ["day", "week", "month"] {
        let all =
            acme.get(&format!("/v1/developer/analytics?groupBy={grouping}")).await.expect(200);
        assert_eq!(
            [&all["totalUsers"], &all["totalOperations"], &all["totalRevenue"]],
            [&json!(2), &json!(5), &json!(0.15)]
        );
        assert_eq!(
            all["analytics"][0]["operations"],
            json!({"total": 5, "byType": {"tool": 3, "resource": 1, "prompt": 1}})
        );
        assert_eq!(all["analytics"][0]["activeUsers"], 1);
    }
}

async fn settings_price_operations_and_say_where_signed_events_go(rig: Rig<'_>) {
    let fleet = rig.start_with(json!({"allowPrivateUrls": true})).await;
    let receiver = Peer::answering(500).await;
    let acme = developer(&fleet, json!({"expiresIn": 3600})).await;
    user(&fleet, "ann", json!({})).await;
    let webhooks = json!({
        "lowBalanceAlert": format!("{}/low", receiver.url),
        "chargeProcessed": format!("{}/charge", receiver.url),
    });
    fails(put_settings(&acme, json!({"pricing": {"tool": 0}})).await, 400, "invalid_pricing");
    put_settings(&acme, json!({"pricing": {"tool": 0.4}, "webhooks": webhooks})).await.expect(200);
    let notices =
        json!({"lowBalanceThreshold": 0.7, "dailyUsageSummary": true, "notifyOnError": true});
    let updated = put_settings(
        &acme,
        json!({
            "notificationSettings": notices,
        }),
    )
    .await
    .expect(200)["updatedSettings"]
        .take();
    assert_eq!(
        [&updated["pricing"], &updated["notificationSettings"]],
        [&json!({"tool": 0.4, "resource": 0.01, "prompt": 0.01}), &notices]
    );
    assert_eq!(acme.get("/v1/developer/settings").await.expect(200), updated);

    for status in [200, 200, 402] {
        charge(&acme, json!({})).await.expect(status);
    }
    eventually("a delivery has failed", async || !receiver.received().is_empty()).await;
    receiver.answer_with(200);

    let taken = || {
        Vec::from_iter(
            receiver.received().into_iter().filter(|request| request.status == Some(200)),
        )
    };
    eventually("all have arrived", async || taken().len() >= 5).await;
    let mut events =
        Vec::from_iter(taken().iter().map(|request| {
            format!("{} {}", request.path, request.json()["event"].as_str().unwrap())
        }));
    events.sort();
    assert_eq!(
        events,
        [
            "/charge api_key.expiring",
            "/charge charge.failed",
            "/charge charge.processed",
            "/charge charge.processed",
            "/low user.low_balance"
        ]
    );
    assert!(
        taken()
            .iter()
            .all(|request| request.is_signed_with(updated["webhooks"]["secret"].as_str().unwrap()))
    );
}

#[tokio::test]
async fn a_developers_webhook_may_not_lead_to_a_private_address() {
    let fleet = Rig::sqlite().start_with(json!({})).await;
    let receiver = Peer::answering(200).await;
    let acme = developer(&fleet, json!({})).await;
    for url in [receiver.url.clone(), receiver.url.replace("127.0.0.1", "localhost")] {
        fails(
            put_settings(&acme, json!({"webhooks": {"chargeProcessed": url}})).await,
            400,
            "invalid_request",
        );
    }
}

#[tokio::test]
async fn a_charge_is_refused_while_redis_is_down() {
    let mut fleet = Rig::redis().start_with(json!({})).await;
    let acme = developer(&fleet, json!({})).await;
    user(&fleet, "ann", json!({})).await;
    fleet.redis = None;
    fails(charge(&acme, json!({})).await, 503, "service_unavailable");
}

#[tokio::test]
async fn the_example_server_charges_its_users() {
    let fleet = Rig::sqlite().start_with(json!({})).await;
    let acme = developer(&fleet, json!({})).await;
    user(&fleet, "ann", json!({"credits": 1})).await;
    let token =
        acme.post("/v1/auth/generate-token", json!({"userId": "ann"})).await.expect(200)["token"]
            .take();
    let mut python = Command::new("python3");
    let example = Node::start(
        python
            .arg(project("examples/billing_api_server.py"))
            .env("PAYGATE", &fleet.urls()[0])
            .env("DEVELOPER_KEY", acme.key()),
    )
    .await;
    let ann = example
        .client("")
        .with_header("authorization", &format!("Bearer {}", token.as_str().unwrap()));

    assert_eq!(
        ann.send(Method::POST, "/shout", "hi").await.expect(200),
        json!({"result": "HI", "balance": 0})
    );
    assert_eq!(
        ann.send(Method::POST, "/shout", "hi").await.expect(402)["error"],
        "insufficient_funds"
    );
}
