//! Holds one shared connection, and opens it again when it has gone.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use parking_lot::Mutex;
use tokio_util::sync::DropGuard;

use super::link::Link;
use super::{Result, UpstreamError};
use crate::mcp::Era;
use crate::mcp::greeting::Greeting;

/// A connection that lasted this long was not part of a crash loop.
const STABLE_AFTER: Duration = Duration::from_secs(10);
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

pub struct Opened {
    pub link: Link,
    /// `None` if the server does not speak this link's era.
    pub greeting: Option<Greeting>,
    /// When to find out again whether it does.
    pub recheck_at: Option<Instant>,
    /// Ends the task that watches the link for changes.
    pub _watching: Option<DropGuard>,
}

type Attempt = Shared<BoxFuture<'static, Result<Arc<Opened>>>>;

#[derive(Default)]
pub struct Slot(Mutex<State>);

#[derive(Default)]
struct State {
    attempt: Option<(Attempt, Instant)>,
    pause: Duration,
}

impl Opened {
    fn is_current(&self) -> bool {
        let is_used = self.greeting.is_some() || self.link.era() == Era::Legacy;
        let is_due =
            self.greeting.is_none() && self.recheck_at.is_some_and(|at| Instant::now() >= at);
        !is_due && (!is_used || self.link.is_alive())
    }
}

impl Slot {
    pub fn current(&self) -> Option<Arc<Opened>> {
        let state = self.0.lock();
        let opened = state.attempt.as_ref()?.0.peek()?.as_ref().ok()?;
        opened.is_current().then(|| opened.clone())
    }

    /// All callers wait on one attempt, which runs on even if they all leave.
    pub async fn get<F>(&self, backs_off: bool, open: impl FnOnce() -> F) -> Result<Arc<Opened>>
    where
        F: Future<Output = Result<Opened>> + Send + 'static,
    {
        let attempt = {
            let mut state = self.0.lock();
            match state
                .attempt
                .as_ref()
                .map(|(attempt, started)| (attempt, attempt.peek(), started))
            {
                Some((_, Some(Ok(opened)), _)) if opened.is_current() => return Ok(opened.clone()),
                Some((attempt, None, _)) => attempt.clone(),
                earlier => {
                    let lasted = earlier.map(|(_, _, started)| started.elapsed());
                    state.pause = match lasted {
                        Some(lasted) if backs_off && lasted < STABLE_AFTER + state.pause => {
                            (state.pause * 2).clamp(FIRST_PAUSE, LONGEST_PAUSE)
                        }
                        _ => Duration::ZERO,
                    };
                    let attempt = start(state.pause, open());
                    state.attempt = Some((attempt.clone(), Instant::now()));
                    attempt
                }
            }
        };
        attempt.await
    }
}

fn start(
    pause: Duration,
    opening: impl Future<Output = Result<Opened>> + Send + 'static,
) -> Attempt {
    let task = tokio::spawn(async move {
        if !pause.is_zero() {
            tokio::time::sleep(pause).await;
        }
        opening.await.map(Arc::new)
    });
    let stopping = |_| Err(UpstreamError::Busy("the node is stopping".into()));
    let attempt = task.map(move |joined| joined.unwrap_or_else(stopping)).boxed().shared();
    // Its result shows in `peek` only once someone has awaited it.
    tokio::spawn(attempt.clone());
    attempt
}
