//! Reads the events of chunks that are in blocks, a row group at a time.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use epochring_blob::block::{ChunkRows, GroupPlan, GroupRows};
use epochring_blob::bucket;
use epochring_blob::search::Cut;
use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::cache::Part;
use super::catalog::decoded;
use super::{ATTEMPTS_MAX, Blocks, ChunkRef, Group, by_group, keeps_moving};
use crate::{Lookup, StoreError};

/// The row groups that one call fetches and unpacks at once.
const GROUPS_AT_ONCE: usize = 4;

/// A block up to this size is fetched whole, since its other row groups are likely to be next.
const WHOLE_BYTES_MAX: u32 = 256 << 10;

/// For [`Chunk::parse_excerpt`](epochring_blob::Chunk::parse_excerpt), unless no event can match.
pub type Excerpt = Option<Bytes>;

/// What was read for those of some chunks that share a row group.
#[derive(Debug)]
pub struct GroupPart<T> {
    /// Their indexes among the chunks that were asked for.
    pub indexes: Vec<usize>,
    /// Where they were found, which is another block if theirs has been merged.
    pub chunks: Vec<ChunkRef>,
    pub found: Lookup<T>,
}

impl Blocks {
    /// The pages of one row group that a cut needs. It is missing if the block has been merged.
    pub async fn excerpt(&self, group: &Group, cut: &Cut) -> Result<Lookup<Excerpt>, StoreError> {
        Ok(self.excerpt_of_each(&[group], cut).await?.pop().unwrap_or(Lookup::Missing))
    }

    /// The same for several row groups, with one request for all that are read by ranges.
    pub async fn excerpt_of_each(
        &self,
        groups: &[&Group],
        cut: &Cut,
    ) -> Result<Vec<Lookup<Excerpt>>, StoreError> {
        let plans = groups.iter().map(|&it| (it, it.block.head.plan(it.index as usize, cut)));
        let plans = Vec::from_iter(plans);
        // With no ranges the request still finds out whether the block is there.
        let is_by_ranges = |group: &Group, plan: &GroupPlan| {
            group.block.name.bytes > WHOLE_BYTES_MAX || plan.ranges.is_empty()
        };
        let wanted = Vec::from_iter(plans.iter().filter_map(|(group, plan)| match plan {
            Ok(Some(plan)) if is_by_ranges(group, plan) => {
                Some((group.block.name.to_string(), plan.ranges.clone()))
            }
            _ => None,
        }));
        let mut found = self.store.get_ranges(bucket::BLOCKS, &wanted).await?.into_iter();
        let excerpts = plans.into_iter().map(|(group, plan)| {
            let known = match plan {
                Err(_) => Some(Lookup::Damaged),
                Ok(None) => Some(Lookup::Found(None)),
                Ok(Some(plan)) => {
                    match is_by_ranges(group, &plan).then(|| found.next()).flatten() {
                        Some(Lookup::Found(ranges)) => {
                            let excerpt =
                                group.block.head.excerpt(group.index as usize, &plan, &ranges);
                            excerpt.ok().map(|it| Lookup::Found(Some(it)))
                        }
                        Some(Lookup::Missing) => Some(Lookup::Missing),
                        _ => None,
                    }
                }
            };
            async move {
                match known {
                    Some(known) => Ok(known),
                    None => self.excerpt_of_whole(group, cut).await,
                }
            }
        });
        try_join_all(Vec::from_iter(excerpts)).await
    }

    /// A whole read is verified, so the store finds a good copy and repairs any bad one.
    async fn excerpt_of_whole(
        &self,
        Group { block, index }: &Group,
        cut: &Cut,
    ) -> Result<Lookup<Excerpt>, StoreError> {
        let load = async {
            let whole = self.get_whole(bucket::BLOCKS, block.name).await?;
            Ok(whole.map(|bytes| (Bytes::copy_from_slice(&bytes), bytes.len())))
        };
        let whole = self.cache.get((block.name, Part::Whole), load).await?;
        Ok(match whole.map(|whole| block.head.excerpt_of(*index as usize, cut, &whole)) {
            Lookup::Found(Ok(excerpt)) => Lookup::Found(excerpt),
            Lookup::Missing => Lookup::Missing,
            _ => Lookup::Damaged,
        })
    }

    /// The excerpts of the row groups that hold some chunks, wherever those are by now.
    pub async fn excerpts(
        &self,
        chunks: &[ChunkRef],
        cut: &Cut,
    ) -> Result<Vec<GroupPart<Excerpt>>, StoreError> {
        self.read_groups(chunks, |group| async move { self.excerpt(&group, cut).await }).await
    }

    /// The events of each chunk, as JSON lines. A reader that `goes_on` in order of time lets go of
    /// each row group at its end.
    pub async fn json_lines(
        &self,
        chunks: &[ChunkRef],
        goes_on: bool,
    ) -> Result<Vec<Lookup<Bytes>>, StoreError> {
        let (mut all, reached) = (vec![Lookup::Missing; chunks.len()], chunks.last());
        for part in self.read_groups(chunks, |group| self.group_rows(group, true)).await? {
            let Group { block, index } = &part.chunks[0].group;
            if goes_on
                && reached.is_some_and(|it| it.entry.epoch >= part.chunks[0].group.meta().epochs.1)
            {
                self.cache.forget(&(block.name, Part::Rows(*index, true)));
            }
            for (index, chunk) in part.indexes.into_iter().zip(&part.chunks) {
                all[index] = part.found.clone().map(|rows| rows.of(&chunk.entry));
            }
        }
        Ok(all)
    }

    /// The events of each chunk, as MessagePack.
    pub async fn rows(&self, chunks: &[ChunkRef]) -> Result<Vec<Lookup<ChunkRows>>, StoreError> {
        let mut all = vec![Lookup::Missing; chunks.len()];
        for part in self.read_groups(chunks, |group| self.group_rows(group, false)).await? {
            for (index, chunk) in part.indexes.into_iter().zip(&part.chunks) {
                let (series, entry) = (chunk.series().clone(), chunk.entry);
                all[index] =
                    part.found.clone().map(|it| ChunkRows { series, entry, rows: it.of(&entry) });
            }
        }
        Ok(all)
    }

    async fn group_rows(
        &self,
        group: Group,
        is_json: bool,
    ) -> Result<Lookup<Arc<GroupRows>>, StoreError> {
        let unpack = if is_json { GroupRows::unpack_as_json } else { GroupRows::unpack };
        let load = async {
            let excerpt =
                self.excerpt(&group, &Cut::everything()).await?.map(Option::unwrap_or_default);
            let rows = decoded(excerpt, move |excerpt| unpack(&excerpt)).await?;
            Ok(rows.map(|rows| {
                let bytes = rows.bytes();
                (rows, bytes)
            }))
        };
        self.cache.get((group.block.name, Part::Rows(group.index, is_json)), load).await
    }

    /// Reads the row group of each chunk. If that fails, it tries any other block that has the chunk.
    async fn read_groups<T, F: Future<Output = Result<Lookup<T>, StoreError>>>(
        &self,
        chunks: &[ChunkRef],
        read: impl Fn(Group) -> F,
    ) -> Result<Vec<GroupPart<T>>, StoreError> {
        let (mut parts, mut failed) = (Vec::new(), BTreeSet::new());
        if chunks.is_empty() {
            return Ok(parts);
        }
        let watermark = self.watermark().await?;
        let (expired, mut left): (Vec<_>, Vec<_>) =
            chunks.iter().cloned().enumerate().partition(|(_, it)| it.has_expired(&watermark));
        let mut unreadable = Vec::from_iter(expired.into_iter().map(|it| (it, false)));
        for _ in 0..ATTEMPTS_MAX {
            let groups = by_group(left.iter().map(|(_, chunk)| chunk).enumerate());
            let reads =
                Vec::from_iter(groups.iter().map(|places| read(left[places[0]].1.group.clone())));
            let found: Vec<_> = stream::iter(reads).buffered(GROUPS_AT_ONCE).try_collect().await?;
            let mut again = Vec::new();
            for (places, found) in groups.into_iter().zip(found) {
                let its = places.iter().map(|&at| left[at].clone());
                if let Lookup::Found(_) = found {
                    let (indexes, chunks) = its.unzip();
                    parts.push(GroupPart { indexes, chunks, found });
                } else {
                    failed.insert(left[places[0]].1.group.block.name);
                    again.extend(its.map(|it| (it, matches!(found, Lookup::Damaged))));
                }
            }
            let ids = Vec::from_iter(again.iter().map(|((_, chunk), _)| chunk.id()));
            let moved = self.locate_where(&ids, |name| !failed.contains(name)).await?;
            left.clear();
            for (((index, chunk), is_damaged), moved) in again.into_iter().zip(moved) {
                match moved {
                    Lookup::Found(moved) => left.push((index, moved)),
                    _ => unreadable.push(((index, chunk), is_damaged)),
                }
            }
            if left.is_empty() {
                for run in unreadable.chunk_by(|a, b| a.1 == b.1) {
                    let (indexes, chunks) = run.iter().map(|(it, _)| it.clone()).unzip();
                    let found = if run[0].1 { Lookup::Damaged } else { Lookup::Missing };
                    parts.push(GroupPart { indexes, chunks, found });
                }
                return Ok(parts);
            }
        }
        Err(keeps_moving())
    }
}
