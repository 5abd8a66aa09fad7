//! What a node does in the background. Each of these is safe for every node to do at once.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::sleep;

use super::{StartError, import_keys};
use crate::api::App;
use crate::fleet::{Heard, Inbox, Notice, Presence};
use crate::model::time::Time;
use crate::notify::retention;
use crate::upstream::Upstreams;
use crate::usage::Rollups;

const BALANCES_EVERY: Duration = Duration::from_millis(250);

/// Dropping the set stops them.
pub fn start(app: &Arc<App>, upstreams: &Arc<Upstreams>, inbox: Inbox) -> JoinSet<()> {
    let mut background = JoinSet::new();
    background.spawn(listen(app.clone(), inbox));
    background.spawn(tidy_node(app.clone(), upstreams.clone()));
    background.spawn(tidy_store(app.clone()));
    background.spawn(scan_for_expiry(app.clone()));
    if !app.flags.dry_run {
        background.spawn(recover_payments(app.clone()));
        background.spawn(app.outbox.clone().run());
    }
    if app.store.is_shared() {
        background.spawn(show_presence(app.clone()));
        background.spawn(share_balances(app.clone()));
        for partition in 0..app.store.partitions() {
            let ledger = app.ledger.clone();
            background.spawn(async move { ledger.keep_lease(partition).await });
        }
    }
    background
}

async fn listen(app: Arc<App>, mut inbox: Inbox) {
    while let Some(heard) = inbox.next().await {
        let for_the_gate = match heard {
            Heard::Notice(notice) => app.hear_of_reload(notice).await.map(Heard::Notice),
            other => Some(other),
        };
        for_the_gate.into_iter().for_each(|heard| app.gate.hear(heard));
    }
}

async fn show_presence(app: Arc<App>) {
    loop {
        if let Err(error) = app.fleet.show_presence(Some(app.presence())).await {
            tracing::debug!(%error, "this node may be missing from the list of nodes");
        }
        sleep(Presence::EVERY).await;
    }
}

async fn recover_payments(app: Arc<App>) {
    while app.processor.is_open() {
        if let Err(error) = app.processor.recover_due().await {
            tracing::debug!(%error, "unfinished payments are left for later");
        }
        sleep(Duration::from_secs(1)).await;
    }
}

async fn share_balances(app: Arc<App>) {
    loop {
        sleep(BALANCES_EVERY).await;
        let balances = app.ledger.take_balance_news();
        if !balances.is_empty() {
            app.fleet.announce(Notice::Balances { balances }).await;
        }
    }
}

async fn tidy_node(app: Arc<App>, upstreams: Arc<Upstreams>) {
    let mut mendings = 0;
    loop {
        sleep(Duration::from_secs(1)).await;
        upstreams.tidy();
        app.metrics.tidy();
        app.outbound.close_idle();
        // A store that has lost records gives their versions out again.
        if std::mem::replace(&mut mendings, app.ledger.mendings()) != mendings {
            app.directory.cache.clear();
        }
    }
}

async fn scan_for_expiry(app: Arc<App>) {
    loop {
        sleep(Duration::from_secs(5)).await;
        if let Err(error) = app.scanner().scan_if_due(Time::now()).await {
            tracing::debug!(%error, "the scan for expiring keys is put off");
        }
    }
}

async fn tidy_store(app: Arc<App>) {
    loop {
        let now = Time::now();
        let trim = async {
            let cursors = app.consumers.live_cursors(now).await?;
            retention::trim(&*app.store, &cursors, app.settings.retention, now).await
        };
        let outcomes = [
            app.directory.transfers.finish_abandoned().await,
            app.rollups.catch_up().await,
            trim.await.map(|events| app.metrics.dropped(events)),
            app.audit.trim(now).await,
        ];
        let outcomes = outcomes.into_iter().map(|outcome| outcome.map_err(StartError::from));
        if let Some(Err(error)) =
            outcomes.chain([start_over_if_emptied(&app).await]).find(Result::is_err)
        {
            tracing::warn!(%error, "upkeep of the store is put off");
        }
        sleep(Rollups::INTERVAL).await;
    }
}

/// A Redis with no persistence comes back empty. What a start would put there is put there again,
/// so that the running nodes and any new one agree, and the configured admin key still works.
async fn start_over_if_emptied(app: &App) -> Result<(), StartError> {
    if app.sealer.is_stored(&app.documents).await? {
        return Ok(());
    }
    tracing::error!("the store has lost all its data; restore it from a backup");
    app.store.reinstate().await?;
    if let Some(key) = &app.settings.admin_key {
        app.admins.bootstrap(Some(key)).await?;
    }
    import_keys(app).await?;
    Ok(app.sealer.store(&app.documents).await?)
}
