//! What a substream has cost lately, and so where and whether it runs. No clock of its own.

use std::time::{Duration, Instant};

use epochring_substreams::Usage;

/// The most CPU that a substream gets among the others. One that needs more starts over apart.
const SLICE: Duration = Duration::from_millis(150);
/// Several bad ones may be added at once, and each gets this on every worker.
const FIRST_SLICE: Duration = Duration::from_millis(60);

/// How fast past use of a worker is forgotten.
const MEMORY: Duration = Duration::from_secs(2);

/// Over `MEMORY`, this is a quarter of a worker's time.
const HEAVY_LOAD: Duration = Duration::from_millis(500);

/// Load is the time for which a worker was taken, since on a busy machine little CPU takes long.
/// This keeps one stall from being charged to a cheap program.
const TIME_PER_CPU_MAX: u32 = 20;

/// When the shared workers are this far behind, they keep only what is cheaper than `TRIFLE`.
/// Many substreams can fill them though none is heavy.
const CONGESTED: Duration = Duration::from_millis(500);
const TRIFLE: Duration = Duration::from_millis(1);

/// A run that takes a worker for longer is long.
const SHORT: Duration = Duration::from_millis(250);

/// A success takes one strike away, so failing on every other chunk leads to a pause too.
const STRIKES_PER_FAILURE: u32 = 2;
const STRIKES_FOR_PAUSE: u32 = 3 * STRIKES_PER_FAILURE;
const STRIKES_MAX: u32 = 8 * STRIKES_PER_FAILURE;
const PAUSE_MIN: Duration = Duration::from_secs(2);
const PAUSE_MAX: Duration = Duration::from_secs(60);

/// A result may be as large as its events and this, so that a summary of one event always fits.
const FREE_RESULT_BYTES: u64 = 1000;
/// What results have beyond that is a debt, which may come to so many result limits.
const DEBT_LIMITS_MAX: u64 = 20;
const SECONDS_TO_REPAY_A_LIMIT: f64 = 10.0;

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Standing {
    /// Of its last run, if that finished.
    pub last: Option<Usage>,
    /// Of its last few runs.
    mean_cpu: Duration,
    /// It outran its slice, and has not finished well within one since.
    is_slow: bool,
    /// Over all chunks, each counting for less as it ages.
    load: Option<(Duration, Instant)>,
    strikes: u32,
    /// Its last run failed.
    pub is_failing: bool,
    paused_until: Option<Instant>,
    debt_bytes: Option<(u64, Instant)>,
}

impl Standing {
    pub fn finished(&mut self, usage: Usage, now: Instant) {
        let load = self.load_at(now) + usage.time.min(usage.cpu * TIME_PER_CPU_MAX);
        (self.last, self.load) = (Some(usage), Some((load, now)));
        self.mean_cpu = (self.mean_cpu * 7 + usage.cpu) / 8;
        self.is_slow &= usage.cpu > SLICE / 2;
        (self.strikes, self.is_failing) = (self.strikes.saturating_sub(1), false);
    }

    pub fn slice(&self) -> Duration {
        if self.last.is_some() { SLICE } else { FIRST_SLICE }
    }

    pub fn outran_its_slice(&mut self) {
        (self.is_slow, self.last) = (true, None);
    }

    pub fn failed(&mut self, now: Instant) {
        self.strikes = (self.strikes + STRIKES_PER_FAILURE).min(STRIKES_MAX);
        (self.is_failing, self.last) = (true, None);
        if let Some(beyond) = self.strikes.checked_sub(STRIKES_FOR_PAUSE) {
            let pause = PAUSE_MIN * 2u32.pow(beyond / STRIKES_PER_FAILURE);
            self.paused_until = Some(now + pause.min(PAUSE_MAX));
        }
    }

    /// Whether a result may be stored. A limit for each chunk alone would let a program fill the
    /// disks from many small chunks.
    pub fn may_store(&mut self, bytes: u64, events_bytes: u64, limit: u64, now: Instant) -> bool {
        let (debt, at) = self.debt_bytes.unwrap_or((0, now));
        let repaid = (now - at).as_secs_f64() / SECONDS_TO_REPAY_A_LIMIT * limit as f64;
        let excess = bytes.saturating_sub(events_bytes + FREE_RESULT_BYTES);
        let debt = debt.saturating_sub(repaid as u64) + excess;
        let may = excess == 0 || debt <= limit.saturating_mul(DEBT_LIMITS_MAX);
        if may && excess > 0 {
            self.debt_bytes = Some((debt, now));
        }
        may
    }

    pub fn pause_left(&self, now: Instant) -> Option<Duration> {
        self.paused_until?.checked_duration_since(now)
    }

    /// For a chunk that has `waited` for the shared workers.
    pub fn runs_apart(&self, now: Instant, waited: Duration) -> bool {
        self.strikes > 0
            || self.is_slow
            || self.load_at(now) > HEAVY_LOAD
            || (waited > CONGESTED && self.mean_cpu > TRIFLE)
    }

    /// Whether its next run may be expected to take a worker for long.
    pub fn runs_long(&self) -> bool {
        self.last.map_or(self.is_failing || self.is_slow, |last| last.time > SHORT)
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
        assert!(!steady(usage(100, 100), 1000).runs_apart(at(10_000), Duration::ZERO));
        assert!(steady(usage(20, 20), 50).runs_apart(at(10_000), Duration::ZERO));
        assert!(!steady(usage(20, 20), 50).runs_apart(at(20_000), Duration::ZERO));
        assert!(
            steady(usage(20, 200), 200).runs_apart(at(10_000), Duration::ZERO),
            "on a busy machine"
        );
        assert!(
            !steady(usage(1, 900), 1000).runs_apart(at(10_000), Duration::ZERO),
            "the stalls are not its own"
        );

        assert!(steady(usage(5, 5), 1000).runs_apart(at(10_000), Duration::from_secs(1)));
        assert!(!steady(usage(1, 5), 1000).runs_apart(at(10_000), Duration::from_secs(1)));
    }

    #[test]
    fn pauses_double_up_to_a_minute_and_successes_wear_the_failures_off() {
        let (mut standing, now) = (Standing::default(), Instant::now());
        let pauses = [(); 40].map(|()| {
            standing.failed(now);
            standing.pause_left(now).map_or(0, |pause| pause.as_secs())
        });
        assert_eq!((&pauses[..9], pauses[39]), (&[0, 0, 2, 4, 8, 16, 32, 60, 60][..], 60));
        (0..STRIKES_MAX).for_each(|_| standing.finished(usage(1, 1), now));
        assert!(!standing.runs_apart(now, Duration::ZERO));

        let mut standing = Standing::default();
        for _ in 0..5 {
            standing.finished(usage(1, 1), now);
            standing.failed(now);
        }
        assert!(standing.pause_left(now).is_some(), "it fails on every other chunk");
    }

    #[test]
    fn results_larger_than_their_events_are_rationed() {
        let (mut standing, now) = (Standing::default(), Instant::now());
        let mut stored = |events_bytes, seconds| {
            let at = now + Duration::from_secs(seconds);
            (0..100).filter(|_| standing.may_store(500_000, events_bytes, 500_000, at)).count()
        };
        assert_eq!([stored(10, 0), stored(499_000, 0), stored(10, 30)], [20, 100, 3]);
    }
}
