//! Reads a block of events.
//!
//! Its chunks lie in *row groups*. A row group has the layout of a chunk's body, with one dictionary
//! for all its chunks. A type with many events has row groups of its own, and quiet types share one.
//! The head has each group's directory, so a reader knows which pages it needs before it fetches any.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::entry::{SeriesTable, unpack_entries};
use super::{Entry, Series, Span, section};
use crate::columns::Columns;
use crate::envelope::Envelope;
use crate::msgpack::Reader;
use crate::query::Query;
use crate::search::{Cut, FieldTree};
use crate::{
    CHUNK_UNPACKED_BYTES_MAX, Chunk, ChunkHeader, Codec, FormatError, Layout, Result, Tags,
};

pub(super) const ENVELOPE: Envelope =
    Envelope { name: "block of events", magic: *b"ERBE", version: 1 };

/// The series, the fields, the row groups, and the size of the word filters that end the block.
pub(super) type StoredHead = (Bytes, Bytes, Vec<RowGroup>, u32);

/// A type, some consecutive hours, and the fields that it had in each of them.
pub(super) type HourlyFields = Vec<(String, Span, FieldTree)>;

#[derive(Debug)]
pub struct EventsHead {
    pub series: Vec<Arc<Series>>,
    pub groups: Vec<RowGroup>,
    /// The block's last bytes are its word filters. A pack that was written for speed has none.
    pub word_filter_bytes: u32,
    fields: Bytes,
    head_bytes: u32,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct RowGroup {
    /// The series of its chunks, by their index in the head.
    pub series: Vec<u32>,
    /// The ranges of its entries' fields.
    pub epochs: Span,
    pub numbers: Span,
    pub committed: Span,
    pub written: Span,
    pub chunks: u32,
    pub events: u32,
    /// The size of its events as a MessagePack array.
    pub unpacked_bytes: u32,
    pub(super) entries: Bytes,
    /// Empty in the rows layout, whose one page is all its events.
    pub(super) directory: Bytes,
    /// Where its first page lies, counted from the end of the head.
    pub(super) offset: u32,
    /// The size and the CRC-32 of each page.
    pub(super) pages: Vec<(u32, u32)>,
    #[serde(skip)]
    pub(super) unpacked_entries: OnceLock<Result<Vec<Entry>>>,
}

/// What to fetch of a row group.
#[derive(Debug)]
pub struct GroupPlan {
    /// Ranges of the block, in order.
    pub ranges: Vec<Range<u32>>,
    kept: Vec<u8>,
    /// What comes before the pages in the excerpt, unless the group has the rows layout.
    columns_head: Option<Vec<u8>>,
}

impl EventsHead {
    pub fn decode(head: &[u8]) -> Result<Self> {
        let (series, fields, groups, word_filter_bytes): StoredHead =
            section::decode_head(ENVELOPE, head)?;
        let series = SeriesTable::unpack(&series)?;
        let is_valid = |group: &RowGroup| {
            let pages: u64 = group.pages.iter().map(|page| u64::from(page.0)).sum();
            group.series.iter().all(|&it| (it as usize) < series.len())
                && group.unpacked_bytes as usize <= CHUNK_UNPACKED_BYTES_MAX
                && head.len() as u64 + u64::from(group.offset) + pages <= u32::MAX.into()
        };
        match groups.iter().all(is_valid) {
            true => Ok(Self {
                series,
                groups,
                word_filter_bytes,
                fields,
                head_bytes: head.len() as u32,
            }),
            false => Err(FormatError::invalid("its row groups are malformed")),
        }
    }

    /// The chunks of a row group, in the order of their rows. They are unpacked on first use.
    #[inline]
    pub fn entries(&self, group: usize) -> Result<&[Entry]> {
        let group = &self.groups[group];
        let unpack = || {
            let entries = unpack_entries(&group.entries, group.chunks, self.series.len())?;
            let rows = entries.last().map_or(0, |last| last.rows().end);
            let unfit = || FormatError::invalid("its chunks are not the events that it counts");
            (rows == group.events as usize).then_some(entries).ok_or_else(unfit)
        };
        group.unpacked_entries.get_or_init(unpack).as_deref().map_err(Clone::clone)
    }

    /// The series of a row group's chunks.
    pub fn series_in(&self, group: usize) -> impl Iterator<Item = &Arc<Series>> {
        self.groups[group].series.iter().map(|&at| &self.series[at as usize])
    }

    /// Each type with the fields that it has in some consecutive hours, counted from 1970.
    pub fn fields(&self) -> Result<Vec<(String, Span, FieldTree)>> {
        section::unpack_value::<HourlyFields>(&self.fields)
    }

    /// What a query needs of a row group, with one more field if that is given. `None` if the
    /// group's directory shows that none of its events can match.
    pub fn cut_for(&self, group: usize, query: &Query, also: Option<&str>) -> Result<Option<Cut>> {
        let columns = self.groups[group].columns()?;
        Ok(columns.map_or(Some(Cut::everything()), |columns| query.cut_of(&columns, also)))
    }

    /// The pages that a cut needs of a row group, or `None` if none of its events can match.
    pub fn plan(&self, group: usize, cut: &Cut) -> Result<Option<GroupPlan>> {
        let group = &self.groups[group];
        let columns = group.columns()?;
        let kept = match &columns {
            _ if cut.paths.is_empty() => vec![0; group.pages.len()],
            Some(columns) if !cut.may_be_met_in(columns) => return Ok(None),
            Some(columns) => columns.pages_for(&cut.paths),
            None => vec![1; group.pages.len()],
        };
        let (mut ranges, mut start) = (Vec::<Range<u32>>::new(), self.head_bytes + group.offset);
        for (&(size, _), &flag) in group.pages.iter().zip(&kept) {
            match ranges.last_mut() {
                _ if flag == 0 => {}
                Some(last) if last.end == start => last.end += size,
                _ => ranges.push(start..start + size),
            }
            start += size;
        }
        let columns_head = columns.map(|columns| columns.excerpt_head(&kept));
        Ok(Some(GroupPlan { ranges, kept, columns_head }))
    }

    /// Verifies the ranges of a plan, and joins them into an excerpt for [`Chunk::parse_excerpt`].
    /// Its tags are empty.
    pub fn excerpt(&self, group: usize, plan: &GroupPlan, ranges: &[Bytes]) -> Result<Bytes> {
        let (group, mut pages) = (&self.groups[group], Vec::new());
        let (mut ranges, mut left) = (ranges.iter(), &[][..]);
        for (&(size, checksum), _) in group.pages.iter().zip(&plan.kept).filter(|it| *it.1 == 1) {
            if left.is_empty() && size > 0 {
                left = ranges.next().ok_or(FormatError::Truncated)?;
            }
            let page = left.split_off(..size as usize).ok_or(FormatError::Truncated)?;
            if crc32fast::hash(page) != checksum {
                return Err(FormatError::Checksum);
            }
            pages.push(page);
        }
        let (dc, kind, subtype) = Default::default();
        let (layout, head) = match &plan.columns_head {
            Some(head) => (Layout::Columns, &head[..]),
            None => (Layout::Rows, &0u32.to_le_bytes()[..]),
        };
        let header = ChunkHeader {
            tags: Tags { epoch: group.epochs.0, dc, kind, subtype },
            sealed: 0,
            events: group.events,
            layout,
            codec: Codec::Zstd,
            unpacked_bytes: group.unpacked_bytes,
        };
        Ok(header.encode_excerpt(head, &pages).into())
    }

    /// The excerpt of a row group, from all bytes of the block.
    pub fn excerpt_of(&self, group: usize, cut: &Cut, block: &Bytes) -> Result<Option<Bytes>> {
        let Some(plan) = self.plan(group, cut)? else { return Ok(None) };
        let slice = |range: &Range<u32>| {
            let range = range.start as usize..range.end as usize;
            (range.end <= block.len()).then(|| block.slice(range)).ok_or(FormatError::Truncated)
        };
        let ranges = plan.ranges.iter().map(slice).collect::<Result<Vec<_>>>()?;
        self.excerpt(group, &plan, &ranges).map(Some)
    }
}

impl RowGroup {
    /// Its columns, without any page.
    fn columns(&self) -> Result<Option<Columns<'_>>> {
        let (size, none) = ((self.events, self.unpacked_bytes), vec![0; self.pages.len()]);
        let open = || Columns::open(Codec::Zstd, size, &self.directory, Some(&none));
        (!self.directory.is_empty()).then(open).transpose()
    }
}

/// The events of a row group, unpacked, from which those of each chunk are a slice.
#[derive(Debug)]
pub struct GroupRows {
    bytes: Bytes,
    /// Where each event starts, and where the last ends.
    bounds: Vec<u32>,
}

impl GroupRows {
    /// As MessagePack, from an excerpt that has all pages.
    pub fn unpack(excerpt: &[u8]) -> Result<Self> {
        let (rows, mut bounds) = (Chunk::parse_excerpt(excerpt)?.unpack()?, vec![0]);
        rows.read_each(|reader: &mut Reader<'_>| {
            reader.value()?;
            bounds.push((rows.bytes().len() - reader.rest().len()) as u32);
            Ok(())
        })?;
        Ok(Self { bytes: rows.bytes().clone(), bounds })
    }

    /// The same as JSON lines.
    pub fn unpack_as_json(excerpt: &[u8]) -> Result<Self> {
        let lines = Chunk::parse_excerpt(excerpt)?.to_json_lines()?;
        let ends = memchr::memchr_iter(b'\n', &lines).map(|end| end as u32 + 1);
        Ok(Self { bounds: [0].into_iter().chain(ends).collect(), bytes: lines.into() })
    }

    /// The events of one of the group's chunks.
    pub fn of(&self, entry: &Entry) -> Bytes {
        let bound = |row: usize| self.bounds.get(row).map_or(self.bytes.len(), |&it| it as usize);
        self.bytes.slice(bound(entry.rows().start)..bound(entry.rows().end))
    }

    /// What it takes in memory.
    pub fn bytes(&self) -> usize {
        self.bytes.len() + 4 * self.bounds.len()
    }
}
