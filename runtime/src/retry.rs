//! Exponential backoff. It gives only the length of a pause, so code with no clock can use it too.

use std::time::Duration;

use crate::random;

/// Pauses that start at `first` and double, up to `max`.
#[derive(Debug, Clone, Copy)]
pub struct Backoff {
    first: Duration,
    max: Duration,
}

impl Backoff {
    pub const fn new(first: Duration, max: Duration) -> Self {
        Self { first, max }
    }

    /// The pause that follows so many earlier ones.
    pub fn pause(self, earlier: u32) -> Duration {
        self.first.saturating_mul(2u32.saturating_pow(earlier)).min(self.max)
    }

    /// Between half of that and all of it, so that callers that failed together retry at different
    /// times.
    pub fn jittered(self, earlier: u32) -> Duration {
        self.pause(earlier).mul_f64(0.5 + random::fraction() / 2.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_double_and_then_stay_at_the_longest() {
        let backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(5));
        let pauses = [0, 1, 2, 3, u32::MAX].map(|earlier| backoff.pause(earlier).as_secs());
        assert_eq!(pauses, [1, 2, 4, 5, 5]);
    }
}
