//! Holds one shared link, which is opened on first use and again whenever it has gone.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use parking_lot::Mutex;
use tokio_util::sync::DropGuard;

use crate::mcp::Era;
use crate::mcp::description::ServerDescription;
use crate::model::backoff::ExponentialBackoff;
use crate::upstream::error::{Result, UpstreamError};
use crate::upstream::link::Link;

/// A link that lasted this long was not part of a crash loop.
const STABLE_AFTER: Duration = Duration::from_secs(10);

/// A shared link, with what its handshake found.
pub struct SharedLink {
    pub link: Link,
    /// It is `None` if the server does not speak this link's era.
    pub description: Option<ServerDescription>,
    /// When to check again whether the server speaks it.
    pub recheck_at: Option<Instant>,
    /// Dropping it ends the task that watches the link for changes.
    pub _watcher: Option<DropGuard>,
}

type OpenFuture = Shared<BoxFuture<'static, Result<Arc<SharedLink>>>>;

pub struct LazyLink(Mutex<LazyLinkState>);

struct LazyLinkState {
    latest: Option<OpenAttempt>,
    backoff: ExponentialBackoff,
}

struct OpenAttempt {
    future: OpenFuture,
    started: Instant,
}

impl SharedLink {
    fn is_current(&self) -> bool {
        // A legacy link carries plain requests even to a server that took no handshake.
        let is_used = self.description.is_some() || self.link.era() == Era::Legacy;
        let needs_recheck =
            self.description.is_none() && self.recheck_at.is_some_and(|at| Instant::now() >= at);
        !needs_recheck && (!is_used || self.link.is_alive())
    }
}

impl LazyLink {
    /// `backoff` delays the reopening of a link that did not last.
    pub fn new(backoff: ExponentialBackoff) -> Self {
        Self(Mutex::new(LazyLinkState { latest: None, backoff }))
    }

    pub fn current(&self) -> Option<Arc<SharedLink>> {
        let state = self.0.lock();
        let shared = state.latest.as_ref()?.future.peek()?.as_ref().ok()?;
        shared.is_current().then(|| shared.clone())
    }

    /// All callers wait on one attempt, which runs on even if they all leave.
    pub async fn get_or_open<F>(&self, open: impl FnOnce() -> F) -> Result<Arc<SharedLink>>
    where
        F: Future<Output = Result<SharedLink>> + Send + 'static,
    {
        let future = {
            let mut state = self.0.lock();
            match state.latest.as_ref().map(|attempt| (&attempt.future, attempt.future.peek())) {
                Some((_, Some(Ok(shared)))) if shared.is_current() => return Ok(shared.clone()),
                Some((pending, None)) => pending.clone(),
                _ => state.start_attempt(open()),
            }
        };
        future.await
    }
}

impl LazyLinkState {
    fn start_attempt(
        &mut self,
        opening: impl Future<Output = Result<SharedLink>> + Send + 'static,
    ) -> OpenFuture {
        let delay = self.next_delay();
        let task = tokio::spawn(async move {
            if !delay.is_zero() {
                tokio::time::sleep(delay).await;
            }
            opening.await.map(Arc::new)
        });
        let future =
            task.map(|joined| joined.unwrap_or_else(|_| Err(UpstreamError::node_stopping())));
        let future = future.boxed().shared();
        // Its result shows in `peek` only once someone has awaited it.
        tokio::spawn(future.clone());
        self.latest = Some(OpenAttempt { future: future.clone(), started: Instant::now() });
        future
    }

    fn next_delay(&mut self) -> Duration {
        let stable_after = STABLE_AFTER + self.backoff.delay();
        if self.latest.as_ref().is_some_and(|attempt| attempt.started.elapsed() < stable_after) {
            return self.backoff.next_delay();
        }
        self.backoff.reset();
        Duration::ZERO
    }
}
