//! Decides, a slot at a time, when one series fires and resolves. No I/O.

use epochring_substreams::Totals;
use serde::{Deserialize, Serialize};

use super::anomaly::Detector;
use super::{Alert, Condition};
use crate::graph::{Aggregate, Graph, Point, Ranking, SERIES_IDLE_SECONDS_MAX, Series};

/// A threshold resolves once it has been clear for as long as it must be held, up to this.
const CLEAR_SECONDS_MAX: u64 = 60;

/// Anomalies that are closer than this many slots are one.
const ANOMALY_CLEAR_SLOTS: u64 = 24;

/// For a threshold, a series that has no value for this long has ended.
const SILENCE_SECONDS_MIN: u64 = 300;

/// A series begins or ceases to fire.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Change {
    /// The series. For no data, it is the whole graph.
    pub series: Series,
    pub fires: bool,
    /// The slot that decided it.
    pub time: u64,
    /// The slot in which it began to fire.
    pub since: u64,
    /// Its value in the deciding slot, or over the time for which it was held.
    pub value: Option<f64>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct SeriesState {
    pub firing_since: Option<u64>,
    /// The first slot of the current run of slots that disagree with the firing state.
    pub differs_since: Option<u64>,
    /// The last slot with events.
    pub seen: u64,
    /// The next slot to evaluate.
    #[serde(default)]
    pub next: u64,
    /// The slot that follows its last change, or zero.
    #[serde(default)]
    pub changed_before: u64,
    /// The totals of that run, and for how long its latest slots have agreed with the state.
    #[serde(default)]
    run: (Totals, u64),
    /// After a restart it is trained again from the stored points.
    #[serde(skip)]
    pub detector: Detector,
}

impl SeriesState {
    pub fn starting(next: u64, seen: u64) -> Self {
        Self { next, seen, ..Self::default() }
    }

    pub fn without_detector(&self) -> Self {
        Self { run: self.run.clone(), detector: Detector::default(), ..*self }
    }

    /// Whether a series has been silent for so long that it is forgotten.
    pub fn is_over(&self, alert: &Alert, graph: &Graph, series: &Series) -> bool {
        let Alert { condition, hold_seconds: hold, every_seconds: every, .. } = *alert;
        let has_zeros = graph.agg.is_total();
        let silence_max = match has_zeros || condition == Condition::Anomaly {
            true => SERIES_IDLE_SECONDS_MAX.max(hold).max(ANOMALY_CLEAR_SLOTS * every),
            false => SILENCE_SECONDS_MIN.max(hold).max(3 * every),
        };
        let is_lasting = *series == Series::ALL && (has_zeros || condition == Condition::NoData);
        !is_lasting && self.next >= self.seen + silence_max + every
    }

    /// Evaluates the slot that starts at `time`.
    pub fn evaluate(
        &mut self,
        alert: &Alert,
        graph: &Graph,
        series: &Series,
        time: u64,
        point: &Point,
    ) -> Option<Change> {
        let Alert { condition, hold_seconds: hold, every_seconds: every, .. } = *alert;
        let (none, is_firing) = (Totals::default(), self.firing_since.is_some());
        let totals = point.series.get(series).unwrap_or(&none);
        self.next = time + every;
        if totals.count > 0 {
            self.seen = self.seen.max(time);
        }
        let mut value = graph.agg.of(totals).filter(|_| condition != Condition::NoData);
        let is_met = match condition {
            // Events that were counted under `Other` must not make a series look low.
            Condition::Below(_) if graph.agg.is_total() => {
                value.map(|it| condition.is_met_by(it + point.missed(series, Ranking::of(graph))))
            }
            Condition::Above(_) | Condition::Below(_) => value.map(|it| condition.is_met_by(it)),
            Condition::NoData => Some(point.series.is_empty()),
            Condition::Anomaly => {
                value.map(|it| self.detector.evaluate(it, every, hold > every && !is_firing))
            }
        };
        if self.is_over(alert, graph, series) {
            return is_firing.then(|| self.change(series, time, value));
        }
        let needed = match condition {
            _ if !is_firing => hold,
            Condition::Above(_) | Condition::Below(_) => hold.min(CLEAR_SECONDS_MAX),
            Condition::NoData => 0,
            Condition::Anomaly => ANOMALY_CLEAR_SLOTS * every,
        };
        let differs = is_met? != is_firing;
        if differs && self.differs_since.is_none() {
            (self.differs_since, self.run) = (Some(time), Default::default());
        }
        let (start, mut holds) = (self.differs_since?, differs);
        // One second of a rate is mostly noise. So seconds that agree with the firing state do not
        // end a run while its average disagrees, unless they go on for all of the `needed` time.
        if alert.is_averaged(graph.agg) {
            self.run.0.merge(totals);
            self.run.1 = if differs { 0 } else { self.run.1 + every };
            let slots = if graph.agg.is_total() { (self.next - start) / every } else { 1 };
            value = graph.agg.of(&self.run.0).map(|value| value / slots as f64);
            holds |=
                value.is_some_and(|it| condition.is_met_by(it) != is_firing) && self.run.1 < needed;
        }
        if !holds {
            (self.differs_since, self.run) = Default::default();
        }
        (differs && self.next >= start + needed).then(|| self.change(series, time, value))
    }

    pub fn change(&mut self, series: &Series, time: u64, value: Option<f64>) -> Change {
        let (fires, since) = (self.firing_since.is_none(), self.firing_since.unwrap_or(time));
        (self.firing_since, self.changed_before) = (fires.then_some(time), self.next);
        (self.differs_since, self.run) = Default::default();
        Change { series: series.clone(), fires, time: time.max(since), since, value }
    }
}

impl Alert {
    /// The changes that the alert would have made on a series of seconds and values, in order.
    pub fn replay(&self, values: &[(u64, f64)]) -> Vec<Change> {
        let graph = Graph { agg: Aggregate::Mean, ..Graph::default() };
        let (mut state, mut changes) = (SeriesState::default(), Vec::new());
        for &(time, value) in values {
            let (next, every) = (state.next, self.every_seconds);
            let mut evaluate = |time, point| {
                changes.extend(state.evaluate(self, &graph, &Series::ALL, time, &point))
            };
            // Only three empty slots matter: the first, the last, and the end of the hold time.
            if next > 0 && time >= next + every && self.condition != Condition::Anomaly {
                let (last, held) = (time - every, (next + self.hold_seconds).saturating_sub(every));
                for empty in [next, held.clamp(next, last), last] {
                    evaluate(empty, Point::default());
                }
            }
            evaluate(time, Point::of([(Series::ALL, Totals::of(value))]));
        }
        changes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A slot for each character: a digit is one event with that value, and a dot has none.
    fn changes(alert: &Alert, agg: Aggregate, slots: &str) -> Vec<(u64, bool)> {
        let graph = Graph { agg, by: vec!["host".into()], ..Graph::default() };
        let (host, mut state) = (Series::Named(vec!["a".into()]), SeriesState::default());
        let evaluated = if alert.condition == Condition::NoData { &Series::ALL } else { &host };
        let evaluate = |(time, slot): (u64, char)| {
            let point =
                Point::of(slot.to_digit(10).map(|it| (host.clone(), Totals::of(it.into()))));
            state.evaluate(alert, &graph, evaluated, time, &point)
        };
        (0..).zip(slots.chars()).filter_map(evaluate).map(|it| (it.time, it.fires)).collect()
    }

    fn strict(condition: Condition, hold: u64) -> Alert {
        Alert::new("g".into(), condition, Some(hold), Some(1))
    }

    #[test]
    fn a_threshold_fires_once_it_is_held_and_does_not_flap() {
        let above = |slots| changes(&strict(Condition::Above(5.0), 3), Aggregate::Sum, slots);
        assert_eq!(above("99199599"), []);
        assert_eq!(above("1999919.9911.1"), [(3, true), (12, false)]);
    }

    #[test]
    fn no_events_are_zero_for_a_sum_and_say_nothing_of_a_maximum() {
        let below = |agg, slots: &str| changes(&strict(Condition::Below(5.0), 2), agg, slots);
        assert_eq!(below(Aggregate::Sum, "9..99"), [(2, true), (4, false)]);
        assert_eq!(below(Aggregate::Max, "9..99"), []);
        let then_silent = format!("1.1{}", ".".repeat(400));
        assert_eq!(below(Aggregate::Max, &then_silent), [(2, true), (302, false)]);
    }

    #[test]
    fn no_data_fires_without_any_event_and_resolves_at_the_first() {
        let fired = changes(&strict(Condition::NoData, 3), Aggregate::Mean, "....1..1...");
        assert_eq!(fired, [(2, true), (4, false), (10, true)]);
    }

    #[test]
    fn with_no_slot_named_a_rate_is_judged_over_the_whole_time() {
        let alert = |condition| Alert::new("g".into(), condition, Some(20), None);
        let rate = |slots: String| changes(&alert(Condition::Above(0.1)), Aggregate::Mean, &slots);
        let one_in = |count: usize| format!("1{}", "0".repeat(count - 1)).repeat(100 / count);
        assert_eq!(rate(one_in(5)), [(20, true)]);
        assert_eq!(rate(one_in(5).replace('0', "0....")), [(21, true)]);
        assert_eq!(rate(one_in(5) + &one_in(25)), [(20, true), (120, false)]);
        assert_eq!(rate(one_in(10)), []);
        let clumps = format!("111{}", "0".repeat(12)).repeat(10);
        assert_eq!(rate(clumps), [(30, true)]);
        let any = Alert::new("g".into(), Condition::Above(0.0), Some(60), None);
        let rare = format!("1{}", ".".repeat(39)).repeat(5);
        assert_eq!(changes(&any, Aggregate::Count, &rare), [(80, true)]);
        // A burst that is shorter than the time does not count, however high it is.
        assert_eq!(rate(format!("{}{}", "9".repeat(19), "0".repeat(50))), []);
        let none_at_all = alert(Condition::Below(1.0));
        assert_eq!(changes(&none_at_all, Aggregate::Count, &"1..".repeat(30)), []);
    }
}
