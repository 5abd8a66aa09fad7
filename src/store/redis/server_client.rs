//! Keeps a connection to one server open, and knows how long it has been down.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use deadpool::managed::{self, Metrics, Pool, PoolError, RecycleError, RecycleResult};
use fred::error::{Error, ErrorKind};
use fred::prelude::{Config, ServerConfig};
use fred::types::config::Server;
use fred::types::{Key, Value};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::connection::{Connection, connection_lost};

/// The connection is probed this often, so that a server that hangs is noticed even when idle.
const PROBE_INTERVAL: Duration = Duration::from_secs(1);
const RECONNECT_DELAY: Duration = Duration::from_millis(100);

const MAX_EXCLUSIVE_CONNECTIONS: usize = 8;
const POOL_TIMEOUT: Duration = Duration::from_secs(1);
const REPLICA_TIMEOUT_MS: i64 = 1500;

pub struct ServerClient {
    pub server: Server,
    pub config: Config,
    state: watch::Receiver<ConnectionState>,
    has_replica: Arc<AtomicBool>,
    /// `WAIT` blocks the connection that it is sent on, so it gets one to itself.
    exclusive: Pool<Connector>,
    _maintainer: AbortOnDropHandle<()>,
}

enum ConnectionState {
    Connecting,
    Up(Arc<Connection>),
    Down { error: Error, since: Instant },
}

struct Connector(Config);

impl ServerClient {
    pub fn new(server: Server, base_config: &Config) -> Result<Self, Error> {
        let target = ServerConfig::Centralized { server: server.clone() };
        let config = Config { server: target, ..base_config.clone() };
        let exclusive =
            Pool::builder(Connector(config.clone())).max_size(MAX_EXCLUSIVE_CONNECTIONS).build();
        let exclusive =
            exclusive.map_err(|error| Error::new(ErrorKind::Config, error.to_string()))?;
        let (changes, state) = watch::channel(ConnectionState::Connecting);
        let has_replica = Arc::default();
        let maintainer =
            tokio::spawn(maintain_connection(config.clone(), changes, Arc::clone(&has_replica)));
        Ok(Self {
            server,
            config,
            state,
            has_replica,
            exclusive,
            _maintainer: AbortOnDropHandle::new(maintainer),
        })
    }

    /// Waits only for the very first attempt to connect.
    pub async fn send(&self, command: &'static str, args: Vec<Value>) -> Result<Value, Error> {
        if matches!(*self.state.borrow(), ConnectionState::Connecting) {
            let _ = self.state.clone().changed().await;
        }
        let connection = match &*self.state.borrow() {
            ConnectionState::Up(connection) => connection.clone(),
            ConnectionState::Down { error, .. } => return Err(error.clone()),
            ConnectionState::Connecting => return Err(connection_lost()),
        };
        connection.send(command, args).await
    }

    pub fn down_for(&self) -> Option<Duration> {
        match &*self.state.borrow() {
            ConnectionState::Down { since, .. } => Some(since.elapsed()),
            ConnectionState::Up(_) | ConnectionState::Connecting => None,
        }
    }

    pub fn has_replica(&self) -> bool {
        self.has_replica.load(Ordering::Relaxed)
    }

    /// Returns once a replica has all that this server has. `WAIT` covers only what its own
    /// connection wrote, so `marker` is written first, and replication keeps the order.
    pub async fn replicate(&self, marker: Key) -> Result<(), Error> {
        let unconfirmed = || Error::new(ErrorKind::Unknown, "no replica confirmed the write");
        let connection = timeout(POOL_TIMEOUT, self.exclusive.get())
            .await
            .map_err(|_| unconfirmed())?
            .map_err(|error| match error {
                PoolError::Backend(error) => error,
                _ => connection_lost(),
            })?;
        connection.send("SET", vec![marker.into(), "".into(), "EX".into(), 60.into()]).await?;
        let replicas = connection.send("WAIT", vec![1.into(), REPLICA_TIMEOUT_MS.into()]).await?;
        match replicas.as_u64() {
            Some(1..) => Ok(()),
            _ => Err(unconfirmed()),
        }
    }
}

async fn maintain_connection(
    config: Config,
    state: watch::Sender<ConnectionState>,
    has_replica: Arc<AtomicBool>,
) {
    let mut down_since = Instant::now();
    loop {
        match Connection::open(&config).await.map(Arc::new) {
            Ok(connection) => {
                probe(&connection, &has_replica).await;
                state.send_replace(ConnectionState::Up(connection.clone()));
                while timeout(PROBE_INTERVAL, connection.closed()).await.is_err() {
                    probe(&connection, &has_replica).await;
                }
                down_since = Instant::now();
                state.send_replace(ConnectionState::Down {
                    error: connection_lost(),
                    since: down_since,
                });
            }
            Err(error) => {
                state.send_replace(ConnectionState::Down { error, since: down_since });
                sleep(down_since.elapsed().min(RECONNECT_DELAY)).await;
            }
        }
    }
}

async fn probe(connection: &Connection, has_replica: &AtomicBool) {
    if let Ok(info) = connection.send("INFO", vec!["replication".into()]).await {
        let is_online = info.as_str().is_some_and(|info| info.contains("state=online"));
        has_replica.store(is_online, Ordering::Relaxed);
    }
}

impl managed::Manager for Connector {
    type Type = Connection;
    type Error = Error;

    async fn create(&self) -> Result<Connection, Error> {
        Connection::open(&self.0).await
    }

    async fn recycle(&self, connection: &mut Connection, _: &Metrics) -> RecycleResult<Error> {
        connection.is_open().then_some(()).ok_or(RecycleError::message("closed"))
    }
}
