//! Connections that arrive during an ordinary start wait, and are then served.

use std::time::{Duration, Instant};

use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::harness::redis::{RedisServer, free_port};
use crate::harness::*;

/// A node that has been spawned and not waited for.
struct StartingNode {
    process: Process,
    port: u16,
    _dir: TempDir,
}

impl StartingNode {
    fn spawn(redis: Option<&RedisServer>) -> Self {
        let dir = TempDir::new().unwrap();
        let port = free_port();
        let mut command = paygate();
        command.args(["serve", "--admin-key", ADMIN_KEY, "--port", &port.to_string()]);
        command.args(redis.map(|redis| format!("--redis-url={}", redis.url())));
        Self { process: Process::spawn(command.current_dir(&dir)), port, _dir: dir }
    }

    /// It tries far more often than `eventually`, so as to connect before the store is open.
    async fn connect(&self) -> TcpStream {
        let started = Instant::now();
        loop {
            match TcpStream::connect(("127.0.0.1", self.port)).await {
                Ok(connection) => return connection,
                Err(error) => assert!(started.elapsed() < WAIT_TIMEOUT, "{error}"),
            }
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }
}

/// Returns the status line of the answer, or what went wrong instead.
async fn get(mut connection: TcpStream, path: &str) -> String {
    let headers = format!("host: localhost\r\nconnection: close\r\nx-admin-key: {ADMIN_KEY}");
    let exchange = async {
        connection
            .write_all(format!("GET {path} HTTP/1.1\r\n{headers}\r\n\r\n").as_bytes())
            .await?;
        let mut answer = String::new();
        connection.read_to_string(&mut answer).await.map(|_| answer)
    };
    match timeout(WAIT_TIMEOUT, exchange).await.unwrap() {
        Ok(answer) => answer.lines().next().unwrap_or("closed unanswered").into(),
        Err(error) => format!("closed unanswered: {error}"),
    }
}

async fn every_route_serves_once_health_does(redis: Option<&RedisServer>) {
    let node = StartingNode::spawn(redis);

    for path in ["/health", "/keys", "/ready"] {
        assert_eq!(get(node.connect().await, path).await, "HTTP/1.1 200 OK", "{path}");
    }
}

async fn the_earliest_requests_are_served(redis: Option<&RedisServer>) {
    let node = StartingNode::spawn(redis);

    let statuses = join_all((0..10).map(async |_| get(node.connect().await, "/keys").await)).await;

    assert_eq!(statuses, ["HTTP/1.1 200 OK"; 10]);
}

async fn an_early_connection_stays_open_for_its_request(redis: Option<&RedisServer>) {
    let node = StartingNode::spawn(redis);
    let connection = node.connect().await;

    node.process.line_after("Listening").await;

    assert_eq!(get(connection, "/keys").await, "HTTP/1.1 200 OK");
}

/// A `Rig` waits for its nodes to start, so `on_both_stores!` cannot run these.
macro_rules! while_starting_on_both_stores {
    ($($scenario:ident),+ $(,)?) => {$(
        mod $scenario {
            #[tokio::test]
            async fn sqlite() {
                super::$scenario(None).await;
            }

            #[tokio::test]
            async fn redis() {
                super::$scenario(Some(&super::RedisServer::start())).await;
            }
        }
    )+};
}

while_starting_on_both_stores!(
    every_route_serves_once_health_does,
    the_earliest_requests_are_served,
    an_early_connection_stays_open_for_its_request,
);
