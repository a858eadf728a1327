//! Bounds the pairs of type and subtype in one second, since each costs a chunk.
//!
//! A known pair is always allowed. Only new pairs compete for the rest of a second's limit, so a
//! sender that puts an id in its type does not harm other senders. The known pairs are saved
//! regularly, so this also holds if the relocator restarts during such a flood.

use std::io;
use std::path::Path;
use std::sync::Mutex;
use std::time::Duration;

use anyhow::Context;
use epochring_blob::envelope;
use epochring_runtime::clock::timeout;
use epochring_runtime::log::Failures;
use epochring_runtime::{lock, state_file};
use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use tokio::task::block_in_place;
use tokio_util::sync::CancellationToken;

use crate::spool::read_state;

/// The type that events get when their own type and subtype are over the limit.
pub(crate) const OVERFLOW_TYPE: &str = "_overflow";

/// The reason under which those events are counted as retagged.
pub(crate) const TOO_MANY_TYPES: &str = "too_many_types";

const FILE: &str = "types.json";
const FORMAT: u64 = 1;

/// A new pair is saved within this time. The times of last use are saved far less often, since they
/// matter only after days.
const SAVE_PAUSE: Duration = Duration::from_secs(2);
const SAVED_SECONDS_MAX: u64 = 3600;

/// This multiple of the limit is remembered, which also bounds the pairs of one second.
const REMEMBERED_SECONDS: usize = 4;

/// A pair that has been idle for longer is evicted first.
const IDLE_SECONDS_MAX: u64 = 2 * 86_400;

/// A reserve beyond the limit is kept for requests that have at most this many new pairs.
const FEW_NEW_PAIRS_MAX: usize = 8;
const RESERVE_SHARE: usize = 10;

/// A type and a subtype.
type Pair = (String, String);

#[derive(Debug)]
pub(crate) struct TypeLimit {
    pairs_max: usize,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    /// The first and the last second of each pair.
    in_use: HashMap<Pair, (u64, u64)>,
    second: u64,
    /// How many pairs that second has used.
    pairs: usize,
    /// When the file was last saved, or `None` if a pair has been added since.
    saved: Option<u64>,
}

#[derive(Serialize, Deserialize)]
struct Saved {
    /// Each with its first and its last second.
    pairs: Vec<(Pair, (u64, u64))>,
}

impl TypeLimit {
    pub fn new(pairs_max: usize) -> Self {
        Self { pairs_max, state: Mutex::default() }
    }

    /// Whether events may have this pair now. `new_pairs` counts the caller's new pairs so far.
    pub fn allows(&self, (kind, subtype): (&str, &str), now: u64, new_pairs: &mut usize) -> bool {
        let (state, pair) = (&mut *lock(&self.state), (kind.to_owned(), subtype.to_owned()));
        // Threads read the clock before they get here, so it may seem to go back by a second.
        let now = if now + 1 == state.second { state.second } else { now };
        if state.second != now {
            (state.second, state.pairs) = (now, 0);
            state.evict_down_to(self.pairs_max.saturating_mul(REMEMBERED_SECONDS));
        }
        if let Some((_, last)) = state.in_use.get_mut(&pair) {
            state.pairs += usize::from(std::mem::replace(last, now) != now);
            return true;
        }
        *new_pairs += 1;
        let reserve = usize::from(*new_pairs <= FEW_NEW_PAIRS_MAX) * self.pairs_max / RESERVE_SHARE;
        let has_room = state.pairs < self.pairs_max.saturating_add(reserve);
        if has_room {
            state.in_use.insert(pair, (now, now));
            (state.pairs, state.saved) = (state.pairs + 1, None);
        }
        has_room
    }

    /// Loads the pairs of an earlier run. If the file is damaged, they are learned again.
    pub fn load(&self, dir: &Path) -> anyhow::Result<()> {
        let path = dir.join(FILE);
        let warn = |error: &_| tracing::warn!("{} is written anew: {error}", path.display());
        let saved = read_state(&path, FORMAT, warn)
            .with_context(|| format!("cannot read {FILE} in {}", dir.display()))?;
        lock(&self.state).in_use.extend(saved.into_iter().flat_map(|Saved { pairs }| pairs));
        Ok(())
    }

    /// Keeps the file current until `done`.
    pub async fn keep_saved(&self, dir: &Path, done: &CancellationToken) {
        let (mut failures, mut is_done) = (Failures::default(), false);
        while !is_done {
            is_done = timeout(SAVE_PAUSE, done.cancelled()).await.is_ok();
            let saved = block_in_place(|| self.save(dir));
            failures.note(format_args!("cannot write {FILE} in {}", dir.display()), &saved);
        }
    }

    fn save(&self, dir: &Path) -> io::Result<()> {
        let pairs = {
            let state = &mut *lock(&self.state);
            if state.saved.is_some_and(|saved| state.second < saved + SAVED_SECONDS_MAX) {
                return Ok(());
            }
            state.saved = Some(state.second);
            Vec::from_iter(state.in_use.clone())
        };
        state_file::write(&dir.join(FILE), &envelope::to_json(FORMAT, &Saved { pairs }))
            .inspect_err(|_| lock(&self.state).saved = None)
    }
}

impl State {
    /// Evicts idle pairs first, then those that were seen only once among many new ones, and then
    /// the newest.
    fn evict_down_to(&mut self, pairs_max: usize) {
        if self.in_use.len() <= pairs_max {
            return;
        }
        let mut new_by_second = HashMap::<u64, usize>::default();
        self.in_use.values().for_each(|(first, _)| *new_by_second.entry(*first).or_default() += 1);
        let mut pairs = Vec::from_iter(self.in_use.drain());
        pairs.select_nth_unstable_by_key(pairs_max, |(_, (first, last))| {
            let is_idle = last + IDLE_SECONDS_MAX < self.second;
            (is_idle, if first == last { new_by_second[first] } else { 0 }, *first)
        });
        self.in_use.extend(pairs.into_iter().take(pairs_max));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pair_that_was_used_once_outlasts_a_long_flood_in_bounded_memory() {
        let limit = TypeLimit::new(100);
        assert!(limit.allows(("order", ""), 1, &mut 0));
        for second in 2..50 {
            let mut new_pairs = 0;
            let flood = (0..200).map(|n| format!("{second}-{n}"));
            let allowed = flood.filter(|kind| limit.allows((kind, ""), second, &mut new_pairs));
            assert_eq!(allowed.count(), 100);
            assert!(lock(&limit.state).in_use.len() <= 500);
        }
        assert!(limit.allows(("order", ""), 49, &mut 1000));
        assert!(limit.allows(("refund", ""), 49, &mut 0), "one new pair fits the reserve");
    }
}
