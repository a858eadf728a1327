//! Sends each other node what it owns and lacks. This is anti-entropy, handoff, the refilling of
//! a node and the moving of keys, all in one.
//!
//! The last minutes get a [`Pass`] every second or two. The rest gets one every minute, and all
//! time gets one whenever there is a new [`SyncGoal`].

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use epochring_protocol::placement::NodeIndex;
use epochring_runtime::clock::{Instant, sleep};
use epochring_runtime::lock;
use epochring_runtime::log::Failures;
use epochring_runtime::task::supervised;
use tokio_util::task::AbortOnDropHandle;

use super::Repair;
use super::digests::Settled;
use super::pass::Pass;
use super::summary::Span;
use crate::membership::{SyncGoal, View};

const TICK: Duration = Duration::from_millis(500);
const RECENT_PERIOD: Duration = Duration::from_millis(1500);
const PAST_PERIOD: Duration = Duration::from_secs(60);

/// The view and a node's index in it, unless that node is suspect.
fn locate(repair: &Repair, id: u64) -> Option<(Arc<View>, NodeIndex)> {
    let view = repair.membership.view().ok()?;
    let to = view.index_of(id).filter(|&to| !view.peers[to].is_suspect())?;
    Some((view, to))
}

async fn sync_recent(repair: Arc<Repair>, id: u64) {
    let (mut settled, mut failures) = (Settled::new(), Failures::default());
    loop {
        sleep(RECENT_PERIOD).await;
        let Some((view, to)) = locate(&repair, id) else { continue };
        let span = Span::recent(repair.membership.clock.second());
        let pass = Pass { repair: &repair, view: &view, to, span, shows_progress: false };
        let outcome = pass.run(&mut settled).await;
        failures.note(format_args!("cannot compare with {}", view.peers[to].name), &outcome);
    }
}

async fn sync_all(repair: Arc<Repair>, id: u64) {
    let (mut settled, mut aimed_at, mut passed_at) =
        (Settled::new(), SyncGoal::default(), Instant::now());
    let mut failures = Failures::default();
    loop {
        sleep(TICK).await;
        let Some((view, to)) = locate(&repair, id) else { continue };
        let (goal, peer) = (SyncGoal::of(&repair.membership, &view), &view.peers[to]);
        if !aimed_at.covers(&goal) {
            repair.with_sync_state(id, |state| {
                (state.generation, state.progress) = (state.generation + 1, (0, 0))
            });
            (aimed_at, settled) = (goal.clone(), Settled::new());
        }
        let is_whole = !repair.with_sync_state(id, |state| state.reached.covers(&goal));
        if !(peer.may_lack_writes.swap(false, Relaxed) | is_whole)
            && passed_at.elapsed() < PAST_PERIOD
        {
            continue;
        }
        let span = if is_whole { Span::ALL } else { Span::past(repair.membership.clock.second()) };
        let full_passes = repair.full_passes.read().await;
        let pass = Pass { repair: &repair, view: &view, to, span, shows_progress: is_whole };
        let outcome = pass.run(&mut settled).await;
        drop(full_passes);
        passed_at = Instant::now();
        failures.note(format_args!("cannot repair {}", peer.name), &outcome);
        peer.may_lack_writes.fetch_or(outcome.is_err(), Relaxed);
        repair.with_sync_state(id, |state| match outcome {
            Ok(()) if is_whole => (state.reached, state.error) = (goal, None),
            outcome => state.error = outcome.err().map(|error| error.to_string()),
        });
    }
}

/// Keeps two tasks for each other node, and follows the goals and this node's own rebuild.
pub(super) async fn run(repair: Arc<Repair>) {
    let mut tasks = HashMap::new();
    loop {
        let view = repair.membership.view().ok();
        let ids = view.iter().flat_map(|view| view.others().map(|other| view.peers[other].id));
        let ids = Vec::from_iter(ids);
        tasks.retain(|id, _| ids.contains(id));
        lock(&repair.sync_states).retain(|id, _| ids.contains(id));
        for &id in &ids {
            tasks.entry(id).or_insert_with(|| {
                let [first, second] = [repair.clone(), repair.clone()];
                let all = supervised("repair", move || sync_all(first.clone(), id));
                let recent = supervised("repair", move || sync_recent(second.clone(), id));
                [tokio::spawn(all), tokio::spawn(recent)].map(AbortOnDropHandle::new)
            });
        }
        if let Some(view) = view {
            follow_rebuild(&repair, &view);
            let goal = SyncGoal::of(&repair.membership, &view);
            repair.search.loss_checks.follow(&goal);
            if ids.iter().all(|&id| repair.with_sync_state(id, |state| state.reached.covers(&goal)))
            {
                *lock(&repair.membership.load.reached) = goal;
            }
        }
        sleep(TICK / 2).await;
    }
}

fn follow_rebuild(repair: &Repair, view: &View) {
    if repair.membership.note_losses(repair.disk.losses()) {
        return;
    }
    let Some(rebuild) = repair.membership.with(|saved| saved.rebuild) else { return };
    let has_sent_all = |other: NodeIndex| view.peers[other].has_refilled(view.ring.layout, rebuild);
    // During a move it would be asked about keys that it no longer owns, and nobody sends those.
    if !view.ring.is_moving() && view.others().all(has_sent_all) {
        tracing::info!("this node has all its keys again");
        repair.membership.with(|saved| saved.rebuild.take_if(|current| *current == rebuild));
    }
}
