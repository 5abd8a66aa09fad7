//! Making, funding, listing and revoking keys.

use crate::harness::*;

on_both_stores!(
    a_top_up_with_an_idempotency_key_is_applied_once,
    an_imported_key_is_made_once_however_often_the_nodes_start,
    admin_routes_need_the_admin_key,
    the_dashboard_can_search_keys_and_see_its_role_and_the_nodes
);
on_both_stores_and_cluster!(
    a_change_on_one_node_holds_on_the_other_at_once,
    keys_are_listed_in_pages_without_their_secrets,
    keys_of_one_account_share_its_balance_and_are_revoked_singly
);

async fn a_change_on_one_node_holds_on_the_other_at_once(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({})).await;
    let (one, other) = fleet.pair();
    for _ in 0..20 {
        let key = one.admin().post("/keys", json!({})).await.expect(201)["key"].take();
        let customer = other.client(key.as_str().unwrap());
        assert!(customer.call("echo").await.is_served());

        assert_eq!(
            one.admin().post("/keys/revoke", json!({"key": key})).await.expect(200)["revoked"],
            true
        );

        assert_eq!(customer.call("echo").await.refusal(), "invalid_api_key");
        assert_eq!(customer.get("/balance").await.status, 404);
    }
}

async fn keys_are_listed_in_pages_without_their_secrets(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({})).await;
    let first = fleet
        .customer_with(json!({"name": "Café \"Zoë\"", "namespace": "ACME", "tags": {"a": "b"}}))
        .await;
    join_all((0..6).map(|_| fleet.customer(5))).await;

    let all = fleet.get("/keys").await;
    let page = fleet.get("/keys?limit=4").await;
    let rest = fleet.get(&format!("/keys?limit=4&cursor={}", page.header("x-next-cursor"))).await;

    assert_eq!(
        [page.body, rest.body].map(|keys| keys.as_array().unwrap().clone()).concat(),
        all.body.as_array().unwrap()[..7]
    );
    assert!(!all.text.contains(first.key()));
    let listed = &fleet.get("/keys?namespace=acme").await.body;
    assert_eq!(listed, &json!([all.body[0]]));
    assert_eq!(
        [&listed[0]["name"], &listed[0]["keyPrefix"]],
        ["Café \"Zoë\"", &format!("{}...", &first.key()[..10])]
    );
}

async fn a_top_up_with_an_idempotency_key_is_applied_once(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({})).await;
    let customer = fleet.customer(10).await;
    let admin = fleet.admin().with_header("idempotency-key", "order-1");
    let top_up = json!({"key": customer.key(), "credits": 5});

    for answer in join_all((0..10).map(|_| admin.post("/topup", top_up.clone()))).await {
        assert_eq!(answer.expect(200)["credits"], 15);
    }

    assert_eq!(
        admin.post("/topup", json!({"key": customer.key(), "credits": 6})).await.status,
        409
    );
    assert_eq!(fleet.admin().post("/topup", top_up).await.expect(200)["credits"], 20);
}

async fn keys_of_one_account_share_its_balance_and_are_revoked_singly(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({})).await;
    let created = fleet.admin().post("/keys", json!({"credits": 5})).await.body;
    let second = fleet.customer_with(json!({"accountId": created["accountId"]})).await;
    let first = fleet.with_key(created["key"].as_str().unwrap());

    first.call("echo").await;
    fleet.admin().post("/keys/revoke", json!({"key": created["id"]})).await.expect(200);

    assert_eq!(first.call("echo").await.refusal(), "invalid_api_key");
    assert_eq!(second.call("echo").await.header("x-credits-remaining"), "3");
}

async fn an_imported_key_is_made_once_however_often_the_nodes_start(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let mut fleet = rig.start(&server, json!({"importKeys": {"pg_abc": 10}})).await;
    let customer = fleet.with_key("pg_abc");
    customer.call("echo").await;
    assert_eq!(customer.credits().await, 9);

    fleet.recovered().await;
    fleet.restart().await;

    assert_eq!(customer.credits().await, 9);
    assert_eq!(fleet.get("/keys").await.body.as_array().unwrap().len(), 1);
}

async fn admin_routes_need_the_admin_key(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({})).await;
    let customer = fleet.customer(1).await;
    for client in [fleet.anonymous(), customer.with_header("x-admin-key", customer.key())] {
        assert_eq!(client.get("/keys").await.status, 401);
        for path in ["/keys", "/topup", "/keys/revoke"] {
            assert_eq!(
                client.post(path, json!({"key": customer.key(), "credits": 1})).await.status,
                401
            );
        }
    }
    assert_eq!(
        fleet
            .anonymous()
            .with_header("authorization", &format!("bearer {}", customer.key()))
            .credits()
            .await,
        1
    );
    assert_eq!(fleet.anonymous().get("/balance").await.status, 401);
}

async fn the_dashboard_can_search_keys_and_see_its_role_and_the_nodes(rig: Rig<'_>) {
    let fleet = rig.start_with(json!({})).await;
    join_all(["Acme Corp", "other"].map(|name| fleet.customer_with(json!({"name": name})))).await;
    let viewer = fleet.admin_with_role("viewer").await;

    let found = viewer.get("/keys?search=aCME&limit=5").await.expect(200);
    assert_eq!((found.as_array().unwrap().len(), &found[0]["name"]), (1, &json!("Acme Corp")));
    assert_eq!(viewer.get("/admin/me").await.expect(200)["role"], "viewer");
    eventually("all nodes are listed", async || {
        viewer.get("/nodes").await.body["count"] == fleet.nodes.len()
    })
    .await;
}

#[tokio::test]
async fn a_revocation_holds_on_a_node_that_missed_the_notice() {
    let server = Server::stdio(&[]);
    let fleet = Rig::redis().start(&server, json!({})).await;
    let (one, other) = fleet.pair();
    let customer = fleet.customer(10).await;
    assert!(customer.at(other).call("echo").await.is_served());
    assert_eq!(fleet.redis.as_ref().unwrap().cli(&["acl", "setuser", "default", "-publish"]), "OK");

    one.admin().post("/keys/revoke", json!({"key": customer.key()})).await.expect(200);

    assert_eq!(customer.at(other).call("echo").await.refusal(), "invalid_api_key");
}

#[tokio::test]
async fn a_misspelt_field_is_refused_where_ignoring_it_would_lift_a_limit() {
    let fleet = Rig::sqlite().start_with(json!({})).await;
    let key = fleet.customer_with(json!({"somethingElse": 1})).await.key().to_owned();

    for (path, field, proper) in [
        ("/keys", "credit", "credits"),
        ("/keys", "allowed_tools", "allowedTools"),
        ("/keys", "ExpiresIn", "expiresIn"),
        ("/keys/acl", "denied_tools", "deniedTools"),
        ("/keys/quota", "dailyLimit", "dailyCallLimit"),
        ("/keys/quota", "monthly_credit_limit", "written monthlyCreditLimit"),
    ] {
        let refusal = fleet.admin().post(path, json!({"key": key, field: 5})).await.expect(400);
        assert!(refusal["error"].as_str().unwrap().contains(proper), "{refusal}");
    }
    for path in ["/keys", "/keys/quota"] {
        fleet
            .admin()
            .post(path, json!({"key": key, "quota": {"daily_call_limit": 5}}))
            .await
            .expect(400);
    }
}

#[tokio::test]
async fn null_overrides_what_a_template_gives() {
    let fleet = Rig::sqlite().start_with(json!({})).await;
    let top_up = json!({"threshold": 1, "amount": 5});
    let template = json!({
        "name": "t",
        "expiryTtlSeconds": 99,
        "quota": {"dailyCallLimit": 1},
        "autoTopup": top_up,
    });
    fleet.admin().post("/keys/templates", template).await.expect(201);
    let fields = ["expiresAt", "quota", "autoTopup"];

    let usual = fleet.admin().post("/keys", json!({"template": "t"})).await.expect(201);
    let cleared = json!({"template": "t", "expiresAt": null, "quota": null, "autoTopup": null});
    let cleared = fleet.admin().post("/keys", cleared).await.expect(201);

    assert!(
        fields.iter().all(|field| !usual[field].is_null() && cleared[field].is_null()),
        "{usual}\n{cleared}"
    );
}
