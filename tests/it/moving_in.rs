//! Migration from paygate-mcp's files and Redis, and from one of our stores to another.

use std::path::Path;

use rustix::process::Signal;

use crate::harness::redis::RedisServer;
use crate::harness::*;

const GROUP: &str = "grp_00000000000000aa";
const CREATED: &str = "2026-01-02T03:04:05.678Z";

/// State files in paygate-mcp's format. Returns the path of the main one.
fn write_state_files(dir: &Path) -> String {
    let key = |name: &str, more: Value| {
        let mut key = json!({
            "key": format!("pg_{name}"),
            "name": name,
            "credits": 40,
            "totalSpent": 2,
            "totalCalls": 1,
            "createdAt": CREATED,
            "lastUsedAt": null,
            "active": true,
        });
        key.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
        json!([key["key"], key])
    };
    let keys = [
        key("plain", json!({"alias": "prod", "group": GROUP})),
        key("grouped", json!({})),
        key("suspended", json!({"suspended": true})),
        key("revoked", json!({"active": false})),
        key("expired", json!({"expiresAt": CREATED})),
    ];
    let group = json!({
        "id": GROUP,
        "name": "partners",
        "toolPricing": {"echo": {"creditsPerCall": 4}},
        "createdAt": CREATED,
        "active": true,
    });
    let admin = |key, active| {
        json!({
            "key": key,
            "name": "old",
            "role": "viewer",
            "createdAt": CREATED,
            "createdBy": "admin_0...0001",
            "active": active,
        })
    };
    let client = json!({"clientSecret": "pg_secret_1", "clientName": "old", "redirectUris": [
        "http://localhost/cb",
    ], "apiKeyRef": "pg_plain",
        "grantTypes": [
            "authorization_code",
            "refresh_token",
        ], "scope": "tools:*", "createdAt": CREATED});
    let token = |token, kind| {
        json!([
            token,
            {
                "tokenType": kind,
                "clientId": "pg_client_1",
                "scope": "tools:*",
                "apiKeyRef": "pg_plain",
                "expiresAt": 0,
                "family": "f",
            },
        ])
    };
    for (name, content) in [
        ("state", json!(keys)),
        (
            "state-groups",
            json!({"groups": [[GROUP, group]], "assignments": [["pg_grouped", GROUP]]}),
        ),
        (
            "state-templates",
            json!([
                [
                    "trial",
                    {"name": "trial", "credits": 9, "createdAt": CREATED, "updatedAt": CREATED},
                ],
            ]),
        ),
        ("state-admin", json!([admin("ak_live", true), admin("ak_dead", false)])),
        (
            "state-oauth",
            json!({
                "clients": [["pg_client_1", client]],
                "tokens": [token("pg_at_1", "access"), token("pg_rt_1", "refresh")],
            }),
        ),
    ] {
        std::fs::write(dir.join(format!("{name}.json")), content.to_string()).unwrap();
    }
    dir.join("state.json").to_str().unwrap().to_owned()
}

async fn migrate(from: &str, to: &str) -> (bool, String) {
    Process::run(paygate().args(["migrate", "--from", from, "--to", to])).await
}

async fn stop(fleet: &Fleet) {
    for node in &fleet.nodes {
        node.process.signal(Signal::TERM);
        node.process.wait().await;
    }
}

#[tokio::test]
async fn oauth_tokens_that_paygate_mcp_issued_go_on_working() {
    let server = Server::stdio(&[]);
    let dir = tempfile::TempDir::new().unwrap();
    let fleet = Rig::sqlite()
        .start(&server, json!({"stateFile": write_state_files(dir.path()), "oauth": {}}))
        .await;
    let refresh = json!({
        "grant_type": "refresh_token",
        "refresh_token": "pg_rt_1",
        "client_id": "pg_client_1",
        "client_secret": "pg_secret_1",
    });

    let renewed = fleet.anonymous().post("/oauth/token", refresh).await.expect(200);

    for token in ["pg_at_1", renewed["access_token"].as_str().unwrap()] {
        fleet.with_key(token).call("echo").await.result();
    }
    assert_eq!(fleet.with_key("pg_plain").credits().await, 38);
}

#[tokio::test]
async fn a_state_file_is_imported_once_and_left_alone() {
    let server = Server::stdio(&[]);
    let dir = tempfile::TempDir::new().unwrap();
    let state = write_state_files(dir.path());
    let before = std::fs::read(&state).unwrap();
    let mut fleet = Rig::sqlite().start(&server, json!({"stateFile": state})).await;

    for (key, left) in [("pg_plain", 39), ("pg_grouped", 36)] {
        fleet.with_key(key).call("echo").await.result();
        assert_eq!(fleet.with_key(key).credits().await, left);
    }
    for (key, refusal) in [
        ("pg_suspended", "key_suspended"),
        ("pg_revoked", "invalid_api_key"),
        ("pg_expired", "api_key_expired"),
    ] {
        assert_eq!(fleet.with_key(key).call("echo").await.refusal(), refusal);
    }
    for (key, status) in [("ak_live", 200), ("ak_dead", 401)] {
        assert_eq!(fleet.admin().with_header("x-admin-key", key).get("/keys").await.status, status);
    }
    assert_eq!(fleet.customer_with(json!({"template": "trial"})).await.credits().await, 9);
    fleet.recovered().await;
    fleet.restart().await;

    assert_eq!(fleet.get("/keys/usage?key=prod").await.expect(200)["credits"], 39);
    assert_eq!(std::fs::read(&state).unwrap(), before);
    assert!(dir.path().join("state.db").exists());
}

#[tokio::test]
async fn a_broken_state_file_stops_the_start_without_being_quoted() {
    let dir = tempfile::TempDir::new().unwrap();
    std::fs::write(dir.path().join("state.json"), "[\n\"pg_a_secret\"").unwrap();

    let (started, printed) = Process::run(
        paygate().args(["demo", "--port=0", "--state-file=state.json"]).current_dir(&dir),
    )
    .await;

    assert!(
        !started && printed.contains("state.json: at line 2") && !printed.contains("pg_a_secret"),
        "{printed}"
    );
}

#[tokio::test]
async fn paygate_mcps_redis_is_read_in_place_and_its_stray_hashes_are_not() {
    let server = Server::stdio(&[]);
    let redis = RedisServer::start();
    for command in [
        "sadd pg:keys pg_real",
        r#"hset pg:key:pg_real name real credits 40 totalSpent 2 totalCalls 1 active 1 deniedTools ["env"] tags {} expiresAt "#,
        "hset pg:key:pg_stray credits 500",
        &format!("sadd pg:groups {GROUP}"),
        &format!(
            r#"hset pg:group:{GROUP} name partners active 1 rateLimitPerMin 9 defaultCredits 0 createdAt {CREATED} toolPricing {{"echo":{{"creditsPerCall":4}}}}"#
        ),
        &format!("hset pg:group_assignments pg_real {GROUP}"),
    ] {
        redis.cli(&command.split(' ').collect::<Vec<_>>());
    }

    let fleet = Rig::sqlite().start(&server, json!({"redisUrl": redis.url()})).await;
    let (moved, printed) = migrate(&redis.url(), fleet.path("copy.db").to_str().unwrap()).await;
    assert!(!moved && printed.contains("would leave behind"), "{printed}");

    let (moved, printed) = migrate(&redis.url(), &redis.url()).await;

    assert!(moved && printed.contains("1 keys, 1 groups"), "{printed}");
    let customer = fleet.with_key("pg_real");
    assert_eq!(
        (customer.flood("echo", 1).await, customer.flood("env", 1).await, customer.credits().await),
        (1, 0, 36)
    );
    assert_eq!(fleet.with_key("pg_stray").call("echo").await.refusal(), "invalid_api_key");
}

#[tokio::test]
async fn everything_survives_a_trip_from_sqlite_to_redis_and_back() {
    let server = Server::stdio(&[]);
    let redis = RedisServer::start();
    let first = Rig::sqlite().start(&server, json!({})).await;
    let [file, back] =
        ["paygate.db", "back.db"].map(|name| first.path(name).to_str().unwrap().to_owned());
    let customer =
        first.customer_with(json!({"credits": 10, "tags": {"a": "b"}, "namespace": "acme"})).await;
    first.team(json!({"budget": 5}), &[&customer]).await;
    first.group(json!({}), &customer).await;
    let top_up = async |fleet: &Fleet| {
        let admin = fleet.admin().with_header("idempotency-key", "once");
        admin.post("/topup", json!({"key": customer.key(), "credits": 5})).await.expect(200)
    };
    top_up(&first).await;
    let token =
        first.admin().post("/tokens", json!({"key": customer.key()})).await.expect(201)["token"]
            .take();
    customer.flood("echo", 3).await;
    let picture = async |fleet: &Fleet| {
        let paths = [
            "/status",
            "/teams",
            "/groups",
            "/usage",
            "/audit?types=key.created,key.topup",
            "/keys?namespace=acme",
        ];
        join_all(paths.map(|path| async move { fleet.get(path).await.expect(200) })).await
    };
    let before = picture(&first).await;
    assert!(!migrate(&file, &redis.url()).await.0, "the file is in use");
    stop(&first).await;

    for (from, to, field) in [(&file, &redis.url(), "redisUrl"), (&redis.url(), &back, "stateFile")]
    {
        let (moved, printed) = migrate(from, to).await;
        assert!(moved, "{printed}");
        assert!(migrate(from, to).await.1.contains("already holds keys"));
        let fleet = Rig::sqlite().start(&server, json!({field: to})).await;
        top_up(&fleet).await;
        assert_eq!(picture(&fleet).await, before);
        if field == "stateFile" {
            assert_eq!(fleet.with_key(token.as_str().unwrap()).flood("echo", 9).await, 2);
        }
        stop(&fleet).await;
    }
}

#[tokio::test]
async fn a_node_refuses_a_store_whose_copy_was_cut_off() {
    let server = Server::stdio(&[]);
    let redis = RedisServer::start();
    let fleet = Rig::sqlite().start(&server, json!({})).await;
    fleet.admin().post("/keys/templates", json!({"name": "trial"})).await.expect(201);
    stop(&fleet).await;
    let file = fleet.path("paygate.db");
    let corrupt = "UPDATE records SET body = x'00' WHERE kind = 'template'";
    assert_eq!(rusqlite::Connection::open(&file).unwrap().execute(corrupt, []).unwrap(), 1);
    assert!(!migrate(file.to_str().unwrap(), &redis.url()).await.0);

    let (started, printed) =
        Process::run(paygate().args(["demo", "--port=0", "--redis-url", &redis.url()])).await;

    assert!(!started && printed.contains("did not finish"), "{printed}");
}
