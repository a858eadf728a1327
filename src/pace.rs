//! Limits the rate of a sender.

use std::time::{Duration, Instant};

/// Sleeping for less costs more than it smooths.
const SLEEP_MIN: Duration = Duration::from_micros(500);

pub struct Pace {
    due: Instant,
    /// How much lost time may be made up in a burst.
    catch_up: Duration,
}

impl Pace {
    pub fn new(catch_up: Duration) -> Self {
        Self { due: Instant::now(), catch_up }
    }

    /// Blocks until it is time for something that then uses up `seconds`.
    pub fn take(&mut self, seconds: f64) {
        let now = Instant::now();
        let early = self.due.saturating_duration_since(now);
        if early > SLEEP_MIN {
            std::thread::sleep(early);
        }
        let earliest = now.checked_sub(self.catch_up).unwrap_or(self.due);
        self.due = self.due.max(earliest) + Duration::from_secs_f64(seconds);
    }
}
