//! More than a node should take, under a cap on its memory or its disk.

use std::time::Duration;

use rustix::process::{Pid, Resource, Rlimit, prlimit};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::harness::*;

const MIB: usize = 1 << 20;

const MEMORY_CAP_KIB: u64 = 640 << 10;

fn limit(node: &Node, resource: Resource, current: Option<u64>) {
    prlimit(
        Pid::from_raw(node.process.id.cast_signed()),
        resource,
        Rlimit { current, maximum: None },
    )
    .unwrap();
}

async fn start(rig: Rig<'_>, server: &Server, limits: Value) -> (Fleet, Client) {
    let fleet = rig.start(server, json!({"limits": limits})).await;
    let customer = fleet.customer(10_000).await.at(&fleet.nodes[0]);
    (fleet, customer)
}

/// It measures resident memory, as a container does. The allocator maps far more than that.
fn assert_stayed_under_the_cap(node: &Node) {
    let status = std::fs::read_to_string(format!("/proc/{}/status", node.process.id)).unwrap();
    let peak = status.split_once("VmHWM:").unwrap().1.split_whitespace().next().unwrap();
    assert!(peak.parse::<u64>().unwrap() < MEMORY_CAP_KIB, "{peak} KiB");
}

async fn connect(node: &Node, request: &[u8]) -> TcpStream {
    let mut stream = TcpStream::connect(node.url.trim_start_matches("http://")).await.unwrap();
    // The write may fail, since a refusal can close the connection before all is sent.
    let _ = stream.write_all(request).await;
    stream
}

async fn status_of(stream: &mut TcpStream) -> u16 {
    let mut line = [0; 12];
    stream.read_exact(&mut line).await.unwrap();
    str::from_utf8(&line[9..]).unwrap().parse().unwrap()
}

fn post(path: &str, header: &str, length: usize, body: &str) -> Vec<u8> {
    format!(
        "POST {path} HTTP/1.1\r\nhost: localhost\r\n{header}\r\n\
         content-length: {length}\r\n\r\n{body}"
    )
    .into()
}

#[tokio::test]
async fn each_limit_is_a_refusal_and_takes_no_memory() {
    let server = Server::http(&[]).await;
    let (fleet, customer) =
        start(Rig::sqlite(), &server, json!({"callSeconds": 5, "headerSeconds": 2})).await;
    let node = &fleet.nodes[0];
    let admin = format!("x-admin-key: {ADMIN_KEY}");

    for (path, limit) in [("/mcp", 4 * MIB), ("/keys/import", 16 * MIB), ("/keys", MIB)] {
        // Neither body is sent, so the answer cannot have waited for it.
        for length in [limit + 1, 1 << 40] {
            assert_eq!(
                status_of(&mut connect(node, &post(path, &admin, length, "")).await).await,
                413
            );
        }
    }
    assert_eq!(customer.post_raw("[".repeat(4 * MIB)).await.status, 400);
    let calls = vec![json!({"name": "echo"}); 101];
    assert_eq!(customer.rpc("tools/call_batch", json!({"calls": calls})).await.error().1, -32602);
    let endless_head = format!("GET / HTTP/1.1\r\nx: {}", "x".repeat(66_000));
    assert_eq!(status_of(&mut connect(node, endless_head.as_bytes()).await).await, 431);
    let (too_big, too_slow, stalled) = tokio::join!(
        customer.call_with("big", json!({"bytes": 65 * MIB})),
        customer.call_with("slow", json!({"ms": 60_000})),
        async { connect(node, b"POST /mcp HTTP/1.1\r\n").await.read(&mut [0]).await.unwrap() },
    );

    assert_eq!((too_big.error().1, too_slow.error().1, stalled), (-32603, -32603, 0));
    assert_eq!(customer.credits().await, 10_000);
    assert_stayed_under_the_cap(&fleet.nodes[0]);
}

#[tokio::test]
async fn large_uploads_share_a_bounded_space_and_leave_room_for_small_calls() {
    let server = Server::http(&[]).await;
    let (fleet, customer) = start(Rig::sqlite(), &server, json!({})).await;
    let nearly_whole = post("/mcp", "x-api-key: none", 4 * MIB, &" ".repeat(4 * MIB - 1));

    let mut uploads = Vec::new();
    for _ in 0..200 {
        uploads.push(connect(&fleet.nodes[0], &nearly_whole).await);
    }

    assert!(customer.call("echo").await.is_served());
    assert_eq!(status_of(uploads.last_mut().unwrap()).await, 503);
    drop(uploads);
    eventually("there is room again", async || {
        customer.call_with("echo", json!({"text": "x".repeat(3 * MIB)})).await.is_served()
    })
    .await;
    assert_stayed_under_the_cap(&fleet.nodes[0]);
}

#[tokio::test]
async fn past_its_calls_or_connections_a_node_answers_503_at_once() {
    allow_many_files();
    let server = Server::http(&[]).await;
    let (fleet, customer) = start(
        Rig::sqlite(),
        &server,
        json!({"callsInFlight": 3, "streams": 1, "headerSeconds": 600}),
    )
    .await;
    let streaming = customer.streaming();
    let _open =
        join_all((0..3).map(|_| streaming.start_call("progress", json!({"ms": 600_000})))).await;

    let refused = customer.call("echo").await;
    assert_eq!(
        (refused.status, refused.header("retry-after"), refused.message()),
        (503, "1", "Busy: too many calls are open")
    );

    let _idle = join_all((0..1032).map(|_| connect(&fleet.nodes[0], b""))).await;
    let refused = fleet.nodes[0].client(customer.key()).call("echo").await;
    assert_eq!(
        (refused.status, refused.header("retry-after"), refused.message()),
        (503, "1", "Busy: too many connections are open")
    );
    assert_stayed_under_the_cap(&fleet.nodes[0]);
}

#[tokio::test]
async fn ten_thousand_idle_streams_and_a_flood_of_unknown_keys_leave_callers_served() {
    let _cpu = CPU_HEAVY_LOCK.lock().await;
    allow_many_files();
    let server = Server::stdio(&[]);
    let (fleet, customer) = start(Rig::redis(), &server, json!({})).await;
    let node = &fleet.nodes[0];
    let redis = fleet.redis.as_ref().unwrap();
    let listen = format!(
        "GET /mcp HTTP/1.1\r\nhost: localhost\r\naccept: text/event-stream\r\n\
         x-api-key: {}\r\n\r\n",
        customer.key()
    );
    let open_stream = async |_| {
        let mut stream = connect(node, listen.as_bytes()).await;
        (status_of(&mut stream).await, stream)
    };
    let mut streams = Vec::new();
    for _ in 0..100 {
        streams.extend(join_all((0..100).map(open_stream)).await);
    }
    assert!(streams.iter().all(|(status, _)| *status == 200));
    assert_eq!(open_stream(0).await.0, 503);

    let guess = async |guesser| {
        for attempt in 0..100 {
            let stranger = customer.with_header("x-api-key", &format!("pg_{guesser}_{attempt}"));
            assert_eq!(stranger.call(&format!("tool{attempt}")).await.refusal(), "invalid_api_key");
        }
    };
    let pay = async {
        for _ in 0..50 {
            assert!(customer.call("echo").await.is_served());
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::join!(join_all((0..100).map(guess)), pay);

    assert_eq!(fleet.usage().await, (10_050, 50));
    assert!(redis.run("dbsize").parse::<u32>().unwrap() < 100);
    assert_stayed_under_the_cap(&fleet.nodes[0]);
}

#[tokio::test]
async fn a_full_disk_refuses_calls_and_corrupts_nothing() {
    let server = Server::http(&[]).await;
    let mut fleet = Rig::sqlite().start(&server, json!({})).await;
    let customer = fleet.customer(1000).await;
    let written = fleet.path("paygate.db-wal").metadata().unwrap().len();

    limit(&fleet.nodes[0], Resource::Fsize, Some(written + 100_000));
    let mut served = 0;
    while customer.call("echo").await.is_served() {
        served += 1;
    }
    assert_eq!(
        [customer.call("echo").await.status, fleet.admin().post("/keys", json!({})).await.status],
        [503, 503]
    );
    limit(&fleet.nodes[0], Resource::Fsize, None);

    fleet.recovered().await;
    eventually("the refused call is refunded", async || customer.credits().await == 1000 - served)
        .await;
    assert_eq!((fleet.usage().await, server.calls() as u64), ((served, served), served));
    fleet.nodes.clear();
    assert!(fleet.verify().await.0);
    let database = rusqlite::Connection::open(fleet.path("paygate.db")).unwrap();
    assert_eq!(
        database.query_row("PRAGMA integrity_check", [], |row| row.get::<_, String>(0)).unwrap(),
        "ok"
    );
}
