//! Several servers behind one gate.

use crate::harness::*;

async fn two_servers(rig: Rig<'_>, mut config: Value) -> (Server, Server, Fleet) {
    let local = Server::stdio(&["--name=local"]);
    let remote = Server::http(&["--name=remote", "--era=both"]).await;
    config["servers"] = json!([local.config(), remote.config()]);
    (config["servers"][0]["prefix"], config["servers"][1]["prefix"]) = (json!("fs"), json!("web"));
    (local, remote, rig.start_with(config).await)
}

on_both_stores!(
    tools_are_listed_with_a_prefix_and_called_by_either_spelling,
    prompts_completions_and_resources_are_routed,
    a_server_that_is_down_hides_no_other,
    answers_find_the_server_that_asked,
    no_item_of_a_paged_list_is_lost_and_a_cursor_loop_ends
);

async fn tools_are_listed_with_a_prefix_and_called_by_either_spelling(rig: Rig<'_>) {
    let (_local, remote, fleet) =
        two_servers(rig, json!({"toolPricing": {"web:server": {"creditsPerCall": 5}}})).await;
    let customer = fleet.customer_with(json!({"deniedTools": ["fs:env"]})).await;

    for client in [customer.in_session().await, customer.modern()] {
        let names = client.tool_names().await;
        assert!(
            ["fs__echo", "fs__task", "web__env"]
                .iter()
                .all(|name| names.iter().any(|listed| listed == name))
        );
        assert!(!names.iter().any(|name| name.contains(':') || name == "fs__env"));
        assert_eq!(
            [
                client.call("fs:server").await.tool_text(),
                client.call("web__server").await.tool_text()
            ],
            ["local", "remote"]
        );
        assert_eq!(
            client.call("fs__env").await.refusal(),
            "tool_denied: fs__env is in deniedTools"
        );
        assert_eq!(client.call("git__log").await.error(), (200, -32602));
    }

    assert_eq!(customer.credits().await, 88);
    assert_eq!(remote.received("tools/call")[1]["headers"]["mcp-name"], "server");
}

async fn prompts_completions_and_resources_are_routed(rig: Rig<'_>) {
    let (_local, _remote, fleet) = two_servers(rig, json!({})).await;
    let client = fleet.customer(10).await.in_session().await;

    let listed = client.rpc("resources/list", json!({})).await.result();
    let uris: Vec<_> =
        listed["resources"].as_array().unwrap().iter().map(|resource| &resource["uri"]).collect();
    assert_eq!(uris, ["local://own", "common://both", "remote://own", "web+common://both"]);
    for (uri, owner) in [
        ("remote://own", "remote"),
        ("common://both", "local"),
        ("web+common://both", "remote"),
        ("by://remote/7", "remote"),
    ] {
        assert_eq!(
            client.rpc("resources/read", json!({"uri": uri})).await.result()["contents"][0]["text"],
            owner,
            "{uri}"
        );
    }
    assert_eq!(
        client.rpc("prompts/get", json!({"name": "web__greet"})).await.result()["description"],
        "remote greet"
    );
    let completed = client
        .rpc("completion/complete", json!({"ref": {"type": "ref/prompt", "name": "fs__greet"}}))
        .await;
    assert_eq!(completed.result()["completion"]["values"], json!(["local greet"]));
}

async fn a_server_that_is_down_hides_no_other(rig: Rig<'_>) {
    let (_local, remote, fleet) = two_servers(rig, json!({"toolSeparator": ":"})).await;
    remote.stop().await;
    let client = fleet.customer(10).await.in_session().await;

    assert!(client.tool_names().await.iter().all(|name| name.starts_with("fs:")));
    assert_eq!(client.call("web:echo").await.error(), (200, -32603));
    assert_eq!(client.call("fs:echo").await.header("x-credits-remaining"), "9");
}

async fn answers_find_the_server_that_asked(rig: Rig<'_>) {
    let (_local, _remote, fleet) = two_servers(rig, json!({"isolate": "session"})).await;
    let session = fleet.customer(10).await.in_session().await;
    let mut calls = join_all(
        ["fs__ask_client", "web__ask_client"].map(|tool| session.start_call(tool, json!({}))),
    )
    .await;

    for (index, call) in calls.iter_mut().enumerate() {
        let id = call.next().await.unwrap()["id"].take();
        session
            .post("/mcp", json!({"jsonrpc": "2.0", "id": id, "result": index}))
            .await
            .expect(202);
    }

    let answers = join_all(calls.into_iter().map(Stream::finish)).await;
    assert_eq!([answers[0].tool_text(), answers[1].tool_text()], ["0", "1"]);
}

async fn no_item_of_a_paged_list_is_lost_and_a_cursor_loop_ends(rig: Rig<'_>) {
    let plain = Server::stdio(&[]);
    let looping = Server::stdio(&["--loop"]);
    let names = async |server| rig.start(server, json!({})).await.anonymous().tool_names().await;

    let all = names(&plain).await;

    assert_eq!((all.len(), all.last().unwrap().as_str()), (20, "task"));
    assert_eq!(names(&looping).await, all);
}
