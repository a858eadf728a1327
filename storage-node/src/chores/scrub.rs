//! Reads every record against its checksums, so that rot is found while other copies are good.

use std::sync::Arc;
use std::time::Duration;

use super::segment_numbers;
use super::throttle::Throttle;
use crate::error::NodeError;
use crate::node::Node;
use crate::ring::ScrubPlace;

const TICK: Duration = Duration::from_millis(500);

pub(super) async fn run(node: Arc<Node>) {
    let throttle = Throttle::new(node.config.scrub_rate);
    loop {
        tokio::time::sleep(TICK).await;
        let Ok(view) = node.membership.view() else { continue };
        let (now, repairs) = (node.clock.now().as_secs(), view.ring.repairs);
        let next = node.membership.with(|saved| {
            let place = &mut saved.scrub;
            let is_due = now.abs_diff(place.began) >= node.config.scrub_interval.as_secs();
            if repairs > place.repairs || (place.next.is_none() && is_due) {
                *place = ScrubPlace { began: now, repairs, next: Some(0) };
            }
            place.next
        });
        if let Some(next) = next
            && let Err(error) = scrub_from(&node, &throttle, next, repairs).await
        {
            tracing::warn!("the scrub will try again: {error}");
        }
    }
}

/// Stops early if a new repair has been ordered, which starts over.
async fn scrub_from(
    node: &Arc<Node>,
    throttle: &Throttle,
    next: u64,
    repairs: u64,
) -> Result<(), NodeError> {
    for number in segment_numbers(node).into_iter().filter(|&number| number >= next) {
        node.membership.with(|saved| saved.scrub.next = Some(number));
        let list = move |node: &Node| {
            let part = node.disk.part(number);
            let mut entries = part.map_or(Ok(Vec::new()), |part| node.disk.entries(&part, 0))?;
            entries.sort_unstable_by_key(|(_, at)| at.offset);
            Ok(entries)
        };
        let entries = node.on_disk(list).await?;
        let mut left = &entries[..];
        while let Some(batch) = throttle.next_batch(&mut left).await {
            if node.membership.view()?.ring.repairs > repairs {
                return Ok(());
            }
            node.on_disk(move |node| {
                let Some(part) = node.disk.part(number) else { return Ok(()) };
                batch.iter().try_for_each(|entry| node.disk.verify(&part, entry))?;
                node.chores.work().bytes_scrubbed +=
                    batch.iter().map(|e| u64::from(e.1.length)).sum::<u64>();
                Ok(())
            })
            .await?;
        }
    }
    node.membership.with(|saved| saved.scrub.next = None);
    Ok(())
}
