//! Sends each other node what it owns and lacks. This is anti-entropy, handoff, the refilling of
//! a node and the moving of keys, all in one.
//!
//! A [`Pass`] covers the writes of the last minutes every second or two, and older ones every
//! minute. A new [`SyncGoal`] starts a pass over all of them.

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
use super::pass::{Pass, Settled};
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
        let outcome = Pass::new(&repair, &view, to, span).run(&mut settled).await;
        failures.note(format_args!("cannot compare with {}", view.peers[to].name), &outcome);
    }
}

async fn sync_all(repair: Arc<Repair>, id: u64) {
    let (mut settled, mut failures) = (Settled::new(), Failures::default());
    let (mut last_goal, mut passed_at) = (SyncGoal::default(), Instant::now());
    loop {
        sleep(TICK).await;
        let Some((view, to)) = locate(&repair, id) else { continue };
        let (goal, peer) = (SyncGoal::of(&repair.membership, &view), &view.peers[to]);
        if !last_goal.covers(&goal) {
            repair.with_sync_state(id, |state| {
                state.generation += 1;
                state.progress = (0, 0);
            });
            (last_goal, settled) = (goal.clone(), Settled::new());
        }
        let is_full = !repair.with_sync_state(id, |state| state.reached.covers(&goal));
        let may_lack_writes = peer.may_lack_writes.swap(false, Relaxed);
        if !may_lack_writes && !is_full && passed_at.elapsed() < PAST_PERIOD {
            continue;
        }
        let span = if is_full { Span::ALL } else { Span::past(repair.membership.clock.second()) };
        let full_passes = repair.full_passes.read().await;
        let outcome = Pass::new(&repair, &view, to, span).run(&mut settled).await;
        drop(full_passes);
        passed_at = Instant::now();
        failures.note(format_args!("cannot repair {}", peer.name), &outcome);
        peer.may_lack_writes.fetch_or(outcome.is_err(), Relaxed);
        repair.with_sync_state(id, |state| match outcome {
            Ok(()) if is_full => (state.reached, state.error) = (goal, None),
            outcome => state.error = outcome.err().map(|error| error.to_string()),
        });
    }
}

/// Keeps two tasks for each other node, and follows the goals and this node's own rebuild.
pub(super) async fn run(repair: Arc<Repair>) {
    let mut tasks = HashMap::new();
    loop {
        let view = repair.membership.view().ok();
        let ids = Vec::from_iter(view.iter().flat_map(|it| it.other_peers()).map(|peer| peer.id));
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
            if ids.iter().all(|&id| repair.with_sync_state(id, |it| it.reached.covers(&goal))) {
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
    // A rebuild cannot end during a move, since nobody sends it the keys that it formerly owned.
    if !view.ring.is_moving() && view.others().all(has_sent_all) {
        tracing::info!("this node has all its keys again");
        repair.membership.with(|saved| saved.rebuild.take_if(|current| *current == rebuild));
    }
}
