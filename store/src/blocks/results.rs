//! Finds the results of chunks.
//!
//! A loose chunk's result is usually loose, and that of a chunk in a block is in a block of results.
//! Each is looked for in the other place only if the usual one has none that can be used.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use epochring_blob::block::{BlockKind, BlockName, Entry, ResultsHead, SubstreamResults};
use epochring_blob::result::ChunkResult;
use epochring_blob::{FormatError, bucket};
use epochring_runtime::clock::Instant;
use epochring_runtime::task::block_in_place;
use tokio::sync::Mutex;

use super::cache::Part;
use super::catalog::{Seconds, decoded};
use super::{ATTEMPTS_MAX, Blocks, Stored, keeps_moving};
use crate::{Lookup, StoreError, ranges_of};

/// A block up to this size is fetched whole. Its readers in one process then share one request.
const WHOLE_BYTES_MAX: u32 = 1 << 20;

/// The loose results that one request reads: at most 32 MB, under the usual limit on one.
const LOOSE_KEYS_MAX: usize = 64;

/// The last listing of young results, with its range and classes and when it was asked for. All
/// followers of one process want the same listing at the same moment.
pub(super) type RecentListing = Mutex<Option<((Range<u64>, usize), Instant, Vec<BlockName>)>>;

/// A result, or why it cannot be read.
pub type StoredResult = Option<Result<ChunkResult, String>>;

/// The blocks of results that may be for some chunks. It serves any number of substreams.
pub struct ResultFinder<'a> {
    blocks: &'a Blocks,
    chunks: &'a [Stored],
    /// If set, only blocks that span no more than the chunks' own are listed, by a listing that was
    /// asked for no earlier than this. That finds the results of chunks that were just committed.
    young_since: Option<Instant>,
    sources: Option<Vec<Source>>,
}

struct Source {
    name: BlockName,
    head: Arc<ResultsHead>,
    /// The index of each chunk that the block knows, with its place in the head.
    places: Vec<(u32, u32)>,
}

impl Blocks {
    pub fn results<'a>(
        &'a self,
        chunks: &'a [Stored],
        young_since: Option<Instant>,
    ) -> ResultFinder<'a> {
        ResultFinder { blocks: self, chunks, young_since, sources: None }
    }

    pub async fn results_head(
        &self,
        name: BlockName,
    ) -> Result<Lookup<Arc<ResultsHead>>, StoreError> {
        let decode = |parts: Vec<Bytes>| {
            let head = ResultsHead::decode(&parts[0])?;
            let bytes = head.entries.len() * size_of::<Entry>();
            Ok((head, bytes))
        };
        let ranges = Vec::from([0..name.head_bytes; 1]);
        self.cache.get((name, Part::Head), self.read_sections(name, ranges, decode)).await
    }

    /// One substream's results in a block, which may have none.
    pub async fn results_in(
        &self,
        (name, head): (BlockName, &ResultsHead),
        substream: &str,
        with_lines: bool,
    ) -> Result<Lookup<Arc<SubstreamResults>>, StoreError> {
        let Some(sections) = head.sections(substream) else {
            return Ok(Lookup::Found(Arc::default()));
        };
        let decode = |parts: Vec<Bytes>| {
            let results = SubstreamResults::decode(&parts[0], parts.get(1).map(|it| &**it))?;
            let bytes = results.bytes();
            Ok((results, bytes))
        };
        let ranges = sections[..1 + usize::from(with_lines)].to_vec();
        let key = (name, Part::Results(substream.to_owned(), with_lines));
        self.cache.get(key, self.read_sections(name, ranges, decode)).await
    }

    async fn read_sections<T: Send + 'static>(
        &self,
        name: BlockName,
        ranges: Vec<Range<u32>>,
        decode: fn(Vec<Bytes>) -> Result<T, FormatError>,
    ) -> Result<Lookup<T>, StoreError> {
        if name.bytes > WHOLE_BYTES_MAX && !self.cache.has(&(name, Part::Whole)) {
            let wanted = [(name.to_string(), ranges.clone())];
            match self.store.get_ranges(bucket::CATALOG, &wanted).await?.pop() {
                Some(Lookup::Found(parts)) if parts.len() == ranges.len() => {
                    if let Ok(value) = super::blocking(move || decode(parts)).await? {
                        return Ok(Lookup::Found(value));
                    }
                }
                Some(Lookup::Missing) => return Ok(Lookup::Missing),
                _ => {}
            }
        }
        let load = async {
            let whole = self.get_whole(bucket::CATALOG, name).await?;
            Ok(whole.map(|bytes| (Bytes::copy_from_slice(&bytes), bytes.len())))
        };
        let whole = self.cache.get((name, Part::Whole), load).await?.map(|it| Bytes::clone(&it));
        decoded(whole, move |whole| decode(ranges_of(&whole, &ranges))).await
    }

    async fn list_young(
        &self,
        asked: (Range<u64>, usize),
        since: Instant,
    ) -> Result<Vec<BlockName>, StoreError> {
        let mut recent = self.recent_results.lock().await;
        if let Some((_, _, names)) = recent.as_ref().filter(|it| it.0 == asked && it.1 >= since) {
            return Ok(names.clone());
        }
        let (now, (seconds, class)) = (Instant::now(), asked.clone());
        let (names, _) =
            self.list_classes(BlockKind::Results, 0..class + 1, seconds, false).await?;
        *recent = Some((asked, now, names.clone()));
        Ok(names)
    }
}

impl ResultFinder<'_> {
    /// The best result of each chunk that `is_wanted`. Where the usual place has none that
    /// `is_usable`, the other place is tried too, unless the chunks are young.
    pub async fn find(
        &mut self,
        (substream, with_lines): (&str, bool),
        is_wanted: impl Fn(usize) -> bool,
        is_usable: impl Fn(usize, &ChunkResult) -> bool,
    ) -> Result<Vec<StoredResult>, StoreError> {
        let chunks = self.chunks;
        let mut found = vec![None; chunks.len()];
        let wanted = || (0..chunks.len()).filter(|&at| is_wanted(at));
        let is_loose = |at: usize| chunks[at].in_block().is_none();
        let lacks = |found: &[StoredResult], at: usize| !matches!(&found[at], Some(Ok(it)) if is_usable(at, it));
        self.add_loose(substream, wanted().filter(|&at| is_loose(at)).collect(), &mut found)
            .await?;
        let is_young = self.young_since.is_some();
        let mut asked = vec![false; chunks.len()];
        wanted().for_each(|at| asked[at] = !is_loose(at) || (!is_young && lacks(&found, at)));
        if asked.contains(&true) {
            self.add_packed((substream, with_lines), &asked, &mut found).await?;
        }
        if !is_young {
            let left = wanted().filter(|&at| !is_loose(at) && lacks(&found, at)).collect();
            let left = self.among_loose(substream, left).await?;
            self.add_loose(substream, left, &mut found).await?;
        }
        Ok(found)
    }

    /// Those of many chunks that have a loose result. Hardly any does, so a listing is cheaper.
    async fn among_loose(
        &self,
        substream: &str,
        mut indexes: Vec<usize>,
    ) -> Result<Vec<usize>, StoreError> {
        let epochs = Seconds::new(indexes.iter().map(|&at| self.chunks[at].tags().1));
        if let Some(span) = epochs.span().filter(|_| indexes.len() > LOOSE_KEYS_MAX) {
            let range = crate::search::keys_around(&span.range());
            match self.blocks.store.list_page(&bucket::substream(substream), &range).await {
                Ok(keys) if !range.clone().advance(&keys) => {
                    let keys = BTreeSet::from_iter(keys);
                    indexes.retain(|&at| {
                        !keys.is_empty() && keys.contains(self.chunks[at].key().as_str())
                    });
                }
                // Riak cannot list these buckets, and the result is then computed again.
                Err(StoreError::Refused(_)) => indexes.clear(),
                listed => _ = listed?,
            }
        }
        Ok(indexes)
    }

    async fn add_loose(
        &self,
        substream: &str,
        indexes: Vec<usize>,
        found: &mut [StoredResult],
    ) -> Result<(), StoreError> {
        for indexes in indexes.chunks(LOOSE_KEYS_MAX) {
            let keys = Vec::from_iter(indexes.iter().map(|&at| self.chunks[at].key().into()));
            let lookups = self.blocks.store.get_many(&bucket::substream(substream), &keys).await?;
            for (&at, lookup) in indexes.iter().zip(lookups) {
                keep_best(
                    &mut found[at],
                    match lookup {
                        Lookup::Found(value) if !value.data.is_empty() => {
                            ChunkResult::decode(&value.data).map_err(|error| error.to_string())
                        }
                        Lookup::Damaged => Err("no copy passes its checksum".into()),
                        _ => continue,
                    },
                );
            }
        }
        Ok(())
    }

    async fn add_packed(
        &mut self,
        (substream, with_lines): (&str, bool),
        is_asked: &[bool],
        found: &mut [StoredResult],
    ) -> Result<(), StoreError> {
        let (blocks, mut gone) = (self.blocks, BTreeSet::new());
        'listing: for _ in 0..ATTEMPTS_MAX {
            let sources = match self.sources.take() {
                Some(sources) => sources,
                None => match self.list(&mut gone).await? {
                    Some(sources) => sources,
                    None => continue,
                },
            };
            for Source { name, head, places } in
                sources.iter().filter(|it| it.head.sections(substream).is_some())
            {
                let places = places.iter().filter(|(at, _)| is_asked[*at as usize]);
                match blocks.results_in((*name, head), substream, with_lines).await? {
                    Lookup::Found(results) => places.for_each(|&(at, place)| {
                        let result = results.get(head, place as usize);
                        result
                            .into_iter()
                            .for_each(|it| keep_best(&mut found[at as usize], Ok(it)));
                    }),
                    Lookup::Damaged => places.for_each(|&(at, _)| {
                        keep_best(
                            &mut found[at as usize],
                            Err("no copy passes its checksum".into()),
                        );
                    }),
                    Lookup::Missing if gone.insert(*name) => {
                        self.young_since = self.young_since.map(|_| Instant::now());
                        continue 'listing;
                    }
                    Lookup::Missing => {}
                }
            }
            self.sources = Some(sources);
            return Ok(());
        }
        Err(keeps_moving())
    }

    /// The results in a block whose head is damaged count as missing, and are computed again.
    async fn list(
        &mut self,
        gone: &mut BTreeSet<BlockName>,
    ) -> Result<Option<Vec<Source>>, StoreError> {
        let (blocks, chunks) = (self.blocks, self.chunks);
        let epochs = Seconds::new(chunks.iter().map(|it| it.tags().1));
        let Some(span) = epochs.span() else { return Ok(Some(Vec::new())) };
        let mut names = match self.young_since {
            Some(since) => {
                let packs = chunks
                    .iter()
                    .filter_map(Stored::in_block)
                    .map(|it| it.group.block.name.seconds);
                let class = packs.map(|span| BlockKind::Results.class_of(span)).max().unwrap_or(0);
                blocks.list_young((span.range(), class), since).await?
            }
            None => blocks.list(BlockKind::Results, span.range()).await?,
        };
        names.retain(|name| epochs.has_any(name.seconds));
        let Some(heads) = blocks.load_each(names, gone, |name| blocks.results_head(name)).await?
        else {
            self.young_since = self.young_since.map(|_| Instant::now());
            return Ok(None);
        };
        let watermark = blocks.watermark().await?;
        let source = |(name, head): (BlockName, Arc<ResultsHead>)| {
            let (mut places, mut near) = (Vec::new(), 0);
            for (at, chunk) in
                (0..).zip(chunks).filter(|(_, it)| name.seconds.contains(it.tags().1))
            {
                if let Some(place) = chunk.id().and_then(|id| head.place_of(&id, near)) {
                    near = place + 1;
                    let is_past =
                        watermark.is_past(head.entries[place].written, name.lifetime.data);
                    places.extend((!is_past).then_some((at, place as u32)));
                }
            }
            (!places.is_empty()).then_some(Source { name, head, places })
        };
        let sources = || heads.found.into_iter().filter_map(source).collect();
        Ok(Some(if chunks.len() > 2000 { block_in_place(sources) } else { sources() }))
    }
}

#[inline]
fn keep_best(best: &mut StoredResult, other: Result<ChunkResult, String>) {
    let rank = |result: &Result<ChunkResult, _>| result.as_ref().ok().map(ChunkResult::rank);
    if best.as_ref().is_none_or(|best| rank(best) < rank(&other)) {
        *best = Some(other);
    }
}
