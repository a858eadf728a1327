//! Counts of requests since the process started, and of the last minute.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::sync::atomic::AtomicU64;

use epochring_runtime::{clock, lock};

const RECENT_SECONDS: u64 = 60;
const SAMPLES_MAX: usize = 4096;

#[derive(Default)]
pub(crate) struct Traffic {
    pub gets: Meter,
    pub puts: Meter,
    pub read_repairs: Meter,
    pub get_micros: Samples,
    pub put_micros: Samples,
    pub got_bytes: Samples,
    pub chunks_read_locally: AtomicU64,
    pub chunks_read_remotely: AtomicU64,
}

/// Seconds and numbers, oldest first.
type Recent = VecDeque<(u64, u64)>;

fn of_last_minute(recent: &Recent) -> impl Iterator<Item = u64> {
    let now = clock::second();
    recent.iter().filter(move |(second, _)| second + RECENT_SECONDS > now).map(|it| it.1)
}

/// Counts keys.
#[derive(Default)]
pub(crate) struct Meter(Mutex<(u64, Recent)>);

impl Meter {
    pub fn add(&self, keys: usize) {
        let ((total, recent), now) = (&mut *lock(&self.0), clock::second());
        *total += keys as u64;
        match recent.back_mut() {
            Some((second, count)) if *second == now => *count += keys as u64,
            _ => recent.push_back((now, keys as u64)),
        }
        if recent.len() as u64 > RECENT_SECONDS {
            recent.pop_front();
        }
    }

    pub fn total(&self) -> u64 {
        lock(&self.0).0
    }

    pub fn last_minute(&self) -> u64 {
        of_last_minute(&lock(&self.0).1).sum()
    }
}

/// The latest measurements of one kind.
#[derive(Default)]
pub(crate) struct Samples(Mutex<Recent>);

impl Samples {
    pub fn add(&self, sample: u64) {
        let mut recent = lock(&self.0);
        if recent.len() == SAMPLES_MAX {
            recent.pop_front();
        }
        recent.push_back((clock::second(), sample));
    }

    /// Those of the last minute, smallest first.
    pub fn sorted(&self) -> Vec<u64> {
        let mut samples = Vec::from_iter(of_last_minute(&lock(&self.0)));
        samples.sort_unstable();
        samples
    }
}
