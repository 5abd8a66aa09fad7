//! Tells metering when Stripe has fallen too far behind.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

/// Whether so much postpaid usage is unreported that no more may be taken on. Clones share it.
#[derive(Clone, Default)]
pub struct Backlog(Arc<AtomicBool>);

impl Backlog {
    pub fn is_full(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }

    pub(super) fn set_full(&self, is_full: bool) {
        self.0.store(is_full, Ordering::Relaxed);
    }
}
