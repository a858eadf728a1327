//! Decides which blocks to merge, from their names alone. No I/O.
//!
//! Blocks merge only with others that expire at about the same time. Packs are merged once a minute,
//! and then sixteen blocks of a generation make one of the next, until a block is at least half full.
//! So an event is rewritten about four times at most, and that of a busy stream once.

use std::collections::BTreeMap;

use epochring_blob::block::{BlockKind, BlockName, Lifetime, WEIGHT_MAX};
use epochring_store::Retentions;
use epochring_store::blocks::{MERGES_PER_CAP, block_bytes_max, is_small_pack};

/// Packs are merged once the oldest is this old.
pub(super) const PACK_AGE_SECONDS: u64 = 60;

/// A younger pack is left to the followers and companions that know it by name.
const PACK_AGE_SECONDS_MIN: u64 = 5;

const BLOCKS_PER_MERGE: usize = 16;

/// A block is kept until its newest value expires. So it takes the writes of this part of a lifetime,
/// and of half a day at most.
const PERIODS_PER_LIFETIME: u64 = 16;
const PERIOD_SECONDS_MAX: u64 = 43_200;

/// Full blocks of late events are sorted anew while more than this many hold the same second, as
/// after imports of several files. A read by time has to unpack all of them at once.
const OVERLAP_MAX: usize = 4;
const OVERLAPPING_PER_MERGE: usize = 3;
const OVERLAPPING_GENERATION_MAX: u32 = 8;

/// Bounds the rewriting even if blocks never get full, as under a tiny size cap.
const GENERATION_MAX: u32 = 1000;

const SPARE_BYTES_MAX: u64 = 512 << 20;

pub(super) struct Rules {
    pub retentions: Retentions,
    /// Nothing waits for more to come.
    pub is_forced: bool,
}

impl Rules {
    pub fn bytes_max(&self) -> usize {
        block_bytes_max(&self.retentions)
    }

    /// The most that may lie on a disk twice, as new blocks and as what they replace.
    fn spare_bytes(&self) -> u64 {
        self.retentions.size_cap.map_or(u64::MAX, |cap| cap / MERGES_PER_CAP).min(SPARE_BYTES_MAX)
    }

    /// With this much in new blocks, their inputs are retired. The rest is room for one more merge.
    pub fn unretired_bytes_max(&self) -> u64 {
        self.spare_bytes() / 4
    }

    /// The weight of the loose chunks that one merge takes. They may not shrink at all.
    pub fn loose_weight_max(&self) -> u64 {
        WEIGHT_MAX.min(self.spare_bytes() / 2)
    }

    fn life(&self, lifetime: Lifetime) -> u64 {
        let Retentions { is_fixed_at_write, default, .. } = self.retentions;
        if is_fixed_at_write { lifetime.data } else { default.seconds() }.into()
    }

    fn period_seconds(&self, lifetime: Lifetime) -> u64 {
        (self.life(lifetime) / PERIODS_PER_LIFETIME).clamp(1, PERIOD_SECONDS_MAX)
    }

    /// Values may share a block if they have the same lifetime and this is the same.
    pub fn period_of(&self, lifetime: Lifetime, written: u64) -> u64 {
        written / self.period_seconds(lifetime)
    }

    /// Whether a value will last long enough to be worth merging.
    pub fn lasts(&self, lifetime: Lifetime, written: u64) -> bool {
        let margin = if self.is_forced { 10 } else { 2 * PACK_AGE_SECONDS };
        written + self.life(lifetime) > self.retentions.now + margin
    }

    fn is_full(&self, name: &BlockName) -> bool {
        let is_large = name.weight >= WEIGHT_MAX / 2 || name.bytes as usize >= self.bytes_max() / 3;
        (is_large && !is_small_pack(name)) || name.generation >= GENERATION_MAX
    }

    /// Divides blocks, in order, into runs that each make about one block.
    fn runs(&self, names: &[BlockName]) -> Vec<Vec<BlockName>> {
        let (mut runs, mut weight, mut bytes) = (Vec::<Vec<_>>::new(), 0, 0);
        for &name in names {
            // A quick pack shrinks to a fraction.
            let its_bytes = name.bytes as usize / if is_quick(&name) { 3 } else { 1 };
            (weight, bytes) = (weight + name.weight, bytes + its_bytes);
            match runs.last_mut() {
                Some(run) if weight <= WEIGHT_MAX && bytes <= self.bytes_max() => run.push(name),
                _ => {
                    runs.push(vec![name]);
                    (weight, bytes) = (name.weight, its_bytes);
                }
            }
        }
        runs
    }
}

/// Whether it was written for speed, and shrinks in a rewrite.
fn is_quick(name: &BlockName) -> bool {
    is_small_pack(name) && !name.is_late
}

/// The sets of blocks to merge now. No block is in two.
pub(super) fn jobs(names: &[BlockName], rules: &Rules) -> Vec<Vec<BlockName>> {
    let (now, mut families) = (rules.retentions.now, BTreeMap::<_, Vec<BlockName>>::new());
    let age_min = if rules.is_forced { 0 } else { PACK_AGE_SECONDS_MIN };
    for name in names
        .iter()
        .filter(|it| rules.lasts(it.lifetime, it.written.0) && it.written.1 + age_min <= now)
    {
        let period = rules.period_of(name.lifetime, name.written.0);
        families.entry((name.kind, name.is_late, name.lifetime, period)).or_default().push(*name);
    }
    let mut jobs = Vec::new();
    for ((kind, is_late, lifetime, period), mut names) in families {
        names.sort_by_key(|name| (name.seconds, *name));
        let (full, small): (Vec<_>, Vec<_>) =
            names.into_iter().partition(|name| rules.is_full(name));
        let gains = |run: &Vec<BlockName>| run.len() > 1 || is_small_pack(&run[0]);
        if rules.is_forced
            || rules.period_of(lifetime, now.saturating_sub(2 * PACK_AGE_SECONDS)) > period
        {
            jobs.extend(rules.runs(&small).into_iter().filter(gains));
        } else {
            let mut tiers = BTreeMap::<_, Vec<_>>::new();
            small
                .into_iter()
                .for_each(|name| tiers.entry(name.generation.min(3)).or_default().push(name));
            let is_due = |run: &Vec<BlockName>| {
                let is_half_full = run.iter().map(|it| it.weight).sum::<u64>()
                    >= WEIGHT_MAX / 4 * 3
                    || run
                        .iter()
                        .filter(|it| !is_quick(it))
                        .map(|it| it.bytes as usize)
                        .sum::<usize>()
                        >= rules.bytes_max() / 2;
                is_half_full
                    || match run[0].generation {
                        0 => run.iter().any(|it| it.written.0 + PACK_AGE_SECONDS <= now),
                        _ => run.len() >= BLOCKS_PER_MERGE,
                    }
            };
            // A lone pack of late events moves on too, so that no pack waits for long.
            let runs = tiers.values().flat_map(|tier| rules.runs(tier));
            jobs.extend(
                runs.filter(|run| is_due(run) && (run.len() > 1 || run[0].generation == 0)),
            );
        }
        if kind == BlockKind::Events && is_late {
            jobs.extend(to_sort(full));
        }
    }
    jobs
}

/// Sets of full blocks that lie too deep on each other. They must come in the order of their starts.
fn to_sort(mut names: Vec<BlockName>) -> Vec<Vec<BlockName>> {
    // Blocks of one second cannot be drawn apart.
    names.retain(|name| {
        name.generation < OVERLAPPING_GENERATION_MAX && name.seconds.0 < name.seconds.1
    });
    let (mut jobs, mut open) = (Vec::new(), Vec::<BlockName>::new());
    for name in names {
        open.retain(|other| other.seconds.1 > name.seconds.0);
        open.push(name);
        if open.len() > OVERLAP_MAX {
            open.sort_by_key(|it| it.seconds.1 - it.seconds.0);
            jobs.push(open.split_off(open.len() - OVERLAPPING_PER_MERGE));
        }
    }
    jobs
}

/// Pairs of blocks of events that may hold the same chunks, as after a crash or a race. The first of
/// each is the one that would go.
pub(super) fn overlapping(names: &[BlockName]) -> Vec<(BlockName, BlockName)> {
    let mut names =
        Vec::from_iter(names.iter().copied().filter(|name| name.kind == BlockKind::Events));
    names.sort_by_key(|name| name.written);
    let (mut pairs, mut open) = (Vec::new(), Vec::<BlockName>::new());
    for name in names {
        open.retain(|other| other.written.1 >= name.written.0);
        let others = open.iter().filter(|other| other.seconds.overlaps(name.seconds));
        pairs.extend(
            others
                .map(|&other| (name.min(other), name.max(other)))
                .filter(|it| it.1.generation > 0),
        );
        open.push(name);
    }
    pairs.sort();
    pairs
}

#[cfg(test)]
mod tests {
    use epochring_blob::block::{Encoded, Span};
    use epochring_protocol::Retention;

    use super::*;

    const DAY: u64 = 86_400;
    const START: u64 = 20_000 * DAY;
    const LIFETIME: Lifetime = Lifetime { data: 10 * DAY as u32, keys: 10 * DAY as u32 };

    /// Its events take a tenth of their weight.
    fn block(written: Span, weight: u64, generation: u32) -> BlockName {
        let bytes = Default::default();
        let encoded = Encoded { bytes, head_bytes: 0, seconds: written, written, weight };
        let mut name = BlockName::new(BlockKind::Events, &encoded, generation, false, LIFETIME);
        name.bytes = weight as u32 / 10;
        name
    }

    fn rules(now: u64) -> Rules {
        let (default, own): (Retention, _) = ("10d".parse().unwrap(), BTreeMap::new());
        let (is_fixed_at_write, size_cap) = (true, None);
        let retentions =
            Retentions { now, default, own, listings: default, is_fixed_at_write, size_cap };
        Rules { retentions, is_forced: false }
    }

    /// The blocks that a day with a pack in each second leaves, and how often it was rewritten.
    fn after_a_day(weight: u64) -> (Vec<BlockName>, u64) {
        let (mut names, mut rewritten) = (Vec::new(), 0);
        for now in (START..START + DAY + 600).step_by(15) {
            let seconds = now - 15..now.min(START + DAY);
            names
                .extend(seconds.filter(|&it| it >= START).map(|it| block(Span(it, it), weight, 0)));
            for job in jobs(&names, &rules(now)) {
                names.retain(|name| !job.contains(name));
                let written = job.iter().map(|it| it.written).reduce(Span::with).unwrap();
                let weight = job.iter().map(|it| it.weight).sum();
                let generation = job.iter().map(|it| it.generation).max().unwrap() + 1;
                names.push(block(written, weight, generation));
                rewritten += weight;
            }
        }
        (names, rewritten.div_ceil(weight * DAY))
    }

    #[test]
    fn a_day_ends_as_few_blocks_that_were_seldom_rewritten_and_span_half_a_day_at_most() {
        // One event a second, and two a second of each of fifty types.
        for (weight, blocks_max) in [(600, 6), (45_000, 300)] {
            let (names, rewrites) = after_a_day(weight);
            assert!(names.len() <= blocks_max && rewrites <= 4, "{} {rewrites}", names.len());
            assert_eq!(names.iter().map(|it| it.weight).sum::<u64>(), weight * DAY);
            let is_fit = |it: &BlockName| {
                it.weight <= WEIGHT_MAX && it.written.1 - it.written.0 < PERIOD_SECONDS_MAX
            };
            assert!(names.iter().all(|it| it.generation > 0 && is_fit(it)));
        }
    }

    #[test]
    fn blocks_that_expire_apart_or_are_about_to_expire_are_not_merged() {
        let [one, mut other] = [0, 1].map(|it| block(Span(START + it, START + it), 600, 1));
        assert_eq!(jobs(&[one, other], &rules(START + DAY)), [[one, other]]);
        assert!(jobs(&[one, other], &rules(START + 10 * DAY - 60)).is_empty());
        other.lifetime.data *= 2;
        assert!(jobs(&[one, other], &rules(START + DAY)).is_empty());
    }
}
