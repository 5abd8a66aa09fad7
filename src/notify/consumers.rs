//! Runs, on every node, each consumer that the settings call for. One node at a time gets to work.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;
use tokio::time::{sleep, timeout};
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::TaskTracker;

use super::backlog::Backlog;
use super::consumer::{Consumer, Cursor, State};
use super::sinks::{Meter, jsonl};
use super::{Alerts, Webhooks};
use crate::config::{FileSink, Sinks};
use crate::model::ids::NodeId;
use crate::model::time::Time;
use crate::store::{Documents, Log, Result, Store};
use crate::usage::Rollups;

const REVIEW_EVERY: Duration = Duration::from_secs(1);

/// A cursor that no node has used for this long, and this one has no use for, is deleted.
const ABANDONED_AFTER: Duration = Duration::from_secs(3600);

/// Usage events that may wait to be sorted for Stripe. The log is never trimmed past them.
const MOST_UNSORTED: u64 = 5_000_000;

#[derive(Clone, PartialEq)]
enum Job {
    Webhook,
    Alerts,
    File(FileSink),
    SortForStripe,
    SendToStripe,
    Reader,
}

/// A consumer of the usage log that lives above this module. It runs once its cursor is enrolled.
#[async_trait::async_trait]
pub trait Reader: Send + Sync {
    fn cursor(&self) -> &'static str;

    async fn read(&self, consumer: &mut Consumer<()>) -> Result<()>;
}

/// What each wanted cursor is for, and the logs that it reads.
type Jobs = HashMap<String, (Job, Vec<Log>)>;

pub struct Consumers {
    pub store: Arc<dyn Store>,
    pub node: NodeId,
    pub rollups: Arc<Rollups>,
    pub webhooks: Arc<Webhooks>,
    pub alerts: Arc<Alerts>,
    pub meter: Meter,
    pub sinks: Sinks,
    pub reader: Arc<dyn Reader>,
    pub backlog: Backlog,
    pub tasks: TaskTracker,
}

impl Consumers {
    /// Makes sure that no event from now on is missed by a consumer that has yet to start.
    pub async fn enrol(&self) -> Result<()> {
        self.alerts.adopt_configured().await?;
        for (name, (_, logs)) in self.wanted().await? {
            Cursor::enrol(&self.store, &name, &logs).await?;
        }
        Ok(())
    }

    pub async fn meter_from_now_on(&self) -> Result<()> {
        Cursor::enrol(&self.store, Meter::CURSOR, &Log::all_usage(&*self.store)).await
    }

    /// Dropping this stops the consumers; [`Self::stopped`] waits until they have let go.
    pub async fn run(self: Arc<Self>) {
        let mut running = HashMap::<String, ((Job, Vec<Log>), DropGuard)>::new();
        loop {
            if let Ok(wanted) = self.wanted().await {
                running.retain(|name, (job, _)| wanted.get(name) == Some(job));
                for (name, job) in wanted {
                    running.entry(name.clone()).or_insert_with(|| {
                        let stop = CancellationToken::new();
                        self.tasks.spawn(self.clone().keep_at(name, job.clone(), stop.clone()));
                        (job, stop.drop_guard())
                    });
                }
            }
            if let Ok(is_backlogged) = self.check_backlog().await {
                self.backlog.set_full(is_backlogged);
            }
            sleep(REVIEW_EVERY).await;
        }
    }

    pub async fn stopped(&self) {
        self.tasks.close();
        self.tasks.wait().await;
    }

    /// Gives a consumer a moment to deal with what has been logged so far, for a report on it.
    pub async fn wait_for(&self, name: &str) -> Result<()> {
        let (documents, logs) = (Documents::new(self.store.clone()), Log::all_usage(&*self.store));
        let ends = try_join_all(logs.iter().map(|log| self.store.log_length(*log))).await?;
        let is_behind = |cursor: &Cursor| {
            logs.iter()
                .zip(&ends)
                .any(|(log, end)| cursor.position(*log).is_some_and(|at| at < *end))
        };
        let caught_up = async {
            while self.wanted().await?.contains_key(name)
                && documents.get(name).await?.is_some_and(|stored| is_behind(&stored.document))
            {
                sleep(Duration::from_millis(50)).await;
            }
            Ok(())
        };
        timeout(3 * REVIEW_EVERY, caught_up).await.unwrap_or(Ok(()))
    }

    /// The cursors that hold the logs back.
    pub async fn live_cursors(&self, now: Time) -> Result<Vec<Cursor>> {
        let (wanted, mut cursors) = (self.wanted().await?, Cursor::all(&self.store).await?);
        let is_abandoned = |cursor: &mut Cursor| {
            !wanted.contains_key(&cursor.name) && cursor.renewed_at.after(ABANDONED_AFTER) < now
        };
        for cursor in Vec::from_iter(cursors.extract_if(.., is_abandoned)) {
            Cursor::remove(&self.store, &cursor.name).await?;
        }
        Ok(cursors)
    }

    /// For each kind of consumer, how many events the slowest of them has yet to deal with.
    pub async fn lags(&self) -> Result<BTreeMap<String, u64>> {
        let mut lags = BTreeMap::from([("rollups".into(), self.rollups.lag().await?)]);
        let wanted = self.wanted().await?;
        for cursor in Cursor::all(&self.store).await? {
            if let Some((_, logs)) = wanted.get(&cursor.name).filter(|(_, logs)| !logs.is_empty()) {
                let lag = cursor.lag(&*self.store, logs).await?;
                let worst = lags
                    .entry(cursor.name.split(':').next().unwrap_or_default().into())
                    .or_default();
                *worst = lag.max(*worst);
            }
        }
        Ok(lags)
    }

    async fn wanted(&self) -> Result<Jobs> {
        let usage = Log::all_usage(&*self.store);
        let destinations = self.webhooks.destinations().await?;
        let mut jobs = Jobs::new();
        if !destinations.is_empty() || !self.alerts.rules().await?.is_empty() {
            jobs.insert("alerts".into(), (Job::Alerts, usage.clone()));
        }
        jobs.extend(
            destinations
                .into_iter()
                .map(|destination| (destination.name, (Job::Webhook, destination.logs))),
        );
        for sink in &self.sinks.files {
            jobs.insert(
                format!("jsonl:{}", sink.path.display()),
                (Job::File(sink.clone()), usage.clone()),
            );
        }
        if Documents::new(self.store.clone()).get::<Cursor>(self.reader.cursor()).await?.is_some() {
            jobs.insert(self.reader.cursor().into(), (Job::Reader, usage.clone()));
        }
        // Once usage has been metered, it is set aside for Stripe even by a node that has no key.
        if self.sinks.meter.is_some() || self.meter.cursor().await?.is_some() {
            jobs.insert(Meter::CURSOR.into(), (Job::SortForStripe, usage));
        }
        if self.sinks.meter.is_some() {
            jobs.insert("stripe:sender".into(), (Job::SendToStripe, Vec::new()));
        }
        Ok(jobs)
    }

    async fn check_backlog(&self) -> Result<bool> {
        let Some(cursor) = self.meter.cursor().await? else { return Ok(false) };
        let most =
            self.sinks.meter.as_ref().map_or(Sinks::MAX_UNREPORTED, |sink| sink.max_unreported);
        Ok(self.meter.unreported().await? >= most.max(1)
            || cursor.lag(&*self.store, &Log::all_usage(&*self.store)).await? > MOST_UNSORTED)
    }

    async fn keep_at(
        self: Arc<Self>,
        name: String,
        (job, logs): (Job, Vec<Log>),
        stop: CancellationToken,
    ) {
        /// Works while it has the lease. A macro, since each job has its own type of state.
        macro_rules! turn {
            (|$consumer:ident| $work:expr) => {
                match stop
                    .run_until_cancelled(Consumer::take(&self.store, self.node, &name, &logs))
                    .await
                {
                    Some(Ok(mut $consumer)) => {
                        finish(stop.run_until_cancelled($work).await, $consumer).await
                    }
                    other => other.transpose().map(drop),
                }
            };
        }
        while !stop.is_cancelled() {
            let outcome = match &job {
                Job::Webhook => turn!(|consumer| self.webhooks.deliver(&mut consumer)),
                Job::Alerts => turn!(|consumer| self.alerts.watch(&mut consumer)),
                Job::File(sink) => {
                    turn!(|consumer| jsonl::write_out(sink, &self.rollups, &mut consumer))
                }
                Job::Reader => turn!(|consumer| self.reader.read(&mut consumer)),
                Job::SortForStripe => turn!(|consumer| self.meter.sort(&mut consumer)),
                Job::SendToStripe => turn!(|consumer| self.meter.keep_sending(&mut consumer)),
            };
            if let Err(error) = outcome {
                tracing::debug!(%error, consumer = name, "a consumer will start again from its cursor");
            }
            stop.run_until_cancelled(sleep(REVIEW_EVERY)).await;
        }
    }
}

/// Whatever has been dealt with is saved, so that as little as can be is done twice.
async fn finish<S: State>(outcome: Option<Result<()>>, consumer: Consumer<S>) -> Result<()> {
    consumer.release().await;
    outcome.unwrap_or(Ok(()))
}
