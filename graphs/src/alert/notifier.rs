//! Runs an alert: reads the slots that are due, and tells the webhook of each change in order.
//!
//! A notice is stored with the state that it came of before it is sent, so a restart neither
//! fires again nor forgets it.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::ops::Range;
use std::time::Duration;

use epochring_service::clock;
use tokio::task::block_in_place;
use tokio::time::{Instant, sleep};

use super::progress::Progress;
use super::watch::{Slots, Watch};
use super::{Alert, Change, Condition, Notice, STUCK_NOTICE_SECONDS, anomaly};
use crate::endpoint::{self, Endpoint};
use crate::graph::Series;
use crate::graph::arrivals::DELAY_SECONDS_MAX;
use crate::graph::points::{Found, KEYS_PER_CALL, Reader};
use crate::task::{Backoff, Task, Work};
use crate::{Error, board};

const GRAPH_LAG_SECONDS_MAX: u64 = 20;

/// The slots that are held at once. They must span the longest delay.
const SLOTS_MAX: usize = 512;

const TICK: Duration = Duration::from_millis(250);
const SAVE_PERIOD: Duration = Duration::from_secs(10);

const UNSENT_MAX: usize = 2000;
const UNSENT_SECONDS_MAX: u64 = 86_400;
const HISTORY_MAX: usize = 20;

/// A webhook, and when to try it next.
struct Receiver {
    endpoint: Endpoint,
    backoff: Backoff,
    retry_at: Instant,
    refusal: Option<String>,
}

struct Notifier<'a> {
    task: &'a mut Task<Alert>,
    progress: Progress,
    watch: Watch,
    slots: Slots,
    /// The id of the graph that it has begun on, and the last of its steps that it knows of.
    watched: Option<(String, u64)>,
    /// The webhook, and the one before it while that is owed a resolve.
    receivers: [Option<Receiver>; 2],
    saved: Instant,
    is_saved: bool,
}

impl Work for Alert {
    async fn run(task: &mut Task<Self>) -> Result<Infallible, Error> {
        let (mut progress, alert): (Progress, _) =
            (task.load().await?, task.entry.definition.clone());
        let tracks = BTreeMap::from_iter(progress.tracks.drain(..));
        let watch =
            Watch { alert, from: task.entry.from, tracks, searched_until: progress.judged_until };
        let (slots, watched, receivers) = Default::default();
        let mut notifier = Notifier {
            task,
            progress,
            watch,
            slots,
            watched,
            receivers,
            saved: Instant::now(),
            is_saved: false,
        };
        notifier.take_up_definition().await?;
        notifier.save().await?;
        notifier.work().await
    }
}

impl Notifier<'_> {
    async fn work(mut self) -> Result<Infallible, Error> {
        let (started, mut stuck_since) = (clock::second(), None);
        loop {
            let posted = self.task.shared.board.get(&self.watch.alert.graph);
            let judged = match posted.as_ref().filter(|_| !self.watch.alert.is_removed) {
                Some(posted) => self.judge(posted).await,
                None => Ok(false),
            };
            let blindness = posted.as_ref().and_then(|posted| self.blindness(posted));
            let reached = posted.map_or(0, |it| it.status.complete_until);
            let is_lagging = |second: u64| second + GRAPH_LAG_SECONDS_MAX < clock::second();
            let cause = match &judged {
                _ if self.watch.alert.is_removed => None,
                Err(error) => Some(error.to_string()),
                Ok(_) => is_lagging(reached.max(started))
                    .then(|| "its graph is stuck or far behind".into()),
            };
            stuck_since = cause
                .as_ref()
                .map(|_| stuck_since.unwrap_or(reached.max(started).min(clock::second())));
            self.report_stuck(
                cause.as_deref().zip(stuck_since),
                cause.is_none() && !is_lagging(reached),
            );
            if !self.is_saved || self.saved.elapsed() >= SAVE_PERIOD {
                // That it is stuck must go out even then, and may so come twice.
                self.save()
                    .await
                    .or_else(|error| if cause.is_some() { Ok(()) } else { Err(error) })?;
            }
            self.send().await?;
            if self.watch.alert.is_removed
                && self.progress.unsent.is_empty()
                && self.progress.owed.1.is_empty()
            {
                self.task.shared.catalog.finish_removal(&self.task.entry).await?;
                return std::future::pending().await;
            }
            let refusal = self.receivers[0].as_ref().and_then(|it| it.refusal.clone());
            self.task.set_trouble(refusal.or(cause).or(blindness.map(String::from))).await;
            if !judged.is_ok_and(|is_behind| is_behind) {
                sleep(TICK).await;
            }
        }
    }

    /// Why it has nothing to judge, though events come. That may be as it is meant, so nobody is told.
    fn blindness(&self, posted: &board::Progress) -> Option<&'static str> {
        let (status, all) = (&posted.status, posted.arrivals.get(&Series::ALL));
        if all.is_some_and(|arrivals| arrivals.are_too_late(status.complete_until)) {
            Some("its events come more than five minutes late, and so are not judged")
        } else {
            let takes_none = status.events == 0 && status.skipped + status.errors > 0;
            (takes_none && self.watch.alert.condition != Condition::NoData)
                .then_some("its graph takes no event")
        }
    }

    /// Settles what a new definition means for the series that fire, and for who knows of them.
    async fn take_up_definition(&mut self) -> Result<(), Error> {
        let (alert, now) = (self.watch.alert.clone(), clock::second());
        let rule = alert.to_string();
        let is_changed =
            self.progress.rule.replace(rule.clone()).is_some_and(|former| former != rule);
        // With other slots, its place may lie far ahead or behind. Format 1 had one for all series.
        if is_changed || self.watch.searched_until > now {
            self.watch.searched_until = 0;
            self.progress.current_at = 0;
            self.watch
                .tracks
                .values_mut()
                .for_each(|track| (track.next, track.differs_since) = (0, None));
        }

        let fingerprint = |url: &str| endpoint::stable_id(url)[..4].to_owned();
        let current = alert.webhook.as_deref().map(fingerprint).unwrap_or_default();
        let former = self.progress.told.replace(current.clone()).filter(|told| *told != current);
        if let Some(former) = former {
            let is_unsent = |progress: &Progress, series: &Series| {
                progress.unsent.iter().any(|(_, it)| it.change.series == *series && !it.stuck)
            };
            let (entry, graph) = (&self.task.entry, self.judged_graph());
            let mut owed = super::progress::Queue::new();
            for (series, track) in &self.watch.tracks {
                let Some(since) = track.firing_since.filter(|_| !is_unsent(&self.progress, series))
                else {
                    continue;
                };
                let change = |fires, time| Change {
                    series: series.clone(),
                    fires,
                    time,
                    since,
                    value: None,
                };
                owed.push_back((
                    now,
                    Notice::of(entry, &graph, change(false, now), Some("it no longer posts here")),
                ));
                self.progress
                    .unsent
                    .push_back((now, Notice::of(entry, &graph, change(true, since), None)));
            }
            self.progress.owed = (former, owed);
        }
        let is_no_data = self.progress.subject.ends_with("true");
        if alert.is_removed {
            self.resolve_all("the alert was removed");
            self.report_stuck(None, true);
        } else if self.judged_graph() != alert.graph
            || is_no_data != (alert.condition == Condition::NoData)
        {
            self.resolve_all("the alert was changed");
        }

        let urls = match self.progress.owed.1.is_empty() {
            true => Vec::new(),
            false => self.task.shared.catalog.urls_of(&self.task.entry).await?,
        };
        let former = urls.into_iter().find(|url| fingerprint(url) == self.progress.owed.0);
        for (receiver, url) in self.receivers.iter_mut().zip([alert.webhook, former]) {
            let endpoint = url.map(|url| Endpoint::new(endpoint::parse(&url)?)).transpose()?;
            let (backoff, retry_at) = (Backoff::default(), Instant::now());
            *receiver =
                endpoint.map(|endpoint| Receiver { endpoint, backoff, retry_at, refusal: None });
        }
        Ok(())
    }

    /// The name of the graph that its tracks are of.
    fn judged_graph(&self) -> String {
        self.progress
            .subject
            .split_once(':')
            .map_or(&*self.watch.alert.graph, |(name, _)| name)
            .into()
    }

    fn resolve_all(&mut self, cause: &str) {
        for (series, mut track) in std::mem::take(&mut self.watch.tracks) {
            if track.firing_since.is_some() {
                let change = track.change(&series, clock::second(), None);
                self.note(Notice::of(&self.task.entry, &self.judged_graph(), change, Some(cause)));
            }
        }
    }

    fn report_stuck(&mut self, stuck: Option<(&str, u64)>, is_well: bool) {
        let now = clock::second();
        if stuck.is_some() && self.progress.current_at > 0 {
            (self.progress.current_at, self.is_saved) = (0, false);
        }
        match (stuck, self.progress.stuck_since) {
            (Some((cause, since)), None) if now >= since + STUCK_NOTICE_SECONDS => {
                self.progress.stuck_since = Some(since);
                self.note(Notice::of_being_stuck(&self.task.entry, Some(cause), since, now));
            }
            (None, Some(since)) if is_well => {
                self.progress.stuck_since = None;
                self.note(Notice::of_being_stuck(&self.task.entry, None, since, now));
            }
            _ => {}
        }
    }

    /// Says whether more slots are due.
    async fn judge(&mut self, posted: &board::Progress) -> Result<bool, Error> {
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
        if self.blindness(posted).is_some() {
            self.is_saved &= std::mem::take(&mut self.progress.current_at) == 0;
        } else if !is_behind
            && self.watch.searched_until > self.watch.first_slot(posted, &Series::ALL)
        {
            self.is_saved &=
                self.progress.current_at > 0 || now + GRAPH_LAG_SECONDS_MAX < clock::second();
            self.progress.current_at =
                if now + GRAPH_LAG_SECONDS_MAX < clock::second() { 0 } else { clock::second() };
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

    fn note(&mut self, notice: Notice) {
        tracing::info!("{}", notice.text.escape_debug());
        self.progress.history.push_front(notice.clone());
        self.progress.history.truncate(HISTORY_MAX);
        self.progress
            .unsent
            .extend(self.watch.alert.webhook.is_some().then(|| (clock::second(), notice)));
        self.is_saved = false;
    }

    async fn save(&mut self) -> Result<(), Error> {
        let is_stale = |(made, _): &(u64, _)| made + UNSENT_SECONDS_MAX < clock::second();
        for unsent in [&mut self.progress.unsent, &mut self.progress.owed.1] {
            while unsent.len() > UNSENT_MAX || unsent.front().is_some_and(is_stale) {
                unsent.pop_front();
                self.progress.dropped += 1;
                self.task.warn("a notice is dropped, since its webhook has not taken it");
            }
        }
        let tracks = self.watch.tracks.iter();
        self.progress.tracks =
            tracks.map(|(series, it)| (series.clone(), it.without_detector())).collect();
        self.progress.judged_until = self.watch.searched_until;
        (self.saved, self.is_saved) = (Instant::now(), true);
        Ok(self.task.save(&self.progress).await.inspect_err(|_| self.is_saved = false)?)
    }

    async fn send(&mut self) -> Result<(), Error> {
        for place in 0..self.receivers.len() {
            loop {
                let queue =
                    if place == 0 { &mut self.progress.unsent } else { &mut self.progress.owed.1 };
                let Some((_, notice)) = queue.front().filter(|(_, it)| self.is_saved || it.stuck)
                else {
                    break;
                };
                if let Some(receiver) = &mut self.receivers[place] {
                    if Instant::now() < receiver.retry_at {
                        break;
                    }
                    receiver.refusal = notice
                        .post(&self.task.entry, &receiver.endpoint)
                        .await
                        .err()
                        .map(|it| it.to_string());
                    if receiver.refusal.is_some() {
                        receiver.retry_at = Instant::now() + receiver.backoff.next();
                        break;
                    }
                    receiver.backoff = Backoff::default();
                }
                queue.pop_front();
                if self.is_saved {
                    self.save().await?;
                }
            }
        }
        Ok(())
    }
}

/// Of the first whole slots in a range that begins with one.
fn starts(seconds: Range<u64>, every: u64, count_max: usize) -> Vec<u64> {
    (seconds.start / every..seconds.end / every).take(count_max).map(|slot| slot * every).collect()
}
