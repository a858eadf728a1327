//! Makes blocks of bounded size, stores them, and retires what they replace.

use epochring_blob::block::{
    BlockKind, BlockName, ChunkRows, CommitLog, Encoded, Lifetime, ResultsWriter, SPAN_CLASSES,
    WEIGHT_MAX, encode_events,
};
use epochring_blob::{FormatError, bucket};

use bytes::Bytes;

use crate::{Keep, Put, Retentions, Retired};

/// Small enough that one write never holds up the next for long, and that Riak takes it gladly.
pub const BLOCK_BYTES_MAX: usize = 4 << 20;

/// A lighter pack of timely events is merged within a minute or two, so it is not worth columns.
pub const THOROUGH_WEIGHT_MIN: u64 = 4 << 20;

/// The size cap drops a block as a whole, so each must be a small part of it.
const BLOCKS_PER_CAP: u64 = 64;

/// New blocks whose inputs are not yet retired take at most one such part of the size cap.
pub const MERGES_PER_CAP: u64 = 16;

/// Whether it is a pack that has yet to be merged. A large one is as good as a block from the start.
pub fn is_small_pack(name: &BlockName) -> bool {
    name.generation == 0 && name.weight < THOROUGH_WEIGHT_MIN
}

/// The size that a store's blocks stay under, unless one chunk or result alone is larger.
pub fn block_bytes_max(retentions: &Retentions) -> usize {
    retentions.size_cap.map_or(u64::MAX, |cap| cap / BLOCKS_PER_CAP).min(BLOCK_BYTES_MAX as u64)
        as usize
}

/// What a block's name takes from the values or blocks that it is made of.
#[derive(Debug, Clone, Copy)]
pub struct Origin {
    pub generation: u32,
    pub is_late: bool,
    pub lifetime: Lifetime,
}

/// A block that is ready to be stored. Making one takes CPU time.
#[derive(Debug, Clone)]
pub struct Draft {
    pub name: BlockName,
    pub bytes: Bytes,
}

impl Draft {
    /// The blocks of some chunks, each with the chunks that it holds. They follow each other in time.
    pub fn of_events(
        chunks: &mut [ChunkRows],
        origin: Origin,
        (bytes_max, is_thorough): (usize, bool),
    ) -> Result<Vec<(Self, &[ChunkRows])>, FormatError> {
        chunks.sort_by(|a, b| {
            let order = |it: &ChunkRows| (it.entry.epoch, it.entry.number);
            order(a).cmp(&order(b)).then_with(|| a.series.cell.cmp(&b.series.cell))
        });
        let (weight, encode) = (ChunkRows::weight, |some: &[_]| encode_events(some, is_thorough));
        split((BlockKind::Events, origin), chunks, weight, bytes_max, encode)
    }

    pub fn of_results(
        results: &ResultsWriter,
        origin: Origin,
        (bytes_max, is_thorough): (usize, bool),
    ) -> Result<Vec<Self>, FormatError> {
        let chunks = results.sorted_chunks();
        let weight = results.weight() / chunks.len().max(1) as u64;
        let encode = |some: &[u32]| results.encode(some, is_thorough);
        let blocks = split((BlockKind::Results, origin), &chunks, |_| weight, bytes_max, encode)?;
        Ok(blocks.into_iter().map(|(draft, _)| draft).collect())
    }

    pub fn of_commits(
        log: &CommitLog,
        origin: Origin,
        bytes_max: usize,
    ) -> Result<Vec<Self>, FormatError> {
        let (mut drafts, mut left) = (Vec::new(), &log.0[..]);
        let (kind, span_max) =
            (BlockKind::Commits, SPAN_CLASSES[BlockKind::Commits.classes().start]);
        while let Some(first) = left.first() {
            let (near, rest) =
                left.split_at(left.partition_point(|it| it.second <= first.second + span_max));
            let blocks =
                split((kind, origin), near, |it| it.weight(), bytes_max, CommitLog::encode)?;
            drafts.extend(blocks.into_iter().map(|(draft, _)| draft));
            left = rest;
        }
        Ok(drafts)
    }

    /// The write of its events, which changes nothing for readers. Other blocks need none.
    pub fn storing(&self) -> Option<Put> {
        let is_events = self.name.kind == BlockKind::Events;
        is_events
            .then(|| put(bucket::BLOCKS, self.name, self.bytes.clone(), self.name.lifetime.data))
    }

    /// The write that lists it, from which on it counts.
    pub fn listing(&self) -> Put {
        match self.name.kind {
            BlockKind::Events => Self::listing_of(self.name, self.head()),
            _ => Self::listing_of(self.name, self.bytes.clone()),
        }
    }

    pub fn head(&self) -> Bytes {
        self.bytes.slice(..self.name.head_bytes as usize)
    }

    pub fn listing_of(name: BlockName, value: Bytes) -> Put {
        put(bucket::CATALOG, name, value, name.lifetime.keys)
    }

    /// The events go before the name, so that a crash in between leaves nothing that is unlisted.
    pub fn retiring(names: &[BlockName]) -> Vec<Retired> {
        let events = names.iter().filter(|name| name.kind == BlockKind::Events);
        let events = events.map(|name| Retired::whole(bucket::BLOCKS, name.to_string()));
        events
            .chain(names.iter().map(|name| Retired::whole(bucket::CATALOG, name.to_string())))
            .collect()
    }
}

/// A merged block is as old as the newest value in it, so it expires with that.
fn put(bucket: &str, name: BlockName, value: Bytes, seconds: u32) -> Put {
    let written = (name.generation > 0).then_some(name.written.1);
    Put { keep: Some(Keep { written, seconds }), ..Put::new(bucket, name.to_string(), value) }
}

/// Encodes the items in runs of about equal weight, and in more of them where a block gets too large.
fn split<T>(
    (kind, origin): (BlockKind, Origin),
    items: &[T],
    weight: impl Fn(&T) -> u64,
    bytes_max: usize,
    encode: impl Fn(&[T]) -> Result<Encoded, FormatError>,
) -> Result<Vec<(Draft, &[T])>, FormatError> {
    let total = |items: &[T]| items.iter().map(&weight).sum::<u64>();
    let (mut drafts, mut left) = (Vec::new(), vec![(items, total(items).div_ceil(WEIGHT_MAX))]);
    while let Some((items, parts)) = left.pop() {
        if parts > 1 && items.len() > 1 {
            let (share, mut taken) = (total(items) / parts, 0);
            let count =
                items.iter().take_while(|it| (taken < share, taken += weight(it)).0).count();
            let (first, rest) = items.split_at(count.clamp(1, items.len() - 1));
            left.extend([(rest, parts - 1), (first, 1)]);
        } else if !items.is_empty() {
            let block = encode(items)?;
            if block.bytes.len() > bytes_max && items.len() > 1 {
                left.push((items, (block.bytes.len() / 8 * 9).div_ceil(bytes_max).max(2) as u64));
            } else {
                let name = BlockName::new(
                    kind,
                    &block,
                    origin.generation,
                    origin.is_late,
                    origin.lifetime,
                );
                drafts.push((Draft { name, bytes: block.bytes }, items));
            }
        }
    }
    Ok(drafts)
}
