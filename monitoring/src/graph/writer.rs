//! Stores a graph's checkpoint and points, so that no write of an earlier run can undo them.
//!
//! A run may end with writes in flight, as when its console loses the lease, and the store applies
//! them whenever they arrive. They can only be the checkpoint and the points of the stored
//! checkpoint's step. So for a while the next run fences those: it keeps such points in its
//! checkpoint, where they override older stored ones, and keeps a copy of the checkpoint under a
//! key of its own.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use epochring_blob::bucket;
use epochring_blob::registry::PROGRESS;
use epochring_runtime::clock::Instant;
use epochring_runtime::random;
use epochring_runtime::task::{block_in_place, block_unless};
use epochring_store::{KeyRange, Put, StoreError};

use super::checkpoint::{Checkpoint, SERIES_FEW};
use super::points::{self, Found, KEYS_PER_CALL, Reader, TIERS};
use super::{Graph, Ranking};
use crate::jobs::{Error, Task};

/// Far longer than TCP tries to deliver, or than S3 honours a signature.
const FENCE_TIME: Duration = Duration::from_secs(3600);

/// Beyond this many, the fenced points are written out. It takes many restarts during an import.
const FENCED_POINTS_MAX: usize = 20_000;

pub(super) struct Writer {
    /// While this run fences: the key of its copy of the checkpoint, and when it began.
    fence: Option<(String, Instant)>,
    /// The copies of earlier runs, which are deleted once this one has its own.
    older_copies: Vec<String>,
    is_first_step: bool,
}

impl Writer {
    /// Also returns the newest stored checkpoint.
    pub async fn open(task: &Task<Graph>) -> Result<(Self, Checkpoint), Error> {
        let (catalog, key) = (&task.shared.catalog, task.entry.key(PROGRESS));
        let older_copies = catalog.store.list(bucket::REGISTRY, KeyRange::under(&key)).await?;
        let mut newest = Checkpoint::at(task.entry.from);
        for key in older_copies.iter().chain([&key]) {
            let stored: Option<Checkpoint> = catalog.get(key, points::unpack).await?;
            newest = stored.filter(|it| it.step >= newest.step).unwrap_or(newest);
        }
        let fence = Some((format!("{key}:{:012x}", random::u64(..1 << 48)), Instant::now()));
        Ok((Self { fence, older_copies, is_first_step: true }, newest))
    }

    /// Stores the checkpoint, and then adds its deltas to the points, together with the `change`
    /// record. It is safe to repeat. Returns an error for each damaged point.
    pub async fn write(
        &mut self,
        task: &Task<Graph>,
        checkpoint: &mut Checkpoint,
        change: Option<Put>,
    ) -> Result<Vec<StoreError>, Error> {
        let (store, graph) = (task.store(), &task.entry);
        let is_over = |(_, since): &mut (_, Instant)| since.elapsed() > FENCE_TIME;
        if let Some((copy, _)) = self.fence.take_if(is_over) {
            self.older_copies.push(copy);
        }
        if self.fence.is_none() || checkpoint.fenced.len() > FENCED_POINTS_MAX {
            for points in Vec::from_iter(checkpoint.fenced.iter()).chunks(KEYS_PER_CALL) {
                let puts = points.iter().map(|&(&slot, point)| points::put(graph, slot, point));
                task.put(block_in_place(|| puts.collect::<Result<_, _>>())?).await?;
            }
            checkpoint.fenced = Arc::default();
        }
        let is_small = checkpoint.is_small();
        let packed = block_unless(is_small, || points::pack(checkpoint))?;
        let keys = self.fence.iter().map(|(copy, _)| copy.clone()).chain([graph.key(PROGRESS)]);
        task.put(keys.map(|key| Put::new(bucket::REGISTRY, key, packed.clone())).collect()).await?;
        if !self.older_copies.is_empty() {
            store.delete_many(bucket::REGISTRY, &self.older_copies).await?;
            self.older_copies.clear();
        }

        let (ranking, fenced) = (Ranking::of(&graph.definition), checkpoint.fenced.clone());
        let mut reader = Reader::new(store, graph, &fenced);
        reader.step = Some(checkpoint.step);
        let (mut puts, mut damage) = (Vec::from_iter(change), Vec::new());
        // The coarsest first, since a roll-up tells which of its parts have expired.
        for (tier, &(length, _)) in TIERS.iter().enumerate().rev() {
            let deltas =
                Vec::from_iter(block_unless(is_small, || checkpoint.rolled_up(length, ranking)));
            let mut touched = BTreeMap::<u64, u64>::new();
            if let Some(&(part, _)) = tier.checked_sub(1).map(|finer| &TIERS[finer]) {
                for second in checkpoint.deltas.keys() {
                    *touched.entry(second - second % length).or_default() |=
                        1 << (second % length / part);
                }
            }
            for deltas in deltas.chunks(KEYS_PER_CALL) {
                let found =
                    reader.points(tier, &Vec::from_iter(deltas.iter().map(|it| it.0))).await?;
                for ((start, delta), found) in deltas.iter().zip(found) {
                    // A lost point is not written again, since its late events would look like all.
                    let mut point = match found {
                        Found::Point(point) => point,
                        Found::Empty => super::Point::empty(),
                        Found::Expired => continue,
                        Found::Damaged(error) => {
                            damage.push(error);
                            continue;
                        }
                    };
                    if point.step < checkpoint.step {
                        let is_small = is_small && point.series.len() <= SERIES_FEW;
                        block_unless(is_small, || point.merge(delta, ranking));
                        if let Some(parts) = &mut point.parts {
                            parts.filled_before = parts.filled;
                            parts.filled |= touched.get(start).copied().unwrap_or(0);
                        }
                        point.step = checkpoint.step;
                        puts.push(block_unless(is_small, || {
                            points::put(graph, (length, *start), &point)
                        })?);
                    }
                    if self.is_first_step || fenced.contains_key(&(length, *start)) {
                        Arc::make_mut(&mut checkpoint.fenced).insert((length, *start), point);
                    }
                }
                if puts.len() >= KEYS_PER_CALL {
                    task.put(std::mem::take(&mut puts)).await?;
                }
            }
        }
        task.put(puts).await?;
        self.is_first_step = false;
        Ok(damage)
    }
}
