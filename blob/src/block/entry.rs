//! How a block remembers its chunks: a table of the *series* that their keys share, and an *entry* of
//! a few numbers for each chunk.

use std::hash::BuildHasher;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashMap;
use foldhash::quality::FixedState;
use serde::{Deserialize, Serialize};

use super::section;
use crate::envelope::{Fields, write_varint};
use crate::{CellId, ChunkKey, Codec, Compressor, EPOCH_END, FormatError, Layout, Result, Tags};

/// The numbers from the first to the last, both included.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Span(pub u64, pub u64);

impl Span {
    /// The smallest span that holds some numbers, if there are any.
    pub fn of(numbers: impl IntoIterator<Item = u64>) -> Option<Self> {
        numbers.into_iter().map(|it| Self(it, it)).reduce(Self::with)
    }

    /// The smallest span that holds both.
    #[must_use]
    pub fn with(self, other: Self) -> Self {
        Self(self.0.min(other.0), self.1.max(other.1))
    }

    pub fn contains(self, number: u64) -> bool {
        self.0 <= number && number <= self.1
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.0 <= other.1 && other.0 <= self.1
    }

    pub fn touches(self, range: &Range<u64>) -> bool {
        self.0.max(range.start) < range.end && range.start <= self.1
    }

    pub fn range(self) -> Range<u64> {
        self.0..self.1.saturating_add(1)
    }
}

/// All of a chunk's key but its epoch and its number, and the form that the chunk is given back in.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(from = "StoredSeries", into = "StoredSeries")]
pub struct Series {
    /// Their epoch is zero.
    pub tags: Tags,
    pub cell: CellId,
    pub codec: Codec,
    pub layout: Layout,
    hash: u64,
}

#[derive(Serialize, Deserialize)]
struct StoredSeries(String, CellId, String, String, Codec, Layout);

impl From<StoredSeries> for Series {
    fn from(StoredSeries(dc, cell, kind, subtype, codec, layout): StoredSeries) -> Self {
        let tags = Tags { epoch: 0, dc, kind, subtype };
        Self { hash: hash_of(&tags, cell.as_str()), tags, cell, codec, layout }
    }
}

impl From<Series> for StoredSeries {
    fn from(Series { tags, cell, codec, layout, .. }: Series) -> Self {
        Self(tags.dc, cell, tags.kind, tags.subtype, codec, layout)
    }
}

fn hash_of(tags: &Tags, cell: &str) -> u64 {
    FixedState::default().hash_one([&*tags.dc, cell, &*tags.kind, &*tags.subtype])
}

impl Series {
    pub fn new(tags: &Tags, cell: &str, codec: Codec, layout: Layout) -> Self {
        let Tags { dc, kind, subtype, .. } = tags.clone();
        StoredSeries(dc, CellId::from_key(cell.into()), kind, subtype, codec, layout).into()
    }

    /// Whether a chunk may be of this series.
    pub fn has(&self, id: &ChunkId) -> bool {
        self.hash == id.series
    }

    pub fn tags_at(&self, epoch: u64) -> Tags {
        Tags { epoch, ..self.tags.clone() }
    }

    pub fn key(&self, entry: &Entry) -> ChunkKey {
        ChunkKey::new(self.tags_at(entry.epoch), &self.cell, entry.number)
    }

    #[inline]
    pub fn id(&self, entry: &Entry) -> ChunkId {
        ChunkId { epoch: entry.epoch, number: entry.number, series: self.hash }
    }

    /// What one of its chunks adds to a block's weight beside its contents. That bounds the number
    /// of chunks, and the size of their keys.
    pub(super) fn entry_weight(&self) -> u64 {
        let Tags { dc, kind, subtype, .. } = &self.tags;
        8 * (24 + dc.len() + self.cell.as_str().len() + kind.len() + subtype.len()) as u64
    }
}

/// Stands for a chunk's key within one process, and is cheap to compare.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ChunkId {
    pub epoch: u64,
    pub number: u64,
    series: u64,
}

impl ChunkId {
    /// `None` for a key that no block can hold.
    pub fn of(key: &ChunkKey) -> Option<Self> {
        let (cell, number) = key.cell_and_number()?;
        Some(Self { epoch: key.tags().epoch, number, series: hash_of(key.tags(), cell) })
    }
}

/// One chunk in a block.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Entry {
    pub epoch: u64,
    /// The last part of its key.
    pub number: u64,
    /// The second of its seal.
    pub sealed: u64,
    /// The second of the commit record that counts it among its packs. Zero if a record names it
    /// by its key.
    pub committed: u64,
    /// The second in which it was first stored, from which its retention counts.
    pub written: u64,
    /// Its index in the block's table.
    pub series: u32,
    pub events: u32,
    /// The index of its first event in its row group.
    pub row: u32,
}

impl Entry {
    pub fn rows(&self) -> Range<usize> {
        self.row as usize..self.row as usize + self.events as usize
    }
}

/// Gives each series of a block its index.
#[derive(Default)]
pub(super) struct SeriesTable {
    all: Vec<Arc<Series>>,
    places: HashMap<Arc<Series>, u32>,
    /// The index that was last asked for, as it usually is again.
    last: u32,
}

impl SeriesTable {
    pub fn place_of(&mut self, series: &Arc<Series>) -> u32 {
        if self.all.get(self.last as usize).is_none_or(|last| !Arc::ptr_eq(last, series)) {
            self.last = *self.places.entry(series.clone()).or_insert(self.all.len() as u32);
            match self.all.get_mut(self.last as usize) {
                Some(known) => *known = series.clone(),
                None => self.all.push(series.clone()),
            }
        }
        self.last
    }

    pub fn pack(&self, compressor: &mut Compressor) -> Result<Bytes> {
        section::pack_value(&Vec::from_iter(self.all.iter().map(|it| &**it)), compressor)
    }

    pub fn unpack(section: &[u8]) -> Result<Vec<Arc<Series>>> {
        Ok(section::unpack_value::<Vec<Series>>(section)?.into_iter().map(Arc::new).collect())
    }
}

/// Stores each field of all entries together, as steps from the one before.
pub(super) fn pack_entries(entries: &[Entry], compressor: &mut Compressor) -> Result<Bytes> {
    let mut plain = Vec::with_capacity(8 * entries.len());
    let mut column = |number: fn(&Entry) -> u64| {
        let mut last = 0;
        for number in entries.iter().map(number) {
            let step = number.wrapping_sub(std::mem::replace(&mut last, number)) as i64;
            write_varint(&mut plain, ((step << 1) ^ (step >> 63)) as u64);
        }
    };
    column(|it| it.epoch);
    column(|it| it.number);
    column(|it| it.sealed);
    column(|it| it.committed.wrapping_sub(it.sealed));
    column(|it| it.written.wrapping_sub(it.sealed));
    column(|it| it.series.into());
    entries.iter().for_each(|it| write_varint(&mut plain, it.events.into()));
    section::pack(&plain, compressor)
}

/// Reads `count` entries, which refer to a table of `series`.
pub(super) fn unpack_entries(section: &[u8], count: u32, series: usize) -> Result<Vec<Entry>> {
    fn column(
        plain: &mut Fields<'_>,
        entries: &mut [Entry],
        set: impl Fn(&mut Entry, u64),
    ) -> Result<()> {
        let mut last = 0u64;
        for entry in entries {
            let step = plain.varint()?;
            last = last.wrapping_add((step >> 1) ^ (step & 1).wrapping_neg());
            set(entry, last);
        }
        Ok(())
    }
    let plain = section::unpack(section)?;
    let mut entries = vec![Entry::default(); (count as usize).min(plain.len())];
    let (plain, all) = (&mut Fields(&plain), &mut entries[..]);
    column(plain, all, |it, number| it.epoch = number)?;
    column(plain, all, |it, number| it.number = number)?;
    column(plain, all, |it, number| it.sealed = number)?;
    column(plain, all, |it, number| it.committed = it.sealed.wrapping_add(number))?;
    column(plain, all, |it, number| it.written = it.sealed.wrapping_add(number))?;
    column(plain, all, |it, number| it.series = number as u32)?;
    let malformed = || FormatError::invalid("its list of chunks is malformed");
    let mut row = 0u32;
    for entry in all {
        (entry.row, entry.events) = (row, plain.small_varint()?);
        let is_valid =
            (entry.series as usize) < series && entry.epoch.max(entry.written) < EPOCH_END;
        row = row.checked_add(entry.events).filter(|_| is_valid).ok_or_else(malformed)?;
    }
    (entries.len() == count as usize).then_some(entries).ok_or_else(malformed)
}
