//! Sorts substreams by what they have cost lately. No clock of its own.

use std::time::{Duration, Instant};

/// How fast past use of the processor is forgotten.
const MEMORY: Duration = Duration::from_secs(2);

/// Over `MEMORY`, this is a quarter of a core.
const HEAVY_LOAD: Duration = Duration::from_millis(500);

/// Each lane has queues and workers of its own.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Lane {
    Main,
    /// Within its limits on each chunk, and still enough to hold up the others.
    Heavy,
    /// It was shed the last time that it ran.
    Shed,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Cost {
    /// On its last chunk.
    pub cpu: Duration,
    was_shed: bool,
    /// On all chunks, each counting for less as it ages.
    load: Duration,
    at: Instant,
}

impl Cost {
    pub fn after(before: Option<Self>, cpu: Duration, was_shed: bool, now: Instant) -> Self {
        let load = before.map_or(Duration::ZERO, |before| before.load_at(now)) + cpu;
        Self { cpu, was_shed, load, at: now }
    }

    pub fn lane(self, now: Instant) -> Lane {
        match self.load_at(now) {
            _ if self.was_shed => Lane::Shed,
            load if load > HEAVY_LOAD => Lane::Heavy,
            _ => Lane::Main,
        }
    }

    fn load_at(self, now: Instant) -> Duration {
        self.load.mul_f64((-now.saturating_duration_since(self.at).div_duration_f64(MEMORY)).exp())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_share_of_a_core_decides_and_not_the_size_of_one_run() {
        let start = Instant::now();
        let at = |millis| start + Duration::from_millis(millis);
        let steady = |cpu_millis, period_millis: u64| {
            let run = |cost, run: u64| {
                Some(Cost::after(
                    cost,
                    Duration::from_millis(cpu_millis),
                    false,
                    at(run * period_millis),
                ))
            };
            (0..10_000 / period_millis).fold(None, run).unwrap()
        };
        assert_eq!(steady(100, 1000).lane(at(10_000)), Lane::Main);
        assert_eq!(steady(20, 50).lane(at(10_000)), Lane::Heavy);
        assert_eq!(steady(20, 50).lane(at(20_000)), Lane::Main);
        assert_eq!(Cost::after(None, Duration::ZERO, true, start).lane(at(20_000)), Lane::Shed);
    }
}
