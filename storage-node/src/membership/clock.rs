//! The time by which a node stamps and expires records.
//!
//! It is the node's own, unless most of the ring disagrees. So one clock that jumps years ahead
//! deletes nothing, and its writes do not win over all later ones. Where the clocks are split
//! evenly, records are stamped by the later and expired by the earlier, which can only keep them
//! longer.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU64};
use std::time::Duration;

use epochring_runtime::clock::{self, Instant};

use crate::record::{VERSIONS_PER_MICROSECOND, second_of};

/// Smaller differences are within the error of measuring them.
const DRIFT_MICROS_MAX: u64 = 1_000_000;
const UNKNOWN: i64 = i64::MIN;

pub(crate) struct RingClock {
    started: Instant,
    /// The ring's time when this process started, in microseconds. Time is counted from here by the
    /// monotonic clock, so a jump of the wall clock changes nothing until the next `agree`.
    origin: AtomicI64,
    /// The same for expiry.
    earliest_origin: AtomicI64,
    last_microsecond: AtomicU64,
}

impl RingClock {
    pub fn new() -> Self {
        let [origin, earliest_origin] = [UNKNOWN; 2].map(AtomicI64::new);
        Self { started: Instant::now(), origin, earliest_origin, last_microsecond: 0.into() }
    }

    /// The origin of a clock that reads `micros` now: what it read when this process started.
    pub fn origin_of(&self, micros: u64) -> i64 {
        (micros as i64).saturating_sub(self.started.elapsed().as_micros() as i64)
    }

    /// Adopts the median of these clocks and our own.
    pub fn agree(&self, mut origins: Vec<i64>) {
        let own = self.origin_of(clock::now().as_micros() as u64);
        origins.push(own);
        origins.sort_unstable();
        let [earliest, agreed] = [(origins.len() - 1) / 2, origins.len() / 2].map(|middle| {
            if origins[middle].abs_diff(own) > DRIFT_MICROS_MAX { origins[middle] } else { own }
        });
        self.earliest_origin.store(earliest, Relaxed);
        let before = self.origin.swap(agreed, Relaxed);
        if before.abs_diff(agreed) > DRIFT_MICROS_MAX {
            self.last_microsecond.store(0, Relaxed);
            if agreed != own {
                let seconds = agreed.abs_diff(own) / 1_000_000;
                tracing::warn!("this clock is {seconds} s off the ring's, whose time is used");
            }
        }
    }

    /// Whether the clock has been compared with those of the other nodes, if there are any.
    pub fn is_agreed(&self) -> bool {
        self.origin.load(Relaxed) != UNKNOWN
    }

    pub fn now(&self) -> Duration {
        self.time_from(&self.origin)
    }

    /// The time that expiry goes by.
    pub fn earliest(&self) -> Duration {
        self.time_from(&self.earliest_origin)
    }

    fn time_from(&self, origin: &AtomicI64) -> Duration {
        match origin.load(Relaxed) {
            UNKNOWN => clock::now(),
            origin => Duration::from_micros(origin.max(0) as u64) + self.started.elapsed(),
        }
    }

    pub fn second(&self) -> u32 {
        second_of(self.now())
    }

    /// A version for a write by the node at `own` in its ring. Each is higher than the last.
    pub fn next_version(&self, own: usize) -> u64 {
        self.last_microsecond.fetch_max(self.now().as_micros() as u64, Relaxed);
        let microsecond = self.last_microsecond.fetch_add(1, Relaxed);
        microsecond.saturating_mul(VERSIONS_PER_MICROSECOND).saturating_add(own as u64)
    }
}
