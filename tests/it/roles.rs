//! Who may use which route.

use reqwest::Method;

use crate::harness::*;

const ROLES: [&str; 3] = ["viewer", "admin", "super_admin"];

/// Every route, by the lowest role that it needs. It is written out so that a change is noticed.
const ACCESS: [(&str, &str); 4] = [
    (
        "",
        "GET / GET /health GET /ready GET /metrics GET /openapi.json GET /pricing \
         GET /.well-known/mcp-payment GET /balance GET /dashboard GET /portal GET /docs \
         GET /assets/{file} POST /signup GET /account GET /account/usage GET /account/purchases \
         POST /account/preview POST /account/rotate POST /checkout POST /stripe/webhook \
         POST /sessions/buy GET /sessions/current GET /.well-known/oauth-authorization-server \
         GET /.well-known/oauth-protected-resource GET /.well-known/oauth-protected-resource/mcp \
         POST /oauth/register GET /oauth/authorize POST /oauth/consent POST /oauth/token \
         POST /oauth/revoke GET /mcp POST /mcp DELETE /mcp POST /v1/auth/validate-api-key \
         POST /v1/auth/verify-token POST /v1/auth/generate-token POST /v1/auth/revoke-token \
         POST /v1/billing/check-funds POST /v1/billing/process-charge \
         GET /v1/billing/balance/{userId} GET /v1/billing/usage/{userId} \
         GET /v1/developer/analytics GET /v1/developer/settings PUT /v1/developer/settings \
         POST /proxy POST /api/auth/register POST /api/auth/login GET /api/auth/me \
         POST /api/projects POST /api/projects/{id}/keys GET /api/policies POST /api/policies \
         GET /api/policies/{id} PUT /api/policies/{id} DELETE /api/policies/{id} \
         GET /api/analytics/summary GET /api/analytics/endpoints GET /api/analytics/costs \
         GET /api/analytics/cache GET /api/curation/recommend GET /api/curation/compare \
         GET /api/curation/rankings GET /api/curation/categories \
         GET /api/curation/score/{endpoint}",
    ),
    (
        "viewer",
        "GET /keys POST /keys/search GET /keys/expiring GET /keys/templates GET /keys/usage \
         GET /teams GET /teams/usage GET /groups GET /tokens/revoked GET /status GET /usage \
         GET /analytics GET /namespaces GET /audit GET /audit/export GET /audit/stats \
         GET /accounts GET /accounts/{accountId} GET /webhooks/stats GET /webhooks/log \
         GET /webhooks/dead-letter GET /webhooks/filters GET /alerts GET /sinks \
         GET /oauth/clients GET /accounts/{accountId}/purchases GET /payments GET /admin/me \
         GET /nodes GET /plugins GET /relay/spend",
    ),
    (
        "admin",
        "POST /keys POST /keys/clone POST /keys/rotate POST /keys/revoke POST /keys/suspend \
         POST /keys/resume POST /keys/alias POST /keys/expiry POST /keys/acl POST /keys/quota \
         POST /keys/tags POST /keys/ip POST /keys/auto-topup POST /limits POST /topup \
         POST /keys/transfer POST /keys/bulk GET /keys/export POST /keys/import \
         POST /keys/templates POST /keys/templates/delete POST /teams POST /teams/update \
         POST /teams/delete POST /teams/assign POST /teams/remove POST /groups \
         POST /groups/update POST /groups/delete POST /groups/assign POST /groups/remove \
         POST /tokens POST /tokens/revoke POST /config/reload POST /accounts \
         POST /accounts/update POST /accounts/credit POST /accounts/keys \
         DELETE /webhooks/dead-letter POST /webhooks/replay POST /webhooks/test \
         POST /webhooks/pause POST /webhooks/resume POST /webhooks/filters \
         POST /webhooks/filters/update POST /webhooks/filters/delete POST /alerts \
         POST /sinks/resolve POST /payments/resolve POST /sessions POST /relay/users \
         POST /relay/tier",
    ),
    ("super_admin", "GET /admin/keys POST /admin/keys POST /admin/keys/revoke"),
];

/// Each route's method and path, and the role that it needs.
fn routes() -> Vec<(Method, &'static str, &'static str)> {
    let mut routes = Vec::new();
    for (role, listed) in ACCESS {
        let words: Vec<_> = listed.split_whitespace().collect();
        routes.extend(words.chunks(2).map(|route| (route[0].parse().unwrap(), route[1], role)));
    }
    routes
}

on_both_stores!(
    each_admin_route_takes_its_role_and_no_less,
    a_viewer_sees_no_secret,
    two_super_admins_cannot_revoke_themselves_or_both_go,
    failed_sign_ins_are_throttled_by_address_across_nodes,
    a_replaced_admin_key_does_not_come_back_with_an_old_config
);

async fn each_admin_route_takes_its_role_and_no_less(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({"oauth": {}, "relay": {}})).await;
    let admins = join_all(ROLES.map(|role| fleet.admin_with_role(role))).await;
    let customer = fleet.customer(1).await;

    for (method, path, needed) in routes().into_iter().filter(|route| !route.2.is_empty()) {
        assert_eq!(customer.send(method.clone(), path, "{}").await.status, 401, "{path}");
        let least = ROLES.iter().position(|role| *role == needed).unwrap();
        for (rank, admin) in admins.iter().enumerate() {
            let answer = admin.send(method.clone(), path, "{}").await;
            if rank < least {
                let refusal = answer.expect(403);
                assert_eq!(
                    [&refusal["requiredRole"], &refusal["currentRole"]],
                    [needed, ROLES[rank]]
                );
            } else {
                assert!([200, 201, 400].contains(&answer.status), "{path}: {}", answer.text);
            }
        }
    }
}

async fn a_viewer_sees_no_secret(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({"oauth": {}, "relay": {}})).await;
    let viewer = fleet.admin_with_role("viewer").await;
    let customer = fleet.customer(1).await;
    let team = fleet.team(json!({}), &[&customer]).await;
    let token =
        fleet.admin().post("/tokens", json!({"key": customer.key()})).await.expect(201)["token"]
            .take();
    fleet.admin().post("/tokens/revoke", json!({"token": token})).await.expect(200);
    let hash = fleet.get("/keys/export").await.body["keys"][0]["keyHash"].take();
    customer.flood("echo", 2).await;

    for (method, path, _) in
        routes().into_iter().filter(|route| route.2 == "viewer" && !route.1.contains('{'))
    {
        let answer = viewer
            .send(method, &format!("{path}?teamId={team}&key={}", customer.key()), r#"{"tags":{}}"#)
            .await;

        assert_eq!(answer.status, 200, "{path}: {}", answer.text);
        for secret in [
            customer.key(),
            ADMIN_KEY,
            viewer.header("x-admin-key"),
            token.as_str().unwrap(),
            hash.as_str().unwrap(),
        ] {
            assert!(!answer.text.contains(secret), "{path} shows {secret}");
        }
    }
}

async fn two_super_admins_cannot_revoke_themselves_or_both_go(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({"oauth": {}, "relay": {}})).await;
    let first = fleet.admin();
    let second = fleet.admin_with_role("super_admin").await;
    let revoke = async |by: &Client, whom: &Client| {
        by.post("/admin/keys/revoke", json!({"key": whom.header("x-admin-key")})).await
    };
    assert_eq!(revoke(&first, &first).await.message(), "Cannot revoke your own admin key");

    tokio::join!(revoke(&first, &second), revoke(&second, &first));

    let mut statuses =
        [first.get("/admin/keys").await.status, second.get("/admin/keys").await.status];
    statuses.sort_unstable();
    assert_eq!(statuses, [200, 401]);
}

async fn failed_sign_ins_are_throttled_by_address_across_nodes(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({"trustedProxies": "127.0.0.1"})).await;
    let from = |address| fleet.admin().with_header("x-forwarded-for", address);
    let guesser = from("192.0.2.1").with_header("x-admin-key", "wrong");

    let answers = join_all((0..50).map(|_| guesser.get("/keys"))).await;

    assert_eq!(answers.iter().filter(|answer| answer.status == 401).count(), 20);
    let throttled = from("192.0.2.1").get("/keys").await;
    assert!(throttled.status == 429 && throttled.header("retry-after").parse::<u8>().is_ok());
    assert_eq!(
        from("192.0.2.2").get("/audit?types=admin.auth_failed").await.expect(200)["total"],
        20
    );
}

async fn a_replaced_admin_key_does_not_come_back_with_an_old_config(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let mut fleet = rig.start(&server, json!({"oauth": {}, "relay": {}})).await;
    for key in ["admin_the_second_key", ADMIN_KEY] {
        fleet.configure(json!({"adminKey": key}));
        fleet.restart().await;
    }

    assert_eq!(fleet.get("/keys").await.status, 401);
    assert_eq!(
        fleet.admin().with_header("x-admin-key", "admin_the_second_key").get("/keys").await.status,
        200
    );
}

#[tokio::test]
async fn the_openapi_document_has_every_route_and_every_schema_that_it_names() {
    let server = Server::stdio(&[]);
    let fleet = Rig::sqlite().start(&server, json!({})).await;
    let answer = fleet.anonymous().get("/openapi.json").await;
    let paths = answer.body["paths"].as_object().unwrap();

    for (method, path, role) in routes() {
        let operation = &paths[path][method.as_str().to_lowercase()];
        assert!(operation["responses"].is_object(), "{method} {path}");
        assert_eq!(operation["x-role"].as_str().unwrap_or(""), role);
    }
    let described: usize = paths.values().map(|methods| methods.as_object().unwrap().len()).sum();
    assert_eq!(described, routes().len());
    for reference in answer.text.split(r##""$ref":"#"##).skip(1) {
        let pointer = reference.split('"').next().unwrap();
        assert!(answer.body.pointer(pointer).is_some(), "{pointer}");
    }
}
