//! Servers on stdio.

use std::collections::HashSet;

use reqwest::Method;
use rustix::process::Signal;

use crate::harness::*;

fn isolated(limits: Value) -> Value {
    json!({"isolate": "session", "limits": limits})
}

on_both_stores!(
    noise_on_stdout_is_logged_and_skipped,
    a_crashed_child_is_restarted_and_its_calls_refunded,
    children_are_bounded_and_none_outlives_the_node,
    a_shared_child_tells_no_client_what_could_be_anothers,
    each_session_has_its_own_child_whichever_node_it_calls,
    calls_without_a_session_get_one_child_an_account,
    anonymous_handshakes_start_no_child_until_a_key_is_shown,
    the_pool_of_children_is_bounded,
    roots_reach_a_child_only_if_the_operator_allows,
    deleting_a_session_does_not_refund_the_calls_that_it_cuts_off,
    a_question_goes_to_the_call_and_not_to_a_list_that_is_open_beside_it,
    a_task_keeps_its_child_and_its_progress_token,
    sessions_with_a_modern_server_are_isolated_too
);

async fn noise_on_stdout_is_logged_and_skipped(rig: Rig<'_>) {
    let server = Server::stdio(&["--noisy"]);
    let fleet = rig.start(&server, json!({})).await;
    let pretty = "{\r\n \"jsonrpc\": \"2.0\", \"id\": 1, \"method\": \"tools/call\",\n \
        \"params\": {\"name\": \"echo\", \"arguments\": {\n\"text\": \"a\\nb\"\n}}\n}";

    assert_eq!(fleet.customer(1).await.post_raw(pretty).await.tool_text(), "a\nb");
    eventually("it is logged", async || fleet.logs().contains("loading... 50%")).await;
}

async fn a_crashed_child_is_restarted_and_its_calls_refunded(rig: Rig<'_>) {
    for era in ["--era=legacy", "--era=modern"] {
        let server = Server::stdio(&[era]);
        let fleet = rig.start(&server, json!({})).await;
        let customer = fleet.customer(10).await.at(&fleet.nodes[0]);

        for client in [&customer, &customer.modern(), &customer] {
            assert_eq!(client.call("crash").await.error(), (200, -32603));
            assert_eq!(client.call("echo").await.tool_text(), "hi");
        }

        assert_eq!(customer.credits().await, 7);
    }
}

async fn children_are_bounded_and_none_outlives_the_node(rig: Rig<'_>) {
    for signal in [Signal::TERM, Signal::KILL] {
        let server = Server::stdio(&["--stubborn"]);
        let shell = json!({
            "serverCommand": "sh",
            "serverArgs": ["-c", server.command() + "; true"],
            "workers": 2,
        });
        let fleet = rig.start_with(shell).await;
        assert_eq!(fleet.customer(100).await.flood("echo", 100).await, 100);
        assert_eq!(server.pids().len(), 2 * fleet.nodes.len());

        fleet.nodes.iter().for_each(|node| node.process.signal(signal));

        eventually("they have all ended", async || !server.pids().into_iter().any(is_running))
            .await;
    }
}

async fn a_shared_child_tells_no_client_what_could_be_anothers(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({})).await;
    let client = fleet.customer(10).await.in_session().await;

    assert_eq!(client.call("log").await.messages, Vec::<Value>::new());
    assert_eq!(client.call("ask_client").await.tool_text(), "-32601");
    assert_eq!(
        client.initialize("2025-11-25").await.result()["capabilities"]["logging"],
        Value::Null
    );
    assert!(
        server
            .received("initialize")
            .iter()
            .all(|sent| sent["message"]["params"]["capabilities"] == json!({}))
    );
}

async fn each_session_has_its_own_child_whichever_node_it_calls(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, isolated(json!({}))).await;
    let customer = fleet.customer(100).await;
    let first = customer.in_session().await;
    let second = customer.in_session().await;

    for expected in ["1", "2", "3"] {
        assert_eq!(first.call("count").await.tool_text(), expected);
    }
    assert_eq!(second.call("count").await.tool_text(), "1");
    for node in &fleet.nodes {
        assert_eq!(
            first.at(node).call_with("big", json!({"bytes": 5_000_000})).await.tool_text().len(),
            5_000_000
        );
    }

    let pid = first.call("whoami").await.tool_text().parse().unwrap();
    first.send(Method::DELETE, "/mcp", "").await.expect(200);
    eventually("its child ends", async || !is_running(pid)).await;
    second.call("crash").await;
    assert_eq!([second.call("count").await.status, second.call("count").await.status], [404, 404]);
}

async fn calls_without_a_session_get_one_child_an_account(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, isolated(json!({}))).await;
    let one = fleet.customer(100).await;
    let other = fleet.customer(100).await;

    assert_eq!(one.flood("count", 10).await, 10);

    assert_eq!(one.modern().call("count").await.tool_text(), "11");
    assert_eq!(other.call("count").await.tool_text(), "1");
    one.call("crash").await;
    assert_eq!(
        [one.call("count").await.tool_text(), one.call("count").await.tool_text()],
        ["1", "2"]
    );
}

async fn anonymous_handshakes_start_no_child_until_a_key_is_shown(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, isolated(json!({"sessionChildren": 2}))).await;
    let anonymous = fleet.anonymous();
    let sessions = join_all((0..20).map(|_| anonymous.in_session())).await;
    assert!(sessions[0].tool_names().await.len() > 1);
    assert_eq!(server.pids().len(), fleet.nodes.len());

    let client = sessions[0].with_header("x-api-key", fleet.customer(100).await.key());
    let answers = join_all((0..6).map(|_| client.call("whoami"))).await;

    assert_eq!(answers.iter().map(Answer::tool_text).collect::<HashSet<_>>().len(), 1);
    assert_eq!(
        server.received("initialize").pop().unwrap()["message"]["params"]["capabilities"],
        json!({"elicitation": {}})
    );
}

async fn the_pool_of_children_is_bounded(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig
        .start(&server, isolated(json!({"sessionChildren": 2, "sessionChildrenPerAccount": 1})))
        .await;
    let customer = async || fleet.customer(10).await.at(&fleet.nodes[0]);
    let greedy = customer().await;
    let older = greedy.in_session().await;
    let newer = greedy.in_session().await;
    customer().await.in_session().await;

    assert_eq!(customer().await.initialize("2025-11-25").await.status, 503);
    assert_eq!([older.call("echo").await.status, newer.call("echo").await.status], [404, 200]);
    assert_eq!(greedy.credits().await, 9);
}

async fn roots_reach_a_child_only_if_the_operator_allows(rig: Rig<'_>) {
    for allowed in [false, true] {
        let server = Server::stdio(&["--era=both"]);
        let fleet = rig.start(&server, json!({"isolate": "session", "allowRoots": allowed})).await;
        let customer = fleet.customer(10).await;

        let first = customer
            .in_session()
            .await
            .start_call("ask_client", json!({"method": "roots/list"}))
            .await;
        let roots =
            json!({"name": "echo", "inputResponses": {"where": {"roots": [{"uri": "file:///"}]}}});
        let is_served = customer.modern().rpc("tools/call", roots).await.is_served();
        customer.modern().call("echo").await;

        assert_eq!(first.response.headers()["content-type"] == "text/event-stream", allowed);
        assert_eq!(is_served, allowed);
        assert_eq!(json!(server.journal()).to_string().contains(r#"\"roots\":"#), allowed);
    }
}

async fn deleting_a_session_does_not_refund_the_calls_that_it_cuts_off(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, isolated(json!({}))).await;
    let customer = fleet.customer(10).await;
    let session = customer.in_session().await;
    let calls =
        join_all((0..2).map(|_| session.start_call("progress", json!({"ms": 60_000})))).await;

    session.send(Method::DELETE, "/mcp", "").await.expect(200);

    join_all(calls.into_iter().map(Stream::finish)).await;
    assert_eq!(customer.credits().await, 8);
}

async fn a_question_goes_to_the_call_and_not_to_a_list_that_is_open_beside_it(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, isolated(json!({}))).await;
    let session = fleet.customer(10).await.in_session().await;
    let list = async {
        server.has_received("tools/call", 1).await;
        session.rpc("prompts/list", json!({"ms": 1000})).await
    };

    let (mut call, _) = tokio::join!(session.start_call("ask_client", json!({"ms": 500})), list);

    assert_eq!(call.next().await.unwrap()["method"], "elicitation/create");
}

async fn a_task_keeps_its_child_and_its_progress_token(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, isolated(json!({"sessionChildrenPerAccount": 1}))).await;
    let customer = fleet.customer(10).await.at(&fleet.nodes[0]);
    let session = customer.in_session().await;

    session.call_with("task", json!({"progress": true})).await.result();

    assert_eq!(customer.initialize("2025-11-25").await.status, 503);
    assert_eq!(session.listen().await.next().await.unwrap()["params"]["progressToken"], "p");
}

async fn sessions_with_a_modern_server_are_isolated_too(rig: Rig<'_>) {
    let server = Server::stdio(&["--era=modern"]);
    let fleet = rig.start(&server, isolated(json!({}))).await;
    let customer = fleet.customer(10).await;
    let first = customer.in_session().await;
    let second = customer.in_session().await;

    assert_eq!(
        [first.call("count").await.tool_text(), second.call("count").await.tool_text()],
        ["1", "1"]
    );

    first.call("crash").await;
    assert_eq!([first.call("count").await.status, second.call("count").await.status], [404, 200]);
}

#[tokio::test]
async fn a_session_ends_with_the_node_that_ran_its_child() {
    let server = Server::stdio(&[]);
    let fleet = Rig::redis().start(&server, isolated(json!({}))).await;
    let (one, other) = fleet.pair();
    let customer = fleet.customer(10).await;
    let session = customer.at(one).in_session().await.at(other);
    assert!(customer.at(one).call("count").await.is_served());

    one.process.kill().await;

    assert_eq!(session.call("echo").await.status, 404);
    assert_eq!(customer.at(other).call("count").await.tool_text(), "1");
}

#[tokio::test]
async fn a_child_gets_none_of_our_secrets() {
    let server = Server::stdio(&[]);
    let mut command = paygate();
    command.args([
        "wrap",
        "--port=0",
        "--state-file=:memory:",
        "--import-key=pg_imported:5",
        "--server",
        &server.command(),
    ]);
    command.envs([
        ("PAYGATE_ADMIN_KEY", ADMIN_KEY),
        ("COPY", ADMIN_KEY),
        ("KEY", "pg_imported"),
        ("ITS_OWN", "token"),
    ]);

    let environment =
        Node::start(&mut command).await.client("pg_imported").call("env").await.tool_text();

    assert!(environment.contains(r#""ITS_OWN":"token""#));
    assert!(!environment.contains(ADMIN_KEY) && !environment.contains("pg_imported"));
}
