//! Legacy sessions, on any node.

use std::time::Duration;

use reqwest::Method;

use crate::harness::*;

on_both_stores!(
    a_session_begun_on_one_node_goes_on_and_ends_on_any,
    the_first_key_binds_a_session_to_its_account,
    a_forged_session_id_is_not_found,
    an_idle_session_ends_with_its_child_and_a_busy_one_does_not,
    when_the_upstream_forgets_ours_is_reopened_and_a_clients_is_not_found,
    a_bare_call_is_given_a_session_id_that_works
);

async fn a_session_begun_on_one_node_goes_on_and_ends_on_any(rig: Rig<'_>) {
    for server in Server::both(&[]).await {
        let fleet = rig.start(&server, json!({})).await;
        let (one, other) = fleet.pair();
        let customer = fleet.customer(10).await;
        let session = customer.at(one).in_session().await;

        assert_eq!(session.at(other).call("echo").await.tool_text(), "hi");
        let mut stream = session.at(other).listen().await;
        session
            .at(one)
            .with_header("x-api-key", "")
            .send(Method::DELETE, "/mcp", "")
            .await
            .expect(200);

        assert_eq!(stream.next().await, None);
        assert_eq!(session.at(other).call("echo").await.status, 404);
        assert_eq!(session.send(Method::DELETE, "/mcp", "").await.status, 404);
        assert_eq!(customer.send(Method::DELETE, "/mcp", "").await.status, 400);
        assert_eq!(customer.credits().await, 9);
    }
}

async fn the_first_key_binds_a_session_to_its_account(rig: Rig<'_>) {
    let server = Server::http(&[]).await;
    let fleet = rig.start(&server, json!({})).await;
    let session = fleet.anonymous().in_session().await;
    let owner = fleet.customer(10).await;
    let stranger = fleet.customer(10).await;

    assert!(session.with_header("x-api-key", owner.key()).call("echo").await.is_served());

    let borrowed = session.with_header("x-api-key", stranger.key());
    assert_eq!(
        [borrowed.call("echo").await.status, borrowed.call("echo").await.status],
        [404, 404]
    );
    assert_eq!(borrowed.send(Method::DELETE, "/mcp", "").await.status, 404);
    assert_eq!(session.listen().await.response.status(), 401);
    assert_eq!((stranger.credits().await, server.calls()), (10, 1));
}

async fn a_forged_session_id_is_not_found(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig.start(&server, json!({})).await;
    let session = fleet.customer(10).await.in_session().await;
    let id = session.header("mcp-session-id");

    for forged in [&id[..id.len() - 4], "mcp_sess_00000000000000000000000000000000", "x"] {
        assert_eq!(session.with_header("mcp-session-id", forged).call("echo").await.status, 404);
    }
}

async fn an_idle_session_ends_with_its_child_and_a_busy_one_does_not(rig: Rig<'_>) {
    let server = Server::stdio(&[]);
    let fleet = rig
        .start(&server, json!({"isolate": "session", "limits": {"sessionIdleSeconds": 3}}))
        .await;
    let customer = fleet.customer(1000).await;
    let idle = customer.in_session().await;
    let anonymous = fleet.anonymous().in_session().await;
    let pid = idle.call("whoami").await.tool_text().parse().unwrap();
    let busy = customer.in_session().await;

    for _ in 0..20 {
        assert!(busy.call("echo").await.is_served());
        tokio::time::sleep(Duration::from_millis(200)).await;
    }

    assert_eq!(
        [idle.call("echo").await.status, anonymous.rpc("ping", json!({})).await.status],
        [404, 404]
    );
    eventually("its child ends", async || !is_running(pid)).await;
}

async fn when_the_upstream_forgets_ours_is_reopened_and_a_clients_is_not_found(rig: Rig<'_>) {
    let mut server = Server::http(&[]).await;
    let fleet = rig.start(&server, json!({})).await;
    let customer = fleet.customer(10).await;
    let session = customer.in_session().await;

    server.restart().await;

    assert_eq!(customer.flood("echo", 4).await, 4);
    assert_eq!(session.call("echo").await.status, 404);
    assert_eq!(customer.credits().await, 6);
}

async fn a_bare_call_is_given_a_session_id_that_works(rig: Rig<'_>) {
    let server = Server::http(&[]).await;
    let fleet = rig.start(&server, json!({})).await;
    let customer = fleet.customer(10).await;

    let session = customer
        .with_header("mcp-session-id", customer.call("echo").await.header("mcp-session-id"));

    assert!(session.call("echo").await.is_served());
    assert_eq!(session.send(Method::DELETE, "/mcp", "").await.status, 200);
}

#[tokio::test]
async fn anonymous_handshakes_store_nothing() {
    let server = Server::http(&[]).await;
    let fleet = Rig::redis().start(&server, json!({})).await;
    let redis = fleet.redis.as_ref().unwrap();
    let anonymous = fleet.anonymous();
    let before = redis.cli(&["dbsize"]);

    for session in join_all((0..20).map(|_| anonymous.in_session())).await {
        session.tool_names().await;
        session.send(Method::DELETE, "/mcp", "").await.expect(200);
    }

    assert_eq!(redis.cli(&["dbsize"]), before);
}

#[tokio::test]
async fn every_reply_in_a_session_names_it() {
    let server = Server::stdio(&[]);
    let fleet = Rig::sqlite().start(&server, json!({})).await;
    let customer = fleet.customer(5).await;
    let first = customer.call("echo").await;
    let id = first.header("mcp-session-id");

    assert_eq!(
        customer.with_header("mcp-session-id", id).call("echo").await.header("mcp-session-id"),
        id
    );
}
