//! Makes imports, and agents that read old logs, give way to live events.
//!
//! Seconds are committed in order, so live events wait for all that was taken before them. History
//! is therefore let in only as fast as the cluster stores it. How much may wait at once follows the
//! delay that it meets, so it fits a fast machine and a busy one.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use epochring_runtime::lock;
use tokio::sync::watch;
use tokio::time::timeout;

use super::Refusal;
use crate::collector::Group;
use crate::spool::Stored;

/// A request's weight is its chunks, with so many bytes of events counted as one more.
const BYTES_PER_WEIGHT: usize = 2048;
const WEIGHT_MIN: usize = 500;
const WEIGHT_FIRST: usize = 2000;
const WEIGHT_MAX: usize = 20_000;

/// From a request to its commit. Up to a second of that is the wait for its seal.
const DELAY_SHORT: Duration = Duration::from_millis(1500);
const DELAY_MAX: Duration = Duration::from_millis(2500);

const HOLD_MAX: Duration = Duration::from_secs(5);

/// A live batch has events of a few seconds only.
const LIVE_EPOCHS_MAX: usize = 60;

pub(super) fn is_history(groups: &[Group]) -> bool {
    groups.chunk_by(|a, b| a.tags.epoch == b.tags.epoch).count() > LIVE_EPOCHS_MAX
}

pub(super) fn weight(groups: &[Group], bytes: usize) -> usize {
    1 + groups.len() + bytes / BYTES_PER_WEIGHT
}

/// The history that no cluster has yet.
pub(super) struct HistoryLimit(Mutex<State>);

struct State {
    /// Records of the journal, each with its weight and the time of its request.
    waiting: VecDeque<(u64, usize, Instant)>,
    weight_max: usize,
}

impl HistoryLimit {
    pub fn new() -> Self {
        Self(Mutex::new(State { waiting: VecDeque::new(), weight_max: WEIGHT_FIRST }))
    }

    pub fn add(&self, record: u64, weight: usize) {
        lock(&self.0).waiting.push_back((record, weight, Instant::now()));
    }

    /// Returns once there is room for another request.
    pub async fn hold(&self, mut stored: watch::Receiver<Stored>) -> Result<(), Refusal> {
        let has_room = stored.wait_for(|stored| lock(&self.0).has_room(stored.below));
        let held = timeout(HOLD_MAX, has_room).await.map(drop);
        held.map_err(|_| Refusal::Busy("its cluster has not yet stored what was imported before"))
    }
}

impl State {
    fn has_room(&mut self, stored_below: u64) -> bool {
        while let Some((_, weight, taken)) = self.waiting.pop_front_if(|it| it.0 < stored_below) {
            let next = match taken.elapsed() {
                delay if delay < DELAY_SHORT => self.weight_max + weight,
                delay if delay < DELAY_MAX => self.weight_max + weight / 4,
                _ => self.weight_max.saturating_sub(weight / 2),
            };
            self.weight_max = next.clamp(WEIGHT_MIN, WEIGHT_MAX);
        }
        let is_late = self.waiting.front().is_some_and(|(.., taken)| taken.elapsed() > DELAY_MAX);
        !is_late
            && self.waiting.iter().map(|(_, weight, _)| weight).sum::<usize>() < self.weight_max
    }
}
