//! Clients and servers of either era, with or without a bridge between them.

use crate::harness::*;

const VERSION: &str = "io.modelcontextprotocol/protocolVersion";

on_both_stores!(
    a_modern_client_reaches_a_legacy_server,
    a_legacy_client_reaches_a_modern_server,
    a_server_that_speaks_both_eras_hears_each_client_in_its_own,
    a_modern_listener_hears_of_the_resources_that_it_named
);

async fn a_modern_client_reaches_a_legacy_server(rig: Rig<'_>) {
    for server in Server::both(&[]).await {
        let fleet = rig.start(&server, json!({})).await;
        let client = fleet.customer(10).await.modern();

        let discovered = client.rpc("server/discover", json!({})).await.result();
        let called = client.call("progress").await;
        let read = client.rpc("resources/read", json!({"uri": "a://b"})).await.result();

        let carried = json!({
            "tools": {"listChanged": true},
            "prompts": {},
            "resources": {},
            "completions": {},
        });
        assert_eq!(
            [&discovered["capabilities"], &discovered["supportedVersions"]],
            [&carried, &json!(["2026-07-28"])]
        );
        assert_eq!(
            (called.messages.len(), &called.result()["resultType"]),
            (4, &json!("complete"))
        );
        assert_eq!([&read["ttlMs"], &read["cacheScope"]], [&json!(0), &json!("private")]);
        assert_eq!(
            client.rpc("resources/read", json!({"uri": "a://missing"})).await.error().1,
            -32602
        );
        assert_eq!(client.call("ask_client").await.tool_text(), "-32601");
        assert!(!server.received("tools/call")[0]["raw"].as_str().unwrap().contains(VERSION));
        assert_eq!(
            server.pids().len(),
            if server.config()["remoteUrl"].is_null() { fleet.nodes.len() } else { 1 }
        );
    }
}

async fn a_legacy_client_reaches_a_modern_server(rig: Rig<'_>) {
    for server in Server::both(&["--era=modern"]).await {
        let fleet = rig.start(&server, json!({})).await;
        let customer = fleet.customer(10).await;
        let greeting = customer.initialize("2025-06-18").await.result();
        let session = customer.in_session().await;
        let mut stream = session.listen().await;

        assert_eq!(
            [&greeting["protocolVersion"], &greeting["serverInfo"]["name"]],
            ["2025-06-18", "fixture"]
        );
        assert_eq!(
            [&greeting["capabilities"]["logging"], &greeting["capabilities"]["tasks"]],
            [&Value::Null; 2]
        );
        assert_eq!(
            session.call("echo").await.result(),
            json!({"content": [{"type": "text", "text": "hi"}]})
        );
        assert_eq!(session.rpc("ping", json!({})).await.result(), json!({}));
        assert!(
            session
                .call_with("rounds", json!({"rounds": 2}))
                .await
                .message()
                .contains("2026-07-28")
        );
        assert_eq!(customer.credits().await, 9);

        server.has_received("subscriptions/listen", fleet.nodes.len()).await;
        session.call("change").await;
        assert_eq!(
            stream.next().await.unwrap(),
            json!({"jsonrpc": "2.0", "method": "notifications/tools/list_changed", "params": {}})
        );
    }
}

async fn a_server_that_speaks_both_eras_hears_each_client_in_its_own(rig: Rig<'_>) {
    for server in Server::both(&["--era=both"]).await {
        let fleet = rig.start(&server, json!({})).await;
        let customer = fleet.customer(10).await;

        customer.in_session().await.call("echo").await.result();
        customer.modern().call("echo").await.result();

        let claimed: Vec<_> = server
            .received("tools/call")
            .iter()
            .map(|call| call["message"]["params"]["_meta"][VERSION].clone())
            .collect();
        assert_eq!(claimed, [Value::Null, json!("2026-07-28")]);
    }
}

async fn a_modern_listener_hears_of_the_resources_that_it_named(rig: Rig<'_>) {
    let server = Server::http(&["--era=modern"]).await;
    let fleet = rig.start(&server, json!({})).await;
    let client = fleet.customer(10).await.modern();
    let mut stream = client
        .start(
            "subscriptions/listen",
            json!({"notifications": {"resourceSubscriptions": ["a://b"]}}),
        )
        .await;
    let subscription = json!({"io.modelcontextprotocol/subscriptionId": 1});
    assert_eq!(stream.next().await.unwrap()["params"]["_meta"], subscription);

    client.call("change").await;
    client.call_with("update", json!({"uri": "a://b"})).await;

    assert_eq!(
        stream.next().await.unwrap()["params"],
        json!({"uri": "a://b", "_meta": subscription})
    );
}

#[tokio::test]
async fn a_modern_request_whose_headers_lie_is_refused_before_it_is_charged() {
    let server = Server::stdio(&[]);
    let fleet = Rig::sqlite().start(&server, json!({})).await;
    let client = fleet.customer(10).await.modern();

    for (header, value) in [
        ("mcp-name", "priced"),
        ("mcp-method", "ping"),
        ("mcp-protocol-version", "2025-11-25"),
        ("mcp-param-region", "x"),
    ] {
        assert_eq!(
            client.with_header(header, value).call("region").await.error(),
            (400, -32020),
            "{header}"
        );
    }
    assert_eq!(client.call_with("region", json!({"region": "eu"})).await.error(), (400, -32020));
    assert_eq!(client.rpc("ping", json!({})).await.error(), (404, -32601));
    assert_eq!(client.listen().await.response.status(), 405);
    assert_eq!((server.calls(), client.credits().await), (0, 10));

    let honest = client.with_header("mcp-param-region", "=?base64?w6k=?=");
    assert_eq!(honest.call_with("region", json!({"region": "é"})).await.tool_text(), "é");
}

#[tokio::test]
async fn a_modern_server_gets_the_headers_that_a_legacy_client_cannot_send() {
    let server = Server::http(&["--era=modern"]).await;
    let fleet = Rig::sqlite().start(&server, json!({})).await;

    fleet.customer(1).await.call_with("region", json!({"region": "é"})).await.result();

    let headers = &server.received("tools/call")[0]["headers"];
    let sent = ["mcp-protocol-version", "mcp-method", "mcp-name", "mcp-param-region"]
        .map(|name| &headers[name]);
    assert_eq!(sent, ["2026-07-28", "tools/call", "region", "=?base64?w6k=?="]);
}
