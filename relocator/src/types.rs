//! Bounds the pairs of type and subtype in one second, since each costs a chunk.
//!
//! A pair that is in use always keeps its place. Only new ones compete for what is left of a
//! second, so a sender that puts an id in its type takes nothing from the others.

use std::sync::Mutex;

use epochring_service::lock;
use foldhash::HashMap;

/// The type of events whose own type and subtype were one pair too many.
pub(crate) const OVERFLOW_TYPE: &str = "_overflow";

/// So many seconds' worth of pairs are remembered, which also bounds the pairs of one second.
const REMEMBERED_SECONDS: usize = 4;

/// A pair that has been idle for longer gives way to a new one.
const IDLE_SECONDS_MAX: u64 = 2 * 86_400;

/// A tenth more is kept for requests that bring no more new pairs than this.
const FEW_NEW_PAIRS_MAX: usize = 8;
const RESERVE_SHARE: usize = 10;

#[derive(Debug)]
pub(crate) struct TypeLimit {
    pairs_max: usize,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    /// The first and the last second of each pair.
    in_use: HashMap<(String, String), (u64, u64)>,
    second: u64,
    /// The pairs of that second.
    pairs: usize,
}

impl TypeLimit {
    pub fn new(pairs_max: usize) -> Self {
        Self { pairs_max, state: Mutex::default() }
    }

    /// Whether events may have this pair now. `new_pairs` counts those that the caller has brought.
    pub fn admits(&self, (kind, subtype): (&str, &str), now: u64, new_pairs: &mut usize) -> bool {
        let (state, pair) = (&mut *lock(&self.state), (kind.to_owned(), subtype.to_owned()));
        // Threads read the clock before they get here, so it may seem to go back by a second.
        let now = if now + 1 == state.second { state.second } else { now };
        if state.second != now {
            (state.second, state.pairs) = (now, 0);
            state.forget_down_to(self.pairs_max.saturating_mul(REMEMBERED_SECONDS));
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
            state.pairs += 1;
        }
        has_room
    }
}

impl State {
    /// Idle pairs go first, then those that came only in one crowded second, and then the newest.
    fn forget_down_to(&mut self, pairs_max: usize) {
        if self.in_use.len() <= pairs_max {
            return;
        }
        let mut crowds = HashMap::<u64, usize>::default();
        self.in_use.values().for_each(|(first, _)| *crowds.entry(*first).or_default() += 1);
        let mut pairs = Vec::from_iter(self.in_use.drain());
        pairs.select_nth_unstable_by_key(pairs_max, |(_, (first, last))| {
            let is_idle = last + IDLE_SECONDS_MAX < self.second;
            (is_idle, if first == last { crowds[first] } else { 0 }, *first)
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
        assert!(limit.admits(("order", ""), 1, &mut 0));
        for second in 2..50 {
            let mut brought = 0;
            let flood = (0..200).map(|n| format!("{second}-{n}"));
            let admitted = flood.filter(|kind| limit.admits((kind, ""), second, &mut brought));
            assert_eq!(admitted.count(), 100);
            assert!(lock(&limit.state).in_use.len() <= 500);
        }
        assert!(limit.admits(("order", ""), 49, &mut 1000));
        assert!(limit.admits(("refund", ""), 49, &mut 0), "one new pair fits the reserve");
    }
}
