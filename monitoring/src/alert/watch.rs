//! Follows all series of a graph, each as far as its events can be expected to have come. No I/O.
//!
//! A slot is judged once the series' usual delay has passed. If events come later than that, the
//! series goes back and is judged again.

use std::collections::BTreeMap;

use super::track::{Change, Track};
use super::{Alert, Condition};
use crate::board::Progress;
use crate::graph::arrivals::{Arrivals, GRACE_SECONDS};
use crate::graph::{Aggregate, Point, Series};

/// How far a series goes back at most, as when a relocator returns with what it had spooled.
const REWIND_SECONDS_MAX: u64 = 3600;

/// A slot that is damaged or has expired has no point.
pub(super) type Slots = BTreeMap<u64, Option<Point>>;

pub(super) struct Watch {
    pub alert: Alert,
    /// The second in which the alert was defined.
    pub from: u64,
    pub tracks: BTreeMap<Series, Track>,
    /// The slots before this one have been searched for series that have no track.
    pub searched_until: u64,
}

fn arrivals_of<'p>(posted: &'p Progress, series: &Series) -> Option<&'p Arrivals> {
    posted.arrivals.get(series).or(posted.arrivals.get(&Series::ALL))
}

impl Watch {
    fn slot_of(&self, second: u64) -> u64 {
        second - second % self.alert.every_seconds
    }

    /// The end of the slots that are complete if their events are on time.
    pub fn due_until(&self, posted: &Progress) -> u64 {
        // A relocator that stalls is no data, but says nothing yet of any value.
        let until = match self.alert.condition {
            Condition::NoData => posted.status.complete_until,
            _ => posted.settled_until,
        };
        self.slot_of(until.saturating_sub(GRACE_SECONDS))
    }

    /// The first slot whose events arrive after the alert was defined, and that the graph has whole.
    pub fn first_slot(&self, posted: &Progress, series: &Series) -> u64 {
        let (now, arrivals) = (posted.status.complete_until, arrivals_of(posted, series));
        let delay = arrivals.map_or(0, |it| match self.alert.condition {
            Condition::Above(_) => it.usual_delay(now),
            // With a margin, the time before a stream began would pass for a silence.
            _ => it.lateness(now).saturating_sub(GRACE_SECONDS),
        });
        let whole =
            posted.graph.from.saturating_sub(delay).next_multiple_of(self.alert.every_seconds);
        self.slot_of(self.from.saturating_sub(delay)).max(whole)
    }

    /// The first slot that is still to be judged.
    pub fn next(&self) -> u64 {
        self.tracks.values().map(|track| track.next).fold(self.searched_until, u64::min)
    }

    /// Starts on the series whose silence counts, since those may never have another event.
    pub fn admit_silent(&mut self, posted: &Progress) {
        let next = self.searched_until;
        if let Condition::Below(_) = self.alert.condition {
            for (series, place) in posted.places.iter().filter(|it| *it.0 != Series::Other) {
                if posted.arrivals.get(series).is_none_or(|arrivals| arrivals.first <= next) {
                    self.tracks.entry(series.clone()).or_insert(Track::starting(next, place.seen));
                }
            }
        }
        // A graph that has had no event yet is below a threshold too.
        let is_below = matches!(self.alert.condition, Condition::Below(_))
            && posted.graph.definition.by.is_empty();
        if is_below || self.alert.condition == Condition::NoData {
            self.tracks.entry(Series::ALL).or_insert(Track::starting(next, next));
        }
    }

    /// Of a graph with very many series, only those that have a place are remembered in silence.
    fn is_watched(&self, posted: &Progress, series: &Series) -> bool {
        match self.alert.condition {
            Condition::NoData => *series == Series::ALL,
            Condition::Above(_) => *series != Series::ALL || posted.graph.definition.by.is_empty(),
            Condition::Below(_) | Condition::Anomaly => posted.places.contains_key(series),
        }
    }

    /// Takes a series back, because events of that second have come late.
    pub fn rewind(&mut self, posted: &Progress, series: &Series, second: u64) {
        let Alert { condition, hold_seconds: hold, every_seconds: every, .. } = self.alert;
        let oldest = self.slot_of(self.searched_until.saturating_sub(REWIND_SECONDS_MAX));
        let (slot, first) = (self.slot_of(second), self.first_slot(posted, series).max(oldest));
        // A detector cannot unlearn, so it only waits.
        if condition == Condition::Anomaly || !self.is_watched(posted, series) {
            return;
        }
        let new = Track::starting(slot.max(first).min(self.searched_until), slot);
        let track = self.tracks.entry(series.clone()).or_insert(new);
        let is_newest =
            arrivals_of(posted, series).is_some_and(|it| it.newest < slot + every + GRACE_SECONDS);
        let next = match (condition, track.firing_since) {
            _ if slot >= track.next => return,
            // The events may join two runs that were each too short.
            (Condition::Above(_), None) => {
                let start = track.differs_since.unwrap_or(slot).min(slot.saturating_sub(hold));
                (start - start % every).max(first).max(track.changed_before)
            }
            // What it took for silence was a delay, unless they are stragglers from before that.
            (Condition::Below(_) | Condition::NoData, Some(since))
                if is_newest || slot + hold >= since =>
            {
                slot.max(oldest)
            }
            _ => slot.max(first).max(track.changed_before),
        };
        if next < track.next {
            track.differs_since.take_if(|start| *start >= next);
            track.next = next;
        }
    }

    /// Shows the detectors a slot that has been judged already, or is older than the alert.
    pub fn teach(&mut self, posted: &Progress, time: u64, point: &Point) {
        self.admit(posted, self.searched_until, point);
        for (series, track) in self.tracks.iter_mut().filter(|(_, track)| time < track.next) {
            let totals = point.series.get(series).cloned().unwrap_or_default();
            let learn =
                |&value: &f64| _ = track.detector.judge(value, self.alert.every_seconds, false);
            posted.graph.definition.agg.of(&totals).inspect(learn);
        }
    }

    fn admit(&mut self, posted: &Progress, time: u64, point: &Point) {
        for series in point.series.keys() {
            if !self.tracks.contains_key(series) && self.is_watched(posted, series) {
                self.tracks.insert(series.clone(), Track::starting(time, time));
            }
        }
    }

    /// Judges what is due of `slots`, which follow each other from [`next`](Self::next) on.
    pub fn judge(&mut self, posted: &Progress, slots: &Slots) -> Vec<Change> {
        let (graph, due_until, every) =
            (&posted.graph.definition, self.due_until(posted), self.alert.every_seconds);
        for (&time, point) in slots.range(self.searched_until..) {
            point.iter().for_each(|point| self.admit(posted, time, point));
            self.searched_until = time + every;
        }
        // More events cannot make these values smaller, so what a large one decides need not wait.
        let grows = graph.agg.is_total() || graph.agg == Aggregate::Max;
        let (fires_early, resolves_early) = match self.alert.condition {
            Condition::Above(_) => (grows, false),
            Condition::Below(_) => (false, grows),
            Condition::NoData => (false, true),
            Condition::Anomaly => (false, false),
        };
        // A delay that took a series back to before the alert may have turned out to be none.
        if !matches!(self.alert.condition, Condition::Above(_)) {
            let firsts = Vec::from_iter(self.tracks.keys().map(|it| self.first_slot(posted, it)));
            for (track, first) in self.tracks.values_mut().zip(firsts) {
                if track.next < first && track.firing_since.is_none() {
                    (track.next, track.differs_since) = (first, None);
                }
            }
        }
        let (alert, mut changes) = (&self.alert, Vec::new());
        self.tracks.retain(|series, track| {
            let delay =
                arrivals_of(posted, series).map_or(0, |it| it.delay(posted.status.complete_until));
            let until =
                posted.status.complete_until.saturating_sub(GRACE_SECONDS + delay).min(due_until);
            let judge = |track: &mut Track, time, point: &Option<Point>| {
                track.next = time + every;
                track.judge(alert, graph, series, time, point.as_ref()?)
            };
            for (&time, point) in
                slots.range(track.next..).take_while(|(time, _)| **time + every <= until)
            {
                changes.extend(judge(track, time, point));
            }
            let need_not_wait =
                if track.firing_since.is_none() { fires_early } else { resolves_early };
            if need_not_wait {
                let mut ahead = track.without_detector();
                if let Some(change) =
                    slots.range(track.next..).find_map(|(&time, it)| judge(&mut ahead, time, it))
                {
                    *track = ahead;
                    changes.push(change);
                }
            }
            let is_at_rest = track.firing_since.is_none() && track.differs_since.is_none();
            let is_needed = match alert.condition {
                // Its last change is remembered, so that going back does not repeat that.
                Condition::Above(_) => {
                    track.next < due_until || track.changed_before + REWIND_SECONDS_MAX > track.next
                }
                _ => *series == Series::ALL || posted.places.contains_key(series),
            };
            track.firing_since.is_some()
                || (!track.is_over(alert, graph, series) && (is_needed || !is_at_rest))
        });
        changes.sort_by_key(|change| change.time);
        changes
    }
}
