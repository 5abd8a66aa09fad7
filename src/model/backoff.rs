//! How long to wait before trying again.

use std::time::Duration;

/// Delays that double with each failure, up to a limit.
#[derive(Clone, Copy, Debug)]
pub struct ExponentialBackoff {
    initial: Duration,
    max: Duration,
    failures: u32,
}

impl ExponentialBackoff {
    pub const fn new(initial: Duration, max: Duration) -> Self {
        Self { initial, max, failures: 0 }
    }

    /// The delay after this many failures in a row, for a caller that stores the count itself.
    pub fn delay_after(&self, failures: u32) -> Duration {
        let Some(doublings) = failures.checked_sub(1) else { return Duration::ZERO };
        self.initial.saturating_mul(2u32.saturating_pow(doublings)).min(self.max)
    }

    /// Counts a failure, and returns the delay that follows it.
    pub fn next_delay(&mut self) -> Duration {
        self.failures = self.failures.saturating_add(1);
        self.delay()
    }

    /// The delay that followed the last failure, or zero after a reset.
    pub fn delay(&self) -> Duration {
        self.delay_after(self.failures)
    }

    pub fn reset(&mut self) {
        self.failures = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BACKOFF: ExponentialBackoff =
        ExponentialBackoff::new(Duration::from_secs(1), Duration::from_secs(5));

    #[test]
    fn delays_double_up_to_the_limit_and_start_over_after_a_reset() {
        let mut backoff = BACKOFF;
        let delays: Vec<_> = (0..5).map(|_| backoff.next_delay().as_secs()).collect();
        assert_eq!(delays, [1, 2, 4, 5, 5]);
        backoff.reset();
        assert_eq!(backoff.delay(), Duration::ZERO);
        assert_eq!(backoff.next_delay().as_secs(), 1);
    }

    #[test]
    fn no_count_of_failures_overflows() {
        assert_eq!(BACKOFF.delay_after(u32::MAX).as_secs(), 5);
    }
}
