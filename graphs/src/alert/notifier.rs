//! Runs an alert: judges each slot once, and tells the webhook of each change in order.
//!
//! A notice is stored with the state that it came of before it is sent, so a restart neither
//! fires again nor forgets it.

use std::collections::{BTreeMap, VecDeque};
use std::convert::Infallible;
use std::ops::Range;
use std::time::Duration;

use epochring_service::{clock, time};
use epochring_store::StoreError;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::task::block_in_place;
use tokio::time::{Instant, sleep};

use super::watch::{Change, Track, Watch};
use super::{Alert, Condition, anomaly};
use crate::endpoint::{self, Endpoint};
use crate::graph::points::{self, KEYS_PER_CALL};
use crate::graph::{Graph, Point, Series, show_value};
use crate::task::{Backoff, Task, Work};
use crate::{Entry, Error, board};

/// A slot is judged this long after it is complete, since an agent's events come a little late.
const GRACE_SECONDS: u64 = 2;

const GRAPH_LAG_SECONDS_MAX: u64 = 20;

const TICK: Duration = Duration::from_millis(250);
const SAVE_PERIOD: Duration = Duration::from_secs(10);

const UNSENT_MAX: usize = 2000;
const UNSENT_SECONDS_MAX: u64 = 86_400;
const HISTORY_MAX: usize = 20;

/// A change, as the webhook gets it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Notice {
    /// The same each time that it is sent.
    pub id: String,
    /// A sentence for people.
    pub text: String,
    /// What happened.
    pub change: Change,
}

/// A series that fires.
#[derive(Debug, Serialize)]
pub struct Firing {
    /// Its name.
    pub series: String,
    /// The second in which it began.
    pub since: u64,
}

/// How an alert fares.
#[derive(Debug, Default, Serialize)]
pub struct AlertStatus {
    /// The slots before this second have been judged. Zero until it has begun.
    pub judged_until: u64,
    /// What fires now.
    pub firing: Vec<Firing>,
    /// The last changes, newest first.
    pub history: Vec<Notice>,
    /// Notices that the webhook has yet to take.
    pub unsent: usize,
    /// Notices that it never took.
    pub dropped: u64,
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Progress {
    judged_until: u64,
    /// What its tracks are of.
    subject: String,
    tracks: Vec<(Series, Track)>,
    /// Each with the second in which it was made.
    unsent: VecDeque<(u64, Notice)>,
    history: VecDeque<Notice>,
    dropped: u64,
}

impl Progress {
    pub fn into_status(self) -> AlertStatus {
        let Self { judged_until, tracks, unsent, history, dropped, .. } = self;
        let firing = |(series, track): (Series, Track)| {
            Some(Firing { series: series.to_string(), since: track.firing_since? })
        };
        let firing = tracks.into_iter().filter_map(firing).collect();
        AlertStatus { judged_until, firing, history: history.into(), unsent: unsent.len(), dropped }
    }
}

struct Notifier<'a> {
    task: &'a mut Task<Alert>,
    progress: Progress,
    watch: Watch,
    /// The id of the graph that it has begun on.
    watched: Option<String>,
    saved: Instant,
}

impl Work for Alert {
    async fn run(task: &mut Task<Self>) -> Result<Infallible, Error> {
        let (mut progress, alert): (Progress, _) =
            (task.load().await?, task.entry.definition.clone());
        let webhook = alert.webhook.as_deref().map(|url| Endpoint::new(endpoint::parse(url)?));
        let (webhook, every) = (webhook.transpose()?, alert.every_seconds);
        progress.judged_until = progress.judged_until.max(task.entry.from).next_multiple_of(every);
        let watch = Watch { alert, tracks: BTreeMap::from_iter(progress.tracks.drain(..)) };
        let mut notifier = Notifier { task, progress, watch, watched: None, saved: Instant::now() };
        notifier.save().await?;
        let (mut backoff, mut retry_at, mut refusal) = (Backoff::default(), Instant::now(), None);
        let started = clock::second();
        loop {
            let posted = notifier.task.shared.board.get(&notifier.watch.alert.graph);
            let is_behind = match &posted {
                Some(posted) => notifier.judge(posted).await?,
                None => false,
            };
            if Instant::now() >= retry_at {
                refusal = notifier.send(webhook.as_ref()).await.err().map(|it| it.to_string());
                match refusal {
                    None => backoff = Backoff::default(),
                    Some(_) => retry_at = Instant::now() + backoff.next(),
                }
            }
            let reached = posted.map_or(started, |it| it.status.complete_until.max(started));
            let is_blind = reached + GRAPH_LAG_SECONDS_MAX < clock::second();
            let blindness = is_blind.then(|| "its graph is stuck or far behind".to_owned());
            notifier.task.set_trouble(refusal.clone().or(blindness)).await;
            if !is_behind {
                sleep(TICK).await;
            }
        }
    }
}

impl Notifier<'_> {
    /// Says whether more slots are due.
    async fn judge(&mut self, posted: &board::Progress) -> Result<bool, Error> {
        let (graph, Alert { condition, every_seconds: every, .. }) =
            (&posted.graph, &self.watch.alert);
        // A relocator that stalls is no data, but says nothing yet of any value.
        let until = match condition {
            Condition::NoData => posted.status.complete_until,
            _ => posted.settled_until,
        };
        let (every, from) =
            (*every, self.progress.judged_until.max(graph.from.next_multiple_of(*every)));
        let starts = starts(from..until.saturating_sub(GRACE_SECONDS), every, KEYS_PER_CALL);
        let Some(last) = starts.last() else { return Ok(false) };
        // Only now, so that all that is taught is complete.
        if self.watched.replace(graph.id.clone()).as_ref() != Some(&graph.id) {
            self.begin(posted, from).await?;
        }
        let slots = self.read(graph, &starts).await?;
        let judge = |(time, point): &(_, _)| self.watch.judge(&graph.definition, *time, point);
        let changes = block_in_place(|| Vec::from_iter(slots.iter().flat_map(judge)));
        let is_due = !changes.is_empty() || self.saved.elapsed() >= SAVE_PERIOD;
        changes.into_iter().for_each(|change| self.note(change));
        self.progress.judged_until = last + every;
        if is_due {
            self.save().await?;
        }
        Ok(starts.len() == KEYS_PER_CALL)
    }

    /// Resolves what fired on another graph or condition, and teaches the detectors this one's past.
    async fn begin(&mut self, posted: &board::Progress, until: u64) -> Result<(), Error> {
        let (graph, Alert { condition, every_seconds: every, .. }) =
            (&posted.graph, self.watch.alert.clone());
        let subject = format!("{} {}", graph.id, condition == Condition::NoData);
        if std::mem::replace(&mut self.progress.subject, subject.clone()) != subject {
            for (series, track) in std::mem::take(&mut self.watch.tracks) {
                if let Some(since) = track.firing_since {
                    self.note(Change { series, fires: false, time: until, since, value: None });
                }
            }
        }
        if let (Condition::Anomaly, Some((first, _))) = (condition, posted.status.span) {
            let (window, mut has_begun) = (anomaly::window_points(every), false);
            let from = until.saturating_sub(window as u64 * every).max(first / every * every);
            for starts in starts(from..until, every, window).chunks(KEYS_PER_CALL) {
                let slots = self.read(graph, starts).await?;
                block_in_place(|| {
                    for (time, point) in &slots {
                        // The first slot with events is most likely a part of one.
                        if has_begun {
                            self.watch.teach(&graph.definition, *time, point);
                        }
                        has_begun |= !point.series.is_empty();
                    }
                });
            }
        }
        self.save().await
    }

    /// Leaves out a slot that is damaged.
    async fn read(&self, graph: &Entry<Graph>, starts: &[u64]) -> Result<Vec<(u64, Point)>, Error> {
        let (store, every) = (&*self.task.shared.catalog.store, self.watch.alert.every_seconds);
        let slots = starts.iter().zip(points::read(store, graph, starts, every).await?);
        let warn = |damage: &StoreError| self.task.warn(&damage.to_string());
        Ok(slots.filter_map(|(&time, slot)| Some((time, slot.inspect_err(warn).ok()?))).collect())
    }

    fn note(&mut self, change: Change) {
        let Entry { name, id, definition: alert, .. } = &self.task.entry;
        let Change { series, fires, time, value, .. } = &change;
        let id = endpoint::stable_id(&format!("{id} {} {fires} {time}", json!(series)));
        let place = match series {
            Series::Named(labels) if labels.is_empty() => alert.graph.clone(),
            _ => format!("{} ({series})", alert.graph),
        };
        let value = value.map(|value| format!(" is {}", rounded(value))).unwrap_or_default();
        let text = match fires {
            true => format!("{name} fires: {place}{value}; {alert}"),
            false => format!("{name} is resolved: {place}{value}"),
        };
        tracing::info!("{}", text.escape_debug());
        let (notice, progress) = (Notice { id, text, change }, &mut self.progress);
        progress.history.push_front(notice.clone());
        progress.history.truncate(HISTORY_MAX);
        progress.unsent.extend(alert.webhook.is_some().then(|| (clock::second(), notice)));
    }

    async fn save(&mut self) -> Result<(), Error> {
        let is_stale = |(made, _): &(u64, _)| made + UNSENT_SECONDS_MAX < clock::second();
        let unsent = &mut self.progress.unsent;
        while unsent.len() > UNSENT_MAX || unsent.front().is_some_and(is_stale) {
            unsent.pop_front();
            self.progress.dropped += 1;
            self.task.warn("a notice is dropped, since its webhook has not taken it");
        }
        let tracks = self.watch.tracks.iter();
        self.progress.tracks =
            tracks.map(|(series, track)| (series.clone(), track.to_store())).collect();
        self.saved = Instant::now();
        Ok(self.task.save(&self.progress).await?)
    }

    async fn send(&mut self, webhook: Option<&Endpoint>) -> Result<(), Error> {
        while let Some((_, notice)) = self.progress.unsent.front() {
            if let Some(webhook) = webhook {
                let body = body(&self.task.entry, notice);
                let reply = webhook.post("application/json", &notice.id, body).await;
                let reply = reply.map_err(|error| Error::Outside(error.cause))?;
                if !reply.status.is_success() {
                    return Err(webhook.refusal(&reply));
                }
            }
            self.progress.unsent.pop_front();
            self.save().await?;
        }
        Ok(())
    }
}

/// Of the first whole slots in a range that begins with one.
fn starts(seconds: Range<u64>, every: u64, count_max: usize) -> Vec<u64> {
    (seconds.start / every..seconds.end / every).take(count_max).map(|slot| slot * every).collect()
}

fn rounded(value: f64) -> String {
    show_value(format!("{value:.5e}").parse().unwrap_or(value))
}

fn body(alert: &Entry<Alert>, Notice { id, text, change }: &Notice) -> Vec<u8> {
    // Chat services show this field, and would take markup in it for mentions and links.
    let text = text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    let body = json!({
        "id": id,
        "alert": alert.name,
        "state": if change.fires { "firing" } else { "resolved" },
        "graph": alert.definition.graph,
        "series": change.series.to_string(),
        "labels": change.series,
        "value": change.value,
        "time": time::show(change.time),
        "since": time::show(change.since),
        "text": text,
    });
    body.to_string().into_bytes()
}
