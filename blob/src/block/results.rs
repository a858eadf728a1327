//! A block of results: what any number of substreams gave for some chunks.
//!
//! The head lists the chunks once. Each substream then has two sections. The first says which
//! chunks have a result and how large it is, and the second is all those results' lines.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::entry::{SeriesTable, pack_entries, unpack_entries};
use super::{ChunkId, Encoded, Entry, Series, Span, section};
use crate::envelope::{Envelope, Fields, write_varint};
use crate::result::{ChunkResult, ErrorSample, Outcome, Output, Shed, VersionId};
use crate::{FormatError, Result};

const ENVELOPE: Envelope = Envelope { name: "block of results", magic: *b"ERBR", version: 1 };

/// What a result adds to a block's weight beside its lines.
const ROW_WEIGHT: u64 = size_of::<Row>() as u64;

/// A larger result stays compressed by itself, so that a reader need not hold many of them unpacked.
const PLAIN_BYTES_MAX: usize = 16 << 10;

/// The series, the number of chunks, their entries, and by substream where its first section
/// starts, where its second starts, and where that ends.
type StoredHead = (Bytes, u32, Bytes, BTreeMap<String, [u32; 3]>);

/// All of a result but its values. Most results of a substream have the same.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
struct Status {
    version: VersionId,
    shed: Option<Shed>,
    errors: u64,
    error_sample: Option<ErrorSample>,
}

#[derive(Debug, Clone, Copy, Default)]
struct Row {
    chunk: u32,
    status: u32,
    values: u32,
    start: u32,
    bytes: u32,
    /// The size of its lines if its bytes are a zstd frame, and else zero.
    unpacked_bytes: u32,
}

#[derive(Debug)]
pub struct ResultsHead {
    pub series: Vec<Arc<Series>>,
    /// By epoch and number. Each one's `written` is that of its newest result.
    pub entries: Vec<Entry>,
    sections: BTreeMap<String, [u32; 3]>,
}

impl ResultsHead {
    pub fn decode(head: &[u8]) -> Result<Self> {
        let (series, count, entries, mut sections): StoredHead =
            section::decode_head(ENVELOPE, head)?;
        let series = SeriesTable::unpack(&series)?;
        for bounds in sections.values_mut() {
            *bounds = bounds.map(|it| it.saturating_add(head.len() as u32));
        }
        Ok(Self { entries: unpack_entries(&entries, count, series.len())?, series, sections })
    }

    pub fn substreams(&self) -> impl Iterator<Item = &str> {
        self.sections.keys().map(String::as_str)
    }

    /// Where the block has a substream's two sections.
    pub fn sections(&self, substream: &str) -> Option<[Range<u32>; 2]> {
        let &[start, middle, end] = self.sections.get(substream)?;
        Some([start..middle.max(start), middle..end.max(middle)])
    }

    /// The index of a chunk among the entries. `near` is where it is expected.
    #[inline]
    pub fn place_of(&self, id: &ChunkId, near: usize) -> Option<usize> {
        let is_it = |it: &Entry| self.series[it.series as usize].id(it) == *id;
        if self.entries.get(near).is_some_and(is_it) {
            return Some(near);
        }
        let wanted = (id.epoch, id.number);
        let first = self.entries.partition_point(|it| (it.epoch, it.number) < wanted);
        let mut alike =
            self.entries[first..].iter().take_while(|it| (it.epoch, it.number) == wanted);
        alike.position(is_it).map(|at| first + at)
    }
}

/// One substream's results in a block.
#[derive(Debug, Default)]
pub struct SubstreamResults {
    statuses: Vec<Status>,
    /// In the order of their chunks.
    rows: Vec<Row>,
    lines: Option<Bytes>,
}

impl SubstreamResults {
    /// Without the section of the lines, each output has only its counts.
    pub fn decode(rows_section: &[u8], lines_section: Option<&[u8]>) -> Result<Self> {
        let (statuses, count, numbers): (Vec<Status>, u32, Bytes) =
            section::unpack_value(rows_section)?;
        let lines = lines_section.map(section::unpack).transpose()?.map(Bytes::from);
        let mut rows = vec![Row::default(); (count as usize).min(numbers.len())];
        let (mut numbers, mut chunk, mut end) = (Fields(&numbers), 0u32, 0u32);
        for row in &mut rows {
            chunk = chunk.saturating_add(numbers.small_varint()?);
            (row.chunk, row.status) = (chunk, numbers.small_varint()?);
        }
        for row in &mut rows {
            (row.values, row.start, row.bytes) =
                (numbers.small_varint()?, end, numbers.small_varint()?);
            row.unpacked_bytes = numbers.small_varint()?;
            end = end.saturating_add(row.bytes);
        }
        let is_valid = rows.iter().all(|row| (row.status as usize) < statuses.len())
            && lines.as_ref().is_none_or(|lines| lines.len() == end as usize);
        let malformed = || FormatError::invalid("its results are malformed");
        is_valid.then_some(Self { statuses, rows, lines }).ok_or_else(malformed)
    }

    /// The result for the chunk at a place of the head, if there is one.
    #[inline]
    pub fn get(&self, head: &ResultsHead, place: usize) -> Option<ChunkResult> {
        // A substream on all types has a row for each chunk.
        let row = self.rows.get(place).filter(|row| row.chunk as usize == place).or_else(|| {
            Some(&self.rows[self.rows.binary_search_by_key(&place, |it| it.chunk as usize).ok()?])
        })?;
        self.result(head, row)
    }

    /// Each result, with the place of its chunk in the head.
    pub fn iter(&self, head: &ResultsHead) -> impl Iterator<Item = (usize, ChunkResult)> {
        self.rows.iter().filter_map(|row| Some((row.chunk as usize, self.result(head, row)?)))
    }

    #[inline]
    fn result(&self, head: &ResultsHead, row: &Row) -> Option<ChunkResult> {
        let Status { version, shed, errors, error_sample } =
            self.statuses[row.status as usize].clone();
        let lines = self.lines.as_ref().filter(|_| row.bytes > 0);
        let body = lines.map(|it| it.slice(row.start as usize..(row.start + row.bytes) as usize));
        let body = body.unwrap_or_default();
        let (values, is_plain) = (row.values.into(), row.unpacked_bytes == 0 || body.is_empty());
        let lines_bytes = if is_plain { body.len() } else { row.unpacked_bytes as usize };
        let outcome = match shed {
            Some(shed) => Outcome::Shed(shed),
            None => Outcome::Done(Output {
                values,
                errors,
                error_sample,
                lines_bytes,
                body,
                is_plain,
                parts: None,
            }),
        };
        Some(ChunkResult { version, sealed: head.entries.get(row.chunk as usize)?.sealed, outcome })
    }

    /// What it takes in memory.
    pub fn bytes(&self) -> usize {
        size_of_val(&self.rows[..]) + self.lines.as_ref().map_or(0, Bytes::len)
    }
}

/// Gathers results in any order. Of several for one chunk it keeps the best, by
/// [`ChunkResult::rank`], and of equal ones the last.
#[derive(Default)]
pub struct ResultsWriter {
    chunks: Vec<(Arc<Series>, Entry)>,
    places: HashMap<ChunkId, u32>,
    substreams: BTreeMap<String, Gathered>,
    weight: u64,
}

#[derive(Default)]
struct Gathered {
    statuses: Vec<Status>,
    status_places: HashMap<Status, u32>,
    rows: Vec<Row>,
    lines: Vec<u8>,
}

impl ResultsWriter {
    pub fn weight(&self) -> u64 {
        self.weight
    }

    /// Returns the number by which [`add`](Self::add) knows a chunk. `written` is when its results
    /// were first stored.
    pub fn add_chunk(&mut self, series: &Arc<Series>, entry: &Entry, written: u64) -> u32 {
        let place = *self.places.entry(series.id(entry)).or_insert_with(|| {
            let Entry { epoch, number, sealed, .. } = *entry;
            self.weight += series.entry_weight();
            let entry = Entry { epoch, number, sealed, committed: sealed, ..Entry::default() };
            self.chunks.push((series.clone(), entry));
            self.chunks.len() as u32 - 1
        });
        let entry = &mut self.chunks[place as usize].1;
        entry.written = entry.written.max(written);
        place
    }

    /// Adds a substream's results, each with the number of its chunk.
    pub fn add(
        &mut self,
        substream: &str,
        results: impl IntoIterator<Item = (u32, ChunkResult)>,
    ) -> Result<()> {
        let gathered = self.substreams.entry(substream.to_owned()).or_default();
        for (chunk, ChunkResult { version, outcome, .. }) in results {
            let (shed, mut output) = match outcome {
                Outcome::Done(output) => (None, output),
                Outcome::Shed(shed) => (Some(shed), Output::default()),
            };
            let start = gathered.lines.len();
            let is_large = output.lines_bytes > PLAIN_BYTES_MAX;
            if is_large {
                output.compress();
            }
            match output.is_plain || is_large {
                true => gathered.lines.extend_from_slice(&output.body),
                false => gathered.lines.extend(output.to_json_lines()?),
            }
            let unpacked_bytes = if is_large { output.lines_bytes as u32 } else { 0 };
            let Output { values, errors, error_sample, .. } = output;
            let status = Status { version, shed, errors, error_sample };
            let last = gathered.rows.last().map(|row| row.status);
            let status =
                last.filter(|&it| gathered.statuses[it as usize] == status).unwrap_or_else(|| {
                    *gathered.status_places.entry(status).or_insert_with_key(|status| {
                        self.weight += 2 * status.bytes();
                        gathered.statuses.push(status.clone());
                        gathered.statuses.len() as u32 - 1
                    })
                });
            let bytes = (gathered.lines.len() - start) as u32;
            gathered.rows.push(Row {
                chunk,
                status,
                values: values as u32,
                start: start as u32,
                bytes,
                unpacked_bytes,
            });
            self.weight += ROW_WEIGHT + u64::from(bytes);
        }
        Ok(())
    }

    /// Adds the results of a block whose second of writing `is_live`.
    pub fn add_block(
        &mut self,
        block: &[u8],
        head_bytes: u32,
        is_live: impl Fn(u64) -> bool,
    ) -> Result<()> {
        let part = |range: Range<u32>| {
            block.get(range.start as usize..range.end as usize).ok_or(FormatError::Truncated)
        };
        let head = ResultsHead::decode(part(0..head_bytes)?)?;
        let number = |it: &Entry| {
            is_live(it.written)
                .then(|| self.add_chunk(&head.series[it.series as usize], it, it.written))
        };
        let numbers = Vec::from_iter(head.entries.iter().map(number));
        for (name, &[start, middle, end]) in &head.sections {
            let results = SubstreamResults::decode(part(start..middle)?, Some(part(middle..end)?))?;
            self.add(
                name,
                results.iter(&head).filter_map(|(place, it)| Some((numbers[place]?, it))),
            )?;
        }
        Ok(())
    }

    /// The chunks that have a result, in the order of a block.
    pub fn sorted_chunks(&self) -> Vec<u32> {
        let mut is_used = vec![false; self.chunks.len()];
        let rows = self.substreams.values().flat_map(|it| &it.rows);
        rows.for_each(|row| is_used[row.chunk as usize] = true);
        let mut order =
            Vec::from_iter((0..self.chunks.len() as u32).filter(|&it| is_used[it as usize]));
        order.sort_by_key(|&at| {
            let (series, entry) = &self.chunks[at as usize];
            (entry.epoch, entry.number, &series.cell)
        });
        order
    }

    /// Encodes the results of a run of the [sorted chunks](Self::sorted_chunks).
    pub fn encode(&self, chunks: &[u32], is_thorough: bool) -> Result<Encoded> {
        let (mut compressor, mut table) =
            (section::compressor(is_thorough)?, SeriesTable::default());
        let (mut places, mut entries, mut weight) = (vec![None; self.chunks.len()], Vec::new(), 0);
        for (place, &chunk) in (0u32..).zip(chunks) {
            let (series, entry) = &self.chunks[chunk as usize];
            places[chunk as usize] = Some(place);
            entries.push(Entry { series: table.place_of(series), ..*entry });
            weight += series.entry_weight();
        }
        let (mut sections, mut body) = (BTreeMap::new(), Vec::new());
        for (name, gathered) in &self.substreams {
            let placed = |row: &Row| Some(Row { chunk: places[row.chunk as usize]?, ..*row });
            let mut rows = Vec::from_iter(gathered.rows.iter().filter_map(placed));
            if rows.is_empty() {
                continue;
            }
            rows.sort_by_key(|row| (row.chunk, gathered.statuses[row.status as usize].rank()));
            rows.dedup_by(|better, kept| {
                (better.chunk == kept.chunk).then(|| *kept = *better).is_some()
            });
            let (mut numbers, mut lines, mut last) = (Vec::new(), Vec::new(), 0);
            let (mut statuses, mut renumbered) = (Vec::new(), vec![None; gathered.statuses.len()]);
            for row in &rows {
                let status = *renumbered[row.status as usize].get_or_insert_with(|| {
                    statuses.push(&gathered.statuses[row.status as usize]);
                    statuses.len() as u64 - 1
                });
                write_varint(
                    &mut numbers,
                    (row.chunk - std::mem::replace(&mut last, row.chunk)).into(),
                );
                write_varint(&mut numbers, status);
            }
            for row in &rows {
                write_varint(&mut numbers, row.values.into());
                write_varint(&mut numbers, row.bytes.into());
                write_varint(&mut numbers, row.unpacked_bytes.into());
                lines
                    .extend_from_slice(&gathered.lines[row.start as usize..][..row.bytes as usize]);
            }
            weight += ROW_WEIGHT * rows.len() as u64 + lines.len() as u64;
            weight += statuses.iter().map(|it| 2 * it.bytes()).sum::<u64>();
            let (start, stored) = (body.len(), (statuses, rows.len() as u32, Bytes::from(numbers)));
            body.extend_from_slice(&section::pack_value(&stored, &mut compressor)?);
            let middle = body.len();
            body.extend_from_slice(&section::pack(&lines, &mut compressor)?);
            sections.insert(name.clone(), [start, middle, body.len()].map(|it| it as u32));
        }
        let span = |number: fn(&Entry) -> u64| {
            Span::of(entries.iter().map(number))
                .ok_or(FormatError::invalid("a block cannot be empty"))
        };
        let (series, packed) =
            (table.pack(&mut compressor)?, pack_entries(&entries, &mut compressor)?);
        let head: StoredHead = (series, entries.len() as u32, packed, sections);
        let head = section::encode_head(ENVELOPE, &head)?;
        Ok(Encoded {
            head_bytes: head.len() as u32,
            bytes: [head, body].concat().into(),
            seconds: span(|it| it.epoch)?,
            written: span(|it| it.written)?,
            weight,
        })
    }
}

impl Status {
    fn rank(&self) -> impl Ord + use<> {
        crate::result::rank(self.version, self.shed.as_ref())
    }

    fn bytes(&self) -> u64 {
        let sample = |it: &ErrorSample| it.message.len() + it.event.as_ref().map_or(0, String::len);
        let texts = self.shed.as_ref().map_or(0, |it| it.detail.len())
            + self.error_sample.as_ref().map_or(0, sample);
        (size_of::<Self>() + texts) as u64
    }
}
