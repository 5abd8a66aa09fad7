//! The flags that a call shares with whoever bills it.

use std::sync::atomic::{AtomicBool, Ordering};

/// What the gate and the transport both need to know of a call, even after it is dropped.
#[derive(Debug, Default)]
pub struct CallState {
    sent: AtomicBool,
    cancel: AtomicBool,
}

impl CallState {
    /// Whether the request may have reached the server.
    pub fn was_sent(&self) -> bool {
        self.sent.load(Ordering::Relaxed)
    }

    /// From now on, dropping the call tells the server to stop working on it.
    pub fn cancel_on_drop(&self) {
        self.cancel.store(true, Ordering::Relaxed);
    }

    pub fn mark_sent(&self) {
        self.sent.store(true, Ordering::Relaxed);
    }

    pub(super) fn cancels_on_drop(&self) -> bool {
        self.cancel.load(Ordering::Relaxed)
    }
}
