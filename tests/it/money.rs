//! Admin calls that move credits, and those that carry a balance to another key.

use crate::harness::*;

on_both_stores!(
    a_bulk_request_goes_on_past_a_failure,
    a_template_or_a_clone_gives_rules_but_a_balance_of_its_own
);
on_both_stores_and_cluster!(
    crossing_transfers_keep_the_total,
    a_repeat_with_an_idempotency_key_moves_nothing,
    a_rotated_key_keeps_its_balance_counters_team_group_and_alias
);

async fn crossing_transfers_keep_the_total(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({})).await;
    let admin = fleet.admin();
    let customers = join_all((0..4).map(|_| fleet.customer(20))).await;
    let transfer = |number: usize| {
        let from = number % 4;
        let to = (number % 4 + 1 + number % 3) % 4;
        admin.post(
            "/keys/transfer",
            json!({
                "from": customers[from].key(),
                "to": customers[to].key(),
                "credits": 5 + number % 11,
            }),
        )
    };

    let (answers, served) =
        tokio::join!(join_all((0..120).map(transfer)), customers[0].flood("echo", 10));

    assert!(
        answers
            .iter()
            .all(|answer| answer.status == 200 || answer.message().contains("nsufficient"))
    );
    assert!(answers.iter().any(|answer| answer.status == 200));
    let left: u64 = join_all(customers.iter().map(Client::credits)).await.iter().sum();
    assert_eq!(left + served as u64, 80);
    assert_eq!(fleet.get("/namespaces").await.body["namespaces"][0]["totalCredits"], left);
}

async fn a_repeat_with_an_idempotency_key_moves_nothing(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({})).await;
    let [one, two] = [fleet.customer(100).await, fleet.customer(100).await];
    let bulk = json!({
        "operations": [
            {"action": "topup", "key": two.key(), "credits": 1},
            {"action": "create", "credits": 3},
        ],
    });

    for (path, body, same) in [
        ("/topup", json!({"key": one.key(), "credits": 50}), "/credits"),
        (
            "/keys/transfer",
            json!({"from": one.key(), "to": two.key(), "credits": 30}),
            "/to/balance",
        ),
        ("/keys/bulk", bulk, "/results/1/result/key"),
        ("/keys", json!({"credits": 7}), "/key"),
        ("/keys/clone", json!({"key": one.key(), "credits": 11}), "/key"),
    ] {
        let admin = fleet.admin().with_header("idempotency-key", path);
        let answers = join_all((0..6).map(|_| admin.post(path, body.clone()))).await;

        let first = answers[0].body.pointer(same).unwrap_or_else(|| panic!("{}", answers[0].text));
        answers.iter().for_each(|answer| {
            assert_eq!(answer.body.pointer(same), Some(first), "{}", answer.text)
        });
        assert_eq!(admin.post("/topup", json!({"key": one.key(), "credits": 1})).await.status, 409);
    }

    let keys = fleet.get("/keys").await.expect(200);
    let mut balances: Vec<_> =
        keys.as_array().unwrap().iter().map(|key| key["credits"].as_u64().unwrap()).collect();
    balances.sort_unstable();
    assert_eq!(balances, [3, 7, 11, 120, 131]);
}

async fn a_bulk_request_goes_on_past_a_failure(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({})).await;
    let old = fleet.customer(1).await;
    let operations = json!([
        {"action": "topup", "key": "pg_none", "credits": 5}, {"action": "dance"}, 7,
        {"action": "create", "name": "new", "credits": 9}, {"action": "revoke", "key": old.key()},
    ]);

    let report =
        fleet.admin().post("/keys/bulk", json!({"operations": operations})).await.expect(200);

    assert_eq!([&report["total"], &report["succeeded"], &report["failed"]], [5, 2, 3]);
    assert_eq!(
        fleet.with_key(report["results"][3]["result"]["key"].as_str().unwrap()).credits().await,
        9
    );
    assert_eq!(old.call("echo").await.refusal(), "invalid_api_key");
}

async fn a_rotated_key_keeps_its_balance_counters_team_group_and_alias(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({})).await;
    let admin = fleet.admin();
    let old = fleet.customer_with(json!({"quota": {"dailyCallLimit": 5}})).await;
    let team = fleet.team(json!({}), &[&old]).await;
    fleet.group(json!({"deniedTools": ["env"]}), &old).await;
    admin.post("/keys/alias", json!({"key": old.key(), "alias": "prod"})).await.expect(200);
    old.flood("echo", 2).await;

    let new = fleet.with_key(
        admin.post("/keys/rotate", json!({"key": "prod"})).await.expect(200)["newKey"]
            .as_str()
            .unwrap(),
    );

    assert_eq!(old.flood("echo", 4).await, 0);
    assert!(new.call("env").await.refusal().starts_with("tool_denied"));
    assert_eq!((new.flood("echo", 10).await, new.credits().await), (3, 95));
    assert_eq!(fleet.get(&format!("/teams/usage?teamId={team}")).await.body["totalSpent"], 5);
    assert_eq!(
        admin.post("/topup", json!({"key": "prod", "credits": 5})).await.expect(200)["credits"],
        100
    );
}

async fn a_template_or_a_clone_gives_rules_but_a_balance_of_its_own(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({})).await;
    let template = json!({
        "name": "trial",
        "credits": 50,
        "allowedTools": ["echo"],
        "expiryTtlSeconds": 60,
        "namespace": "Public",
    });
    fleet.admin().post("/keys/templates", template).await.expect(201);
    let first = fleet.customer_with(json!({"template": "trial"})).await;

    let clone = fleet.admin().post("/keys/clone", json!({"key": first.key()})).await.expect(201);
    first.call("echo").await.result();

    assert_eq!((&clone["namespace"], clone["expiresAt"].is_string()), (&json!("public"), true));
    let clone = fleet.with_key(clone["key"].as_str().unwrap());
    assert_eq!(
        (first.credits().await, clone.credits().await, clone.tool_names().await),
        (49, 50, vec!["echo".to_owned()])
    );
}
