//! Reports, lists and the audit log.

use std::collections::HashSet;

use crate::harness::*;

on_both_stores!(
    csv_is_quoted_and_holds_no_formula,
    traffic_cannot_push_admin_events_out_of_the_audit_log
);
on_both_stores_and_cluster!(
    every_node_counts_each_event_once,
    lists_are_paged_with_no_gap_or_repeat_and_exports_are_whole,
    keys_are_found_by_tags_namespace_and_expiry
);

async fn every_node_counts_each_event_once(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let config = json!({"toolPricing": {"priced": {"creditsPerCall": 5}}, "refundOnFailure": true});
    let mut fleet = rig.start(&server, config).await;
    let big =
        fleet.customer_with(json!({"name": "big", "credits": 1000, "namespace": "acme"})).await;
    let small = fleet.customer_with(json!({"name": "small", "credits": 10})).await;
    let admin = fleet.admin();
    tokio::join!(
        big.flood("priced", 30),
        small.flood("echo", 25),
        big.call("fail"),
        join_all((0..10).map(|_| admin.get("/status")))
    );
    eventually("both nodes have settled", async || {
        fleet.get("/status").await.body["eventCount"] == 56
    })
    .await;
    join_all(fleet.nodes.iter().map(|node| async { node.admin().get("/status").await })).await;
    fleet.restart().await;

    for node in &fleet.nodes {
        let get = async |path: &str| node.admin().get(path).await.expect(200);
        let usage = get("/status").await["usage"].take();
        assert_eq!(
            [&usage["totalCalls"], &usage["totalCreditsSpent"], &usage["totalDenied"]],
            [56, 160, 15]
        );
        assert_eq!(usage["perKey"]["small"], json!({"calls": 25, "credits": 10, "denied": 15}));
        assert_eq!(usage["denyReasons"], json!({"insufficient_credits": 15}));
        assert_eq!(get("/status?namespace=acme").await["usage"]["totalCreditsSpent"], 150);
        let analytics = get("/analytics?top=1").await;
        let top = ["keyName", "calls", "credits", "topTool"]
            .map(|field| &analytics["topConsumers"][0][field]);
        assert_eq!(json!(top), json!(["big", 31, 150, "priced"]));
        assert_eq!(
            [&analytics["summary"]["totalCalls"], &analytics["summary"]["uniqueKeys"]],
            [56, 2]
        );
        assert_eq!(get("/analytics?to=2020-01-01").await["summary"]["totalCalls"], 0);
        assert_eq!(get(&format!("/keys/usage?key={}", small.key())).await["totalAllowed"], 10);
        assert_eq!(get("/usage?namespace=acme").await["count"], 31);
        assert_eq!(
            get("/namespaces").await["namespaces"][0],
            json!({
                "namespace": "acme",
                "keyCount": 1,
                "activeKeys": 1,
                "totalCredits": 850,
                "totalSpent": 150,
            })
        );
    }
}

async fn lists_are_paged_with_no_gap_or_repeat_and_exports_are_whole(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({})).await;
    let keys: Vec<_> = (0..620)
        .map(|number| {
            json!({
                "key": format!("pg_{number}"),
                "name": number.to_string(),
                "credits": 700,
            })
        })
        .collect();
    fleet.admin().post("/keys/import", json!({"keys": keys})).await.expect(200);
    for _ in 0..6 {
        fleet.with_key("pg_1").flood("echo", 100).await;
    }
    eventually("all calls are logged", async || fleet.get("/usage").await.body["count"] == 600)
        .await;

    for (path, items, id, count) in [
        ("/keys", "", "name", 620),
        ("/status", "/keys", "name", 620),
        ("/usage", "/events", "id", 600),
    ] {
        let mut seen = HashSet::new();
        let mut cursor = Some(String::new());
        while let Some(after) = cursor {
            let page = fleet.get(&format!("{path}?limit=97{after}")).await;
            let next = page
                .headers
                .get("x-next-cursor")
                .map(|next| next.to_str().unwrap())
                .or(page.body["nextCursor"].as_str());
            cursor = next.map(|next| format!("&cursor={next}"));
            let items = page.body.pointer(items).unwrap().as_array().unwrap();
            assert!(
                items.len() <= 97 && items.iter().all(|item| seen.insert(item[id].to_string())),
                "{path}"
            );
        }
        assert_eq!(seen.len(), count, "{path}");
    }
    assert_eq!(fleet.get("/keys").await.body.as_array().unwrap().len(), 620);
    assert_eq!(fleet.get("/keys/export?format=csv").await.text.lines().count(), 621);
    assert_eq!(fleet.get("/usage?format=csv").await.text.lines().count(), 601);
}

async fn keys_are_found_by_tags_namespace_and_expiry(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({})).await;
    let a = fleet
        .customer_with(
            json!({"name": "a", "tags": {"env": "prod", "team": "x"}, "expiresIn": 7200}),
        )
        .await;
    fleet
        .customer_with(
            json!({"name": "b", "tags": {"env": "prod"}, "namespace": "acme", "expiresIn": 60}),
        )
        .await;
    fleet.customer_with(json!({"name": "c", "expiresAt": "2020-01-01"})).await;
    let names = |answer: Answer| {
        answer.expect(200)["keys"]
            .as_array()
            .unwrap()
            .iter()
            .map(|key| key["name"].as_str().unwrap())
            .collect::<String>()
    };
    let search = async |body| names(fleet.admin().post("/keys/search", body).await);

    assert_eq!(search(json!({"tags": {"env": "prod", "team": "x"}})).await, "a");
    assert_eq!(search(json!({"tags": {"env": "prod"}, "namespace": "acme"})).await, "b");
    fleet
        .admin()
        .post("/keys/tags", json!({"key": a.key(), "tags": {"env": null}}))
        .await
        .expect(200);
    assert_eq!(search(json!({"tags": {"env": "prod"}})).await, "b");
    assert_eq!(
        [
            names(fleet.get("/keys/expiring").await),
            names(fleet.get("/keys/expiring?within=100").await)
        ],
        ["ba", "b"]
    );
}

async fn csv_is_quoted_and_holds_no_formula(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({})).await;
    fleet.customer_with(json!({"name": "=SUM(1,\"2\")"})).await.call("echo").await;
    eventually("the call is logged", async || fleet.get("/usage").await.body["count"] == 1).await;

    for path in ["/usage", "/keys/export"] {
        let answer = fleet.get(&format!("{path}?format=csv")).await;
        assert!(answer.header("content-type").starts_with("text/csv"));
        assert!(answer.text.contains(r#","'=SUM(1,""2"")","#), "{}", answer.text);
    }
    let audit = fleet.get("/audit/export?format=csv").await.text;
    assert!(
        audit.starts_with("id,timestamp,type,actor,message\n")
            && audit.contains(r#""Key created: =SUM(1,""2"")""#),
        "{audit}"
    );
}

async fn traffic_cannot_push_admin_events_out_of_the_audit_log(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({"auditRetention": {"events": 3}})).await;
    let customer = fleet
        .customer_with(json!({"credits": 5, "autoTopup": {"threshold": 99, "amount": 1}}))
        .await;
    for credits in 1..=4 {
        fleet
            .admin()
            .post("/topup", json!({"key": customer.key(), "credits": credits}))
            .await
            .expect(200);
    }
    customer.flood("echo", 50).await;
    join_all(
        (0..10).map(|_| async {
            fleet.admin().with_header("x-admin-key", "wrong").get("/keys").await
        }),
    )
    .await;

    let found = fleet.get("/audit?types=key.topup,key.created&limit=2&offset=1").await.expect(200);

    let added: Vec<_> = found["events"]
        .as_array()
        .unwrap()
        .iter()
        .map(|event| &event["metadata"]["creditsAdded"])
        .collect();
    assert_eq!((&found["total"], added), (&json!(3), vec![&json!(3), &json!(2)]));
}
