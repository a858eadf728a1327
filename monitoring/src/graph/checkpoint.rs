//! A graph's cursor, with all that its last step adds to the points. No I/O.
//!
//! It is stored whole before any of those points is touched, and each point names the last step
//! that it holds. So after a crash the step is simply done again, and nothing is skipped or doubled.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use epochring_consumer_lib::Cursor;
use epochring_substreams::Summary;
use serde::{Deserialize, Serialize};

use super::arrivals::{Arrivals, DELAY_SECONDS_MAX};
use super::{Graph, Point, Ranking, Series};

/// Work on so many series is too brief to hand to another thread.
pub(super) const SERIES_FEW: usize = 128;

/// A series that has had no event for this long drops out of the top series.
pub(crate) const SERIES_IDLE_SECONDS_MAX: u64 = 86_400;

/// When the top series are ranked, events count half after this long.
const HALF_LIFE_SECONDS: u64 = 3600;

/// A series displaces a top series only if it is this much heavier, so near equals do not swap.
const DISPLACEMENT_FACTOR: f64 = 1.25;

/// Points by the length and the start of their slots.
pub(crate) type Fenced = BTreeMap<(u64, u64), Point>;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct GraphStatus {
    /// The points before this second are complete, except for late events. Zero until it has begun.
    pub complete_until: u64,
    pub events: u64,
    /// Events whose value was no number.
    pub skipped: u64,
    /// Events on which its program failed.
    pub errors: u64,
    /// Parts of its source that could not be read.
    pub gaps: u64,
    /// The last of those errors or gaps.
    pub last_problem: Option<String>,
    /// How many top series it has.
    pub series: u64,
    /// The seconds of its earliest and its latest event.
    pub span: Option<(u64, u64)>,
    /// The ranges of seconds in which it could not read some events.
    #[serde(default)]
    pub unread: Vec<(u64, u64)>,
    /// Events have come, but all of them, or all recent ones, were skipped or failed.
    #[serde(default)]
    pub takes_no_event: bool,
    /// The checkpoint's fenced points, which a reader of the points needs.
    #[serde(skip)]
    pub(crate) fenced: Arc<Fenced>,
}

impl GraphStatus {
    /// Beyond this many, the two ranges that are closest become one.
    const UNREAD_MAX: usize = 32;

    pub(super) fn add_unread(&mut self, seconds: Range<u64>) {
        let all = &mut self.unread;
        all.insert(all.partition_point(|it| it.0 < seconds.start), (seconds.start, seconds.end));
        while let Some((distance, at)) =
            (1..all.len()).map(|at| (all[at].0.saturating_sub(all[at - 1].1), at)).min()
            && (distance == 0 || all.len() > Self::UNREAD_MAX)
        {
            all[at - 1].1 = all.remove(at).1.max(all[at - 1].1);
        }
    }
}

/// The counters of a top series: one of the limited set that Prometheus and Graphite are given.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct TopSeries {
    pub events: u64,
    pub sum: f64,
    /// The second of its last commit.
    pub seen: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Checkpoint {
    pub cursor: Cursor,
    /// Rises with each step, and is never below the Unix millisecond in which it was made.
    pub step: u64,
    /// What this step adds to the point of each second.
    pub deltas: BTreeMap<u64, Point>,
    pub top_series: BTreeMap<Series, TopSeries>,
    pub status: GraphStatus,
    /// The recent weights of the series, and the second in which they were last halved.
    #[serde(default)]
    recent: (Point, u64),
    /// For the top series, the series of this step, and [`Series::ALL`].
    #[serde(default)]
    pub arrivals: BTreeMap<Series, Arrivals>,
    /// The true values of the points that a write from before the last restart may yet overwrite.
    #[serde(default)]
    pub fenced: Arc<Fenced>,
    #[serde(default)]
    skips: Skips,
    /// For each series, the earliest second of this step that is recent enough for alerts.
    #[serde(skip)]
    pub earliest: BTreeMap<Series, u64>,
}

impl Checkpoint {
    /// Whether a step on it is brief, as most are.
    pub fn is_small(&self) -> bool {
        let points = self.deltas.values().chain(self.fenced.values()).chain([&self.recent.0]);
        let mut count = self.top_series.len() + self.arrivals.len();
        points.map(|point| 1 + point.series.len()).all(|its| {
            count += its;
            count <= SERIES_FEW
        })
    }

    pub fn at(second: u64) -> Self {
        let (step, deltas, top_series, status, recent, arrivals, fenced, skips, earliest) =
            Default::default();
        let cursor = Cursor::at(second);
        Self { cursor, step, deltas, top_series, status, recent, arrivals, fenced, skips, earliest }
    }

    /// Adds the summary of one chunk of `epoch`, which was committed in the second `now`.
    pub fn add(&mut self, epoch: u64, now: u64, summary: Summary, graph: &Graph) {
        self.status.skipped += summary.skipped;
        let chunk =
            Point::of(summary.series.into_iter().map(|(it, totals)| (Series::Named(it), totals)));
        if chunk.series.is_empty() {
            return;
        }
        let events = chunk.series.values().map(|totals| totals.count).sum::<u64>();
        self.status.events += events;
        let (first, last) = self.status.span.unwrap_or((epoch, epoch));
        self.status.span = Some((first.min(epoch), last.max(epoch)));
        let delta = self.deltas.entry(epoch).or_default();
        delta.merge(&chunk, Ranking::of(graph));
        let is_kept = |series: &Series| *series != Series::ALL && delta.series.contains_key(series);
        let kept = chunk.series.iter().filter(|it| is_kept(it.0)).map(|it| (it.0, it.1.count));
        for (series, events) in kept.chain([(&Series::ALL, events)]) {
            let arrivals = self.arrivals.entry(series.clone());
            arrivals.or_insert_with(|| Arrivals::since(now)).add(epoch, now, events);
            if now <= epoch + DELAY_SECONDS_MAX {
                let earliest = self.earliest.entry(series.clone()).or_insert(epoch);
                *earliest = epoch.min(*earliest);
            }
        }
    }

    /// Called at each step, with the second that it has reached. Picks the top series by recent
    /// weight, adds the step's deltas to their counters, and updates the status.
    pub fn end_step(&mut self, now: u64, graph: &Graph) {
        let (ranking, mut total) = (Ranking::of(graph), Point::default());
        self.deltas.values().for_each(|delta| total.merge(&delta.weights(), ranking));
        let (recent, halved) = &mut self.recent;
        if now >= *halved + HALF_LIFE_SECONDS {
            recent.halve();
            *halved = now;
        }
        recent.merge(&total, ranking);

        self.top_series.retain(|_, top| now < top.seen + SERIES_IDLE_SECONDS_MAX);
        let weight =
            |series: &Series| recent.series.get(series).map_or(0.0, |it| ranking.weight(it));
        let named = self.top_series.keys().filter(|series| **series != Series::Other);
        let current = named.map(|it| (it.clone(), weight(it) * DISPLACEMENT_FACTOR));
        let is_new = |it: &&Series| **it != Series::Other && !self.top_series.contains_key(it);
        let new = total.series.keys().filter(is_new).map(|it| (it.clone(), weight(it)));
        let mut contenders = Vec::from_iter(current.chain(new));
        contenders.sort_by(|left, right| right.1.total_cmp(&left.1));
        for (rank, (series, _)) in contenders.into_iter().enumerate() {
            match rank < graph.series_max.into() {
                true => _ = self.top_series.entry(series).or_default(),
                false => _ = self.top_series.remove(&series),
            }
        }
        for (series, totals) in total.folded(|series| self.top_series.contains_key(series)) {
            let seen = self.arrivals.get(&series).map_or(now, |arrivals| arrivals.last);
            let top = self.top_series.entry(series).or_default();
            *top = TopSeries { events: top.events + totals.count, sum: top.sum + totals.sum, seen };
        }
        self.status.series =
            self.top_series.keys().filter(|it| **it != Series::Other).count() as u64;
        self.arrivals.retain(|it, _| {
            *it == Series::ALL || self.top_series.contains_key(it) || total.series.contains_key(it)
        });
        let GraphStatus { events, skipped, errors, .. } = self.status;
        self.status.takes_no_event = self.skips.are_abnormal(events, skipped + errors, now);
    }

    /// Its deltas in slots of `length` seconds.
    pub fn rolled_up(&self, length: u64, ranking: Ranking) -> BTreeMap<u64, Point> {
        let mut slots = BTreeMap::<_, Point>::new();
        for (second, delta) in &self.deltas {
            slots.entry(second - second % length).or_default().merge(delta, ranking);
        }
        slots
    }
}

/// A run of skipped events is unusual once it is this many times as long as the average one,
const USUAL_RUNS_MAX: u64 = 20;
/// and has this many events, and began this long ago.
const RUN_EVENTS_MIN: u64 = 3;
const RUN_SECONDS_MIN: u64 = 30;

/// Tells a graph that can no longer use its events from one that always skips some.
#[derive(Debug, Default, Serialize, Deserialize)]
struct Skips {
    /// The totals of used and of skipped events, as they were when the last one was used.
    before: (u64, u64),
    /// The second in which the current run of skipped events began.
    since: Option<u64>,
}

impl Skips {
    /// Takes the graph's totals. An event on which its program failed counts as skipped.
    fn are_abnormal(&mut self, used: u64, skipped: u64, now: u64) -> bool {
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
    use epochring_substreams::Totals;

    use super::*;

    /// Takes one step, and returns the top series with their counts.
    fn step(checkpoint: &mut Checkpoint, second: u64, counts: &[(&str, u64)]) -> String {
        let totals = |&(label, count): &(&str, u64)| {
            let mut totals = Totals::default();
            totals.count = count;
            (vec![label.to_owned()], totals)
        };
        let graph = Graph { series_max: 2, ..Graph::default() };
        checkpoint.deltas.clear();
        let summary = Summary { series: counts.iter().map(totals).collect(), skipped: 0 };
        checkpoint.add(second, second, summary, &graph);
        checkpoint.end_step(second, &graph);
        let top = checkpoint.top_series.iter().map(|(name, it)| format!("{name}={}", it.events));
        Vec::from_iter(top).join(" ")
    }

    #[test]
    fn the_top_series_are_the_heaviest_and_drop_out_after_an_idle_day() {
        let checkpoint = &mut Checkpoint::at(0);
        let first = step(checkpoint, 10, &[("a", 1), ("b", 10), ("other", 8)]);
        assert_eq!(first, r#"b=10 "other"=8 other=1"#);
        assert_eq!(step(checkpoint, 11, &[("a", 8)]), r#"b=10 "other"=8 other=9"#);
        assert_eq!(step(checkpoint, 12, &[("a", 8)]), "a=8 b=10 other=9");
        assert_eq!(step(checkpoint, 12 + SERIES_IDLE_SECONDS_MAX, &[("c", 1)]), "c=1");
        assert_eq!(checkpoint.status.events, 36);
    }

    /// With one event a second, the first second in which the skips count as abnormal.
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
