//! Waits for a Redis that is down while a node starts.

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use super::error::StartError;
use crate::config::StoreLocation;

const RETRY_DELAY: Duration = Duration::from_millis(250);
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

/// Until Redis has been down this long, the start is an ordinary one, and connections wait for it.
const GRACE: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub struct StoreWait {
    waits: bool,
    is_store_down: watch::Sender<bool>,
}

impl StoreWait {
    /// A local file that fails is not expected back, so only Redis is waited for.
    pub fn new(store: &StoreLocation) -> Self {
        Self { waits: matches!(store, StoreLocation::Redis(_)), ..Self::never() }
    }

    pub fn never() -> Self {
        Self { waits: false, is_store_down: watch::Sender::new(false) }
    }

    /// It is true while a step has been failing for longer than an ordinary start would take.
    pub fn is_store_down(&self) -> watch::Receiver<bool> {
        self.is_store_down.subscribe()
    }

    /// Tries a step of the start until Redis lets it through.
    pub async fn retry_until_ready<T, F: Future<Output = Result<T, StartError>>>(
        &self,
        mut step: impl FnMut() -> F,
    ) -> Result<T, StartError> {
        let started = Instant::now();
        let mut warned_at: Option<Instant> = None;
        loop {
            match step().await {
                Err(error) if self.waits && error.is_transient() => {
                    if warned_at.is_none_or(|at| at.elapsed() >= WARNING_INTERVAL) {
                        tracing::warn!(%error, "waiting for Redis");
                        warned_at = Some(Instant::now());
                    }
                    self.is_store_down.send_replace(started.elapsed() >= GRACE);
                    sleep(RETRY_DELAY).await;
                }
                result => {
                    self.is_store_down.send_replace(false);
                    return result;
                }
            }
        }
    }
}
