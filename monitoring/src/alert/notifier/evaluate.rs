//! Reads the slots that are due, and those that late events have changed, and evaluates them.

use std::ops::Range;

use epochring_runtime::clock;
use epochring_runtime::task::block_in_place;

use super::{Notifier, is_lagging};
use crate::alert::evaluator::Slots;
use crate::alert::{Alert, Condition, Notice, anomaly};
use crate::graph::Series;
use crate::graph::arrivals::DELAY_SECONDS_MAX;
use crate::graph::live::GraphProgress;
use crate::graph::points::{Found, KEYS_PER_CALL, Reader};
use crate::jobs::Error;

/// The slots that are held at once. They must span the longest delay.
const SLOTS_MAX: usize = 512;

impl Notifier<'_> {
    /// Returns whether more slots are due.
    pub(super) async fn evaluate(&mut self, live: &GraphProgress) -> Result<bool, Error> {
        if self.watched.as_ref().is_none_or(|(id, _)| *id != live.graph.id) {
            // Wait for the graph to get this far, so that the detectors train on complete slots.
            if live.status.complete_until < self.evaluator.from.max(self.evaluator.searched_until) {
                return Ok(false);
            }
            self.begin(live).await?;
        }
        self.apply_late_events(live);
        let due = self.evaluator.next()..self.evaluator.due_until(live);
        let wanted = starts(due, self.evaluator.alert.every_seconds, SLOTS_MAX);
        self.slots.retain(|time, _| wanted.binary_search(time).is_ok());
        let missing =
            Vec::from_iter(wanted.iter().copied().filter(|time| !self.slots.contains_key(time)));
        self.slots.extend(self.read(live, &missing).await?);
        for change in block_in_place(|| self.evaluator.evaluate(live, &self.slots)) {
            self.enqueue(Notice::of(&self.task.entry, &live.graph.name, change, None));
        }
        let (now, is_behind) = (live.status.complete_until, wanted.len() == SLOTS_MAX);
        self.progress.delay_seconds =
            live.arrivals.values().map(|it| it.usual_delay(now)).max().unwrap_or(0);
        if !is_behind
            && self.unusable_input(live).is_none()
            && self.evaluator.searched_until > self.evaluator.first_slot(live, &Series::ALL)
        {
            let lags = is_lagging(now);
            self.saved.take_if(|_| self.progress.current_at == 0 && !lags);
            self.progress.current_at = if lags { 0 } else { clock::second() };
        }
        Ok(is_behind)
    }

    fn apply_late_events(&mut self, live: &GraphProgress) {
        let Some((_, known)) = &mut self.watched else { return };
        let known = std::mem::replace(known, live.step);
        let Alert { condition, every_seconds: every, .. } = self.evaluator.alert;
        // After a restart or a long wait for the webhook, the missed late steps are unknown.
        if known < live.late_steps_since {
            self.slots.clear();
            for (series, arrivals) in &live.arrivals {
                let from = self.evaluator.searched_until.max(arrivals.first);
                let from = from.saturating_sub(DELAY_SECONDS_MAX);
                if matches!(condition, Condition::Above(_)) && arrivals.newest >= from {
                    self.evaluator.rewind(live, series, from);
                }
            }
        }
        for late in live.late_steps.iter().filter(|late| late.step > known) {
            for second in &late.seconds {
                self.slots.remove(&(second - second % every));
            }
            for (series, &second) in &late.earliest {
                self.evaluator.rewind(live, series, second);
            }
        }
    }

    /// Resolves what fired on a replaced graph, and trains the detectors on this graph's past.
    async fn begin(&mut self, live: &GraphProgress) -> Result<(), Error> {
        let Alert { condition, every_seconds: every, .. } = self.evaluator.alert;
        let subject = format!("{} {}", live.graph.id, condition == Condition::NoData);
        if self.progress.subject != subject {
            self.resolve_all("its graph was replaced");
            self.progress.subject = subject;
        }
        let first = self.evaluator.first_slot(live, &Series::ALL);
        let until = self.evaluator.searched_until.next_multiple_of(every).max(first);
        self.evaluator.searched_until = until;
        for state in self.evaluator.states.values_mut().filter(|it| it.next == 0) {
            state.next = until;
        }
        self.evaluator.track_silent(live);
        self.slots.clear();
        if let (Condition::Anomaly, Some((first, _))) = (condition, live.status.span) {
            let (window, mut has_begun) = (anomaly::window_points(every), false);
            let from = until.saturating_sub(window as u64 * every).max(first / every * every);
            self.evaluator.states.values_mut().for_each(|it| it.detector = Default::default());
            for starts in starts(from..until, every, window).chunks(KEYS_PER_CALL) {
                let slots = self.read(live, starts).await?;
                block_in_place(|| {
                    for (&time, point) in &slots {
                        let Some(point) = point else { continue };
                        // The first slot with events is probably incomplete.
                        if has_begun {
                            self.evaluator.train(live, time, point);
                        }
                        has_begun |= !point.series.is_empty();
                    }
                });
            }
        }
        (self.watched, self.saved) = (Some((live.graph.id.clone(), 0)), None);
        Ok(())
    }

    async fn read(&self, live: &GraphProgress, starts: &[u64]) -> Result<Slots, Error> {
        let mut reader = Reader::new(self.task.store(), &live.graph, &live.status.fenced);
        let slots = reader.slots(starts, self.evaluator.alert.every_seconds).await?;
        let point =
            |found: Found| found.into_point().inspect_err(|cause| self.task.warn(cause)).ok();
        Ok(starts.iter().copied().zip(slots.into_iter().map(point)).collect())
    }

    /// Why the alert has nothing to evaluate, although events arrive.
    pub(super) fn unusable_input(&self, live: &GraphProgress) -> Option<&'static str> {
        let (status, all) = (&live.status, live.arrivals.get(&Series::ALL));
        if all.is_some_and(|arrivals| arrivals.are_too_late(status.complete_until)) {
            Some("its events come more than five minutes late, and so are not judged")
        } else {
            (status.takes_no_event && self.evaluator.alert.condition != Condition::NoData)
                .then_some("its graph takes no event")
        }
    }
}

/// The starts of the first whole slots in a range, which must begin at the start of a slot.
fn starts(seconds: Range<u64>, every: u64, count_max: usize) -> Vec<u64> {
    (seconds.start / every..seconds.end / every).take(count_max).map(|slot| slot * every).collect()
}
