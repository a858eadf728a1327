//! Sends graphs to Carbon, which keeps only the last write to a slot.
//!
//! So a line is always a slot's whole total, read from the stored points, and a late event sends
//! the slot again. That also makes any line safe to repeat.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::fmt::Write;
use std::io;
use std::time::Duration;

use epochring_protocol::tls;
use epochring_runtime::clock::{Instant, sleep, timeout};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;

use super::{Graphite, Progress, Sink};
use crate::graph::live::{GraphProgress, LiveGraphs};
use crate::graph::points::{self, KEYS_PER_CALL, Reader};
use crate::graph::{Graph, Ranking, Series, show_value};
use crate::jobs::{Entry, Error, Task, require, stable_id};

const TLS_SCHEME: &str = "tls://";

const TICK: Duration = Duration::from_millis(500);
const IDLE_SAVE_PERIOD: Duration = Duration::from_secs(10);
const TIMEOUT: Duration = Duration::from_secs(10);

/// Lines are sent once there are this many bytes of them.
const BATCH_BYTES: usize = 1 << 20;

/// A node, or part of a path, is a file's name in Carbon. A longer one is cut, and ends in a hash.
const NODE_BYTES_MAX: usize = 200;

/// How far one graph has been sent.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct Position {
    /// The first slot that has never been sent.
    next: u64,
    /// The last step whose late events have been sent.
    step: u64,
}

pub(super) fn check(Graphite { address, prefix, .. }: &Graphite) -> Result<(), Error> {
    let (host, port) = address.trim_start_matches(TLS_SCHEME).rsplit_once(':').unwrap_or_default();
    let is_address = !host.is_empty() && !host.contains(['/', ' ']) && port.parse::<u16>().is_ok();
    require(is_address, format!("{address:?} is not an address such as 127.0.0.1:2003"))?;
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
    let is_node =
        |node: &str| (1..=NODE_BYTES_MAX).contains(&node.len()) && node.bytes().all(is_plain);
    let rule = "a prefix is letters, digits, `-` and `_`, joined by dots";
    require(prefix.split('.').all(is_node), rule)
}

/// The protocol has no answer, but Carbon closes its end only after it has read all of ours.
async fn deliver(mut stream: impl AsyncRead + AsyncWrite + Unpin, lines: &str) -> io::Result<()> {
    stream.write_all(lines.as_bytes()).await?;
    stream.shutdown().await?;
    match stream.read(&mut [0]).await {
        Ok(1..) => Err(io::Error::other("it answers, so it is not Carbon's plaintext port")),
        // Many servers close without a TLS close_notify.
        Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => Err(error),
        _ => Ok(()),
    }
}

pub(super) async fn run(
    task: &mut Task<Sink>,
    running: &LiveGraphs,
    settings: &Graphite,
) -> Result<Infallible, Error> {
    let (mut progress, mut saved): (Progress, _) = (task.load().await?, Instant::now());
    loop {
        let mut graphs = running.all();
        graphs.retain(|it| settings.graphs.is_empty() || settings.graphs.contains(&it.graph.name));
        let mut round = Round { task, settings, progress: progress.clone(), lines: String::new() };
        let mut is_behind = false;
        for live in &graphs {
            is_behind |= round.add(live).await?;
        }
        round.send().await?;
        let next = graphs.iter().map(|live| round.progress.positions[&live.graph.id].next).min();
        round.progress.status.sent_until = next.unwrap_or(progress.status.sent_until);
        let has_sent = round.progress.status.sent > progress.status.sent;
        progress = round.progress;
        if has_sent || saved.elapsed() >= IDLE_SAVE_PERIOD {
            if !has_sent || progress.positions.len() > graphs.len() {
                // The live graphs would not do here, because they lack a graph that is only stuck.
                let defined = task.shared.catalog.entries::<Graph>().await?;
                let is_defined = |id: &String| {
                    defined.iter().any(|(_, it)| it.as_ref().is_ok_and(|it| it.id == *id))
                };
                progress.positions.retain(|id, _| is_defined(id));
            }
            task.save(&progress).await?;
            saved = Instant::now();
        }
        if has_sent {
            task.set_last_error(None).await;
        }
        if !is_behind {
            sleep(TICK).await;
        }
    }
}

/// One round of sending. Its progress is kept only once all its lines are sent.
struct Round<'a> {
    task: &'a Task<Sink>,
    settings: &'a Graphite,
    progress: Progress,
    lines: String,
}

impl Round<'_> {
    /// Adds the slots of one graph that are due, and says whether there are more.
    async fn add(&mut self, live: &GraphProgress) -> Result<bool, Error> {
        let (sink, graph, every) = (&self.task.entry, &live.graph, self.settings.every_seconds);
        let store = self.task.store();
        let start = Position { next: sink.from / every * every, step: sink.added * 1000 };
        let mut position = *self.progress.positions.get(&graph.id).unwrap_or(&start);
        let until = live.status.complete_until;
        // No later step has changed a second that was complete.
        let late_step = live.late_steps.back().map_or(live.late_steps_since, |late| late.step);
        if position.next + KEYS_PER_CALL as u64 * every < until {
            let filled = points::next_filled(store, graph, position.next, every).await?;
            position.next = filled.unwrap_or(until).min(until) / every * every;
        }
        let fresh = (position.next / every..until / every).take(KEYS_PER_CALL);
        let mut due = BTreeSet::from_iter(fresh.map(|slot| slot * every));
        let has_more = due.len() == KEYS_PER_CALL;
        position.next = due.last().map_or(position.next, |last| last + every);
        if position.step < late_step {
            let changes = points::changes(store, graph, position.step, late_step).await?;
            position.step = changes.last_key_value().map_or(late_step, |(step, _)| *step);
            for seconds in changes.into_values() {
                let seconds = seconds.unwrap_or_else(|damage| self.note_gap(&damage));
                let slots = seconds.iter().map(|second| second / every * every);
                due.extend(slots.filter(|slot| *slot < position.next));
            }
        }
        // Carbon makes a file for each name, so series beyond the top ones only fill up the cap.
        let room = usize::from(graph.definition.series_max).saturating_sub(live.status.series as _);
        let is_top = |series: &Series| live.top_series.contains_key(series);
        for starts in Vec::from_iter(due).chunks(KEYS_PER_CALL) {
            let slots = Reader::new(store, graph, &live.status.fenced).slots(starts, every).await?;
            for (time, found) in starts.iter().zip(slots) {
                let point = found.into_point().unwrap_or_else(|cause| self.note_gap(&cause));
                let heaviest = point.heaviest(Ranking::of(&graph.definition));
                let others = heaviest.into_iter().map(|it| it.0).filter(|it| !is_top(it));
                let others = BTreeSet::from_iter(others.take(room));
                for (series, totals) in &point.folded(|it| is_top(it) || others.contains(it)) {
                    let Some(value) = graph.definition.agg.of(totals) else { continue };
                    let path = path(&self.settings.prefix, graph, series);
                    _ = writeln!(self.lines, "{path} {} {time}", show_value(value));
                    self.progress.status.sent += 1;
                }
                if self.lines.len() >= BATCH_BYTES {
                    self.send().await?;
                }
            }
        }
        self.progress.positions.insert(graph.id.clone(), position);
        Ok(has_more || position.step < late_step)
    }

    /// Counts a gap, and returns an empty value in place of the damaged one.
    fn note_gap<T: Default>(&mut self, damage: &impl ToString) -> T {
        self.progress.status.gaps += 1;
        self.task.warn(self.progress.status.last_problem.insert(damage.to_string()));
        T::default()
    }

    async fn send(&mut self) -> Result<(), Error> {
        let (lines, address) = (std::mem::take(&mut self.lines), &self.settings.address);
        if lines.is_empty() {
            return Ok(());
        }
        let exchange = async {
            let secured = address.strip_prefix(TLS_SCHEME);
            let stream = TcpStream::connect(secured.unwrap_or(address)).await?;
            match secured.and_then(|address| address.rsplit_once(':')) {
                Some((host, _)) => deliver(tls::secure(stream, host).await?, &lines).await,
                None => deliver(stream, &lines).await,
            }
        };
        let sent = timeout(TIMEOUT, exchange).await.unwrap_or(Err(io::ErrorKind::TimedOut.into()));
        sent.map_err(|error| Error::Outside(format!("cannot send to {address}: {error}")))
    }
}

/// All series of a graph are at one depth.
fn path(prefix: &str, graph: &Entry<Graph>, series: &Series) -> String {
    let nodes = match series {
        Series::Named(labels) => labels.iter().map(|label| node(label)).collect(),
        Series::Other => vec!["other".to_owned(); graph.definition.by.len()],
    };
    [vec![prefix.to_owned(), node(&graph.name)], nodes].concat().join(".")
}

/// No two texts get the same node, and none gets `other`.
fn node(text: &str) -> String {
    let escape = |byte: u8| match byte {
        b'_' => "__".to_owned(),
        _ if byte.is_ascii_alphanumeric() || byte == b'-' => char::from(byte).to_string(),
        _ => format!("_{byte:02X}"),
    };
    match String::from_iter(text.bytes().map(escape)) {
        node if node.is_empty() => "_".into(),
        node if node == "other" => "_6Fther".into(),
        // With the hash it is longer than any node that is not cut, so it equals none of those.
        node if node.len() > NODE_BYTES_MAX => {
            format!("{}{}", &node[..NODE_BYTES_MAX], stable_id(text))
        }
        node => node,
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn no_two_texts_share_a_node_and_every_node_is_plain() {
        let (mut rng, mut texts) = (fastrand::Rng::with_seed(1), BTreeMap::new());
        let parts =
            ["_", ".", "2E", "_2E", " ", "\n", "é", "other", "6F", "ther", ";a=b", &"/".repeat(40)];
        for _ in 0..20_000 {
            let text =
                String::from_iter((0..rng.usize(..5)).map(|_| parts[rng.usize(..parts.len())]));
            let node = node(&text);
            let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'_';
            assert!(node.bytes().all(is_plain), "{node}");
            assert!(node != "other" && (1..250).contains(&node.len()));
            assert_eq!(texts.entry(node).or_insert(text.clone()), &text);
        }
    }
}
