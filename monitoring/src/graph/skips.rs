//! Tells a graph that can no longer use its events from one that always skips some. No I/O.

use serde::{Deserialize, Serialize};

/// A run of skipped events is unusual once it is this many times as long as the average one,
const USUAL_RUNS_MAX: u64 = 20;
/// and has this many events, and began this long ago.
const RUN_EVENTS_MIN: u64 = 3;
const RUN_SECONDS_MIN: u64 = 30;

#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Skips {
    /// The totals of used and of skipped events, as they were when the last one was used.
    before: (u64, u64),
    /// The second in which the first was skipped since.
    since: Option<u64>,
}

impl Skips {
    /// Takes the graph's totals. An event on which its program failed counts as skipped.
    pub fn are_abnormal(&mut self, used: u64, skipped: u64, now: u64) -> bool {
        if used != self.before.0 {
            *self = Self { before: (used, skipped), since: None };
        }
        let run @ 1.. = skipped.saturating_sub(self.before.1) else { return false };
        let since = *self.since.get_or_insert(now);
        used == 0
            || run >= RUN_EVENTS_MIN
                && run / USUAL_RUNS_MAX >= self.before.1 / used
                && now >= since + RUN_SECONDS_MIN
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Of one event a second, the first that shows skips to have taken over.
    fn first_alarm(is_usable: impl Fn(u64) -> bool) -> Option<u64> {
        let (mut skips, mut used) = (Skips::default(), 0);
        (0..10_000).find(|&second| {
            used += u64::from(is_usable(second));
            skips.are_abnormal(used, second + 1 - used, second)
        })
    }

    #[test]
    fn a_value_that_is_gone_is_told_from_one_that_is_rare() {
        assert_eq!(first_alarm(|_| false), Some(0));
        assert_eq!(first_alarm(|second| second < 100), Some(130));
        assert_eq!(first_alarm(|second| second % 20 == 0), None);
        assert_eq!(first_alarm(|second| second % 20 == 0 && second <= 1000), Some(1360));
    }
}
