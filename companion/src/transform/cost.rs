//! Tracks what a substream has cost lately, and decides from that whether it runs with the cheap
//! ones, runs isolated, or is paused. No I/O: the caller passes the time.

use std::time::Duration;

use epochring_runtime::clock::Instant;
use epochring_runtime::retry::Backoff;
use epochring_substreams::Usage;

/// The CPU time that one run gets in a shared worker. A run that needs more starts again, isolated.
const SLICE: Duration = Duration::from_millis(150);
/// The slice for a substream with no finished run. It is small because several expensive substreams
/// may be added at once, and each gets this much on every worker.
const FIRST_SLICE: Duration = Duration::from_millis(60);

/// The time constant with which past load decays.
const LOAD_DECAY: Duration = Duration::from_secs(2);

/// A substream with more load is isolated. Over `LOAD_DECAY`, this is a quarter of a worker's time.
const HEAVY_LOAD: Duration = Duration::from_millis(500);

/// Load is wall-clock time, since on a busy machine a little CPU takes long. It is capped at this
/// multiple of the CPU time, so that one stall is not charged to a cheap program.
const TIME_PER_CPU_MAX: u32 = 20;

/// When the shared workers are this far behind, they keep only substreams that cost less than
/// `NEGLIGIBLE_CPU`. Many substreams can fill them though none is heavy.
const CONGESTED: Duration = Duration::from_millis(500);
const NEGLIGIBLE_CPU: Duration = Duration::from_millis(1);

/// A run that takes longer than this counts as long.
const SHORT: Duration = Duration::from_millis(250);

/// Failures add strikes, and enough strikes pause a substream. A success takes only one strike
/// away, so failing on every other chunk leads to a pause too.
const STRIKES_PER_FAILURE: u32 = 2;
const STRIKES_FOR_PAUSE: u32 = 3 * STRIKES_PER_FAILURE;
const STRIKES_MAX: u32 = 8 * STRIKES_PER_FAILURE;
const PAUSES: Backoff = Backoff::new(Duration::from_secs(2), Duration::from_secs(60));

/// A result may exceed the size of its events by this much, so a summary of one event always fits.
pub(super) const FREE_RESULT_BYTES: u64 = 1000;
/// Bytes beyond that are a debt, which may reach this many times the limit on one result.
const DEBT_LIMITS_MAX: u64 = 20;
const SECONDS_TO_REPAY_A_LIMIT: f64 = 10.0;

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Cost {
    /// The usage of its last run, if that finished.
    pub last: Option<Usage>,
    /// A moving average over its last few runs.
    mean_cpu: Duration,
    /// It exceeded its slice, and has not finished well within one since.
    is_slow: bool,
    /// Its decaying sum of worker time, and when that was last updated.
    load: Option<(Duration, Instant)>,
    strikes: u32,
    /// Its last run failed.
    pub is_failing: bool,
    paused_until: Option<Instant>,
    debt_bytes: Option<(u64, Instant)>,
}

impl Cost {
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

    pub fn exceeded_slice(&mut self) {
        (self.is_slow, self.last) = (true, None);
    }

    pub fn failed(&mut self, now: Instant) {
        self.strikes = (self.strikes + STRIKES_PER_FAILURE).min(STRIKES_MAX);
        (self.is_failing, self.last) = (true, None);
        if let Some(beyond) = self.strikes.checked_sub(STRIKES_FOR_PAUSE) {
            self.paused_until = Some(now + PAUSES.pause(beyond / STRIKES_PER_FAILURE));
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

    /// Whether it runs isolated, on a chunk that has `waited` so long for the shared workers.
    pub fn runs_isolated(&self, now: Instant, waited: Duration) -> bool {
        self.strikes > 0
            || self.is_slow
            || self.load_at(now) > HEAVY_LOAD
            || (waited > CONGESTED && self.mean_cpu > NEGLIGIBLE_CPU)
    }

    /// Whether its next run may be expected to take a worker for long.
    pub fn runs_long(&self) -> bool {
        self.last.map_or(self.is_failing || self.is_slow, |last| last.time > SHORT)
    }

    fn load_at(&self, now: Instant) -> Duration {
        let Some((load, at)) = self.load else { return Duration::ZERO };
        load.mul_f64((-now.saturating_duration_since(at).div_duration_f64(LOAD_DECAY)).exp())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn usage(cpu_millis: u64, time_millis: u64) -> Usage {
        Usage { cpu: Duration::from_millis(cpu_millis), time: Duration::from_millis(time_millis) }
    }

    #[test]
    fn isolation_depends_on_load_and_not_on_one_long_run() {
        let start = Instant::now();
        let at = |millis| start + Duration::from_millis(millis);
        let steady = |usage, period_millis| {
            let mut cost = Cost::default();
            (0..10_000).step_by(period_millis).for_each(|run| cost.finished(usage, at(run)));
            cost
        };
        let is_isolated = |cost: Cost| cost.runs_isolated(at(10_000), Duration::ZERO);
        assert!(!is_isolated(steady(usage(100, 100), 1000)));
        assert!(is_isolated(steady(usage(20, 20), 50)));
        assert!(!steady(usage(20, 20), 50).runs_isolated(at(20_000), Duration::ZERO));
        assert!(is_isolated(steady(usage(20, 200), 200)), "on a busy machine");
        assert!(!is_isolated(steady(usage(1, 900), 1000)), "the stalls are not its own");

        assert!(steady(usage(5, 5), 1000).runs_isolated(at(10_000), Duration::from_secs(1)));
        assert!(!steady(usage(1, 5), 1000).runs_isolated(at(10_000), Duration::from_secs(1)));
    }

    #[test]
    fn pauses_double_up_to_a_minute_and_successes_wear_the_failures_off() {
        let (mut cost, now) = (Cost::default(), Instant::now());
        let pauses = [(); 40].map(|()| {
            cost.failed(now);
            cost.pause_left(now).map_or(0, |pause| pause.as_secs())
        });
        assert_eq!((&pauses[..9], pauses[39]), (&[0, 0, 2, 4, 8, 16, 32, 60, 60][..], 60));
        (0..STRIKES_MAX).for_each(|_| cost.finished(usage(1, 1), now));
        assert!(!cost.runs_isolated(now, Duration::ZERO));

        let mut cost = Cost::default();
        for _ in 0..5 {
            cost.finished(usage(1, 1), now);
            cost.failed(now);
        }
        assert!(cost.pause_left(now).is_some(), "it fails on every other chunk");
    }

    #[test]
    fn results_larger_than_their_events_have_a_quota() {
        let (mut cost, now) = (Cost::default(), Instant::now());
        let mut stored = |events_bytes, seconds| {
            let at = now + Duration::from_secs(seconds);
            (0..100).filter(|_| cost.may_store(500_000, events_bytes, 500_000, at)).count()
        };
        assert_eq!([stored(10, 0), stored(499_000, 0), stored(10, 30)], [20, 100, 3]);
    }
}
