//! A REST call is charged only once it has been sent, and slow calls hold up no other.

use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::time::timeout;

use crate::harness::*;

on_both_stores!(
    a_call_is_refunded_if_its_client_leaves_during_the_tls_handshake,
    a_call_is_refunded_if_its_client_leaves_while_the_gate_connects,
    a_call_to_an_unreachable_server_is_refunded_whether_its_client_waits_or_leaves,
    a_call_that_was_sent_is_charged_though_its_client_leaves,
);

async fn start(rig: Rig<'_>, url: &str) -> Fleet {
    rig.start_with(json!({"routes": [{"prefix": "/data", "url": url, "credits": 1}]})).await
}

/// Sends a request and does not wait for its answer. The client leaves when this is dropped.
async fn send(fleet: &Fleet, customer: &Client, path: &str) -> TcpStream {
    let address = fleet.nodes[0].url.trim_start_matches("http://");
    let mut connection = TcpStream::connect(address).await.unwrap();
    let key = customer.key();
    let request = format!("GET {path} HTTP/1.1\r\nhost: localhost\r\nx-api-key: {key}\r\n\r\n");
    connection.write_all(request.as_bytes()).await.unwrap();
    connection
}

/// The balance once the only call has been settled.
async fn settled_balance(fleet: &Fleet, customer: &Client) -> u64 {
    eventually("the call is settled", async || fleet.usage().await.0 == 1).await;
    customer.credits().await
}

/// A listener whose backlog is full, with the connections that fill it. A further connect stalls.
async fn full_listener() -> (TcpListener, Vec<TcpStream>) {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(SocketAddr::from(([127, 0, 0, 1], 0))).unwrap();
    let listener = socket.listen(1).unwrap();
    let address = listener.local_addr().unwrap();
    let mut backlog = Vec::new();
    while let Ok(connected) = timeout(Duration::from_millis(200), TcpStream::connect(address)).await
    {
        backlog.push(connected.unwrap());
    }
    (listener, backlog)
}

async fn a_call_is_refunded_if_its_client_leaves_during_the_tls_handshake(rig: Rig<'_>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let fleet = start(rig, &format!("https://{}", listener.local_addr().unwrap())).await;
    let customer = fleet.customer(5).await;
    let client = send(&fleet, &customer, "/data").await;
    let (mut stalled, _) = timeout(WAIT_TIMEOUT, listener.accept()).await.unwrap().unwrap();
    assert_eq!(stalled.read_u8().await.unwrap(), 0x16, "a TLS handshake record");

    drop(client);

    assert_eq!(settled_balance(&fleet, &customer).await, 5);
}

async fn a_call_is_refunded_if_its_client_leaves_while_the_gate_connects(rig: Rig<'_>) {
    let (listener, _backlog) = full_listener().await;
    let fleet = start(rig, &format!("http://{}", listener.local_addr().unwrap())).await;
    let customer = fleet.customer(5).await;
    let client = send(&fleet, &customer, "/data").await;
    eventually("its price is held", async || customer.credits().await == 4).await;

    drop(client);

    assert_eq!(settled_balance(&fleet, &customer).await, 5);
}

async fn a_call_to_an_unreachable_server_is_refunded_whether_its_client_waits_or_leaves(
    rig: Rig<'_>,
) {
    // Nothing listens on it, and no other test can take its port.
    let closed = TcpSocket::new_v4().unwrap();
    closed.bind(SocketAddr::from(([127, 0, 0, 1], 0))).unwrap();
    let fleet = start(rig, &format!("http://{}", closed.local_addr().unwrap())).await;
    let customer = fleet.customer(100).await.at(&fleet.nodes[0]);

    for _ in 0..20 {
        let leaving = send(&fleet, &customer, "/data").await;
        customer.get("/health").await.expect(200);
        drop(leaving);
        customer.get("/data").await.expect(502);
    }

    eventually("all are refunded", async || customer.credits().await == 100).await;
    assert_eq!(fleet.usage().await.1, 0);
}

async fn a_call_that_was_sent_is_charged_though_its_client_leaves(rig: Rig<'_>) {
    let api = Peer::start(|_| PeerAction::Stall).await;
    let fleet = start(rig, &api.url).await;
    let customer = fleet.customer(5).await;
    let client = send(&fleet, &customer, "/data").await;
    eventually("the server has it", async || api.received().len() == 1).await;

    drop(client);

    assert_eq!(settled_balance(&fleet, &customer).await, 4);
}

#[tokio::test]
async fn many_slow_calls_of_one_customer_do_not_hold_up_anothers() {
    const SLOW_CALLS: usize = 520;
    allow_many_files();
    let api = Peer::start(|request| match request.path.as_str() {
        "/slow" => PeerAction::Stall,
        _ => PeerAction::Answer(200, json!({})),
    })
    .await;
    let fleet = start(Rig::sqlite(), &api.url).await;
    let busy = fleet.customer(1000).await;
    let other = fleet.customer(5).await;
    let mut open = Vec::new();
    for _ in 0..SLOW_CALLS {
        open.push(send(&fleet, &busy, "/data/slow").await);
    }
    let left = 1000 - SLOW_CALLS as u64;
    eventually("all are admitted", async || busy.credits().await == left).await;

    let answer = timeout(WAIT_TIMEOUT, other.get("/data/quick")).await;

    answer.expect("the other customer's call hangs").expect(200);
    assert_eq!(other.credits().await, 4);
    eventually("the server has every call", async || api.received().len() == SLOW_CALLS + 1).await;
}
