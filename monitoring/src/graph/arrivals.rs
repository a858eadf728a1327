//! When a series' events arrive, and how late they usually are. No I/O.

use serde::{Deserialize, Serialize};

/// An event that is at most this late is on time. Events from an agent are always a little late.
pub(crate) const GRACE_SECONDS: u64 = 2;

/// Five minutes and a margin. Alerts ignore events that are later than this, such as an import's.
pub(crate) const DELAY_SECONDS_MAX: u64 = 330;

/// A delay counts for this long after it was last seen, which spans several flushes of a slow buffer.
const MEMORY_SECONDS: u64 = 900;

/// Late events that are committed closer together than this are one burst, and not a pattern.
const BURST_SECONDS: u64 = 3;

/// Late events are a pattern only if they are at least one in so many of the recent ones.
const PATTERN_ONE_IN: u64 = 10;

/// A first burst that nothing follows is taken for a buffer's flush if it spans no more than this.
const FLUSH_SECONDS_MAX: u64 = 65;

/// Events that are too late and keep coming for this long are a stream, and not a short import.
const TOO_LATE_SECONDS_MIN: u64 = 32;

/// A delay, and the second in which it was seen.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
struct Sample {
    at: u64,
    seconds: u64,
}

impl Sample {
    /// Keeps the larger delay, or the newer one if this one is old.
    fn offer(&mut self, sample: Self) {
        if sample.seconds >= self.seconds || sample.at > self.at + MEMORY_SECONDS / 2 {
            *self = sample;
        }
    }

    fn within(self, seconds: u64, now: u64) -> u64 {
        if now <= self.at + seconds { self.seconds } else { 0 }
    }
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Arrivals {
    /// The seconds of its first and its last commit.
    pub first: u64,
    pub last: u64,
    /// The time of its newest event, and how late that was.
    pub newest: u64,
    newest_delay: u64,
    /// The current burst of late events, the worst earlier one, and the delay that both reached.
    burst: Sample,
    earlier: Sample,
    repeated: Sample,
    /// How many recent events were late, how many there were, and when both were last halved.
    counts: (u64, u64, u64),
    /// Since when all its events have been too late for alerts.
    too_late_since: Option<u64>,
}

impl Arrivals {
    pub fn since(second: u64) -> Self {
        Self { first: second, last: second, ..Self::default() }
    }

    /// Notes events of the second `epoch` that were committed in the second `now`.
    pub fn add(&mut self, epoch: u64, now: u64, events: u64) {
        let seconds = now.saturating_sub(epoch);
        let since =
            self.too_late_since.filter(|_| now <= self.last + DELAY_SECONDS_MAX).unwrap_or(now);
        (self.last, self.too_late_since) =
            (self.last.max(now), (seconds > DELAY_SECONDS_MAX).then_some(since));
        if seconds > DELAY_SECONDS_MAX {
            return;
        }
        let (late, all, halved) = &mut self.counts;
        if now >= *halved + DELAY_SECONDS_MAX {
            (*late, *all, *halved) = (*late / 2, *all / 2, now);
        }
        *all += events;
        *late += if seconds > GRACE_SECONDS { events } else { 0 };
        if epoch > self.newest {
            (self.newest, self.newest_delay) = (epoch, seconds);
        }
        if seconds <= GRACE_SECONDS {
            return;
        }
        if now >= self.burst.at + BURST_SECONDS {
            self.earlier.offer(std::mem::replace(&mut self.burst, Sample { at: now, seconds }));
        }
        self.burst.seconds = self.burst.seconds.max(seconds);
        let seconds = seconds.min(self.earlier.within(MEMORY_SECONDS, now));
        self.repeated.offer(Sample { at: now, seconds });
    }

    /// How late its events usually are. A few stragglers do not count.
    pub fn lateness(&self, now: u64) -> u64 {
        let newest = Sample { at: self.newest + self.newest_delay, seconds: self.newest_delay };
        let (late, all, _) = self.counts;
        let may_be_a_flush = self.last < self.burst.at + BURST_SECONDS
            && self.burst.seconds <= FLUSH_SECONDS_MAX
            && 2 * late > all;
        let patterns = [
            Some(newest),
            Some(self.repeated).filter(|_| PATTERN_ONE_IN * late >= all),
            Some(self.burst).filter(|_| may_be_a_flush),
        ];
        patterns.into_iter().flatten().map(|it| it.within(MEMORY_SECONDS, now)).max().unwrap_or(0)
    }

    /// Whether its events keep coming, and all of them too late for alerts.
    pub fn are_too_late(&self, now: u64) -> bool {
        self.too_late_since.is_some_and(|since| {
            self.last >= since + TOO_LATE_SECONDS_MIN && now <= self.last + DELAY_SECONDS_MAX
        })
    }

    /// How long alerts wait for its events, beyond the grace period.
    pub fn usual_delay(&self, now: u64) -> u64 {
        with_margin(self.lateness(now))
    }

    /// The same, but for a moment it allows for a burst, which may turn out to be the first of many.
    pub fn delay(&self, now: u64) -> u64 {
        self.usual_delay(now).max(with_margin(self.burst.within(BURST_SECONDS + 1, now)))
    }
}

fn with_margin(seconds: u64) -> u64 {
    if seconds <= GRACE_SECONDS { 0 } else { seconds + seconds / 20 }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each pair is the second of a commit, and how late its events are.
    fn delay_after(commits: impl IntoIterator<Item = (u64, u64)>, now: u64) -> u64 {
        let mut arrivals = Arrivals::default();
        commits.into_iter().for_each(|(at, late)| arrivals.add(10_000 + at - late, 10_000 + at, 1));
        arrivals.delay(10_000 + now)
    }

    #[test]
    fn a_steady_delay_counts_at_once_and_a_straggler_or_a_backfill_does_not() {
        let on_time = || (0..100).map(|at| (at, 1));
        assert_eq!(delay_after(on_time(), 100), 0);
        assert_eq!(delay_after([(0, 300)], 60), 315);
        assert_eq!(delay_after(on_time().chain([(100, 200)]), 110), 0);
        let with_stragglers = |at| [(at, 1), (at, if at % 20 == 5 { 300 } else { 0 })];
        assert_eq!(delay_after((0..100).flat_map(with_stragglers), 110), 0);
        assert_eq!(delay_after((0..500).map(|late| (0, late)), 10), 0);
        assert_eq!(delay_after([(0, 4000), (10, 4000)], 10), 0);
    }

    #[test]
    fn a_buffer_or_one_slow_sender_counts_while_it_lasts() {
        let flushes = || [0, 60].into_iter().flat_map(|at| (0..60).map(move |late| (at, late)));
        assert_eq!(delay_after(flushes().take(60), 59), 61);
        assert_eq!(delay_after(flushes().take(60).chain([(9, 0)]), 59), 0);
        assert_eq!(delay_after(flushes(), 119), 61);
        assert_eq!(delay_after(flushes(), 1000), 0);
        assert_eq!(delay_after((0..2000).flat_map(|at| [(at, 0), (at, 40)]), 2010), 42);
    }

    #[test]
    fn a_stream_that_is_always_too_late_is_told_from_an_import() {
        let mut arrivals = Arrivals::default();
        let mut after = |now: u64, late: u64| {
            arrivals.add(now - late, now, 1);
            arrivals.are_too_late(now)
        };
        let answers = [after(1000, 400), after(1005, 400), after(1060, 400), after(1061, 0)];
        assert_eq!(answers, [false, false, true, false]);
    }
}
