//! Drops handoff records, which are hints and keys that have moved, once all their owners confirm
//! that they hold them.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use epochring_runtime::clock::{Instant, sleep};
use epochring_runtime::log::Failures;

use super::Repair;
use super::offer::offer;
use crate::disk::blocking;
use crate::error::Result;
use crate::membership::{CALL_TIMEOUT, View};

const TICK: Duration = Duration::from_secs(1);

/// Delivered records stay this long, so that a read which asked an owner just before the delivery
/// still finds them here.
const LINGER: Duration = CALL_TIMEOUT;

pub(super) async fn run(repair: Arc<Repair>) {
    let mut failures = Failures::default();
    loop {
        sleep(TICK).await;
        let Ok(view) = repair.membership.view() else { continue };
        failures.note("hints stay for now", &step(&repair, &view).await);
    }
}

async fn step(repair: &Arc<Repair>, view: &Arc<View>) -> Result<()> {
    let (mut handoff_records, mut open, mut closed) = (0, Vec::new(), Vec::new());
    repair.each_summary(view, |part, summary| {
        handoff_records += summary.handoff_records;
        let is_delivered = summary.handoff_records > 0
            && summary.backlogs.iter().all(|backlog| backlog.offered >= backlog.end);
        match (part.open_for(), summary.offered_at.filter(|_| is_delivered)) {
            (Some(_), Some(at)) if at.elapsed() > 2 * TICK => open.push(part.number()),
            (None, Some(at)) if at.elapsed() > LINGER => closed.push(part.number()),
            _ => {}
        }
    });
    repair.membership.load.handoff_records.store(handoff_records, Relaxed);
    if view.ring.is_moving() {
        return Ok(());
    }
    if !open.is_empty() {
        repair.disk.close(open).await?;
    }
    let started = Instant::now();
    for number in closed.into_iter().take_while(|_| started.elapsed() < TICK) {
        release(repair, view, number).await?;
    }
    Ok(())
}

async fn release(repair: &Arc<Repair>, view: &Arc<View>, number: u64) -> Result<()> {
    let (Some(part), its_view) = (repair.disk.part(number), view.clone()) else { return Ok(()) };
    let its_part = part.clone();
    let sort = move |repair: &Repair| {
        let (mut kept, mut by_owner) = (Vec::new(), vec![Vec::new(); its_view.peers.len()]);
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
            return repair.with_summary(&view, &part, |it| it.offered_at = Some(Instant::now()));
        }
        repair.work().handoff_records_released += part.extent().keys - kept.len() as u64;
        if kept.is_empty() { repair.disk.discard(&part) } else { repair.disk.relist(&part, kept) }
    })
    .await
}
