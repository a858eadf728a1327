//! Reads the slots that are due, again where late events have changed them, and has them judged.

use std::ops::Range;

use epochring_runtime::clock;
use tokio::task::block_in_place;

use super::{Notifier, is_lagging};
use crate::alert::watch::Slots;
use crate::alert::{Alert, Condition, Notice, anomaly};
use crate::graph::Series;
use crate::graph::arrivals::DELAY_SECONDS_MAX;
use crate::graph::points::{Found, KEYS_PER_CALL, Reader};
use crate::{Error, board};

/// The slots that are held at once. They must span the longest delay.
const SLOTS_MAX: usize = 512;

impl Notifier<'_> {
    /// Says whether more slots are due.
    pub(super) async fn judge(&mut self, posted: &board::Progress) -> Result<bool, Error> {
        let (due_until, every) = (self.watch.due_until(posted), self.watch.alert.every_seconds);
        if self.watched.as_ref().is_none_or(|(id, _)| *id != posted.graph.id) {
            // Only once the graph is that far, so that all that it is taught is complete.
            if posted.status.complete_until < self.watch.from.max(self.watch.searched_until) {
                return Ok(false);
            }
            self.begin(posted).await?;
        }
        self.take_in_late_events(posted);
        let next = self.watch.next();
        let wanted = starts(next..due_until, every, SLOTS_MAX);
        self.slots.retain(|time, _| wanted.binary_search(time).is_ok());
        let missing =
            Vec::from_iter(wanted.iter().copied().filter(|time| !self.slots.contains_key(time)));
        let read = self.read(posted, &missing).await?;
        self.slots.extend(read);
        for change in block_in_place(|| self.watch.judge(posted, &self.slots)) {
            self.note(Notice::of(&self.task.entry, &posted.graph.name, change, None));
        }
        let (now, is_behind) = (posted.status.complete_until, wanted.len() == SLOTS_MAX);
        self.progress.delay_seconds =
            posted.arrivals.values().map(|it| it.usual_delay(now)).max().unwrap_or(0);
        if !is_behind
            && self.blindness(posted).is_none()
            && self.watch.searched_until > self.watch.first_slot(posted, &Series::ALL)
        {
            let lags = is_lagging(now);
            self.is_saved &= self.progress.current_at > 0 || lags;
            self.progress.current_at = if lags { 0 } else { clock::second() };
        }
        Ok(is_behind)
    }

    fn take_in_late_events(&mut self, posted: &board::Progress) {
        let Some((_, known)) = &mut self.watched else { return };
        let (known, every) =
            (std::mem::replace(known, posted.step), self.watch.alert.every_seconds);
        // After a restart, or a long wait for the webhook, it cannot tell what it has missed.
        if known < posted.late_steps_since {
            self.slots.clear();
            for (series, arrivals) in &posted.arrivals {
                let from = self
                    .watch
                    .searched_until
                    .saturating_sub(DELAY_SECONDS_MAX)
                    .max(arrivals.first.saturating_sub(DELAY_SECONDS_MAX));
                if matches!(self.watch.alert.condition, Condition::Above(_))
                    && arrivals.newest >= from
                {
                    self.watch.rewind(posted, series, from);
                }
            }
        }
        for late in posted.late_steps.iter().filter(|late| late.step > known) {
            late.seconds
                .iter()
                .for_each(|second| _ = self.slots.remove(&(second - second % every)));
            late.earliest
                .iter()
                .for_each(|(series, &second)| self.watch.rewind(posted, series, second));
        }
    }

    /// Resolves what fired on a graph that was replaced, and teaches the detectors this one's past.
    async fn begin(&mut self, posted: &board::Progress) -> Result<(), Error> {
        let Alert { condition, every_seconds: every, .. } = self.watch.alert;
        let subject = format!("{} {}", posted.graph.id, condition == Condition::NoData);
        if self.progress.subject != subject {
            self.resolve_all("its graph was replaced");
            self.progress.subject = subject;
        }
        let first = self.watch.first_slot(posted, &Series::ALL);
        let until = self.watch.searched_until.next_multiple_of(every).max(first);
        self.watch.searched_until = until;
        self.watch
            .tracks
            .values_mut()
            .filter(|track| track.next == 0)
            .for_each(|track| track.next = until);
        self.watch.admit_silent(posted);
        self.slots.clear();
        if let (Condition::Anomaly, Some((first, _))) = (condition, posted.status.span) {
            let (window, mut has_begun) = (anomaly::window_points(every), false);
            let from = until.saturating_sub(window as u64 * every).max(first / every * every);
            self.watch.tracks.values_mut().for_each(|track| track.detector = Default::default());
            for starts in starts(from..until, every, window).chunks(KEYS_PER_CALL) {
                let slots = self.read(posted, starts).await?;
                block_in_place(|| {
                    for (time, point) in
                        slots.iter().filter_map(|(time, it)| Some((*time, it.as_ref()?)))
                    {
                        // The first slot with events is most likely a part of one.
                        if has_begun {
                            self.watch.teach(posted, time, point);
                        }
                        has_begun |= !point.series.is_empty();
                    }
                });
            }
        }
        (self.watched, self.is_saved) = (Some((posted.graph.id.clone(), 0)), false);
        Ok(())
    }

    async fn read(&self, posted: &board::Progress, starts: &[u64]) -> Result<Slots, Error> {
        let mut reader =
            Reader::new(&*self.task.shared.catalog.store, &posted.graph, &posted.status.fenced);
        let slots = reader.slots(starts, self.watch.alert.every_seconds).await?;
        let point =
            |found: Found| found.into_point().inspect_err(|cause| self.task.warn(cause)).ok();
        Ok(starts.iter().copied().zip(slots.into_iter().map(point)).collect())
    }

    /// Why it has nothing to judge, though events come.
    pub(super) fn blindness(&self, posted: &board::Progress) -> Option<&'static str> {
        let (status, all) = (&posted.status, posted.arrivals.get(&Series::ALL));
        if all.is_some_and(|arrivals| arrivals.are_too_late(status.complete_until)) {
            Some("its events come more than five minutes late, and so are not judged")
        } else {
            (status.takes_no_event && self.watch.alert.condition != Condition::NoData)
                .then_some("its graph takes no event")
        }
    }
}

/// Of the first whole slots in a range that begins with one.
fn starts(seconds: Range<u64>, every: u64, count_max: usize) -> Vec<u64> {
    (seconds.start / every..seconds.end / every).take(count_max).map(|slot| slot * every).collect()
}
