//! Rewrites segments whose records are mostly overwritten, retired or gone, and merges small ones.
//!
//! Nothing counts overwrites as they happen. Each segment is sampled now and then, the less often
//! the older it is.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use epochring_runtime::clock::{Instant, sleep};
use epochring_runtime::lock;
use epochring_runtime::log::Sampler;

use super::Repair;
use super::expire::segment_bytes;
use crate::disk::{Entry, Extent, Part, Purpose, blocking};
use crate::error::Result;
use crate::record::{Cutoff, NEVER, Record, end_of, written_at};
use crate::replica;

const TICK: Duration = Duration::from_secs(1);
const STEP_PAUSE: Duration = Duration::from_millis(100);
const RECHECK_MIN: Duration = Duration::from_secs(2);
const RECHECK_MAX: Duration = Duration::from_secs(86_400);
const SAMPLES: u64 = 64;

/// A segment is rewritten once this share of it is overwritten. The limit is lower for records that
/// were retired or handed off, since both are done in order to free space.
const DEAD_SHARE_MAX: f64 = 0.5;
const UNLISTED_SHARE_MAX: f64 = 0.15;

/// Each restart leaves a small segment in every write class.
const SMALL_BYTES: u64 = 256 << 10;
const SMALL_SEGMENTS_MAX: usize = 16;

/// More than the header, the end mark, or the head of a record.
const OVERHEAD_BYTES: u64 = 64;

pub(super) async fn run(repair: Arc<Repair>) {
    let (mut recheck_at, log_sampler) = (HashMap::new(), Sampler::default());
    loop {
        let pause = match step(&repair, &mut recheck_at).await {
            Ok(true) => STEP_PAUSE,
            Ok(false) => TICK,
            Err(error) => {
                if log_sampler.is_due() {
                    tracing::warn!("cannot rewrite a segment: {error}");
                }
                TICK
            }
        };
        sleep(pause).await;
    }
}

/// Looks at the segment that is most overdue, if any is due.
async fn step(repair: &Arc<Repair>, recheck_at: &mut HashMap<u64, Instant>) -> Result<bool> {
    let Some(view) = repair.view_for_expiry() else {
        return Ok(false);
    };
    let (cutoff, now) = (repair.membership.cutoff(), Instant::now());
    let (cap, bytes) = (view.size_cap(), repair.membership.load.bytes.load(Relaxed));
    let is_over_cap = cap.is_some_and(|cap| bytes > cap);
    let is_partly_capped = |part: &Part| is_over_cap && part.extent().oldest < cutoff.low_water;
    let is_reclaiming = lock(&repair.reclaim_until).is_some_and(|until| now < until);
    let is_wanted = |part: &Part| (is_reclaiming || is_over_cap) && has_unlisted(&part.extent());
    let mut parts = Vec::clone(&repair.disk.parts());
    parts.retain(|part| {
        let extent = part.extent();
        part.open_for().is_none()
            && !extent.is_gone(&cutoff)
            && (is_partly_capped(part) || is_wanted(part) || !expires_soon(&extent, &cutoff))
    });
    let small_bytes = SMALL_BYTES.min(segment_bytes(&repair.membership.config, cap) / 4);
    let is_small = |part: &Part| part.extent().bytes < small_bytes;
    let has_many_small = parts.iter().filter(|part| is_small(part)).count() > SMALL_SEGMENTS_MAX;

    let due_at = |part: &Arc<Part>| {
        let at = recheck_at.get(&part.edition).copied().unwrap_or(now);
        let is_urgent =
            is_partly_capped(part) || is_wanted(part) || (has_many_small && is_small(part));
        (part.edition, if is_urgent { at.min(now + RECHECK_MIN) } else { at })
    };
    *recheck_at = parts.iter().map(due_at).collect();
    let due = parts.into_iter().filter(|part| recheck_at[&part.edition] <= now);
    let Some(part) = due.min_by_key(|part| recheck_at[&part.edition]) else { return Ok(false) };
    let age = repair.membership.clock.now().saturating_sub(written_at(part.extent().newest));
    recheck_at.insert(part.edition, now + (age / 4).clamp(RECHECK_MIN, RECHECK_MAX));

    let dead_share_max = if is_partly_capped(&part) { UNLISTED_SHARE_MAX } else { DEAD_SHARE_MAX };
    let (is_one_of_many, its_part) = (has_many_small && is_small(&part), part.clone());
    let entries_if_due = move |repair: &Repair| {
        let (entries, extent) = (repair.disk.entries(&its_part, 0)?, its_part.extent());
        let is_wasteful = has_unlisted(&extent)
            || 1.0 - listed_share(&extent) * needed_share(repair, &entries, &extent)?
                > dead_share_max;
        // A rewrite would stop at a damaged record, and leave a second copy of all before it.
        let damaged = repair.disk.damaged();
        let is_sound = !entries.iter().any(|(key, _)| damaged.contains(key));
        Ok((is_sound && (is_one_of_many || is_wasteful)).then_some(entries))
    };
    if let Some(entries) = blocking(repair, entries_if_due).await?
        && repair.full_passes.try_write().is_ok()
    {
        let number = part.number();
        part.is_being_rewritten().store(true, SeqCst);
        let outcome = rewrite(repair, part, entries).await;
        repair.disk.part(number).inspect(|left| left.is_being_rewritten().store(false, SeqCst));
        outcome?;
    }
    Ok(true)
}

fn listed_share(extent: &Extent) -> f64 {
    (extent.listed_bytes + OVERHEAD_BYTES) as f64 / extent.bytes as f64
}

/// Whether much of it has been retired or handed off.
pub(super) fn has_unlisted(extent: &Extent) -> bool {
    1.0 - listed_share(extent) > UNLISTED_SHARE_MAX
}

fn expires_soon(extent: &Extent, cutoff: &Cutoff) -> bool {
    let end = u64::from(end_of(extent.kept_until));
    let life = end.saturating_sub(written_at(extent.oldest).as_secs());
    extent.kept_until != NEVER && end.saturating_sub(cutoff.now.into()) < life / 4
}

/// The share of the entries' bytes that is still needed, from evenly spaced samples. Blocks.
fn needed_share(repair: &Repair, entries: &[Entry], extent: &Extent) -> io::Result<f64> {
    let cutoff = repair.membership.cutoff();
    let spacing = extent.listed_bytes.div_ceil(SAMPLES).max(1);
    let (mut passed, mut samples, mut needed) = (spacing / 2, 0, 0);
    for (key, at) in entries {
        passed += u64::from(at.length);
        let hits = passed / spacing - samples;
        samples += hits;
        // A value that has expired leaves a tombstone, for which its data is not needed.
        let needs_its_size =
            cutoff.is_live(&at.stamp) || u64::from(at.length) < key.len() as u64 + OVERHEAD_BYTES;
        if hits > 0
            && needs_its_size
            && !cutoff.is_gone(&at.stamp)
            && repair.disk.stamp(key)?.is_some_and(|newest| newest.version == at.stamp.version)
        {
            needed += hits;
        }
    }
    Ok(needed as f64 / samples.max(1) as f64)
}

async fn rewrite(repair: &Arc<Repair>, part: Arc<Part>, mut entries: Vec<Entry>) -> Result<()> {
    let (number, edition) = (part.number(), part.edition);
    drop(part);
    entries.sort_unstable_by_key(|(_, at)| at.offset);
    let mut left = &entries[..];
    while let Some(batch) = repair.throttle.next_batch(&mut left).await {
        let records = blocking(repair, move |repair| still_needed(repair, &batch)).await?;
        repair.disk.write(records, repair.membership.clock.second()).await?;
    }
    loop {
        // The lock is polled, since a waiting writer would hold up every new pass.
        if let Ok(_no_passes) = repair.full_passes.try_write() {
            let part = repair.disk.part(number).filter(|part| part.edition == edition);
            blocking(&repair.disk, |disk| part.map_or(Ok(()), |part| disk.discard(&part))).await?;
            repair.work().segments_rewritten += 1;
            return Ok(());
        }
        sleep(STEP_PAUSE).await;
    }
}

fn still_needed(repair: &Repair, entries: &[Entry]) -> io::Result<Vec<(Purpose, Record)>> {
    let (cutoff, mut records) = (repair.membership.cutoff(), Vec::new());
    for (key, at) in entries {
        let copy =
            replica::read_record(&repair.disk, key, &cutoff, |s| s.version == at.stamp.version)?;
        if let Some(copy) = copy.filter(|copy| copy.stamp.version == at.stamp.version) {
            // If the segment were dropped, a damaged record would look like one that was never
            // written.
            let damaged =
                || io::Error::other(format!("{} waits for a good copy", key.escape_ascii()));
            records.push((Purpose::Rewrite, copy.into_record().ok_or_else(damaged)?));
        }
    }
    Ok(records)
}
