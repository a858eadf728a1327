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
use super::skips::Skips;
use super::{Graph, Point, Ranking, Series};

/// A series that has had no event for this long gives up its place.
pub(crate) const SERIES_IDLE_SECONDS_MAX: u64 = 86_400;

/// In the contest for places, events count half after this long.
const HALF_LIFE_SECONDS: u64 = 3600;

/// A series takes another's place only if it is this much heavier, so that near equals do not swap.
const DISPLACEMENT_FACTOR: f64 = 1.25;

/// Points by the length and the start of their slots.
pub(crate) type Fenced = BTreeMap<(u64, u64), Point>;

/// How a graph fares.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct GraphStatus {
    /// The points before this second hold all but late events. Zero until it has begun.
    pub complete_until: u64,
    /// The events in its points.
    pub events: u64,
    /// Events whose value was no number.
    pub skipped: u64,
    /// Events on which its program failed.
    pub errors: u64,
    /// Parts of its source that could not be read.
    pub gaps: u64,
    /// The last of those errors or gaps.
    pub last_problem: Option<String>,
    /// The series that have a place.
    pub series: u64,
    /// The earliest and the latest second that it has had an event of.
    pub span: Option<(u64, u64)>,
    /// The seconds, from and until, of what it could not read.
    #[serde(default)]
    pub unread: Vec<(u64, u64)>,
    /// Events have come, but all of them or all of late were skipped or errors.
    #[serde(default)]
    pub takes_no_event: bool,
    /// That of its checkpoint, for whoever reads its points.
    #[serde(skip)]
    pub(crate) fenced: Arc<Fenced>,
}

impl GraphStatus {
    /// Beyond this many, the two ranges that are closest become one.
    const UNREAD_MAX: usize = 32;

    pub(super) fn add_unread(&mut self, seconds: Range<u64>) {
        let all = &mut self.unread;
        all.insert(all.partition_point(|it| it.0 < seconds.start), (seconds.start, seconds.end));
        while let Some((apart, at)) =
            (1..all.len()).map(|at| (all[at].0.saturating_sub(all[at - 1].1), at)).min()
            && (apart == 0 || all.len() > Self::UNREAD_MAX)
        {
            all[at - 1].1 = all.remove(at).1.max(all[at - 1].1);
        }
    }
}

/// A series since it got a place: one of the few names that Prometheus and Graphite are given.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Place {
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
    /// By second.
    pub amounts: BTreeMap<u64, Point>,
    pub places: BTreeMap<Series, Place>,
    pub status: GraphStatus,
    /// The recent weights of the series, and the second in which they were last halved.
    #[serde(default)]
    recent: (Point, u64),
    /// Of the series that have a place or have just come, and of [`Series::ALL`].
    #[serde(default)]
    pub arrivals: BTreeMap<Series, Arrivals>,
    /// The points that a write from before the last restart may yet overwrite, as they should be.
    #[serde(default)]
    pub fenced: Arc<Fenced>,
    #[serde(default)]
    skips: Skips,
    /// For each series, the earliest second of this step that is not history.
    #[serde(skip)]
    pub earliest: BTreeMap<Series, u64>,
}

impl Checkpoint {
    pub fn at(second: u64) -> Self {
        let (step, amounts, places, status, recent, arrivals, fenced, skips, earliest) =
            Default::default();
        Self {
            cursor: Cursor::at(second),
            step,
            amounts,
            places,
            status,
            recent,
            arrivals,
            fenced,
            skips,
            earliest,
        }
    }

    pub fn into_status(self) -> GraphStatus {
        GraphStatus { fenced: self.fenced, ..self.status }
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
        let amount = self.amounts.entry(epoch).or_default();
        amount.merge(&chunk, Ranking::of(graph));
        let kept = chunk
            .series
            .iter()
            .filter(|(series, _)| **series != Series::ALL && amount.series.contains_key(series));
        for (series, events) in
            kept.map(|(series, totals)| (series, totals.count)).chain([(&Series::ALL, events)])
        {
            self.arrivals
                .entry(series.clone())
                .or_insert_with(|| Arrivals::since(now))
                .add(epoch, now, events);
            if now <= epoch + DELAY_SECONDS_MAX {
                let earliest = self.earliest.entry(series.clone()).or_insert(epoch);
                *earliest = epoch.min(*earliest);
            }
        }
    }

    /// Gives the places to the series that are heaviest of late, and counts this step's amounts.
    pub fn assign_places(&mut self, now: u64, graph: &Graph) {
        let (ranking, mut total) = (Ranking::of(graph), Point::default());
        self.amounts.values().for_each(|amount| total.merge(&amount.weights(), ranking));
        let (recent, halved) = &mut self.recent;
        if now >= *halved + HALF_LIFE_SECONDS {
            recent.halve();
            *halved = now;
        }
        recent.merge(&total, ranking);

        self.places.retain(|_, place| now < place.seen + SERIES_IDLE_SECONDS_MAX);
        let weight =
            |series: &Series| recent.series.get(series).map_or(0.0, |it| ranking.weight(it));
        let placed = self.places.keys().filter(|series| **series != Series::Other);
        let placed = placed.map(|series| (series.clone(), weight(series) * DISPLACEMENT_FACTOR));
        let new =
            total.series.keys().filter(|it| **it != Series::Other && !self.places.contains_key(it));
        let mut contenders = Vec::from_iter(placed.chain(new.map(|it| (it.clone(), weight(it)))));
        contenders.sort_by(|left, right| right.1.total_cmp(&left.1));
        for (rank, (series, _)) in contenders.into_iter().enumerate() {
            match rank < graph.series_max.into() {
                true => _ = self.places.entry(series).or_default(),
                false => _ = self.places.remove(&series),
            }
        }
        for (series, totals) in total.folded(|series| self.places.contains_key(series)) {
            let seen = self.arrivals.get(&series).map_or(now, |arrivals| arrivals.last);
            let place = self.places.entry(series).or_default();
            *place =
                Place { events: place.events + totals.count, sum: place.sum + totals.sum, seen };
        }
        self.status.series = self.places.keys().filter(|it| **it != Series::Other).count() as u64;
        self.arrivals.retain(|it, _| {
            *it == Series::ALL || self.places.contains_key(it) || total.series.contains_key(it)
        });
    }

    /// Is called at each step, which has come to the second `now`.
    pub fn check_skips(&mut self, now: u64) {
        let GraphStatus { events, skipped, errors, .. } = self.status;
        self.status.takes_no_event = self.skips.have_taken_over(events, skipped + errors, now);
    }

    /// Its amounts in slots of `length` seconds.
    pub fn rolled_up(&self, length: u64, ranking: Ranking) -> BTreeMap<u64, Point> {
        let mut slots = BTreeMap::<_, Point>::new();
        for (second, amount) in &self.amounts {
            slots.entry(second - second % length).or_default().merge(amount, ranking);
        }
        slots
    }
}

#[cfg(test)]
mod tests {
    use epochring_substreams::Totals;

    use super::*;

    /// Takes one step, and gives the places with their events.
    fn step(checkpoint: &mut Checkpoint, second: u64, counts: &[(&str, u64)]) -> String {
        let totals = |&(label, count): &(&str, u64)| {
            let mut totals = Totals::default();
            totals.count = count;
            (vec![label.to_owned()], totals)
        };
        let graph = Graph { series_max: 2, ..Graph::default() };
        checkpoint.amounts.clear();
        checkpoint.add(
            second,
            second,
            Summary { series: counts.iter().map(totals).collect(), skipped: 0 },
            &graph,
        );
        checkpoint.assign_places(second, &graph);
        Vec::from_iter(
            checkpoint.places.iter().map(|(series, it)| format!("{series}={}", it.events)),
        )
        .join(" ")
    }

    #[test]
    fn places_go_to_the_heaviest_and_are_given_up_after_an_idle_day() {
        let checkpoint = &mut Checkpoint::at(0);
        assert_eq!(
            step(checkpoint, 10, &[("a", 1), ("b", 10), ("other", 8)]),
            r#"b=10 "other"=8 other=1"#
        );
        assert_eq!(step(checkpoint, 11, &[("a", 8)]), r#"b=10 "other"=8 other=9"#);
        assert_eq!(step(checkpoint, 12, &[("a", 8)]), "a=8 b=10 other=9");
        assert_eq!(step(checkpoint, 12 + SERIES_IDLE_SECONDS_MAX, &[("c", 1)]), "c=1");
        assert_eq!(checkpoint.status.events, 36);
    }
}
