//! Lets go of hints, and of keys that have moved, once all their owners confirm that they hold them.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use epochring_runtime::log::Failures;
use tokio::time::sleep;

use super::offer::offer;
use crate::disk::Entry;
use crate::error::NodeError;
use crate::node::Node;
use crate::peers::CALL_TIMEOUT;
use crate::ring::View;

const TICK: Duration = Duration::from_secs(1);

/// A read that missed a key on an owner just before it arrived must still find it here.
const LINGER: Duration = CALL_TIMEOUT;

pub(super) async fn run(node: Arc<Node>) {
    let mut failures = Failures::default();
    loop {
        sleep(TICK).await;
        let Ok(view) = node.membership.view() else { continue };
        failures.note("hints stay for now", &step(&node, &view).await);
    }
}

async fn step(node: &Arc<Node>, view: &Arc<View>) -> Result<(), NodeError> {
    let (mut strays, mut delivered, parts) = (0, Vec::new(), node.disk.parts());
    node.chores.summaries.forget_all_but(&parts);
    node.chores.summaries.each(view, |edition, summary| {
        strays += summary.strays;
        if summary.strays > 0 && summary.debts.iter().all(|debt| debt.offered >= debt.end) {
            delivered.extend(summary.offered_at.map(|at| (edition, at.elapsed())));
        }
    });
    node.chores.strays.store(strays, Relaxed);
    if view.ring.is_moving() {
        return Ok(());
    }
    let (mut open, mut closed) = (Vec::new(), Vec::new());
    for (edition, rested) in delivered {
        match parts.iter().find(|part| part.edition == edition) {
            Some(part) if part.open_for().is_some() && rested > 2 * TICK => {
                open.push(part.number())
            }
            Some(part) if part.open_for().is_none() && rested > LINGER => {
                closed.push(part.number())
            }
            _ => {}
        }
    }
    drop(parts);
    if !open.is_empty() {
        node.disk.close(open).await?;
    }
    let started = Instant::now();
    for number in closed.into_iter().take_while(|_| started.elapsed() < TICK) {
        release(node, view, number).await?;
    }
    Ok(())
}

async fn release(node: &Arc<Node>, view: &Arc<View>, number: u64) -> Result<(), NodeError> {
    let (Some(part), its_view) = (node.disk.part(number), view.clone()) else { return Ok(()) };
    let its_part = part.clone();
    let sort = move |node: &Node| {
        let (mut kept, mut owed) = (Vec::new(), vec![Vec::<Entry>::new(); its_view.peers.len()]);
        for entry in node.disk.entries(&its_part, 0)? {
            match its_view.owner_set(&entry.0) {
                owners if owners.contains(&its_view.own) => kept.push(entry),
                owners => owners.into_iter().for_each(|owner| owed[owner].push(entry.clone())),
            }
        }
        Ok((kept, owed))
    };
    let (kept, owed) = node.on_disk(sort).await?;
    let mut is_confirmed = true;
    for (to, entries) in owed.iter().enumerate() {
        let lacked = offer(node, view, to, entries, |_| {}).await;
        is_confirmed &= lacked.is_ok_and(|lacked| lacked.is_empty());
    }
    let _fence = node.membership.hold().await;
    if node.membership.view()?.ring.layout != view.ring.layout {
        return Ok(());
    }
    let view = view.clone();
    node.on_disk(move |node| {
        if !is_confirmed {
            let wait =
                |summary: &mut super::summary::Summary| summary.offered_at = Some(Instant::now());
            return node.chores.summaries.with(node, &view, &part, wait);
        }
        node.chores.work().strays_released += part.extent().keys - kept.len() as u64;
        if kept.is_empty() { node.disk.discard(&part) } else { node.disk.relist(&part, kept) }
    })
    .await
}
