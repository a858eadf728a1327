//! Runs an alert: reads the slots that are due, and tells the webhook of each change in order.
//!
//! A notice is stored with the state that caused it before it is sent, so a restart neither fires
//! again nor forgets it.

mod evaluate;

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::Duration;

use epochring_runtime::clock::{self, Instant, sleep};

use super::evaluator::{Evaluator, Slots};
use super::{Alert, Change, Condition, Notice, Progress, Queue, STUCK_NOTICE_SECONDS};
use crate::graph::live::LiveGraphs;
use crate::jobs::{Endpoint, Error, Retries, Task, Work, stable_id};

const GRAPH_LAG_SECONDS_MAX: u64 = 20;

/// After a change of the rule, a series keeps firing if the new slots are at most this long.
const STALE_SECONDS_MAX: u64 = 60;

const TICK: Duration = Duration::from_millis(250);
const SAVE_PERIOD: Duration = Duration::from_secs(10);

const UNSENT_MAX: usize = 2000;
const UNSENT_SECONDS_MAX: u64 = 86_400;
const HISTORY_MAX: usize = 20;

/// A webhook, and when to try it next.
struct Receiver {
    endpoint: Endpoint,
    retries: Retries,
    retry_at: Instant,
    refusal: Option<String>,
}

struct Notifier<'a> {
    task: &'a mut Task<Alert>,
    progress: Progress,
    evaluator: Evaluator,
    slots: Slots,
    /// The id of the graph being evaluated, and the last step of it that has been seen.
    watched: Option<(String, u64)>,
    /// The webhook, and the previous one while resolves remain to be sent to it.
    receivers: [Option<Receiver>; 2],
    /// When the progress was stored, or `None` if it has changed since.
    saved: Option<Instant>,
}

/// Whether a graph that has reached this second is too far behind to be evaluated.
fn is_lagging(second: u64) -> bool {
    second + GRAPH_LAG_SECONDS_MAX < clock::second()
}

impl Work<LiveGraphs> for Alert {
    async fn run(task: &mut Task<Self>, graphs: &LiveGraphs) -> Result<Infallible, Error> {
        let mut progress: Progress = task.load().await?;
        let (alert, from) = (task.entry.definition.clone(), task.entry.from);
        let states = BTreeMap::from_iter(progress.states.drain(..));
        let evaluator = Evaluator { alert, from, states, searched_until: progress.judged_until };
        let (slots, watched, receivers, saved) = Default::default();
        let mut notifier = Notifier { task, progress, evaluator, slots, watched, receivers, saved };
        notifier.apply_definition().await?;
        notifier.save().await?;
        notifier.work(graphs).await
    }
}

impl Notifier<'_> {
    async fn work(mut self, graphs: &LiveGraphs) -> Result<Infallible, Error> {
        let (started, mut stuck_since) = (clock::second(), None);
        loop {
            let live = graphs.get(&self.evaluator.alert.graph);
            let evaluated = match live.as_ref().filter(|_| !self.evaluator.alert.is_removed) {
                Some(live) => self.evaluate(live).await,
                None => Ok(false),
            };
            let unusable_input = live.as_ref().and_then(|live| self.unusable_input(live));
            let reached = live.map_or(0, |it| it.status.complete_until);
            let cause = match &evaluated {
                _ if self.evaluator.alert.is_removed => None,
                Err(error) => Some(error.to_string()),
                Ok(_) => is_lagging(reached.max(started))
                    .then_some("its graph is stuck or far behind")
                    .or(unusable_input)
                    .map(String::from),
            };
            let since = stuck_since.unwrap_or(reached.max(started).min(clock::second()));
            stuck_since = cause.is_some().then_some(since);
            let is_healthy = cause.is_none() && !is_lagging(reached);
            self.report_stuck(cause.as_deref().zip(stuck_since), is_healthy);
            if self.saved.is_none_or(|at| at.elapsed() >= SAVE_PERIOD) {
                // A "stuck" notice must go out even if saving fails, so it may be sent twice.
                let saved = self.save().await;
                saved.or_else(|error| if cause.is_some() { Ok(()) } else { Err(error) })?;
            }
            self.send().await?;
            let has_sent_all = self.progress.unsent.is_empty() && self.progress.former.1.is_empty();
            if self.evaluator.alert.is_removed && has_sent_all {
                self.task.shared.catalog.finish_removal(&self.task.entry).await?;
                return std::future::pending().await;
            }
            let refusal = self.receivers[0].as_ref().and_then(|it| it.refusal.clone());
            self.task.set_last_error(refusal.or(cause)).await;
            if !evaluated.is_ok_and(|is_behind| is_behind) {
                sleep(TICK).await;
            }
        }
    }

    /// Applies a changed definition to the series that fire, and to the old and new webhooks.
    async fn apply_definition(&mut self) -> Result<(), Error> {
        let (alert, now) = (self.evaluator.alert.clone(), clock::second());
        let rule = alert.to_string();
        let is_changed =
            self.progress.rule.replace(rule.clone()).is_some_and(|former| former != rule);
        // A changed rule may have other slots. Format 1 had one position for all series.
        if is_changed || self.evaluator.searched_until > now {
            self.evaluator.searched_until = 0;
            self.progress.current_at = 0;
            for state in self.evaluator.states.values_mut() {
                (state.next, state.differs_since) = (0, None);
            }
        }

        let fingerprint = |url: &str| stable_id(url)[..4].to_owned();
        let current = alert.webhook.as_deref().map(fingerprint).unwrap_or_default();
        if let Some(former) = self.progress.notified.replace(current.clone())
            && former != current
        {
            self.change_webhook(former, now);
        }
        let is_no_data = self.progress.subject.ends_with("true");
        if alert.is_removed {
            self.resolve_all("the alert was removed");
            self.report_stuck(None, true);
        } else if self.evaluated_graph() != alert.graph
            || is_no_data != (alert.condition == Condition::NoData)
            || (is_changed && alert.every_seconds > STALE_SECONDS_MAX)
        {
            self.resolve_all("the alert was changed");
        }

        let urls = match self.progress.former.1.is_empty() {
            true => Vec::new(),
            false => self.task.shared.catalog.urls_of(&self.task.entry).await?,
        };
        let former = urls.into_iter().find(|url| fingerprint(url) == self.progress.former.0);
        for (receiver, url) in self.receivers.iter_mut().zip([alert.webhook, former]) {
            let endpoint = url.map(|url| Endpoint::new(&url)).transpose()?;
            let (retries, retry_at, refusal) = (Retries::default(), Instant::now(), None);
            *receiver = endpoint.map(|endpoint| Receiver { endpoint, retries, retry_at, refusal });
        }
        Ok(())
    }

    /// Queues a resolve of each firing series for the former webhook, and a firing for the new one.
    fn change_webhook(&mut self, former: String, now: u64) {
        let (entry, graph) = (&self.task.entry, self.evaluated_graph());
        let (unsent, mut resolves) = (&mut self.progress.unsent, Queue::new());
        for (series, state) in &self.evaluator.states {
            let Some(since) = state.firing_since else { continue };
            if unsent.iter().any(|(_, it)| it.change.series == *series && !it.stuck) {
                continue;
            }
            let firing =
                Change { series: series.clone(), fires: true, time: since, since, value: None };
            let resolve = Change { fires: false, time: now, ..firing.clone() };
            let cause = Some("it no longer posts here");
            resolves.push_back((now, Notice::of(entry, &graph, resolve, cause)));
            unsent.push_back((now, Notice::of(entry, &graph, firing, None)));
        }
        self.progress.former = (former, resolves);
    }

    /// The name of the graph that the series' states belong to.
    fn evaluated_graph(&self) -> String {
        let subject = self.progress.subject.split_once(':');
        subject.map_or(&*self.evaluator.alert.graph, |(name, _)| name).into()
    }

    fn resolve_all(&mut self, cause: &str) {
        let graph = self.evaluated_graph();
        for (series, mut state) in std::mem::take(&mut self.evaluator.states) {
            if state.firing_since.is_some() {
                let change = state.change(&series, clock::second(), None);
                self.enqueue(Notice::of(&self.task.entry, &graph, change, Some(cause)));
            }
        }
    }

    fn report_stuck(&mut self, stuck: Option<(&str, u64)>, is_healthy: bool) {
        let now = clock::second();
        if stuck.is_some() && self.progress.current_at > 0 {
            (self.progress.current_at, self.saved) = (0, None);
        }
        match (stuck, self.progress.stuck_since) {
            (Some((cause, since)), None) if now >= since + STUCK_NOTICE_SECONDS => {
                self.progress.stuck_since = Some(since);
                self.enqueue(Notice::stuck(&self.task.entry, Some(cause), since, now));
            }
            (None, Some(since)) if is_healthy => {
                self.progress.stuck_since = None;
                self.enqueue(Notice::stuck(&self.task.entry, None, since, now));
            }
            _ => {}
        }
    }

    fn enqueue(&mut self, notice: Notice) {
        tracing::info!("{}", notice.text.escape_debug());
        self.progress.history.push_front(notice.clone());
        self.progress.history.truncate(HISTORY_MAX);
        if self.evaluator.alert.webhook.is_some() {
            self.progress.unsent.push_back((clock::second(), notice));
        }
        self.saved = None;
    }

    async fn save(&mut self) -> Result<(), Error> {
        let is_stale = |(made, _): &(u64, _)| made + UNSENT_SECONDS_MAX < clock::second();
        for unsent in [&mut self.progress.unsent, &mut self.progress.former.1] {
            while unsent.len() > UNSENT_MAX || unsent.front().is_some_and(is_stale) {
                unsent.pop_front();
                self.progress.dropped += 1;
                self.task.warn("a notice is dropped, since its webhook has not taken it");
            }
        }
        let states = self.evaluator.states.iter();
        self.progress.states =
            states.map(|(series, it)| (series.clone(), it.without_detector())).collect();
        self.progress.judged_until = self.evaluator.searched_until;
        self.saved = Some(Instant::now());
        Ok(self.task.save(&self.progress).await.inspect_err(|_| self.saved = None)?)
    }

    async fn send(&mut self) -> Result<(), Error> {
        for index in 0..self.receivers.len() {
            loop {
                let Progress { unsent, former, .. } = &mut self.progress;
                let queue = if index == 0 { unsent } else { &mut former.1 };
                let may_send = |(_, notice): &&(u64, Notice)| self.saved.is_some() || notice.stuck;
                let Some((_, notice)) = queue.front().filter(may_send) else { break };
                if let Some(receiver) = &mut self.receivers[index] {
                    if Instant::now() < receiver.retry_at {
                        break;
                    }
                    let posted = notice.post(&self.task.entry, &receiver.endpoint).await;
                    receiver.refusal = posted.err().map(|it| it.to_string());
                    if receiver.refusal.is_some() {
                        receiver.retry_at = Instant::now() + receiver.retries.next_pause();
                        break;
                    }
                    receiver.retries = Retries::default();
                }
                queue.pop_front();
                if self.saved.is_some() {
                    self.save().await?;
                }
            }
        }
        Ok(())
    }
}
