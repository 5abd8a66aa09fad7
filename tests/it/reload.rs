//! The config file is read again on request or on SIGHUP.

use rustix::process::Signal;

use crate::harness::*;

async fn prices(fleet: &Fleet) -> Vec<Value> {
    let price = async |node: &Node| {
        node.admin().get("/status").await.body["config"]["defaultCreditsPerCall"].take()
    };
    let mut prices = join_all(fleet.nodes.iter().map(price)).await;
    prices.dedup();
    prices
}

on_both_stores!(
    a_file_with_one_fault_changes_nothing,
    another_file_needs_a_super_admin_and_is_never_quoted,
    sighup_reloads_the_node_that_gets_it,
    rails_and_the_relay_are_listed_as_skipped,
    prices_still_hold_when_a_new_separator_is_skipped
);
on_both_stores_and_cluster!(every_node_applies_the_file_and_says_what_it_did);

async fn every_node_applies_the_file_and_says_what_it_did(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({})).await;
    let customer = fleet.customer(100).await;
    fleet.configure(json!({"defaultCreditsPerCall": 7, "port": 1}));

    let reply = fleet.admin().send(reqwest::Method::POST, "/config/reload", "").await.expect(200);

    assert_eq!(
        (reply["ok"] == true, reply["nodes"].as_array().unwrap().len()),
        (true, fleet.nodes.len())
    );
    for node in reply["nodes"].as_array().unwrap().iter().chain([&reply]) {
        assert_eq!(
            [&node["changed"], &node["skipped"]],
            [&json!(["defaultCreditsPerCall"]), &json!(["port"])]
        );
    }
    assert_eq!((customer.flood("echo", 2).await, customer.credits().await), (2, 86));
}

async fn a_file_with_one_fault_changes_nothing(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({})).await;
    fleet.configure(json!({"defaultCreditsPerCall": 7, "globalRateLimitPerMin": -1}));

    let reply = fleet.admin().post("/config/reload", json!({})).await.expect(400);

    assert_eq!(reply["diagnostics"][0]["field"], "globalRateLimitPerMin");
    assert_eq!(prices(&fleet).await, [1]);
}

async fn another_file_needs_a_super_admin_and_is_never_quoted(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({})).await;
    let body = json!({"configPath": fleet.path("other")});
    assert_eq!(
        fleet.admin_with_role("admin").await.post("/config/reload", body.clone()).await.status,
        403
    );

    for content in [
        "hunter2",
        r#""hunter2""#,
        r#"{"port": "hunter2"}"#,
        r#"{"port": -1, "hunter2": 1}"#,
        r#"{"toolPricing": {"hunter2": 1.5}}"#,
    ] {
        std::fs::write(fleet.path("other"), content).unwrap();
        let answer = fleet.admin().post("/config/reload", body.clone()).await;
        assert!(answer.status == 400 && !answer.text.contains("hunter2"), "{}", answer.text);
    }
}

async fn sighup_reloads_the_node_that_gets_it(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({})).await;
    fleet.configure(json!({"defaultCreditsPerCall": 7}));

    fleet.nodes.iter().for_each(|node| node.process.signal(Signal::HUP));

    eventually("the new price holds", async || prices(&fleet).await == [7]).await;
}

async fn prices_still_hold_when_a_new_separator_is_skipped(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let mut servers = json!([server.config(), server.config()]);
    (servers[0]["prefix"], servers[1]["prefix"]) = (json!("a"), json!("b"));
    let fleet = rig
        .start_with(json!({"servers": servers, "toolPricing": {"a:echo": {"creditsPerCall": 9}}}))
        .await;
    let customer = fleet.customer(10).await;
    fleet.configure(json!({"toolSeparator": ":"}));

    fleet.admin().post("/config/reload", json!({})).await.expect(200);

    assert_eq!((customer.flood("a__echo", 1).await, customer.credits().await), (1, 1));
}

async fn rails_and_the_relay_are_listed_as_skipped(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({})).await;
    fleet.configure(json!({"sessions": {"maxCredits": 5}, "relay": {}}));

    let reply = fleet.admin().post("/config/reload", json!({})).await.expect(200);

    assert_eq!(reply["skipped"], json!(["sessions", "relay"]));
}
