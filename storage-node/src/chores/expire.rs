//! Unlinks the segments that have expired, and keeps the node under its size cap.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use epochring_runtime::log::Sampler;

use crate::NodeConfig;
use crate::disk::{AgeSlice, Part};
use crate::error::NodeError;
use crate::node::Node;
use crate::record::{NEVER, VERSIONS_PER_MICROSECOND, end_of, written_at};
use crate::ring::{View, greet_all};

const TICK: Duration = Duration::from_millis(500);

/// A segment takes writes for this share of its records' life, which is how late expiry frees space.
const SEGMENTS_PER_LIFE: u32 = 8;
const OPEN_MIN: Duration = Duration::from_secs(2);
const OPEN_MAX: Duration = Duration::from_secs(86_400);

/// Small against the room that is made under the cap, so that whole segments can go.
const SEGMENTS_PER_CAP: u64 = 32;

pub(super) async fn run(node: Arc<Node>) {
    let complaints = Sampler::default();
    loop {
        if let Err(error) = step(&node).await
            && complaints.is_due()
        {
            tracing::error!("cannot expire: {error}");
        }
        node.save().await;
        tokio::time::sleep(TICK).await;
    }
}

pub(crate) fn size_cap(view: &View) -> Option<u64> {
    let weight = view.ring.everyone().nth(view.own)?.weight;
    view.ring.policy.size_cap.for_weight(weight)
}

pub(super) fn segment_bytes(config: &NodeConfig, cap: Option<u64>) -> u64 {
    config.segment_size.as_u64().min(cap.map_or(u64::MAX, |cap| cap / SEGMENTS_PER_CAP))
}

/// By the flags, for the writes that come before the ring's own cap is looked at.
pub(crate) fn first_segment_bytes(config: &NodeConfig) -> u64 {
    segment_bytes(config, config.size_cap.and_then(|cap| cap.for_weight(config.weight)))
}

async fn step(node: &Arc<Node>) -> Result<(), NodeError> {
    let bytes = node.disk.parts().iter().map(|part| part.extent().bytes).sum();
    node.chores.bytes.store(bytes, Relaxed);
    let Some(view) = node.membership.view().ok().filter(|_| node.clock.is_agreed()) else {
        return Ok(());
    };
    node.disk.set_segment_bytes(segment_bytes(&node.config, size_cap(&view)));
    // Indexes take their share of the cap, and go with the segments that they belong to.
    let share = bytes as f64 / (bytes + node.search.file_bytes.load(Relaxed)).max(1) as f64;
    let cap = size_cap(&view).map(|cap| (cap as f64 * share) as u64);
    if let Some(cap) = cap.filter(|&cap| bytes > cap) {
        raise_low_water(node, view.clone(), cap).await?;
    }

    let cutoff = node.cutoff();
    let is_due = |part: &&Arc<Part>| {
        let extent = part.extent();
        let life = Duration::from_secs(end_of(extent.kept_until).into())
            .saturating_sub(written_at(extent.newest));
        let is_old = |open| open > (life / SEGMENTS_PER_LIFE).clamp(OPEN_MIN, OPEN_MAX);
        let expires = extent.kept_until != NEVER;
        part.open_for().is_some_and(|open| extent.is_gone(&cutoff) || (expires && is_old(open)))
    };
    let due = Vec::from_iter(node.disk.parts().iter().filter(is_due).map(|part| part.number()));
    node.disk.close(due).await?;
    node.on_disk(move |node| {
        for part in node.disk.parts().iter().filter(|part| part.open_for().is_none()) {
            if part.extent().is_gone(&cutoff) {
                node.disk.discard(part)?;
                node.chores.work().segments_expired += 1;
            }
        }
        node.disk.tidy()
    })
    .await
}

/// Every node is told before anything goes, so that readers are told too.
async fn raise_low_water(node: &Arc<Node>, view: Arc<View>, cap: u64) -> Result<(), NodeError> {
    let low_water = node.cutoff().low_water;
    let survey = move |node: &Node| {
        let (parts, mut counted) = (node.disk.parts(), Vec::new());
        // What it holds for others will go anyway, and must not cost the cluster its history.
        for part in parts.iter() {
            let strays = node.chores.summaries.with(node, &view, part, |of| of.stray_bytes)?;
            let listed = part.extent().listed_bytes;
            let owned = listed.saturating_sub(strays);
            let share =
                |slice: AgeSlice| AgeSlice { bytes: slice.bytes * owned / listed.max(1), ..slice };
            counted.push((part, owned, Vec::from_iter(part.ages().into_iter().map(share))));
        }
        // Nor must a rewrite's two copies. Asked last, since one may have begun meanwhile.
        counted.retain(|(part, ..)| !part.is_being_rewritten().load(SeqCst));
        let bytes = counted.iter().map(|(_, owned, _)| owned).sum();
        Ok(mark_for(counted.into_iter().flat_map(|(.., ages)| ages).collect(), bytes, cap))
    };
    // Never beyond now, or a record from a wrong clock would take the writes to come with it.
    let now = (node.clock.earliest().as_micros() as u64).saturating_mul(VERSIONS_PER_MICROSECOND);
    let mark = node.on_disk(survey).await?.min(now);
    if mark > low_water {
        node.membership.with(|saved| saved.low_water = saved.low_water.max(mark));
        node.membership.save_or_warn().await;
        greet_all(node).await;
    }
    Ok(())
}

/// The low-water mark that leaves nine tenths of the cap. What it spares may take more than
/// that, and then the newest tenth of a cap is still kept.
fn mark_for(mut ages: Vec<AgeSlice>, bytes: u64, cap: u64) -> u64 {
    ages.sort_unstable_by_key(|slice| slice.version);
    let mut expiring: u64 = ages.iter().map(|slice| slice.bytes).sum();
    let room = (cap / 10 * 9).saturating_sub(bytes.saturating_sub(expiring)).max(cap / 10);
    let oldest = ages.iter().take_while(|slice| {
        let is_over = expiring > room;
        expiring -= slice.bytes;
        is_over
    });
    oldest.last().map_or(0, |slice| slice.version.saturating_add(1))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cap_takes_the_oldest_and_no_more_than_it_must() {
        let ages = Vec::from_iter((1..=12).rev().map(|version| AgeSlice { version, bytes: 10 }));
        assert_eq!(mark_for(ages.clone(), 120, 100), 4);
        assert_eq!(mark_for(ages.clone(), 140, 100), 6);
        assert_eq!(mark_for(ages.clone(), 900, 100), 12);
        assert_eq!(mark_for(ages, 120, 200), 0);
    }
}
