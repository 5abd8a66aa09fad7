//! A server's notifications and requests reach the right client, and no other.

use crate::harness::*;

const TOOLS_CHANGED: &str = "notifications/tools/list_changed";

/// The ways in which a client can have an upstream connection of its own.
async fn private_links(rig: Rig<'_>) -> Vec<(Server, Fleet)> {
    let mut pairs = Vec::new();
    for server in Server::both(&[]).await {
        let fleet = rig.start(&server, json!({"isolate": "session"})).await;
        pairs.push((server, fleet));
    }
    pairs
}

on_both_stores!(
    requests_with_one_id_each_get_their_own_answer_progress_and_bill,
    arguments_results_and_unknown_fields_pass_byte_for_byte,
    a_cancellation_reaches_its_own_call_on_any_node_and_the_call_is_charged,
    leaving_cancels_a_modern_call_but_not_a_legacy_one,
    a_call_that_times_out_is_cancelled_upstream_and_refunded,
    a_changed_tool_list_reaches_every_listener_on_every_node,
    a_resource_update_reaches_only_its_subscribers,
    a_quiet_stream_opens_at_once_is_kept_alive_and_frees_its_place,
    a_client_that_has_left_its_call_can_still_cancel_it,
    a_cancellation_that_could_mean_another_clients_call_ends_none
);
on_both_stores_and_cluster!(an_elicitation_is_relayed_and_its_answer_may_land_on_any_node);

async fn requests_with_one_id_each_get_their_own_answer_progress_and_bill(rig: Rig<'_>) {
    for server in Server::both(&["--era=both"]).await {
        let fleet = rig.start(&server, json!({})).await;
        let one = fleet.customer(100).await.streaming();
        let other = fleet.customer(100).await;
        let clients =
            [one.clone(), one.in_session().await, other.in_session().await, other.modern()];

        let calls = (0..24).map(|n| {
            clients[n % 4].call_with("progress", json!({"text": format!("call {n}"), "ms": 20}))
        });

        for (n, answer) in join_all(calls).await.iter().enumerate() {
            let progress = |step| {
                json!({
                    "progressToken": "p",
                    "progress": step,
                    "message": format!("call {n}"),
                })
            };
            let seen: Vec<_> = answer
                .messages
                .iter()
                .filter_map(|message| message.get("params").cloned())
                .collect();
            assert_eq!(
                (seen, answer.tool_text()),
                ([1, 2, 3].map(progress).to_vec(), format!("call {n}"))
            );
        }
        assert_eq!((one.credits().await, other.credits().await), (88, 88));
    }
}

async fn arguments_results_and_unknown_fields_pass_byte_for_byte(rig: Rig<'_>) {
    for server in Server::both(&["--sse"]).await {
        let fleet = rig.start(&server, json!({})).await;
        let arguments =
            r#"{"n": 9223372036854775807, "f":1.10,"s":"\u00e9","extra":true,"A":1,"a":2}"#;
        let params = format!(
            r#"{{"name":"raw","arguments":{arguments},"_meta":{{"traceparent":"00-a"}},"new":[1e2]}}"#
        );

        let request = format!(
            r#"{{"jsonrpc":"2.0","id":18446744073709551617,"method":"tools/call","params":{params},"other":1}}"#
        );
        let answer = fleet.customer(1).await.post_raw(request).await;

        assert!(
            server.received("tools/call")[0]["raw"]
                .as_str()
                .unwrap()
                .ends_with(&format!(r#"{params},"other":1}}"#))
        );
        let expected = r#"{"jsonrpc":"2.0","id":18446744073709551617,"result":{"n":9223372036854775807,"f":1.10,"s":"\u00e9"},"unknownField":true}"#;
        assert_eq!(answer.text, expected);
    }
}

async fn an_elicitation_is_relayed_and_its_answer_may_land_on_any_node(rig: Rig<'_>) {
    for (_server, fleet) in private_links(rig).await {
        let session = fleet.customer(10).await.in_session().await;
        for (caller, answerer) in [fleet.pair(), (fleet.pair().1, fleet.pair().0)] {
            let mut call = session.at(caller).start_call("ask_client", json!({})).await;
            let question = call.next().await.unwrap();

            let answer =
                json!({"jsonrpc": "2.0", "id": question["id"], "result": {"action": "accept"}});
            assert_eq!(session.at(answerer).post("/mcp", answer).await.status, 202);

            assert_eq!(call.finish().await.tool_text(), r#"{"action":"accept"}"#);
        }
        assert_eq!(session.call("log").await.messages[0]["params"]["data"], "hi");
    }
}

async fn a_cancellation_reaches_its_own_call_on_any_node_and_the_call_is_charged(rig: Rig<'_>) {
    for server in Server::both(&[]).await {
        let fleet = rig.start(&server, json!({})).await;
        let (one, other) = fleet.pair();
        let customer = fleet.customer(10).await;
        let session = customer.in_session().await;
        let bystander = customer.in_session().await;
        let cancelled = session.at(one).start_call("progress", json!({"ms": 60_000})).await;
        let untouched =
            bystander.at(one).start_call("progress", json!({"ms": 300, "text": "done"})).await;

        session.at(other).notify("notifications/cancelled", json!({"requestId": 1})).await;

        assert!(!cancelled.finish().await.is_served());
        assert_eq!(untouched.finish().await.tool_text(), "done");
        server.has_received("notifications/cancelled", 1).await;
        let named =
            &server.received("notifications/cancelled")[0]["message"]["params"]["requestId"];
        assert_eq!(named, &server.received("tools/call")[0]["message"]["id"]);
        assert_eq!(customer.credits().await, 8);
    }
}

async fn leaving_cancels_a_modern_call_but_not_a_legacy_one(rig: Rig<'_>) {
    let server = Server::stdio(&["--era=both"]);
    let fleet = rig.start(&server, json!({"isolate": "session"})).await;
    let customer = fleet.customer(10).await;

    for node in &fleet.nodes {
        let legacy = customer.streaming().at(node);
        let call = legacy.start_call("progress", json!({"ms": 60_000})).await;
        assert!(node.metric("paygate_inflight_requests").await >= Some(1.0));
        drop(call);
        drop(customer.modern().at(node).start_call("progress", json!({"ms": 60_000})).await);
    }

    server.has_received("notifications/cancelled", fleet.nodes.len()).await;
    eventually("nothing is open", async || fleet.metric("paygate_inflight_requests").await == 0.0)
        .await;
    assert_eq!(server.received("notifications/cancelled").len(), fleet.nodes.len());
    assert_eq!(customer.credits().await, 10 - 2 * fleet.nodes.len() as u64);
}

async fn a_call_that_times_out_is_cancelled_upstream_and_refunded(rig: Rig<'_>) {
    for server in Server::both(&[]).await {
        let fleet = rig.start(&server, json!({"limits": {"callSeconds": 1}})).await;
        let customer = fleet.customer(10).await;

        let answer = customer.call_with("slow", json!({"ms": 60_000})).await;

        assert!(answer.message().contains("in time"), "{}", answer.text);
        server.has_received("notifications/cancelled", 1).await;
        assert_eq!(customer.credits().await, 10);
    }
}

async fn a_changed_tool_list_reaches_every_listener_on_every_node(rig: Rig<'_>) {
    for server in Server::both(&[]).await {
        let fleet = rig.start(&server, json!({})).await;
        let customer = fleet.customer(10).await;
        let mut streams = Vec::new();
        for node in &fleet.nodes {
            let mut modern = customer
                .modern()
                .at(node)
                .start("subscriptions/listen", json!({"notifications": {"toolsListChanged": true}}))
                .await;
            assert_eq!(
                modern.next().await.unwrap()["params"]["notifications"],
                json!({"toolsListChanged": true})
            );
            streams.extend([modern, customer.in_session().await.at(node).listen().await]);
            assert!(!node.admin().get("/pricing").await.text.contains("added"));
        }

        customer.at(&fleet.nodes[0]).call("change").await;

        for stream in &mut streams {
            assert_eq!(stream.next().await.unwrap()["method"], TOOLS_CHANGED);
        }
        assert!(fleet.nodes[0].admin().get("/pricing").await.text.contains("added"));
    }
}

async fn a_resource_update_reaches_only_its_subscribers(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({})).await;
    let customer = fleet.customer(10).await;
    let subscriber = customer.in_session().await;
    let other = customer.in_session().await;
    let mut subscribed = subscriber.listen().await;
    let mut unsubscribed = other.listen().await;
    subscriber.rpc("resources/subscribe", json!({"uri": "a://b"})).await.result();

    let caller = customer.at(&fleet.nodes[0]);
    caller.call_with("update", json!({"uri": "a://b/inside"})).await;
    caller.call("change").await;

    assert_eq!(subscribed.next().await.unwrap()["params"]["uri"], "a://b/inside");
    assert_eq!(unsubscribed.next().await.unwrap()["method"], TOOLS_CHANGED);
}

async fn a_quiet_stream_opens_at_once_is_kept_alive_and_frees_its_place(rig: Rig<'_>) {
    let server = Server::http(&[]).await;
    let fleet = rig.start(&server, json!({"limits": {"keepAliveSeconds": 1, "streams": 2}})).await;
    let customer = fleet.customer(10).await.at(&fleet.nodes[0]);
    let session = customer.in_session().await;

    let mut first = session.listen().await;
    let _second = session.listen().await;
    assert_eq!(first.response.headers()["x-accel-buffering"], "no");
    assert_eq!(
        [first.next_block().await.unwrap(), first.next_block().await.unwrap()],
        [": keep-alive\n\n"; 2]
    );
    assert_eq!(session.listen().await.response.status(), 503);
    let slow = session.call_with("slow", json!({"ms": 1500, "text": "done"})).await;
    assert!(slow.text.starts_with(": keep-alive") && slow.tool_text() == "done");

    drop(first);
    eventually("the server sees it go", async || {
        server.journal().iter().any(|entry| entry["closed"] == "GET")
    })
    .await;
    assert_eq!(session.listen().await.response.status(), 200);
}

async fn a_client_that_has_left_its_call_can_still_cancel_it(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({})).await;
    let session = fleet.customer(10).await.in_session().await;

    drop(session.start_call("progress", json!({"ms": 60_000})).await);
    session.rpc("ping", json!({})).await;
    session.notify("notifications/cancelled", json!({"requestId": 1})).await;

    server.has_received("notifications/cancelled", 1).await;
}

async fn a_cancellation_that_could_mean_another_clients_call_ends_none(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({})).await;
    let customer = fleet.customer(10).await.streaming().at(&fleet.nodes[0]);
    let calls = join_all((0..2).map(|_| customer.start_call("progress", json!({"ms": 200})))).await;

    customer.notify("notifications/cancelled", json!({"requestId": 1})).await;

    assert!(join_all(calls.into_iter().map(Stream::finish)).await.iter().all(Answer::is_served));
}

#[tokio::test]
async fn a_tool_that_takes_35_seconds_finishes() {
    let server = Server::stdio(&[]);
    let fleet = Rig::sqlite().start(&server, json!({})).await;

    let answer =
        fleet.customer(1).await.call_with("slow", json!({"ms": 35_000, "text": "done"})).await;

    assert_eq!(answer.tool_text(), "done");
}

#[tokio::test]
async fn a_client_that_stops_reading_holds_up_no_other_on_a_shared_child() {
    let server = Server::stdio(&[]);
    let fleet = Rig::sqlite().start(&server, json!({})).await;
    let customer = fleet.customer(10).await.streaming();

    let unread =
        customer.start_call("progress", json!({"steps": 3000, "text": "x".repeat(10_000)})).await;

    assert_eq!(customer.call("echo").await.tool_text(), "hi");
    assert!(unread.finish().await.is_served());
}

/// The socket filter drops every packet, as if the client had lost its network without closing.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_client_that_vanishes_from_its_stream_is_found_out() {
    use socket2::{SockFilter, SockRef};
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    let server = Server::stdio(&[]);
    let fleet = Rig::sqlite()
        .start(&server, json!({"limits": {"keepAliveSeconds": 1, "streams": 1}}))
        .await;
    let mut socket =
        tokio::net::TcpStream::connect(&fleet.nodes[0].url["http://".len()..]).await.unwrap();
    socket
        .write_all(b"GET /mcp HTTP/1.1\r\nHost: localhost\r\nAccept: text/event-stream\r\n\r\n")
        .await
        .unwrap();
    assert_eq!(socket.read_u8().await.unwrap(), b'H');
    assert_eq!(fleet.anonymous().listen().await.response.status(), 503);

    let drop_every_packet = [SockFilter::new(0x06, 0, 0, 0)];
    SockRef::from(&socket).attach_filter(&drop_every_packet).unwrap();

    eventually("its place is free", async || {
        fleet.anonymous().listen().await.response.status() == 200
    })
    .await;
}
