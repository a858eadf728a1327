//! Evaluates each series of a graph up to the slot whose events should have arrived. No I/O.
//!
//! A slot is evaluated once the series' usual delay has passed. If events come later than that, the
//! series is rewound and evaluated again.

use std::collections::BTreeMap;

use super::series::{Change, SeriesState};
use super::{Alert, Condition};
use crate::graph::arrivals::{Arrivals, GRACE_SECONDS};
use crate::graph::live::GraphProgress;
use crate::graph::{Aggregate, Point, Series};

/// How far a series goes back at most, as when a relocator returns with what it had spooled.
const REWIND_SECONDS_MAX: u64 = 3600;

/// A slot that is damaged or has expired has no point.
pub(super) type Slots = BTreeMap<u64, Option<Point>>;

pub(super) struct Evaluator {
    pub alert: Alert,
    /// The second in which the alert was defined.
    pub from: u64,
    pub states: BTreeMap<Series, SeriesState>,
    /// The slots before this one have been searched for new series.
    pub searched_until: u64,
}

fn arrivals_of<'p>(live: &'p GraphProgress, series: &Series) -> Option<&'p Arrivals> {
    live.arrivals.get(series).or(live.arrivals.get(&Series::ALL))
}

impl Evaluator {
    fn slot_of(&self, second: u64) -> u64 {
        second - second % self.alert.every_seconds
    }

    /// The end of the slots that are complete if their events are on time.
    pub fn due_until(&self, live: &GraphProgress) -> u64 {
        // A stalled relocator counts as no data, but a value must wait for its events.
        let until = match self.alert.condition {
            Condition::NoData => live.status.complete_until,
            _ => live.settled_until,
        };
        self.slot_of(until.saturating_sub(GRACE_SECONDS))
    }

    /// The first full slot of the graph whose events arrive after the alert was defined.
    pub fn first_slot(&self, live: &GraphProgress, series: &Series) -> u64 {
        let (now, arrivals) = (live.status.complete_until, arrivals_of(live, series));
        let delay = arrivals.map_or(0, |it| match self.alert.condition {
            Condition::Above(_) => it.usual_delay(now),
            // No margin is added, or the time before a stream began would look like a silence.
            _ => it.lateness(now).saturating_sub(GRACE_SECONDS),
        });
        let whole =
            live.graph.from.saturating_sub(delay).next_multiple_of(self.alert.every_seconds);
        self.slot_of(self.from.saturating_sub(delay)).max(whole)
    }

    /// The first slot that is still to be evaluated.
    pub fn next(&self) -> u64 {
        self.states.values().map(|state| state.next).fold(self.searched_until, u64::min)
    }

    /// Tracks the series whose silence can fire the alert, since no event may come to add them.
    pub fn track_silent(&mut self, live: &GraphProgress) {
        let next = self.searched_until;
        if let Condition::Below(_) = self.alert.condition {
            for (series, top) in live.top_series.iter().filter(|it| *it.0 != Series::Other) {
                if live.arrivals.get(series).is_none_or(|arrivals| arrivals.first <= next) {
                    let new = SeriesState::starting(next, top.seen);
                    self.states.entry(series.clone()).or_insert(new);
                }
            }
        }
        // A graph that has had no event yet is below a threshold too.
        let is_below = matches!(self.alert.condition, Condition::Below(_))
            && live.graph.definition.by.is_empty();
        if is_below || self.alert.condition == Condition::NoData {
            self.states.entry(Series::ALL).or_insert(SeriesState::starting(next, next));
        }
    }

    /// Conditions that remember silent series cover only the top series, to bound their memory.
    fn is_watched(&self, live: &GraphProgress, series: &Series) -> bool {
        match self.alert.condition {
            Condition::NoData => *series == Series::ALL,
            Condition::Above(_) => *series != Series::ALL || live.graph.definition.by.is_empty(),
            Condition::Below(_) | Condition::Anomaly => live.top_series.contains_key(series),
        }
    }

    /// Rewinds a series, because events of that second have arrived late.
    pub fn rewind(&mut self, live: &GraphProgress, series: &Series, second: u64) {
        let Alert { condition, hold_seconds: hold, every_seconds: every, .. } = self.alert;
        let oldest = self.slot_of(self.searched_until.saturating_sub(REWIND_SECONDS_MAX));
        let (slot, first) = (self.slot_of(second), self.first_slot(live, series).max(oldest));
        // A detector cannot forget a value, so it is never rewound.
        if condition == Condition::Anomaly || !self.is_watched(live, series) {
            return;
        }
        let new = SeriesState::starting(slot.max(first).min(self.searched_until), slot);
        let state = self.states.entry(series.clone()).or_insert(new);
        let is_newest =
            arrivals_of(live, series).is_some_and(|it| it.newest < slot + every + GRACE_SECONDS);
        let next = match (condition, state.firing_since) {
            _ if slot >= state.next => return,
            // The events may join two runs that were each too short.
            (Condition::Above(_), None) => {
                let start = state.differs_since.unwrap_or(slot).min(slot.saturating_sub(hold));
                (start - start % every).max(first).max(state.changed_before)
            }
            // The silence that fired was only a delay, unless these events are from before it.
            (Condition::Below(_) | Condition::NoData, Some(since))
                if is_newest || slot + hold >= since =>
            {
                slot.max(oldest)
            }
            _ => slot.max(first).max(state.changed_before),
        };
        if next < state.next {
            state.differs_since.take_if(|start| *start >= next);
            state.next = next;
        }
    }

    /// Trains the detectors on a slot that has been evaluated already, or is older than the alert.
    pub fn train(&mut self, live: &GraphProgress, time: u64, point: &Point) {
        self.track_new(live, self.searched_until, point);
        for (series, state) in self.states.iter_mut().filter(|(_, state)| time < state.next) {
            let totals = point.series.get(series).cloned().unwrap_or_default();
            if let Some(value) = live.graph.definition.agg.of(&totals) {
                state.detector.evaluate(value, self.alert.every_seconds, false);
            }
        }
    }

    fn track_new(&mut self, live: &GraphProgress, time: u64, point: &Point) {
        for series in point.series.keys() {
            if !self.states.contains_key(series) && self.is_watched(live, series) {
                self.states.insert(series.clone(), SeriesState::starting(time, time));
            }
        }
    }

    /// Evaluates the due slots among `slots`, which are consecutive from [`next`](Self::next) on.
    pub fn evaluate(&mut self, live: &GraphProgress, slots: &Slots) -> Vec<Change> {
        let (graph, due_until, every) =
            (&live.graph.definition, self.due_until(live), self.alert.every_seconds);
        for (&time, point) in slots.range(self.searched_until..) {
            point.iter().for_each(|point| self.track_new(live, time, point));
            self.searched_until = time + every;
        }
        // Late events cannot make these values smaller, so a large one can fire or resolve at once.
        let grows = graph.agg.is_total() || graph.agg == Aggregate::Max;
        let (fires_early, resolves_early) = match self.alert.condition {
            Condition::Above(_) => (grows, false),
            Condition::Below(_) => (false, grows),
            Condition::NoData => (false, true),
            Condition::Anomaly => (false, false),
        };
        // A series may have started before the alert to allow for a delay that has since gone.
        if !matches!(self.alert.condition, Condition::Above(_)) {
            let firsts = Vec::from_iter(self.states.keys().map(|it| self.first_slot(live, it)));
            for (state, first) in self.states.values_mut().zip(firsts) {
                if state.next < first && state.firing_since.is_none() {
                    (state.next, state.differs_since) = (first, None);
                }
            }
        }
        let (alert, now, mut changes) = (&self.alert, live.status.complete_until, Vec::new());
        self.states.retain(|series, state| {
            let delay = arrivals_of(live, series).map_or(0, |it| it.delay(now));
            let until = now.saturating_sub(GRACE_SECONDS + delay).min(due_until);
            let evaluate = |state: &mut SeriesState, time, point: &Option<Point>| {
                state.next = time + every;
                state.evaluate(alert, graph, series, time, point.as_ref()?)
            };
            for (&time, point) in slots.range(state.next..).take_while(|it| it.0 + every <= until) {
                changes.extend(evaluate(state, time, point));
            }
            let is_firing = state.firing_since.is_some();
            if (is_firing && resolves_early) || (!is_firing && fires_early) {
                let (mut ahead, mut rest) = (state.without_detector(), slots.range(state.next..));
                if let Some(change) = rest.find_map(|(&time, it)| evaluate(&mut ahead, time, it)) {
                    *state = ahead;
                    changes.push(change);
                }
            }
            let is_at_rest = state.firing_since.is_none() && state.differs_since.is_none();
            let is_needed = match alert.condition {
                // The state keeps the series' last change, so that a rewind does not repeat it.
                Condition::Above(_) => {
                    state.next < due_until || state.changed_before + REWIND_SECONDS_MAX > state.next
                }
                _ => *series == Series::ALL || live.top_series.contains_key(series),
            };
            state.firing_since.is_some()
                || (!state.is_over(alert, graph, series) && (is_needed || !is_at_rest))
        });
        changes.sort_by_key(|change| change.time);
        changes
    }
}
