//! How long settlements wait for a request whose batch they can share.

use std::pin::Pin;
use std::time::Duration;

use tokio::time::{Instant, Sleep, sleep};

const SHORT_DELAY: Duration = Duration::from_millis(2);

/// A timer that is due before the kernel's next tick makes each of the thread's sleeps cost more.
/// So once this many requests in a row have come in time, one longer timer serves many waits.
const STEADY_STREAK: u32 = 64;
const STEADY_DELAY: Duration = Duration::from_millis(20);

pub struct FlushTimer {
    timer: Pin<Box<Sleep>>,
    /// How many waits in a row have been ended by a request.
    streak: u32,
}

impl FlushTimer {
    pub fn new() -> Self {
        Self { timer: Box::pin(sleep(Duration::ZERO)), streak: 0 }
    }

    /// Waits for `request` or for the timer, and returns whether the timer came first.
    pub async fn expires_before(&mut self, request: impl Future) -> bool {
        self.arm(Instant::now());
        let has_expired = tokio::select! {
            biased;
            _ = request => false,
            () = &mut self.timer => true,
        };
        self.streak = if has_expired { 0 } else { self.streak.saturating_add(1) };
        has_expired
    }

    fn arm(&mut self, now: Instant) {
        if self.streak < STEADY_STREAK {
            self.timer.as_mut().reset(now + SHORT_DELAY);
        } else if self.timer.deadline() < now + STEADY_DELAY / 4 {
            self.timer.as_mut().reset(now + STEADY_DELAY);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::future::{pending, ready};

    use super::*;

    fn delay_at(timer: &mut FlushTimer, now: Instant) -> Duration {
        timer.arm(now);
        timer.timer.deadline() - now
    }

    #[tokio::test]
    async fn steady_traffic_shares_one_long_timer_until_it_expires() {
        let mut timer = FlushTimer::new();
        for _ in 0..STEADY_STREAK {
            assert!(!timer.expires_before(ready(())).await);
        }

        let now = Instant::now();
        assert_eq!(delay_at(&mut timer, now), STEADY_DELAY);
        assert_eq!(delay_at(&mut timer, now + STEADY_DELAY / 2), STEADY_DELAY / 2);
        assert_eq!(delay_at(&mut timer, now + STEADY_DELAY), STEADY_DELAY);

        assert!(timer.expires_before(pending::<()>()).await);
        assert_eq!(delay_at(&mut timer, Instant::now()), SHORT_DELAY);
    }
}
