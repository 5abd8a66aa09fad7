//! Bounds the calls and streams that a node has open, and takes no more once it drains.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::sync::CancellationToken;

use super::error::GateError;
use crate::config::Limits;

pub struct Capacity {
    calls: Arc<Semaphore>,
    max_calls: usize,
    streams: Arc<Semaphore>,
    max_streams: usize,
    draining: CancellationToken,
}

impl Capacity {
    pub(super) fn new(limits: &Limits) -> Self {
        Self {
            calls: Arc::new(Semaphore::new(limits.calls_in_flight)),
            max_calls: limits.calls_in_flight,
            streams: Arc::new(Semaphore::new(limits.streams)),
            max_streams: limits.streams,
            draining: CancellationToken::new(),
        }
    }

    pub fn calls_in_flight(&self) -> usize {
        self.max_calls - self.calls.available_permits()
    }

    pub fn is_draining(&self) -> bool {
        self.draining.is_cancelled()
    }

    /// Refuses new requests, and ends the streams that are not waiting for an answer.
    pub fn drain(&self) {
        self.draining.cancel();
    }

    pub(super) fn draining(&self) -> &CancellationToken {
        &self.draining
    }

    pub(super) fn check_not_draining(&self) -> Result<(), GateError> {
        if self.is_draining() { Err(GateError::Busy("this node is shutting down")) } else { Ok(()) }
    }

    pub(super) fn call_permit(&self) -> Result<OwnedSemaphorePermit, GateError> {
        self.check_not_draining()?;
        let permit = self.calls.clone().try_acquire_owned();
        permit.map_err(|_| GateError::Busy("too many calls are open"))
    }

    /// Callers without a key may take only half of the streams.
    pub(super) fn stream_permit(&self, has_key: bool) -> Result<OwnedSemaphorePermit, GateError> {
        let reserved = if has_key { 0 } else { self.max_streams / 2 };
        let has_room = self.streams.available_permits() > reserved && !self.is_draining();
        let permit = has_room.then(|| self.any_stream_permit()).flatten();
        permit.ok_or(GateError::Busy("this node takes no more streams"))
    }

    /// For a call that is already under way, and so is not turned away by a drain.
    pub(super) fn any_stream_permit(&self) -> Option<OwnedSemaphorePermit> {
        self.streams.clone().try_acquire_owned().ok()
    }
}
