//! Drops handoff records, which are hints and keys that have moved, once all their owners confirm
//! that they hold them.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use epochring_runtime::clock::{Instant, sleep};
use epochring_runtime::log::Failures;

use super::Repair;
use super::offer::offer;
use crate::disk::{Entry, blocking};
use crate::error::NodeError;
use crate::membership::{CALL_TIMEOUT, View};

const TICK: Duration = Duration::from_secs(1);

/// A read that missed a key on an owner just before it arrived must still find it here.
const LINGER: Duration = CALL_TIMEOUT;

pub(super) async fn run(repair: Arc<Repair>) {
    let mut failures = Failures::default();
    loop {
        sleep(TICK).await;
        let Ok(view) = repair.membership.view() else { continue };
        failures.note("hints stay for now", &step(&repair, &view).await);
    }
}

async fn step(repair: &Arc<Repair>, view: &Arc<View>) -> Result<(), NodeError> {
    let (mut handoff_records, mut delivered, parts) = (0, Vec::new(), repair.disk.parts());
    repair.summaries.forget_all_but(&parts);
    repair.summaries.each(view, |edition, summary| {
        handoff_records += summary.handoff_records;
        if summary.handoff_records > 0
            && summary.backlogs.iter().all(|backlog| backlog.offered >= backlog.end)
        {
            delivered.extend(summary.offered_at.map(|at| (edition, at.elapsed())));
        }
    });
    repair.membership.load.handoff_records.store(handoff_records, Relaxed);
    if view.ring.is_moving() {
        return Ok(());
    }
    let (mut open, mut closed) = (Vec::new(), Vec::new());
    for (edition, idle) in delivered {
        match parts.iter().find(|part| part.edition == edition) {
            Some(part) if part.open_for().is_some() && idle > 2 * TICK => open.push(part.number()),
            Some(part) if part.open_for().is_none() && idle > LINGER => closed.push(part.number()),
            _ => {}
        }
    }
    drop(parts);
    if !open.is_empty() {
        repair.disk.close(open).await?;
    }
    let started = Instant::now();
    for number in closed.into_iter().take_while(|_| started.elapsed() < TICK) {
        release(repair, view, number).await?;
    }
    Ok(())
}

async fn release(repair: &Arc<Repair>, view: &Arc<View>, number: u64) -> Result<(), NodeError> {
    let (Some(part), its_view) = (repair.disk.part(number), view.clone()) else { return Ok(()) };
    let its_part = part.clone();
    let sort = move |repair: &Repair| {
        let (mut kept, mut by_owner) =
            (Vec::new(), vec![Vec::<Entry>::new(); its_view.peers.len()]);
        for entry in repair.disk.entries(&its_part, 0)? {
            match its_view.owner_set(&entry.0) {
                owners if owners.contains(&its_view.own) => kept.push(entry),
                owners => owners.into_iter().for_each(|owner| by_owner[owner].push(entry.clone())),
            }
        }
        Ok((kept, by_owner))
    };
    let (kept, by_owner) = blocking(repair, sort).await?;
    let mut is_confirmed = true;
    for (to, entries) in by_owner.iter().enumerate() {
        let lacked = offer(repair, view, to, entries, |_| {}).await;
        is_confirmed &= lacked.is_ok_and(|lacked| lacked.is_empty());
    }
    let _fence = repair.membership.hold_fence().await;
    if repair.membership.view()?.ring.layout != view.ring.layout {
        return Ok(());
    }
    let view = view.clone();
    blocking(repair, move |repair| {
        if !is_confirmed {
            let wait =
                |summary: &mut super::summary::Summary| summary.offered_at = Some(Instant::now());
            return repair.summaries.with(repair, &view, &part, wait);
        }
        repair.work().handoff_records_released += part.extent().keys - kept.len() as u64;
        if kept.is_empty() { repair.disk.discard(&part) } else { repair.disk.relist(&part, kept) }
    })
    .await
}
