//! Servers behind `--remote-url`.

use std::collections::HashSet;

use crate::harness::*;

on_both_stores!(
    an_upstream_that_is_down_or_broken_costs_nothing,
    an_answer_over_the_size_limit_is_refunded_and_harms_no_other_call,
    callers_with_no_session_share_one_of_the_server_only_within_their_account,
    after_its_restarts_a_server_is_called_and_listened_to_again
);

async fn an_upstream_that_is_down_or_broken_costs_nothing(rig: Rig<'_>) {
    let mut server = Server::http(&[]).await;
    let fleet = rig.start(&server, json!({})).await;
    let customer = fleet.customer(10).await;

    for (status, cause) in [(500, "status 500"), (401, "status 401"), (200, "not JSON-RPC")] {
        let answer = customer.call_with("echo", json!({"status": status})).await;
        assert_eq!((answer.error(), answer.header("x-credits-remaining")), ((200, -32603), "10"));
        assert!(answer.message().contains(cause), "{}", answer.text);
    }
    assert_eq!(customer.call("crash").await.error(), (200, -32603));
    assert!(customer.call("echo").await.message().contains("unreachable"));
    assert_eq!(customer.credits().await, 10);

    server.restart().await;
    assert_eq!(customer.flood("echo", 4).await, 4);
}

async fn an_answer_over_the_size_limit_is_refunded_and_harms_no_other_call(rig: Rig<'_>) {
    for server in [Server::stdio(&[]), Server::http(&[]).await, Server::http(&["--sse"]).await] {
        let fleet = rig.start(&server, json!({"limits": {"upstreamMessageBytes": 100_000}})).await;
        let customer = fleet.customer(10).await;

        let (large, other) = tokio::join!(
            customer.call_with("big", json!({"bytes": 1_000_000})),
            customer.call_with("slow", json!({"ms": 200, "text": "fine"})),
        );

        assert!(large.message().contains("too large"), "{}", large.text);
        assert_eq!((other.tool_text().as_str(), customer.credits().await), ("fine", 9));
    }
}

async fn callers_with_no_session_share_one_of_the_server_only_within_their_account(rig: Rig<'_>) {
    let server = Server::http(&[]).await;
    let fleet = rig.start(&server, json!({})).await;
    let one = fleet.customer(10).await;
    let other = fleet.customer(10).await;

    for client in [one.modern(), one.clone(), one.modern(), other.modern(), other.clone()] {
        assert_eq!(client.call("echo").await.tool_text(), "hi");
    }

    let sessions: Vec<_> = server
        .received("tools/call")
        .iter()
        .map(|call| call["headers"]["mcp-session-id"].clone())
        .collect();
    assert_eq!(sessions, [0, 0, 0, 3, 3].map(|first| sessions[first].clone()));
    assert_ne!(sessions[0], sessions[3]);
}

async fn after_its_restarts_a_server_is_called_and_listened_to_again(rig: Rig<'_>) {
    let mut server = Server::http(&[]).await;
    let fleet = rig.start(&server, json!({})).await;
    let customer = fleet.customer(1000).await;
    let (first, last) = fleet.pair();
    let streams = |server: &Server| {
        server
            .journal()
            .iter()
            .filter(|entry| {
                entry["verb"] == "GET"
                    && entry["headers"]["mcp-session-id"]
                        .as_str()
                        .unwrap()
                        .starts_with(&format!("{}-", entry["pid"]))
            })
            .count()
    };

    // Restarts end the upstream session that the last node has cached, then the stored one.
    for node in [last, first] {
        assert_eq!(customer.at(node).call("echo").await.tool_text(), "hi");
        server.restart().await;
    }
    let before = streams(&server);

    assert_eq!(customer.at(last).call("echo").await.tool_text(), "hi");
    eventually("changes are listened for", async || {
        customer.at(last).call("echo").await.is_served() && streams(&server) > before
    })
    .await;
}

#[tokio::test]
async fn the_server_gets_its_own_credential_and_trace_context_but_never_the_callers_key() {
    let server = Server::http(&[]).await;
    let fleet = Rig::sqlite()
        .start(&server, json!({"upstreamHeaders": {"Authorization": "Bearer its-own"}}))
        .await;
    let customer = fleet.customer(10).await;
    let customer = customer.with_header("authorization", &format!("Bearer {}", customer.key()));

    customer
        .with_header("traceparent", "00-abc-def-01")
        .with_header("cookie", "a=b")
        .call("echo")
        .await;

    let headers = &server.received("tools/call")[0]["headers"];
    assert_eq!(
        [&headers["authorization"], &headers["traceparent"], &headers["cookie"]],
        [&json!("Bearer its-own"), &json!("00-abc-def-01"), &Value::Null]
    );
    assert!(!json!(server.journal()).to_string().contains(customer.key()));
}

#[tokio::test]
async fn connections_are_reused_whether_answers_are_json_or_sse() {
    for options in [&[][..], &["--sse"]] {
        let server = Server::http(options).await;
        let fleet = Rig::sqlite().start(&server, json!({})).await;
        let customer = fleet.customer(100).await;

        for _ in 0..50 {
            assert_eq!(customer.call("echo").await.tool_text(), "hi");
        }

        let ports: HashSet<_> =
            server.received("tools/call").iter().map(|call| call["port"].as_u64()).collect();
        assert!(ports.len() < 10, "{} connections", ports.len());
    }
}

#[tokio::test]
async fn tls_works_with_a_trusted_certificate_and_no_other() {
    let dir = tempfile::TempDir::new().unwrap();
    let certify = |name| {
        let made = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
        std::fs::write(dir.path().join(name), made.cert.pem() + &made.signing_key.serialize_pem())
            .unwrap();
        dir.path().join(name)
    };
    let ours = certify("ours.pem");
    let another = certify("another.pem");
    let server = Server::http(&["--tls", ours.to_str().unwrap()]).await;
    let url = format!("https://localhost:{}/mcp", server.port());

    for (trusted, expected) in [(&ours, "hi"), (&another, "TLS")] {
        let flags = [
            "wrap",
            "--port=0",
            "--state-file=:memory:",
            "--import-key=pg_k:5",
            "--remote-url",
            &url,
        ];
        let node = Node::start(
            paygate().args(flags).env("SSL_CERT_FILE", trusted).env_remove("SSL_CERT_DIR"),
        )
        .await;
        assert!(node.client("pg_k").call("echo").await.text.contains(expected));
    }
    assert_eq!(server.calls(), 1);
}

#[tokio::test]
async fn an_accounts_notifications_go_to_its_own_session() {
    let server = Server::http(&[]).await;
    let fleet = Rig::sqlite().start(&server, json!({})).await;
    let customer = fleet.customer(5).await;

    customer.call("echo").await;
    customer.post("/mcp", json!({"jsonrpc": "2.0", "method": "notifications/custom"})).await;

    let [call, notification] = ["tools/call", "notifications/custom"]
        .map(|method| server.received(method)[0]["headers"]["mcp-session-id"].clone());
    assert_eq!(call, notification);
}

#[tokio::test]
async fn a_server_that_stops_giving_sessions_still_serves_a_new_account() {
    let mut server = Server::http(&[]).await;
    let fleet = Rig::sqlite().start(&server, json!({})).await;
    server.restart_with("--stateless").await;

    assert_eq!(fleet.customer(5).await.flood("echo", 3).await, 3);
}
