//! Finds the blocks of a time range, and the chunks in them.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use epochring_blob::block::{BlockKind, BlockName, ChunkId, Entry, EventsHead, SPAN_CLASSES, Span};
use epochring_blob::{Commit, EPOCH_END, FormatError, bucket};
use epochring_runtime::clock::Instant;
use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::cache::Part;
use super::is_small_pack;
use super::{
    ATTEMPTS_MAX, Block, Blocks, ChunkRef, Group, RETIREMENT_DELAY, blocking, keeps_moving,
};
use crate::{KeyRange, Lookup, StoreError};

/// The reads that one call has open at once.
pub(super) const READS_MAX: usize = 16;

/// Heads are fetched together, up to this many of up to this size.
const HEADS_PER_READ: usize = 128;
const SMALL_HEAD_BYTES_MAX: u32 = 128 << 10;

/// A status counts the names in this many pages of the catalog.
const COUNTED_PAGES_MAX: usize = 64;

#[derive(Debug, Clone, Default, serde::Serialize)]
pub struct Progress {
    pub blocks: u64,
    /// Small ones, which are yet to be merged.
    pub packs: u64,
    /// Of one copy of both.
    pub bytes: u64,
    /// There are more than these counts say.
    pub is_partial: bool,
    /// All that was committed before this second has been merged. `None` if nothing waits.
    pub waiting_since: Option<u64>,
}

/// What was loaded of some blocks, the greatest name first, and those that are damaged.
pub(super) struct Loaded<T> {
    pub found: Vec<(BlockName, T)>,
    pub damaged: Vec<BlockName>,
}

impl Blocks {
    /// The blocks of a kind that touch a range of seconds, the greatest name first.
    pub async fn list(
        &self,
        kind: BlockKind,
        seconds: Range<u64>,
    ) -> Result<Vec<BlockName>, StoreError> {
        Ok(self.list_classes(kind, kind.classes(), seconds, false).await?.0)
    }

    /// With `is_paged` it may stop early. Also returns the second before which it is complete.
    pub(super) async fn list_classes(
        &self,
        kind: BlockKind,
        classes: Range<usize>,
        seconds: Range<u64>,
        is_paged: bool,
    ) -> Result<(Vec<BlockName>, u64), StoreError> {
        let (mut names, mut until) = (BTreeSet::new(), seconds.end.min(EPOCH_END));
        for attempt in 0..ATTEMPTS_MAX {
            let (asked, range) = (Instant::now(), seconds.start..until);
            let keys_of = |class: usize| KeyRange {
                start: kind.prefix(class, range.start.saturating_sub(SPAN_CLASSES[class])),
                end: Some(kind.prefix(class, range.end)),
            };
            let keys = Vec::from_iter(classes.clone().filter(|_| !range.is_empty()).map(keys_of));
            let pages = self.store.list_pages(bucket::CATALOG, &keys).await?;
            let lists = keys.into_iter().zip(pages).map(|it| self.list_on(it, &range, is_paged));
            let mut has_new = attempt == 0;
            for (found, end) in try_join_all(lists).await? {
                until = until.min(end);
                // A pack replaces nothing, so a new one is no sign that anything was missed.
                found.into_iter().for_each(|it| has_new |= names.insert(it) && it.generation > 0);
            }
            if asked.elapsed() < RETIREMENT_DELAY || !has_new {
                return Ok((
                    names.into_iter().rev().filter(|it| it.seconds.0 < until).collect(),
                    until,
                ));
            }
        }
        Err(keeps_moving())
    }

    /// Lists the blocks of one class, given the first page of its keys.
    async fn list_on(
        &self,
        (mut keys, mut page): (KeyRange, Vec<String>),
        seconds: &Range<u64>,
        is_paged: bool,
    ) -> Result<(Vec<BlockName>, u64), StoreError> {
        let mut names = Vec::new();
        loop {
            let parsed =
                Vec::from_iter(page.iter().filter_map(|key| key.parse::<BlockName>().ok()));
            names.extend(parsed.iter().filter(|name| name.seconds.touches(seconds)));
            match parsed.last().map(|name| name.seconds.0) {
                _ if !keys.advance(&page) => return Ok((names, seconds.end)),
                Some(reached) if is_paged && reached > seconds.start => {
                    return Ok((names, reached));
                }
                _ => page = self.store.list_page(bucket::CATALOG, &keys).await?,
            }
        }
    }

    /// Loads something of each block. Returns `None` if one has been retired since it was listed, so
    /// that the caller lists again. One that is then still listed, and still `gone`, is left out.
    pub(super) async fn load_each<T, F: Future<Output = Result<Lookup<T>, StoreError>>>(
        &self,
        names: Vec<BlockName>,
        gone: &mut BTreeSet<BlockName>,
        load: impl Fn(BlockName) -> F,
    ) -> Result<Option<Loaded<T>>, StoreError> {
        let mut lookups = Vec::with_capacity(names.len());
        for names in names.chunks(HEADS_PER_READ) {
            self.fetch_heads(names).await?;
            let loads = stream::iter(Vec::from_iter(names.iter().map(|&name| load(name))));
            lookups.extend(loads.buffered(READS_MAX).try_collect::<Vec<_>>().await?);
        }
        let (mut loaded, mut is_stale) = (Loaded { found: Vec::new(), damaged: Vec::new() }, false);
        for (name, lookup) in names.into_iter().zip(lookups) {
            match lookup {
                Lookup::Found(value) => loaded.found.push((name, value)),
                Lookup::Missing => is_stale |= gone.insert(name),
                Lookup::Damaged => loaded.damaged.push(name),
            }
        }
        Ok((!is_stale).then_some(loaded))
    }

    /// Lists the blocks of a range, and loads something of those that `is_wanted`.
    pub(super) async fn load_all<T, F: Future<Output = Result<Lookup<T>, StoreError>>>(
        &self,
        (kind, seconds): (BlockKind, Range<u64>),
        is_wanted: impl Fn(&BlockName) -> bool,
        load: impl Fn(BlockName) -> F,
    ) -> Result<Loaded<T>, StoreError> {
        let mut gone = BTreeSet::new();
        for _ in 0..ATTEMPTS_MAX {
            let mut names = self.list(kind, seconds.clone()).await?;
            names.retain(&is_wanted);
            if let Some(loaded) = self.load_each(names, &mut gone, &load).await? {
                return Ok(loaded);
            }
        }
        Err(keeps_moving())
    }

    /// Caches the heads of blocks of events with one read. [`Self::block`] sees to any that it misses.
    pub(super) async fn fetch_heads(&self, names: &[BlockName]) -> Result<(), StoreError> {
        let is_wanted = |name: &BlockName| {
            name.kind == BlockKind::Events
                && name.head_bytes <= SMALL_HEAD_BYTES_MAX
                && !self.cache.has(&(*name, Part::Head))
        };
        let names = Vec::from_iter(names.iter().copied().filter(is_wanted));
        if names.len() < 2 {
            return Ok(());
        }
        let keys = Vec::from_iter(names.iter().map(BlockName::to_string));
        let found = names.into_iter().zip(self.store.get_many(bucket::CATALOG, &keys).await?);
        let heads = found.filter_map(|(name, found)| match found {
            Lookup::Found(value) => decode_head(name, &value.data).ok(),
            _ => None,
        });
        for head in blocking(|| Vec::from_iter(heads)).await? {
            self.cache.get((head.0.name, Part::Head), async { Ok(Lookup::Found(head)) }).await?;
        }
        Ok(())
    }

    /// The head of a block of events.
    pub async fn block(&self, name: BlockName) -> Result<Lookup<Arc<Block>>, StoreError> {
        let decode = move |head: Bytes| decode_head(name, &head);
        let load = async {
            match decoded(self.get_whole(bucket::CATALOG, name).await?, decode).await? {
                // The block itself starts with another copy.
                Lookup::Damaged => match self.get_whole(bucket::BLOCKS, name).await? {
                    Lookup::Missing => Ok(Lookup::Damaged),
                    block => decoded(block, decode).await,
                },
                head => Ok(head),
            }
        };
        self.cache.get((name, Part::Head), load).await
    }

    /// All that a bucket has under the name of a block.
    pub async fn get_whole(
        &self,
        bucket: &str,
        name: BlockName,
    ) -> Result<Lookup<Bytes>, StoreError> {
        let found = self.store.get_many(bucket, &[name.to_string()]).await?.pop();
        Ok(found.map_or(Lookup::Missing, |found| found.map(|value| value.data)))
    }

    /// How far compaction has come.
    pub async fn progress(&self) -> Result<Progress, StoreError> {
        let (mut progress, mut range) = (Progress::default(), KeyRange::default());
        for _ in 0..COUNTED_PAGES_MAX {
            let page = self.store.list_page(bucket::CATALOG, &range).await?;
            for name in page.iter().filter_map(|key| key.parse::<BlockName>().ok()) {
                progress.bytes += u64::from(name.bytes);
                if !is_small_pack(&name) {
                    progress.blocks += 1;
                } else {
                    progress.packs += 1;
                    let is_waiting = name.kind == BlockKind::Events && !name.is_late;
                    progress.waiting_since = progress
                        .waiting_since
                        .into_iter()
                        .chain(is_waiting.then_some(name.written.0))
                        .min();
                }
            }
            progress.is_partial = range.advance(&page);
            if !progress.is_partial {
                break;
            }
        }
        let commits = self.store.list_page(bucket::COMMITS, &KeyRange::default()).await?;
        let oldest = commits.iter().find_map(|key| Some(Commit::parse_key(key)?.0));
        progress.waiting_since = progress.waiting_since.into_iter().chain(oldest).min();
        Ok(progress)
    }

    /// Where blocks hold some chunks, expired ones too.
    pub async fn locate(&self, ids: &[ChunkId]) -> Result<Vec<Lookup<ChunkRef>>, StoreError> {
        self.locate_where(ids, |_| true).await
    }

    /// The same among the blocks that `is_wanted`.
    pub async fn locate_where(
        &self,
        ids: &[ChunkId],
        is_wanted: impl Fn(&BlockName) -> bool,
    ) -> Result<Vec<Lookup<ChunkRef>>, StoreError> {
        let epochs = Seconds::new(ids.iter().map(|id| id.epoch));
        let Some(span) = epochs.span() else { return Ok(Vec::new()) };
        let is_wanted = |name: &BlockName| epochs.has_any(name.seconds) && is_wanted(name);
        let range = (BlockKind::Events, span.range());
        let Loaded { found, mut damaged } =
            self.load_all(range, is_wanted, |it| self.block(it)).await?;
        let ids = ids.to_vec();
        blocking(move || {
            let mut places =
                HashMap::<ChunkId, Option<ChunkRef>>::from_iter(ids.iter().map(|&id| (id, None)));
            let numbers = Span::of(ids.iter().map(|id| id.number)).unwrap_or(span);
            let groups = found.iter().flat_map(|(_, block)| Group::all_of(block));
            let may_hold = |it: &Group| {
                epochs.has_any(it.meta().epochs) && it.meta().numbers.overlaps(numbers)
            };
            for group in groups.filter(may_hold) {
                let Ok(entries) = group.entries() else {
                    damaged.push(group.block.name);
                    continue;
                };
                for (place, entry) in (0..).zip(entries).filter(|(_, it)| span.contains(it.epoch)) {
                    if let Some(slot @ None) = places.get_mut(&group.series_of(entry).id(entry)) {
                        *slot = Some(ChunkRef { group: group.clone(), place, entry: *entry });
                    }
                }
            }
            let lookup = |id: &ChunkId| match places[id].clone() {
                Some(chunk) => Lookup::Found(chunk),
                None if damaged.iter().any(|name| name.seconds.contains(id.epoch)) => {
                    Lookup::Damaged
                }
                None => Lookup::Missing,
            };
            ids.iter().map(lookup).collect()
        })
        .await
    }
}

/// With what it takes in memory.
fn decode_head(name: BlockName, bytes: &[u8]) -> Result<(Block, usize), FormatError> {
    let head = EventsHead::decode(bytes.get(..name.head_bytes as usize).unwrap_or_default())?;
    let chunks: usize = head.groups.iter().map(|group| group.chunks as usize).sum();
    Ok((Block { name, head }, name.head_bytes as usize + chunks * size_of::<Entry>()))
}

/// Decodes what was found. Bytes that cannot be decoded count as damaged.
pub(super) async fn decoded<T: Send + 'static>(
    found: Lookup<Bytes>,
    decode: impl FnOnce(Bytes) -> Result<T, FormatError> + Send + 'static,
) -> Result<Lookup<T>, StoreError> {
    let value = match found {
        Lookup::Found(bytes) => blocking(|| decode(bytes)).await?,
        Lookup::Missing => return Ok(Lookup::Missing),
        Lookup::Damaged => return Ok(Lookup::Damaged),
    };
    match value {
        Ok(value) => Ok(Lookup::Found(value)),
        Err(newer @ FormatError::Unknown { .. }) => {
            Err(StoreError::Unusable(format!("a block's {newer}")))
        }
        Err(_) => Ok(Lookup::Damaged),
    }
}

/// A set of seconds, to hold against the spans of blocks.
pub(super) struct Seconds(Vec<u64>);

impl Seconds {
    pub fn new(seconds: impl IntoIterator<Item = u64>) -> Self {
        let mut all = Vec::from_iter(seconds);
        all.sort();
        all.dedup();
        Self(all)
    }

    pub fn span(&self) -> Option<Span> {
        Some(Span(*self.0.first()?, *self.0.last()?))
    }

    pub fn has_any(&self, span: Span) -> bool {
        self.0.get(self.0.partition_point(|&it| it < span.0)).is_some_and(|&it| it <= span.1)
    }
}
