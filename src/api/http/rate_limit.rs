//! The headers that tell a client of its rate limit.

use std::time::Duration;

use http::{HeaderName, HeaderValue};

use crate::model::ledger::WindowStatus;
use crate::model::time::Time;

pub const RATE_LIMIT: HeaderName = HeaderName::from_static("x-ratelimit-limit");
pub const RATE_REMAINING: HeaderName = HeaderName::from_static("x-ratelimit-remaining");
pub const RATE_RESET: HeaderName = HeaderName::from_static("x-ratelimit-reset");

/// A rate limit as the billing API and the relay show it, with its reset as a time.
#[derive(Clone, Copy)]
pub struct RateLimitStatus {
    pub limit: u32,
    pub remaining: u32,
    pub reset_at: Time,
}

impl RateLimitStatus {
    pub fn new(WindowStatus { limit, remaining, reset }: WindowStatus, now: Time) -> Self {
        Self { limit, remaining, reset_at: now.after(Duration::from_secs(reset.into())) }
    }

    pub fn headers(self) -> [(HeaderName, HeaderValue); 3] {
        [
            (RATE_LIMIT, self.limit.into()),
            (RATE_REMAINING, self.remaining.into()),
            (RATE_RESET, self.reset_at.second().into()),
        ]
    }
}
