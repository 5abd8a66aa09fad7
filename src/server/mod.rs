//! Wires a node together, runs it, and shuts it down.

mod background;
mod idle_timeout;
mod listener;
mod wiring;

use std::future::pending;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

pub use self::listener::Listener;
use crate::accounts::AccountError;
use crate::api::{Api, App, Port};
use crate::config::StoreLocation;
use crate::mcp::{Era, List};
use crate::migrate::MigrateError;
use crate::model::account::{Account, Key};
use crate::model::time::Time;
use crate::store::StoreError;
use crate::upstream::{Server, UpstreamError, Upstreams};

const REMIND_EVERY: Duration = Duration::from_secs(10);

/// How long a start waits to see whether the servers come up. Slower ones are waited for by
/// the first calls.
const WARM_UP: Duration = Duration::from_secs(2);

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("cannot listen on {0}: {1}")]
    Listen(SocketAddr, std::io::Error),
    #[error("{0}: {1}")]
    Server(String, UpstreamError),
    #[error("a plugin cannot start: {0}")]
    Plugin(String),
    #[error(transparent)]
    Upstream(#[from] UpstreamError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Account(#[from] AccountError),
    #[error(transparent)]
    Migrate(#[from] MigrateError),
}

/// All of a node but its listener.
pub struct Node {
    pub app: Arc<App>,
    upstreams: Arc<Upstreams>,
    /// Dropping these stops them.
    background: JoinSet<()>,
}

impl Node {
    /// Greets the servers, then tells the plugins. A command that cannot run is an error; a remote server may come up later.
    pub async fn warm_up(&mut self) -> Result<(), StartError> {
        let greet = |server: &Arc<Server>| {
            let server = server.clone();
            async move {
                match timeout(WARM_UP, server.greeting(Era::Legacy)).await {
                    Ok(Err(error)) => Err((server, error)),
                    _ => Ok(server),
                }
            }
        };
        let is_alone = self.upstreams.servers.len() == 1;
        for greeted in join_all(self.upstreams.servers.iter().map(greet)).await {
            match greeted {
                Ok(server) => drop(self.background.spawn(async move {
                    if let Err(error) = server.catalog(List::Tools).await {
                        warn_of(&server, &error);
                    }
                })),
                Err((server, error)) if is_alone && !server.is_http() => {
                    return Err(StartError::Server(server.label.clone(), error));
                }
                Err((server, error)) => warn_of(&server, &error),
            }
        }
        self.app.plugins.start().await.map_err(|refusal| StartError::Plugin(refusal.to_string()))
    }

    pub fn servers(&self) -> &[Arc<Server>] {
        &self.upstreams.servers
    }

    /// Serves until `stop`, then lets open calls finish unless `hurry` says not to.
    pub async fn serve(
        &self,
        listener: Listener,
        metrics: Option<Listener>,
        stop: impl Future,
        hurry: impl Future,
    ) {
        let (gate, limits) = (&self.app.gate, self.app.settings.limits);
        let drained = async {
            stop.await;
            tracing::info!(open_calls = gate.capacity.calls_in_flight(), "stopping");
            self.app.stopping.cancel();
            let idle = async {
                sleep(limits.drain_delay).await;
                gate.capacity.drain();
                while gate.capacity.calls_in_flight()
                    + self.app.relay.as_ref().map_or(0, |relay| relay.in_flight())
                    > 0
                {
                    sleep(Duration::from_millis(10)).await;
                }
            };
            tokio::select! {
                _ = timeout(limits.drain_delay + limits.drain, idle) => {}
                _ = hurry => gate.capacity.drain(),
            }
            // The calls that are still open are refunded: it is not their callers who are leaving.
            self.app.backend.ledger.begin_closing();
        };
        let api = |port| Arc::new(Api::new(self.app.clone(), port));
        let scrapes = async {
            match metrics {
                Some(listener) => listener.serve(api(Port::Metrics), limits, pending()).await,
                None => pending().await,
            }
        };
        tokio::select! {
            () = listener.serve(api(Port::Main), limits, drained) => {}
            () = scrapes => {}
        }
    }

    pub async fn close(mut self) {
        self.app.plugins.stop().await;
        self.background.shutdown().await;
        if self.app.backend.store().is_shared() {
            let _ = timeout(Duration::from_millis(500), self.app.backend.fleet.show_presence(None))
                .await;
        }
        let consumers = timeout(Duration::from_secs(2), self.app.notify.consumers.stopped());
        let _ = tokio::join!(self.upstreams.close(), self.app.backend.ledger.close(), consumers);
        let _ = timeout(Duration::from_secs(2), self.app.backend.store().close()).await;
    }
}

fn warn_of(server: &Server, error: &UpstreamError) {
    let advice = match error {
        UpstreamError::Status(404 | 405) => "; check its URL's path, which is often /mcp",
        UpstreamError::Status(300..400) => {
            "; redirects are not followed, so give the URL that it leads to"
        }
        _ => "",
    };
    tracing::warn!(server = server.label, %error, "a server is not ready{advice}");
}

impl StartError {
    fn is_transient(&self) -> bool {
        matches!(
            self,
            Self::Store(StoreError::Unavailable(_))
                | Self::Account(AccountError::Store(StoreError::Unavailable(_)))
                | Self::Migrate(MigrateError::Store(StoreError::Unavailable(_)))
        )
    }
}

/// Tries a step of the start until Redis lets it through.
pub async fn retry_until_ready<T, F: Future<Output = Result<T, StartError>>>(
    store: &StoreLocation,
    mut step: impl FnMut() -> F,
) -> Result<T, StartError> {
    let mut warned_at: Option<Instant> = None;
    loop {
        match step().await {
            Err(error) if error.is_transient() && matches!(store, StoreLocation::Redis(_)) => {
                if warned_at.is_none_or(|at| at.elapsed() >= REMIND_EVERY) {
                    tracing::warn!(%error, "waiting for Redis");
                    warned_at = Some(Instant::now());
                }
                sleep(Duration::from_millis(250)).await;
            }
            outcome => return outcome,
        }
    }
}

pub async fn import_keys(app: &App) -> Result<(), StartError> {
    for (secret, credits) in app.settings.import_keys.clone() {
        let key = Key::new(&secret, "imported".into(), Time::now());
        app.directory.keys.open_account(Account::new(Time::now()), key, credits).await?;
    }
    Ok(())
}
