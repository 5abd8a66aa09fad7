//! Wires a node together, runs it, and shuts it down.

mod listener;
mod patience;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

pub use self::listener::Listener;
use crate::api::{Api, App, Reloads};
use crate::auth::{Admins, Sealer};
use crate::config::{Flags, Settings};
use crate::directory::{Directory, DirectoryError};
use crate::events::{Audit, Metrics, Rollups, retention};
use crate::fleet::{Fleet, Heard};
use crate::gate::{Gate, Parts};
use crate::ledger::Ledger;
use crate::mcp::{Era, List};
use crate::migrate::{MigrateError, Predecessor, refuse_if_half_copied};
use crate::model::account::{Account, Key};
use crate::model::time::Time;
use crate::store::{self, Documents, StoreError};
use crate::upstream::{Server, UpstreamError, Upstreams};

/// How long open calls are given to finish.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(30);

/// How long a start waits to see whether the servers come up. Slower ones are waited for by
/// the first calls.
const WARM_UP: Duration = Duration::from_secs(2);

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("cannot listen on {0}: {1}")]
    Listen(SocketAddr, std::io::Error),
    #[error("{0}: {1}")]
    Server(String, UpstreamError),
    #[error(transparent)]
    Upstream(#[from] UpstreamError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Directory(#[from] DirectoryError),
    #[error(transparent)]
    Migrate(#[from] MigrateError),
}

/// All of a node but its listener.
pub struct Node {
    pub app: Arc<App>,
    upstreams: Arc<Upstreams>,
    /// Dropping these stops them.
    chores: JoinSet<()>,
}

impl Node {
    pub async fn start(settings: Settings, flags: Flags) -> Result<Self, StartError> {
        let store = store::open(&settings.store).await?;
        let documents = Documents::new(store.clone());
        refuse_if_half_copied(&documents).await?;
        let (fleet, mut inbox) = Fleet::join(store.clone()).await?;
        let ledger = Ledger::start(store.clone(), fleet.node);
        let directory = Arc::new(Directory::new(store.clone(), ledger.clone(), fleet.clone()));
        let upstreams = Arc::new(Upstreams::new(&settings, &fleet)?);
        let metrics = Arc::new(Metrics::new());
        let sealer = Arc::new(Sealer::load(&documents).await?);
        let audit = Arc::new(Audit::new(store.clone(), settings.audit_retention));
        let rollups = Arc::new(Rollups::new(store.clone(), directory.clone(), ledger.clone()));
        let parts = Parts {
            sealer: sealer.clone(),
            audit: audit.clone(),
            documents: documents.clone(),
            directory: directory.clone(),
            ledger: ledger.clone(),
            upstreams: upstreams.clone(),
            metrics: metrics.clone(),
            fleet: fleet.clone(),
        };
        let gate = Gate::new(&settings, parts);
        let admins = Admins::new(documents.clone(), ledger.clone());
        if let Some(path) = &settings.old_state {
            Predecessor::import_once(path, &documents, &directory, &admins).await?;
        }
        let reloads = Reloads::default();
        let app = Arc::new(App {
            settings,
            store,
            ledger,
            directory,
            admins,
            gate,
            metrics,
            sealer,
            rollups,
            audit,
            fleet,
            flags,
            reloads,
        });

        let (mut chores, listener) = (JoinSet::new(), app.clone());
        chores.spawn(async move {
            while let Some(heard) = inbox.next().await {
                let for_the_gate = match heard {
                    Heard::Notice(notice) => {
                        listener.hear_of_reload(notice).await.map(Heard::Notice)
                    }
                    other => Some(other),
                };
                for_the_gate.into_iter().for_each(|heard| listener.gate.hear(heard));
            }
        });
        chores.spawn(tidy_upstreams(upstreams.clone()));
        chores.spawn(tidy_store(app.clone()));
        Ok(Self { app, upstreams, chores })
    }

    /// Greets the servers. A command that cannot run is an error; a remote server may come up later.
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
                Ok(server) => {
                    drop(self.chores.spawn(async move { drop(server.catalog(List::Tools).await) }))
                }
                Err((server, error)) if is_alone && !server.is_http() => {
                    return Err(StartError::Server(server.label.clone(), error));
                }
                Err((server, error)) => {
                    tracing::warn!(server = server.label, %error, "a server is not ready")
                }
            }
        }
        Ok(())
    }

    pub fn servers(&self) -> &[Arc<Server>] {
        &self.upstreams.servers
    }

    pub async fn import_keys(&self) -> Result<(), StartError> {
        for (secret, credits) in self.app.settings.import_keys.clone() {
            let key = Key::new(&secret, "imported".into(), Time::now());
            self.app.directory.open_account(Account::new(Time::now()), key, credits).await?;
        }
        Ok(())
    }

    /// Serves until `stop`, then lets open calls finish unless `hurry` says not to.
    pub async fn serve(&self, listener: Listener, stop: impl Future, hurry: impl Future) {
        let (api, gate) = (Arc::new(Api::new(self.app.clone())), &self.app.gate);
        let drained = async {
            stop.await;
            tracing::info!(open_calls = gate.in_flight(), "stopping");
            gate.drain();
            let idle = async {
                while gate.in_flight() > 0 {
                    sleep(Duration::from_millis(10)).await;
                }
            };
            tokio::select! {
                _ = timeout(DRAIN_TIMEOUT, idle) => {}
                _ = hurry => {}
            }
            gate.cut_off();
        };
        listener.serve(api, self.app.settings.limits, drained).await;
    }

    pub async fn close(mut self) {
        self.chores.shutdown().await;
        tokio::join!(self.upstreams.close(), self.app.ledger.close());
        let _ = timeout(Duration::from_secs(2), self.app.store.close()).await;
    }
}

async fn tidy_upstreams(upstreams: Arc<Upstreams>) {
    loop {
        sleep(Duration::from_secs(1)).await;
        upstreams.tidy();
    }
}

/// Each of these is safe for every node to do at once.
async fn tidy_store(app: Arc<App>) {
    loop {
        let (now, retention) = (Time::now(), app.settings.retention);
        let outcomes = [
            app.directory.finish_stranded_transfers(now).await,
            app.rollups.catch_up().await,
            retention::trim(&*app.store, retention, now).await,
            app.audit.trim(now).await,
        ];
        if let Some(Err(error)) = outcomes.into_iter().find(Result::is_err) {
            tracing::warn!(%error, "upkeep of the store is put off");
        }
        sleep(Rollups::INTERVAL).await;
    }
}
