//! Sends each other node what it owns and lacks. This is anti-entropy, handoff, the refilling of
//! a node and the moving of keys, all in one.
//!
//! A *pass* compares one digest for each window of time, and offers the records of the windows
//! that differ, and any strays. The last minutes get a pass every second or two. The rest gets
//! one every minute, and a whole one whenever there is a new [`Goal`].

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use epochring_service::lock;
use epochring_store::placement::NodeIndex;
use serde::{Deserialize, Serialize};
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use super::offer::offer;
use super::summary::{Debt, Span, Window};
use crate::disk::Entry;
use crate::error::NodeError;
use crate::node::Node;
use crate::peers::{self, PeerCall};
use crate::ring::{Goal, View};

const TICK: Duration = Duration::from_millis(500);
const RECENT_PERIOD: Duration = Duration::from_millis(1500);
const PAST_PERIOD: Duration = Duration::from_secs(60);

/// How long one call works on summaries before it answers that it needs another.
const SUMMARY_WORK_MAX: Duration = Duration::from_millis(500);

/// How things stand towards one other node.
#[derive(Clone, Default)]
pub(crate) struct Link {
    pub reached: Goal,
    /// Of the segments' bytes, how many the pass towards the next goal has been through.
    pub progress: (u64, u64),
    /// Why the last such pass failed.
    pub error: Option<String>,
    /// Rises with each new goal.
    generation: u64,
}

type Sums = BTreeMap<Window, u64>;

/// Windows whose digests, ours and theirs, differ though they lack nothing. That comes of
/// overwritten and expired records, which each node sheds at its own time.
type Settled = BTreeMap<Window, (u64, u64)>;

#[derive(Serialize, Deserialize)]
pub(crate) struct Digests {
    from: u64,
    layout: u64,
    span: Span,
    /// What they add up to if there is nothing to do.
    expected: u64,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Comparison {
    Same,
    Differs(Vec<(Window, u64)>),
    AskAgain,
}

impl PeerCall for Digests {
    const PATH: &'static str = "/v1/replica/digests";
    type Reply = Comparison;

    async fn answer(self, node: &Arc<Node>, view: &Arc<View>) -> Result<Comparison, NodeError> {
        let caller = view.place_of(self.from).filter(|_| view.ring.layout == self.layout);
        let caller = caller.ok_or(NodeError::Unavailable("it has an older ring".into()))?;
        Ok(match sums(node, view, caller, &self.span).await? {
            Some(sums) if total(sums.values().copied()) == self.expected => Comparison::Same,
            Some(sums) => Comparison::Differs(sums.into_iter().collect()),
            None => Comparison::AskAgain,
        })
    }
}

fn total(digests: impl Iterator<Item = u64>) -> u64 {
    digests.fold(0, u64::wrapping_add)
}

/// `None` if there are more summaries to build than fit into one step.
async fn sums(
    node: &Arc<Node>,
    view: &Arc<View>,
    other: NodeIndex,
    span: &Span,
) -> Result<Option<Sums>, NodeError> {
    let (view, span, started) = (view.clone(), span.clone(), Instant::now());
    let add_up = move |node: &Node| {
        let (mut sums, cutoff) = (Sums::new(), node.cutoff());
        for part in node.disk.parts().iter().filter(|part| span.may_touch(part)) {
            let step = Instant::now();
            node.chores.summaries.with(node, &view, part, |summary| {
                for (window, digest) in summary.digests(other, &span, cutoff) {
                    let sum = sums.entry(window).or_default();
                    *sum = sum.wrapping_add(digest);
                }
            })?;
            // Only after a step that did real work, or a slow machine might never get through.
            if started.elapsed() > SUMMARY_WORK_MAX && step.elapsed() > SUMMARY_WORK_MAX / 500 {
                return Ok(None);
            }
        }
        Ok(Some(sums))
    };
    node.on_disk(add_up).await
}

struct Pass<'a> {
    node: &'a Arc<Node>,
    view: &'a Arc<View>,
    to: NodeIndex,
    span: Span,
    shows_progress: bool,
}

impl Pass<'_> {
    async fn run(&self, settled: &mut Settled) -> Result<(), NodeError> {
        let mut differing = self.compare(settled).await?;
        let parts = self.node.disk.parts();
        let touched = parts.iter().filter(|part| self.span.may_touch(part));
        let segments = Vec::from_iter(touched.map(|part| (part.number(), part.extent().bytes)));
        drop(parts);
        let (mut done, all) = (0, segments.iter().map(|(_, bytes)| bytes).sum());
        let windows = Arc::new(differing.clone());
        for (number, bytes) in segments {
            let mut sent = 0;
            let lacked = self.offer_segment(number, &windows, |more| {
                sent += more;
                self.show((done + sent.min(bytes), all));
            });
            for (_, at) in lacked.await? {
                differing.remove(&self.span.window(&at.stamp));
            }
            done += bytes;
            self.show((done, all));
        }
        settled.append(&mut differing);
        Ok(())
    }

    /// The windows that differ and are not settled. Those that no longer are leave `settled`.
    async fn compare(&self, settled: &mut Settled) -> Result<Settled, NodeError> {
        let Self { node, view, to, span, .. } = self;
        let ours = loop {
            match sums(node, view, *to, span).await? {
                Some(ours) => break ours,
                None => sleep(SUMMARY_WORK_MAX).await,
            }
        };
        let our = |window: &Window| ours.get(window).copied().unwrap_or(0);
        settled.retain(|window, (was, _)| span.contains(window) && *was == our(window));
        let offsets = settled.values().map(|(ours, theirs)| theirs.wrapping_sub(*ours));
        let expected = total(ours.values().copied().chain(offsets));
        let theirs = loop {
            let (from, layout) = (view.own_peer().id, view.ring.layout);
            let call = Digests { from, layout, span: span.clone(), expected };
            match peers::call(node, view, *to, call).await? {
                Comparison::Same => return Ok(Settled::new()),
                Comparison::Differs(theirs) => break Sums::from_iter(theirs),
                Comparison::AskAgain => sleep(SUMMARY_WORK_MAX).await,
            }
        };
        let pair = |window: &Window| (our(window), theirs.get(window).copied().unwrap_or(0));
        settled.retain(|window, was| *was == pair(window));
        let unsettled = ours.keys().chain(theirs.keys()).filter(|w| !settled.contains_key(w));
        Ok(unsettled.map(|w| (*w, pair(w))).filter(|(_, (ours, theirs))| ours != theirs).collect())
    }

    /// Returns the records that the other node lacked.
    async fn offer_segment(
        &self,
        number: u64,
        differing: &Arc<Settled>,
        on_sent: impl FnMut(u64),
    ) -> Result<Vec<Entry>, NodeError> {
        let Self { node, view, to, .. } = *self;
        let generation = self.link(|link| link.generation);
        let (its_view, span, differing) = (view.clone(), self.span.clone(), differing.clone());
        let due =
            move |node: &Node| due_in(node, &its_view, to, number, &span, &differing, generation);
        let Some((edition, debt, entries)) = node.on_disk(due).await? else {
            return Ok(Vec::new());
        };
        let lacked = offer(node, view, to, &entries, on_sent).await?;
        let view = view.clone();
        let note = move |node: &Node| match node.disk.part(number) {
            Some(part) if part.edition == edition && debt.offered < debt.end => {
                node.chores.summaries.with(node, &view, &part, |summary| {
                    summary.debts[to] = Debt { offered: debt.end, generation, ..summary.debts[to] };
                    summary.offered_at = Some(Instant::now());
                })
            }
            _ => Ok(()),
        };
        node.on_disk(note).await.map(|()| lacked)
    }

    fn link<T>(&self, work: impl FnOnce(&mut Link) -> T) -> T {
        with_link(self.node, self.view.peers[self.to].id, work)
    }

    fn show(&self, progress: (u64, u64)) {
        if self.shows_progress {
            self.link(|link| link.progress = progress);
        }
    }
}

fn with_link<T>(node: &Node, id: u64, work: impl FnOnce(&mut Link) -> T) -> T {
    work(lock(&node.chores.links).entry(id).or_default())
}

/// What one segment has to offer a node, if anything, with its edition and its debt. Blocks.
fn due_in(
    node: &Node,
    view: &View,
    to: NodeIndex,
    number: u64,
    span: &Span,
    differing: &Settled,
    generation: u64,
) -> io::Result<Option<(u64, Debt, Vec<Entry>)>> {
    let (Some(part), cutoff) = (node.disk.part(number), node.cutoff()) else { return Ok(None) };
    let (differs, mut debt) = node.chores.summaries.with(node, view, &part, |summary| {
        let mut windows = summary.digests(to, span, cutoff);
        (
            !differing.is_empty() && windows.any(|(w, _)| differing.contains_key(&w)),
            summary.debts[to],
        )
    })?;
    if debt.generation != generation {
        debt.offered = 0;
    }
    if !differs && debt.offered >= debt.end {
        return Ok(None);
    }
    let skipped = if differs { 0 } else { debt.offered };
    let is_due = |(place, (key, at)): &(usize, Entry)| {
        let in_window = differing.contains_key(&span.window(&at.stamp));
        let in_debt = (debt.offered..debt.end).contains(place);
        (in_window || in_debt) && !cutoff.is_gone(&at.stamp) && {
            let owners = view.owner_set(key);
            owners.contains(&to) && if owners.contains(&view.own) { in_window } else { in_debt }
        }
    };
    let listed = (skipped..).zip(node.disk.entries(&part, skipped)?);
    let mut entries = Vec::from_iter(listed.filter(is_due).map(|(_, entry)| entry));
    entries.sort_unstable_by_key(|(_, at)| at.offset);
    Ok(Some((part.edition, debt, entries)))
}

/// The view and a node's place in it, if that node is worth calling.
fn locate(node: &Node, id: u64) -> Option<(Arc<View>, NodeIndex)> {
    let view = node.membership.view().ok()?;
    let to = view.place_of(id).filter(|&to| !view.peers[to].is_suspect())?;
    Some((view, to))
}

async fn keep_recent(node: Arc<Node>, id: u64) {
    let mut settled = Settled::new();
    loop {
        sleep(RECENT_PERIOD).await;
        let Some((view, to)) = locate(&node, id) else { continue };
        let span = Span::recent(node.clock.second());
        let pass = Pass { node: &node, view: &view, to, span, shows_progress: false };
        if let Err(error) = pass.run(&mut settled).await {
            tracing::debug!("cannot compare with {}: {error}", view.peers[to].name);
        }
    }
}

async fn keep_all(node: Arc<Node>, id: u64) {
    let (mut settled, mut aimed_at, mut passed_at) =
        (Settled::new(), Goal::default(), Instant::now());
    loop {
        sleep(TICK).await;
        let Some((view, to)) = locate(&node, id) else { continue };
        let (goal, peer) = (Goal::of(&node, &view), &view.peers[to]);
        if !aimed_at.covers(&goal) {
            with_link(&node, id, |link| {
                (link.generation, link.progress) = (link.generation + 1, (0, 0))
            });
            (aimed_at, settled) = (goal.clone(), Settled::new());
        }
        let is_whole = !with_link(&node, id, |link| link.reached.covers(&goal));
        if !(peer.was_away.swap(false, Relaxed) | is_whole) && passed_at.elapsed() < PAST_PERIOD {
            continue;
        }
        let span = if is_whole { Span::ALL } else { Span::past(node.clock.second()) };
        let walking = node.chores.walking.read().await;
        let pass = Pass { node: &node, view: &view, to, span, shows_progress: is_whole };
        let outcome = pass.run(&mut settled).await;
        drop(walking);
        passed_at = Instant::now();
        peer.was_away.fetch_or(outcome.is_err(), Relaxed);
        with_link(&node, id, |link| match outcome {
            Ok(()) if is_whole => (link.reached, link.error) = (goal, None),
            outcome => link.error = outcome.err().map(|error| error.to_string()),
        });
    }
}

/// Keeps two tasks for each other node, and follows the goals and this node's own rebuild.
pub(super) async fn run(node: Arc<Node>) {
    let mut tasks = HashMap::new();
    loop {
        let view = node.membership.view().ok();
        let ids = view.iter().flat_map(|view| view.others().map(|other| view.peers[other].id));
        let ids = Vec::from_iter(ids);
        tasks.retain(|id, _| ids.contains(id));
        lock(&node.chores.links).retain(|id, _| ids.contains(id));
        for &id in &ids {
            tasks.entry(id).or_insert_with(|| {
                let all = tokio::spawn(keep_all(node.clone(), id));
                [all, tokio::spawn(keep_recent(node.clone(), id))].map(AbortOnDropHandle::new)
            });
        }
        if let Some(view) = view {
            follow_rebuild(&node, &view);
            let goal = Goal::of(&node, &view);
            if ids.iter().all(|&id| with_link(&node, id, |link| link.reached.covers(&goal))) {
                *lock(&node.chores.reached) = goal;
            }
        }
        sleep(TICK / 2).await;
    }
}

fn follow_rebuild(node: &Node, view: &View) {
    if node.membership.note_losses(node.disk.losses()) {
        return;
    }
    let Some(rebuild) = node.membership.with(|saved| saved.rebuild) else { return };
    let has_sent_all = |other: NodeIndex| view.peers[other].has_refilled(view.ring.layout, rebuild);
    // During a move it would be asked about keys that it no longer owns, and nobody sends those.
    if !view.ring.is_moving() && view.others().all(has_sent_all) {
        tracing::info!("this node has all its keys again");
        node.membership.with(|saved| saved.rebuild.take_if(|current| *current == rebuild));
    }
}
