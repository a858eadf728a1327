//! Writes a block of events.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;

use super::entry::{SeriesTable, pack_entries};
use super::events::{ENVELOPE, HourlyFields, StoredHead};
use super::word_filter::WordFilterWriter;
use super::{Encoded, Entry, RowGroup, Series, Span, WordFilter, section};
use crate::columns::{self, Columns};
use crate::packer::{COLUMN_EVENTS_MIN, array_head};
use crate::search::{FIELDS_PERIOD_SECONDS, FieldTree};
use crate::{
    CHUNK_UNPACKED_BYTES_MAX, ChunkHeader, Codec, Compressor, FormatError, Layout, Packer, Result,
    Rows, Tags,
};

/// Leaves room for the head of the array.
const GROUP_BYTES_MAX: usize = CHUNK_UNPACKED_BYTES_MAX - 5;
const GROUP_EVENTS_MAX: u32 = 1 << 17;

/// A type with fewer bytes than this shares its row group, since a tiny one compresses badly. A
/// shared group stays small, since the reader of one type unpacks all of it.
const OWN_GROUP_BYTES_MIN: usize = 256 << 10;
const SHARED_GROUP_BYTES_MAX: usize = 2 << 20;

/// Up to this size both layouts are tried. Beyond it columns nearly always win, and read faster.
const TRIAL_BYTES_MAX: usize = 512 << 10;

/// One chunk, unpacked.
#[derive(Debug, Clone)]
pub struct ChunkRows {
    pub series: Arc<Series>,
    /// Its `series` and `row` are not used.
    pub entry: Entry,
    /// Its events as MessagePack, back to back.
    pub rows: Bytes,
}

impl ChunkRows {
    pub fn weight(&self) -> u64 {
        self.rows.len() as u64 + self.series.entry_weight()
    }

    /// The chunk as it would be stored under its own key.
    pub fn to_chunk(&self) -> Result<Vec<u8>> {
        let Self { series, entry, rows } = self;
        let packed = Packer::new(series.codec).and_then(|packer| {
            let tags = series.tags_at(entry.epoch);
            packer.with_layout(Some(series.layout)).pack(&tags, entry.sealed, rows, entry.events)
        });
        match <[_; 1]>::try_from(packed.map_err(FormatError::invalid)?.chunks) {
            Ok([chunk]) if chunk.events == entry.events => Ok(chunk.bytes),
            _ => Err(FormatError::invalid("its events no longer fit one chunk")),
        }
    }

    /// The chunk for [`Chunk::parse_excerpt`](crate::Chunk::parse_excerpt), not compressed.
    pub fn to_excerpt(&self) -> Vec<u8> {
        let head = array_head(self.entry.events);
        let header = ChunkHeader {
            tags: self.series.tags_at(self.entry.epoch),
            sealed: self.entry.sealed,
            events: self.entry.events,
            layout: Layout::Rows,
            codec: Codec::None,
            unpacked_bytes: (head.len() + self.rows.len()) as u32,
        };
        header.encode_excerpt(&0u32.to_le_bytes(), &[&head, &self.rows])
    }
}

/// Encodes at least one chunk. Unless it `is_thorough`, it uses rows and has no word filters, which
/// is quick and suits a pack that will soon be merged.
pub fn encode_events(chunks: &[ChunkRows], is_thorough: bool) -> Result<Encoded> {
    let mut sorted = Vec::from_iter(chunks);
    sorted.sort_by_key(|it| (&it.series.tags.kind, it.entry.epoch, it.entry.number));
    let mut writer = Writer {
        compressor: section::compressor(is_thorough)?,
        is_thorough,
        series: SeriesTable::default(),
        fields: Vec::new(),
        groups: Vec::new(),
        word_filters: Vec::new(),
        body: Vec::new(),
    };
    let size = |chunks: &[&ChunkRows]| chunks.iter().map(|it| it.rows.len()).sum::<usize>();
    let mut shared = Vec::new();
    for of_type in sorted.chunk_by(|a, b| a.series.tags.kind == b.series.tags.kind) {
        if size(of_type) < OWN_GROUP_BYTES_MIN {
            shared.extend_from_slice(of_type);
        } else {
            // Equal parts, so that no row group is a small remainder.
            let parts = size(of_type).div_ceil(GROUP_BYTES_MAX / 16 * 15);
            writer.add_groups(of_type, size(of_type) / parts + 1)?;
        }
    }
    writer.add_groups(&shared, SHARED_GROUP_BYTES_MAX)?;

    let Writer { mut compressor, series, fields, groups, word_filters, mut body, .. } = writer;
    let empty = || FormatError::invalid("a block cannot be empty");
    let seconds = groups.iter().map(|it| it.epochs).reduce(Span::with).ok_or_else(empty)?;
    let written = groups.iter().map(|it| it.written).reduce(Span::with).ok_or_else(empty)?;
    let word_filters = match is_thorough {
        true => section::pack_value(&word_filters, &mut section::compressor(false)?)?,
        false => Bytes::new(),
    };
    body.extend_from_slice(&word_filters);
    let (series, fields) =
        (series.pack(&mut compressor)?, section::pack_value(&fields, &mut compressor)?);
    let head: StoredHead = (series, fields, groups, word_filters.len() as u32);
    let head = section::encode_head(ENVELOPE, &head)?;
    let (head_bytes, weight) = (head.len() as u32, chunks.iter().map(ChunkRows::weight).sum());
    Ok(Encoded { bytes: [head, body].concat().into(), head_bytes, seconds, written, weight })
}

struct Writer {
    compressor: Compressor,
    is_thorough: bool,
    series: SeriesTable,
    fields: HourlyFields,
    groups: Vec<RowGroup>,
    word_filters: Vec<WordFilter>,
    body: Vec<u8>,
}

impl Writer {
    /// Each row group ends with the chunk that takes it to `bytes_full`.
    fn add_groups(&mut self, mut chunks: &[&ChunkRows], bytes_full: usize) -> Result<()> {
        while !chunks.is_empty() {
            let (mut bytes, mut events) = (0, 0);
            let fits = |chunk: &&&ChunkRows| {
                let has_room = bytes < bytes_full && events < GROUP_EVENTS_MAX;
                (bytes, events) = (bytes + chunk.rows.len(), events + chunk.entry.events);
                has_room && bytes <= GROUP_BYTES_MAX
            };
            let (group, rest) = chunks.split_at(chunks.iter().take_while(fits).count().max(1));
            self.add_group(group)?;
            chunks = rest;
        }
        Ok(())
    }

    fn add_group(&mut self, chunks: &[&ChunkRows]) -> Result<()> {
        let events = chunks.iter().map(|it| it.entry.events).sum();
        let mut array = array_head(events);
        let start = array.len();
        array.reserve_exact(chunks.iter().map(|it| it.rows.len()).sum());
        chunks.iter().for_each(|it| array.extend_from_slice(&it.rows));
        let array = Bytes::from(array);
        self.add_fields(chunks, array.slice(start..))?;

        let (offset, size) = (self.body.len() as u32, (events, array.len() as u32));
        let (mut directory, mut pages) = (Bytes::new(), Vec::new());
        let mut add_page = |page: &[u8]| {
            pages.push((page.len() as u32, crc32fast::hash(page)));
            self.body.extend_from_slice(page);
        };
        let compressor = &mut self.compressor;
        let mut words = WordFilterWriter::default();
        let mut add_words = |value: &[u8]| words.add_value(value);
        let mut columns = match self.is_thorough && events >= COLUMN_EVENTS_MIN {
            true => columns::encode(&array[start..], events, compressor, &mut add_words),
            false => Ok(None),
        }
        .map_err(FormatError::invalid)?;
        if self.is_thorough && columns.is_none() {
            Rows::new(events, array.slice(start..)).read_each(|event| add_words(event.value()?))?;
        }
        if columns.is_none() || array.len() <= TRIAL_BYTES_MAX {
            let rows = match self.is_thorough {
                true => compressor.compress(&array),
                false => compressor.compress_fast(&array),
            };
            let rows = rows.map_err(FormatError::invalid)?;
            columns.take_if(|columns| rows.len() < columns.len());
            if columns.is_none() {
                add_page(rows);
            }
        }
        if let Some(body) = &columns {
            let opened = Columns::open(Codec::Zstd, size, body, None)?;
            let page_bytes: usize = opened.packed_pages().map(<[u8]>::len).sum();
            directory = Bytes::copy_from_slice(&body[..body.len() - page_bytes]);
            opened.packed_pages().for_each(add_page);
        }

        if self.is_thorough {
            for alike in chunks.chunk_by(|a, b| a.series == b.series) {
                let Tags { dc, kind, subtype, .. } = &alike[0].series.tags;
                [dc, kind, subtype].into_iter().for_each(|tag| words.add_text(tag));
            }
            self.word_filters.push(words.finish(self.body.len() - offset as usize));
        }

        let entry =
            |it: &&ChunkRows| Entry { series: self.series.place_of(&it.series), ..it.entry };
        let entries = Vec::from_iter(chunks.iter().map(entry));
        let span = |number: fn(&Entry) -> u64| {
            Span::of(entries.iter().map(number)).expect("a row group has a chunk")
        };
        self.groups.push(RowGroup {
            series: Vec::from_iter(BTreeSet::from_iter(entries.iter().map(|it| it.series))),
            epochs: span(|it| it.epoch),
            numbers: span(|it| it.number),
            committed: span(|it| it.committed),
            written: span(|it| it.written),
            chunks: entries.len() as u32,
            events,
            unpacked_bytes: size.1,
            entries: pack_entries(&entries, &mut self.compressor)?,
            directory,
            offset,
            pages,
            unpacked_entries: Default::default(),
        });
        Ok(())
    }

    /// Fields are kept by the hour, as nodes keep them, so that merging changes no query's columns.
    fn add_fields(&mut self, chunks: &[&ChunkRows], mut rows: Bytes) -> Result<()> {
        let hour_of = |chunk: &ChunkRows| chunk.entry.epoch / FIELDS_PERIOD_SECONDS;
        let alike = |a: &&ChunkRows, b: &&ChunkRows| {
            hour_of(a) == hour_of(b) && a.series.tags.kind == b.series.tags.kind
        };
        for run in chunks.chunk_by(alike) {
            let (kind, hour) = (&run[0].series.tags.kind, hour_of(run[0]));
            let bytes = rows.split_to(run.iter().map(|it| it.rows.len()).sum());
            let mut tree = FieldTree::default();
            tree.add_rows(&Rows::new(run.iter().map(|it| it.entry.events).sum(), bytes))?;
            match self.fields.last_mut() {
                Some(last) if last.0 == *kind && hour <= last.1.1 + 1 && last.2 == tree => {
                    last.1 = last.1.with(Span(hour, hour));
                }
                _ => self.fields.push((kind.clone(), Span(hour, hour), tree)),
            }
        }
        Ok(())
    }
}
