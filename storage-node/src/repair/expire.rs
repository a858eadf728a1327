//! Unlinks the segments that have expired, and keeps the node under its size cap.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use epochring_runtime::clock::sleep;
use epochring_runtime::lock;
use epochring_runtime::log::Sampler;
use epochring_store::blocks::MERGES_PER_CAP;

use super::Repair;
use super::compact::has_unlisted;
use crate::config::NodeConfig;
use crate::disk::{AgeSlice, Part, blocking};
use crate::error::Result;
use crate::membership::View;
use crate::record::{NEVER, VERSIONS_PER_MICROSECOND, end_of, written_at};

const TICK: Duration = Duration::from_millis(500);

/// A segment takes writes for one such part of its records' life, so expiry frees their space at
/// most that much late. A block may add as much again.
const SEGMENTS_PER_LIFE: u32 = 16;
const OPEN_MIN: Duration = Duration::from_secs(2);
const OPEN_MAX: Duration = Duration::from_secs(43_200);

/// A segment must be small compared with the space that is freed under the cap, so that whole
/// segments can go.
const SEGMENTS_PER_CAP: u64 = 32;

/// For about this long a new block lies beside what it replaces, and that is not counted as growth.
const MERGE_TIME: Duration = Duration::from_secs(10);

pub(super) async fn run(repair: Arc<Repair>) {
    let log_sampler = Sampler::default();
    loop {
        if let Err(error) = step(&repair).await
            && log_sampler.is_due()
        {
            tracing::error!("cannot expire: {error}");
        }
        repair.cluster.save().await;
        sleep(TICK).await;
    }
}

pub(super) fn segment_bytes(config: &NodeConfig, cap: Option<u64>) -> u64 {
    config.segment_size.as_u64().min(cap.map_or(u64::MAX, |cap| cap / SEGMENTS_PER_CAP))
}

/// The segment size according to the flags, for writes that come before the ring's own cap is
/// applied.
pub(crate) fn first_segment_bytes(config: &NodeConfig) -> u64 {
    segment_bytes(config, config.size_cap.and_then(|cap| cap.for_weight(config.weight)))
}

async fn step(repair: &Arc<Repair>) -> Result<()> {
    let bytes = repair.disk.parts().iter().map(|part| part.extent().bytes).sum();
    repair.membership.load.bytes.store(bytes, Relaxed);
    let Some(view) = repair.view_for_expiry() else {
        return Ok(());
    };
    repair.disk.set_segment_bytes(segment_bytes(&repair.membership.config, view.size_cap()));
    // Indexes count towards the cap. They are deleted with their segments, so the cap is scaled.
    let share = bytes as f64 / (bytes + repair.search.file_bytes.load(Relaxed)).max(1) as f64;
    let cap = view.size_cap().map(|cap| (cap as f64 * share) as u64);
    let is_merging =
        lock(&repair.search.replica.merged_at).is_some_and(|at| at.elapsed() < MERGE_TIME);
    let cap = cap.map(|cap| cap + if is_merging { cap / MERGES_PER_CAP } else { 0 });
    let freed: u64 = repair.disk.parts().iter().map(|part| soon_freed(part)).sum();
    if let Some(cap) = cap.filter(|&cap| bytes.saturating_sub(freed) > cap) {
        raise_low_water(repair, view.clone(), cap).await?;
    }

    let cutoff = repair.membership.cutoff();
    let is_due = |part: &&Arc<Part>| {
        let extent = part.extent();
        let end = Duration::from_secs(end_of(extent.kept_until).into());
        let life = end.saturating_sub(written_at(extent.newest));
        let is_old = |open| open > (life / SEGMENTS_PER_LIFE).clamp(OPEN_MIN, OPEN_MAX);
        let expires = extent.kept_until != NEVER;
        part.open_for().is_some_and(|open| extent.is_gone(&cutoff) || (expires && is_old(open)))
    };
    let due = Vec::from_iter(repair.disk.parts().iter().filter(is_due).map(|part| part.number()));
    repair.disk.close(due).await?;
    blocking(repair, move |repair| {
        for part in repair.disk.parts().iter().filter(|part| part.open_for().is_none()) {
            if part.extent().is_gone(&cutoff) {
                repair.disk.discard(part)?;
                repair.work().segments_expired += 1;
            }
        }
        repair.disk.clean_up()
    })
    .await
}

/// The bytes that the rewriting of a segment gives back. They must not make the cluster drop data.
fn soon_freed(part: &Part) -> u64 {
    let extent = part.extent();
    if part.is_being_rewritten().load(SeqCst) {
        extent.bytes
    } else if has_unlisted(&extent) {
        extent.bytes - extent.listed_bytes
    } else {
        0
    }
}

/// Raises the version below which the size cap drops records. Every node hears of the new mark
/// before anything is dropped, so that they can tell readers.
async fn raise_low_water(repair: &Arc<Repair>, view: Arc<View>, cap: u64) -> Result<()> {
    let low_water = repair.membership.cutoff().low_water;
    let find_mark = move |repair: &Repair| {
        let (parts, mut counted) = (repair.disk.parts(), Vec::new());
        // Handoff records will go anyway, so they must not make the cluster drop old data.
        for part in parts.iter() {
            let handoff_bytes = repair.with_summary(&view, part, |of| of.handoff_bytes)?;
            let listed = part.extent().listed_bytes;
            let owned = listed.saturating_sub(handoff_bytes);
            let share =
                |slice: AgeSlice| AgeSlice { bytes: slice.bytes * owned / listed.max(1), ..slice };
            counted.push((part, owned, Vec::from_iter(part.ages().into_iter().map(share))));
        }
        // Nor must the two copies of a rewrite. This is checked last, since one may have begun
        // meanwhile.
        counted.retain(|(part, ..)| !part.is_being_rewritten().load(SeqCst));
        let bytes = counted.iter().map(|(_, owned, _)| owned).sum();
        Ok(mark_for(counted.into_iter().flat_map(|(.., ages)| ages).collect(), bytes, cap))
    };
    // The mark never passes the present, or one record from a wrong clock would drop future writes
    // too.
    let now = (repair.membership.clock.earliest().as_micros() as u64)
        .saturating_mul(VERSIONS_PER_MICROSECOND);
    let mark = blocking(repair, find_mark).await?.min(now);
    if mark > low_water {
        repair.membership.with(|saved| saved.low_water = saved.low_water.max(mark));
        repair.membership.save_or_warn().await;
        repair.cluster.broadcast().await;
    }
    Ok(())
}

/// The low-water mark that shrinks the data to nine tenths of the cap. If spared records alone take
/// more than that, the newest other records still get a tenth of the cap.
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
