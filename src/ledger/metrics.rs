//! What the ledger measures.

use metrics::{Counter, Histogram};

#[derive(Clone)]
pub struct LedgerMetrics {
    pub store_seconds: Histogram,
    pub batch_size: Histogram,
    pub outage_credits: Counter,
    pub swept_calls: Counter,
}

impl Default for LedgerMetrics {
    fn default() -> Self {
        Self {
            store_seconds: Histogram::noop(),
            batch_size: Histogram::noop(),
            outage_credits: Counter::noop(),
            swept_calls: Counter::noop(),
        }
    }
}
