//! Reads every record against its checksums, so that damage is found while other copies are good.

use std::sync::Arc;
use std::time::Duration;

use epochring_runtime::clock::sleep;

use super::Repair;
use super::throttle::Throttle;
use crate::disk::blocking;
use crate::error::NodeError;
use crate::membership::ScrubProgress;

const TICK: Duration = Duration::from_millis(500);

pub(super) async fn run(repair: Arc<Repair>) {
    let throttle = Throttle::new(repair.config.scrub_rate);
    loop {
        sleep(TICK).await;
        let Ok(view) = repair.membership.view() else { continue };
        let (now, repairs) = (repair.membership.clock.now().as_secs(), view.ring.repairs);
        let next = repair.membership.with(|saved| {
            let progress = &mut saved.scrub;
            let is_due = now.abs_diff(progress.began) >= repair.config.scrub_interval.as_secs();
            if repairs > progress.repairs || (progress.next.is_none() && is_due) {
                *progress = ScrubProgress { began: now, repairs, next: Some(0) };
            }
            progress.next
        });
        if let Some(next) = next
            && let Err(error) = scrub_from(&repair, &throttle, next, repairs).await
        {
            tracing::warn!("the scrub will try again: {error}");
        }
    }
}

/// Stops early if a new repair has been ordered, which starts over.
async fn scrub_from(
    repair: &Arc<Repair>,
    throttle: &Throttle,
    next: u64,
    repairs: u64,
) -> Result<(), NodeError> {
    // Holding the parts themselves would keep them from expiring.
    let numbers = Vec::from_iter(repair.disk.parts().iter().map(|part| part.number()));
    for number in numbers.into_iter().filter(|&number| number >= next) {
        repair.membership.with(|saved| saved.scrub.next = Some(number));
        let list = move |repair: &Repair| {
            let part = repair.disk.part(number);
            let mut entries = part.map_or(Ok(Vec::new()), |part| repair.disk.entries(&part, 0))?;
            entries.sort_unstable_by_key(|(_, at)| at.offset);
            Ok(entries)
        };
        let entries = blocking(repair, list).await?;
        let mut left = &entries[..];
        while let Some(batch) = throttle.next_batch(&mut left).await {
            if repair.membership.view()?.ring.repairs > repairs {
                return Ok(());
            }
            blocking(repair, move |repair| {
                let Some(part) = repair.disk.part(number) else { return Ok(()) };
                batch.iter().try_for_each(|entry| repair.disk.verify(&part, entry))?;
                repair.work().bytes_scrubbed +=
                    batch.iter().map(|e| u64::from(e.1.length)).sum::<u64>();
                Ok(())
            })
            .await?;
        }
    }
    repair.membership.with(|saved| saved.scrub.next = None);
    Ok(())
}
