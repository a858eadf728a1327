//! Throttles imports, and agents that read old logs, so that they do not delay live events.
//!
//! Seconds are committed in order, so live events wait for everything that was accepted before
//! them. Old events are therefore accepted only as fast as the cluster stores them. The amount in
//! flight adapts to the measured delay, like a congestion window.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::time::Duration;

use epochring_runtime::clock::{Instant, timeout};
use epochring_runtime::lock;
use tokio::sync::watch;

use super::Refusal;
use crate::batch::Group;
use crate::journal::NotAccepted::Busy;
use crate::spool::Stored;

/// A request's weight is one for every this many bytes. A chunk counts as some bytes more, and so
/// does its key, which keeps the keys of one seal under their limit.
const BYTES_PER_WEIGHT: usize = 2048;
const CHUNK_BYTES: usize = 400;
const BYTES_PER_TAG_BYTE: usize = 8;
const WEIGHT_MIN: usize = 500;
const WEIGHT_FIRST: usize = 2000;
const WEIGHT_MAX: usize = 20_000;

/// Targets for the time from a request to its commit. Up to a second of that is the wait for its
/// seal.
const DELAY_SHORT: Duration = Duration::from_millis(1500);
const DELAY_MAX: Duration = Duration::from_millis(2500);

const WAIT_MAX: Duration = Duration::from_secs(5);

/// A live batch has events of a few seconds only.
const LIVE_EPOCHS_MAX: usize = 60;

pub(super) fn is_history(groups: &[Group]) -> bool {
    groups.chunk_by(|a, b| a.tags.epoch == b.tags.epoch).count() > LIVE_EPOCHS_MAX
}

pub(super) fn weight(groups: &[Group], bytes: usize) -> usize {
    let of_chunk = |Group { tags, .. }: &Group| {
        CHUNK_BYTES + BYTES_PER_TAG_BYTE * (tags.dc.len() + tags.kind.len() + tags.subtype.len())
    };
    1 + (bytes + groups.iter().map(of_chunk).sum::<usize>()) / BYTES_PER_WEIGHT
}

/// Bounds the old events that no cluster has yet.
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
    pub async fn wait_for_room(&self, mut stored: watch::Receiver<Stored>) -> Result<(), Refusal> {
        let has_room = stored.wait_for(|stored| lock(&self.0).has_room(stored.below));
        let held = timeout(WAIT_MAX, has_room).await.map(drop);
        held.map_err(|_| Busy("its cluster has not yet stored what was imported before").into())
    }
}

impl State {
    fn has_room(&mut self, stored_below: u64) -> bool {
        while let Some((_, weight, at)) = self.waiting.pop_front_if(|it| it.0 < stored_below) {
            let next = match at.elapsed() {
                delay if delay < DELAY_SHORT => self.weight_max + weight,
                delay if delay < DELAY_MAX => self.weight_max + weight / 4,
                _ => self.weight_max.saturating_sub(weight / 2),
            };
            self.weight_max = next.clamp(WEIGHT_MIN, WEIGHT_MAX);
        }
        let is_late = self.waiting.front().is_some_and(|(.., at)| at.elapsed() > DELAY_MAX);
        let weight: usize = self.waiting.iter().map(|(_, weight, _)| weight).sum();
        !is_late && weight < self.weight_max
    }
}
