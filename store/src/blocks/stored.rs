//! Handles on where a chunk is stored.

use std::cmp::Ordering;
use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use epochring_blob::block::{BlockName, ChunkId, Entry, EventsHead, RowGroup, Series};
use epochring_blob::{ChunkKey, FormatError, Tags, escape};

use crate::Watermark;

/// The head of a block of events.
#[derive(Debug)]
pub struct Block {
    pub name: BlockName,
    pub head: EventsHead,
}

/// A row group of a block.
#[derive(Debug, Clone)]
pub struct Group {
    pub block: Arc<Block>,
    pub index: u32,
}

impl Group {
    pub fn all_of(block: &Arc<Block>) -> impl Iterator<Item = Self> {
        (0..block.head.groups.len() as u32).map(|index| Self { block: block.clone(), index })
    }

    pub fn meta(&self) -> &RowGroup {
        &self.block.head.groups[self.index as usize]
    }

    pub fn entries(&self) -> Result<&[Entry], FormatError> {
        self.block.head.entries(self.index as usize)
    }

    pub fn series(&self) -> impl Iterator<Item = &Arc<Series>> {
        self.block.head.series_in(self.index as usize)
    }

    #[inline]
    pub fn series_of(&self, entry: &Entry) -> &Arc<Series> {
        &self.block.head.series[entry.series as usize]
    }

    /// The chunks at some places of its entries.
    pub fn chunks(
        &self,
        places: impl IntoIterator<Item = u32>,
    ) -> Result<impl Iterator<Item = ChunkRef>, FormatError> {
        let entries = self.entries()?;
        let chunk = |place| {
            Some(ChunkRef { group: self.clone(), place, entry: *entries.get(place as usize)? })
        };
        Ok(places.into_iter().filter_map(chunk))
    }

    fn id(&self) -> (*const Block, u32) {
        (Arc::as_ptr(&self.block), self.index)
    }
}

/// A chunk in a block.
#[derive(Debug, Clone)]
pub struct ChunkRef {
    pub group: Group,
    /// Its index among the group's entries.
    pub place: u32,
    pub entry: Entry,
}

impl ChunkRef {
    #[inline]
    pub fn series(&self) -> &Arc<Series> {
        self.group.series_of(&self.entry)
    }

    #[inline]
    pub fn id(&self) -> ChunkId {
        self.series().id(&self.entry)
    }

    pub fn key(&self) -> ChunkKey {
        self.series().key(&self.entry)
    }

    pub fn tags(&self) -> Tags {
        self.series().tags_at(self.entry.epoch)
    }

    /// Whether its events are past their time, though their block may still be there.
    #[inline]
    pub fn has_expired(&self, watermark: &Watermark) -> bool {
        watermark.is_past(self.entry.written, self.group.block.name.lifetime.data)
    }

    /// About how large its events are as MessagePack.
    pub fn estimated_bytes(&self) -> usize {
        let meta = self.group.meta();
        (meta.unpacked_bytes / meta.events.max(1)) as usize * self.entry.events as usize
    }
}

/// The indexes of the chunks, by row group, in the order that the groups first occur.
pub fn by_group<'a>(chunks: impl IntoIterator<Item = (usize, &'a ChunkRef)>) -> Vec<Vec<usize>> {
    let (mut places, mut groups, mut last) = (HashMap::new(), Vec::<Vec<usize>>::new(), None);
    for (index, chunk) in chunks {
        let id = chunk.group.id();
        let known = last.filter(|&(last, _)| last == id).map(|(_, place)| place);
        let place = known.unwrap_or_else(|| *places.entry(id).or_insert(groups.len()));
        groups.resize_with(groups.len().max(place + 1), Vec::new);
        groups[place].push(index);
        last = Some((id, place));
    }
    groups
}

/// Writes numbers as ranges, of which there are few if most follow each other.
pub fn ranges_of(numbers: impl IntoIterator<Item = u32>) -> Vec<Range<u32>> {
    let mut ranges = Vec::<Range<u32>>::new();
    for number in numbers {
        match ranges.last_mut() {
            Some(last) if last.end == number => last.end += 1,
            _ => ranges.push(number..number + 1),
        }
    }
    ranges
}

/// Divides chunks, and errors among them, into runs that are read together. A run has at most
/// `loose_max` loose chunks, and about `bytes_max` of events that are in blocks.
pub fn windows<E>(
    chunks: Vec<Result<Stored, E>>,
    (loose_max, bytes_max): (usize, usize),
) -> impl Iterator<Item = Vec<Result<Stored, E>>> {
    /// What a reader holds for a chunk beside its events.
    const CHUNK_BYTES: usize = 512;
    let mut chunks = chunks.into_iter();
    std::iter::from_fn(move || {
        let (mut loose, mut bytes) = (0, 0);
        let fits = |chunk: &&Result<Stored, E>| {
            let has_room = loose < loose_max && bytes < bytes_max;
            match chunk {
                Ok(Stored::InBlock(chunk)) => bytes += CHUNK_BYTES + chunk.estimated_bytes(),
                _ => loose += 1,
            }
            has_room
        };
        let count = chunks.as_slice().iter().take_while(fits).count();
        let window = Vec::from_iter(chunks.by_ref().take(count));
        (!window.is_empty()).then_some(window)
    })
}

/// A chunk that a manifest or a commit record names by its key.
#[derive(Debug, Clone)]
pub struct Loose {
    pub key: ChunkKey,
    /// When that record was written, as Unix time.
    pub listed: Duration,
}

#[derive(Debug, Clone)]
pub enum Stored {
    /// Compaction may have moved it into a block since it was listed.
    Loose(Loose),
    InBlock(ChunkRef),
}

impl Stored {
    pub fn key(&self) -> ChunkKey {
        match self {
            Self::Loose(loose) => loose.key.clone(),
            Self::InBlock(chunk) => chunk.key(),
        }
    }

    pub fn in_block(&self) -> Option<&ChunkRef> {
        if let Self::InBlock(chunk) = self { Some(chunk) } else { None }
    }

    #[inline]
    pub fn id(&self) -> Option<ChunkId> {
        match self {
            Self::Loose(loose) => ChunkId::of(&loose.key),
            Self::InBlock(chunk) => Some(chunk.id()),
        }
    }

    /// Its tags, of which the epoch may be wrong, and its epoch.
    #[inline]
    pub fn tags(&self) -> (&Tags, u64) {
        match self {
            Self::Loose(Loose { key, .. }) => (key.tags(), key.tags().epoch),
            Self::InBlock(chunk) => (&chunk.series().tags, chunk.entry.epoch),
        }
    }

    /// By when it was listed, as Unix time.
    pub fn listed(&self) -> Duration {
        match self {
            Self::Loose(loose) => loose.listed,
            Self::InBlock(chunk) => Duration::from_secs(chunk.entry.written + 1),
        }
    }

    /// Its cell and its number. A chunk that was packed again keeps its place.
    pub(super) fn position(&self) -> (&str, u64) {
        match self {
            Self::InBlock(chunk) => (chunk.series().cell.as_str(), chunk.entry.number),
            Self::Loose(Loose { key, .. }) => {
                let mut parts = key.as_str().split(':');
                let (Some(cell), Some(number)) = (parts.nth(2), parts.nth(2)) else {
                    return ("", 0);
                };
                (cell, number.split('.').next().and_then(|it| it.parse().ok()).unwrap_or(u64::MAX))
            }
        }
    }

    /// The order of a read by time.
    pub fn reading_order(&self, other: &Self) -> Ordering {
        let ((ours, epoch), (theirs, other_epoch)) = (self.tags(), other.tags());
        let spelled = |dc| escape(dc).flat_map(str::bytes);
        let by_dc = || match ours.dc == theirs.dc {
            true => Ordering::Equal,
            false => spelled(&ours.dc).cmp(spelled(&theirs.dc)),
        };
        epoch
            .cmp(&other_epoch)
            .then_with(by_dc)
            .then_with(|| self.position().cmp(&other.position()))
    }
}
