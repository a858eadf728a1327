//! What a substream has cost lately, and so where and whether it runs. No clock of its own.

use std::time::{Duration, Instant};

use epochring_substreams::Usage;

/// The most CPU that a substream gets among the others. One that needs more starts over apart.
pub(crate) const SLICE: Duration = Duration::from_millis(150);

/// How fast past use of a worker is forgotten.
const MEMORY: Duration = Duration::from_secs(2);

/// Over `MEMORY`, this is a quarter of a worker's time.
const HEAVY_LOAD: Duration = Duration::from_millis(500);

/// Load is the time for which a worker was taken, since on a busy machine little CPU takes long.
/// This keeps one stall from being charged to a cheap program.
const TIME_PER_CPU_MAX: u32 = 20;

const FAILURES_BEFORE_PAUSE: u32 = 3;
const PAUSE_MIN: Duration = Duration::from_secs(2);
const PAUSE_MAX: Duration = Duration::from_secs(60);

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Standing {
    /// On the last chunk that it finished.
    pub cpu: Option<Duration>,
    /// It outran its slice, and has not finished well within one since.
    is_slow: bool,
    /// Over all chunks, each counting for less as it ages.
    load: Option<(Duration, Instant)>,
    /// In a row.
    failures: u32,
    paused_until: Option<Instant>,
}

impl Standing {
    pub fn finished(&mut self, usage: Usage, now: Instant) {
        let load = self.load_at(now) + usage.time.min(usage.cpu * TIME_PER_CPU_MAX);
        let is_slow = self.is_slow && usage.cpu > SLICE / 2;
        *self = Self { cpu: Some(usage.cpu), is_slow, load: Some((load, now)), ..Self::default() };
    }

    pub fn outran_its_slice(&mut self) {
        (self.is_slow, self.cpu) = (true, None);
    }

    pub fn failed(&mut self, now: Instant) {
        (self.failures, self.cpu) = (self.failures.saturating_add(1), None);
        if let Some(pauses) = self.failures.checked_sub(FAILURES_BEFORE_PAUSE) {
            let pause = PAUSE_MIN.saturating_mul(2u32.saturating_pow(pauses));
            self.paused_until = Some(now + pause.min(PAUSE_MAX));
        }
    }

    pub fn is_failing(&self) -> bool {
        self.failures > 0
    }

    pub fn pause_left(&self, now: Instant) -> Option<Duration> {
        self.paused_until?.checked_duration_since(now)
    }

    pub fn runs_apart(&self, now: Instant) -> bool {
        self.is_failing() || self.is_slow || self.load_at(now) > HEAVY_LOAD
    }

    fn load_at(&self, now: Instant) -> Duration {
        let Some((load, at)) = self.load else { return Duration::ZERO };
        load.mul_f64((-now.saturating_duration_since(at).div_duration_f64(MEMORY)).exp())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn usage(cpu_millis: u64, time_millis: u64) -> Usage {
        Usage { cpu: Duration::from_millis(cpu_millis), time: Duration::from_millis(time_millis) }
    }

    #[test]
    fn the_share_of_a_worker_decides_and_not_the_size_of_one_run() {
        let start = Instant::now();
        let at = |millis| start + Duration::from_millis(millis);
        let steady = |usage, period_millis| {
            let mut standing = Standing::default();
            (0..10_000).step_by(period_millis).for_each(|run| standing.finished(usage, at(run)));
            standing
        };
        assert!(!steady(usage(100, 100), 1000).runs_apart(at(10_000)));
        assert!(steady(usage(20, 20), 50).runs_apart(at(10_000)));
        assert!(!steady(usage(20, 20), 50).runs_apart(at(20_000)));
        assert!(steady(usage(20, 200), 200).runs_apart(at(10_000)), "on a busy machine");
        assert!(!steady(usage(1, 900), 1000).runs_apart(at(10_000)), "the stalls are not its own");
    }

    #[test]
    fn pauses_double_up_to_a_minute_and_one_success_ends_them() {
        let (mut standing, now) = (Standing::default(), Instant::now());
        let pauses = [(); 40].map(|()| {
            standing.failed(now);
            standing.pause_left(now).map_or(0, |pause| pause.as_secs())
        });
        assert_eq!((&pauses[..9], pauses[39]), (&[0, 0, 2, 4, 8, 16, 32, 60, 60][..], 60));
        standing.finished(usage(1, 1), now);
        assert!(standing.pause_left(now).is_none() && !standing.runs_apart(now));
    }
}
