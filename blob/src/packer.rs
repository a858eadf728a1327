//! Packs any number of events into as few chunks as the size limit allows, each in the layout
//! that makes it smaller.

use std::collections::HashMap;
use std::io;

use crate::chunk::{BODY_BYTES_MAX, is_small};
use crate::msgpack::{self, Reader, Token};
use crate::{CHUNK_UNPACKED_BYTES_MAX, ChunkHeader, Codec, Compressor, Layout, Tags, columns};

/// Leaves room for the head of the array.
const EVENT_BYTES_PER_CHUNK_MAX: usize = CHUNK_UNPACKED_BYTES_MAX - 5;

/// The size to aim for when splitting events, so that a chunk that compresses worse still fits.
const BODY_BYTES_TARGET: usize = BODY_BYTES_MAX / 10 * 9;

/// Compressing so few events would cost more than writing them to the spool as they are.
const UNCOMPRESSED_BYTES_MAX: usize = 8 << 10;

/// Types are chosen by senders, so what we remember of them needs a bound.
const TYPES_REMEMBERED_MAX: usize = 4096;

/// With fewer events, the directory costs more than columns save.
pub(crate) const COLUMN_EVENTS_MIN: u32 = 64;

/// Packing both ways costs about three times as much as columns alone, so the layout that won
/// such a trial is kept for this many chunks.
const CHUNKS_PER_TRIAL: u32 = 64;

#[derive(Debug, Clone)]
pub struct PackedChunk {
    pub bytes: Vec<u8>,
    pub events: u32,
}

#[derive(Debug, Default)]
pub struct Packed {
    /// The chunks, in the order of their events.
    pub chunks: Vec<PackedChunk>,
    /// Events left out because one alone does not fit a chunk.
    pub oversized_events: u32,
}

/// What earlier chunks of one type and subtype have shown.
#[derive(Default)]
struct TypeStats {
    /// How many bytes fill a chunk, once one has overflowed. Without it, a type that compresses
    /// badly would be compressed twice every time.
    bytes_that_fit: Option<usize>,
    /// The last trial's winner and the chunks left until the next trial. Columns gain with size, so
    /// there is one each for under 4, under 16 and more times `COLUMN_EVENTS_MIN` events.
    best_layouts: [Option<(Layout, u32)>; 3],
}

/// Compresses events into chunks.
pub struct Packer {
    compressor: Compressor,
    layout: Option<Layout>,
    rows: Vec<u8>,
    stats_by_type: HashMap<(String, String), TypeStats>,
}

impl Packer {
    /// Fails only when memory runs out.
    pub fn new(codec: Codec) -> io::Result<Self> {
        let compressor = Compressor::new(codec)?;
        Ok(Self { compressor, layout: None, rows: Vec::new(), stats_by_type: HashMap::new() })
    }

    /// Uses this layout wherever the events allow it, whether or not it pays.
    #[must_use]
    pub fn with_layout(self, layout: Option<Layout>) -> Self {
        Self { layout, ..self }
    }

    /// Whether one event alone fits a chunk. Only a large one has to be compressed to tell.
    #[inline]
    pub fn fits(codec: Codec, event: &[u8]) -> bool {
        let compressed =
            || Compressor::new(codec)?.compress(&[&[0x91], event].concat()).map(<[u8]>::len);
        event.len() <= BODY_BYTES_TARGET
            || event.len() <= EVENT_BYTES_PER_CHUNK_MAX
                && compressed().is_ok_and(|bytes| bytes <= BODY_BYTES_MAX)
    }

    /// As [`pack`](Self::pack), but spends little on a small chunk, since that is unpacked again
    /// to go into a block.
    pub fn pack_for_spool(
        &mut self,
        tags: &Tags,
        sealed: u64,
        events: &[u8],
        count: u32,
    ) -> io::Result<Packed> {
        let head = array_head(count);
        if count == 0 || !is_small(count, head.len() + events.len()) {
            return self.pack(tags, sealed, events, count);
        }
        let rows = [&head, events].concat();
        let (codec, body) = match rows.len() {
            ..=UNCOMPRESSED_BYTES_MAX => (Codec::None, &rows[..]),
            _ => (self.compressor.codec, self.compressor.compress_fast(&rows)?),
        };
        let (tags, layout, unpacked_bytes) = (tags.clone(), Layout::Rows, rows.len() as u32);
        let header = ChunkHeader { tags, sealed, events: count, layout, codec, unpacked_bytes };
        let chunks = vec![PackedChunk { bytes: header.encode_with(body), events: count }];
        Ok(Packed { chunks, oversized_events: 0 })
    }

    /// Packs `count` MessagePack maps that lie back to back in `events`.
    pub fn pack(
        &mut self,
        tags: &Tags,
        sealed: u64,
        mut events: &[u8],
        mut count: u32,
    ) -> io::Result<Packed> {
        let mut packed = Packed::default();
        let pair = (tags.kind.clone(), tags.subtype.clone());
        let mut stats = self.stats_by_type.remove(&pair).unwrap_or_default();
        while count > 0 {
            let hint = stats.bytes_that_fit;
            let limit = hint.unwrap_or(usize::MAX).min(EVENT_BYTES_PER_CHUNK_MAX);
            let (taken, taken_count) = take_events(events, count, limit)?;
            let (layout, body) = self.body(taken, taken_count, &mut stats)?;

            let fits = body.len() <= BODY_BYTES_MAX && taken.len() <= EVENT_BYTES_PER_CHUNK_MAX;
            // A small remainder says little about the ratio of a full chunk.
            if !fits || (hint.is_some() && taken_count < count) {
                stats.bytes_that_fit =
                    Some(taken.len().saturating_mul(BODY_BYTES_TARGET) / body.len());
            }
            if fits {
                let unpacked_bytes = (array_head(taken_count).len() + taken.len()) as u32;
                let (tags, codec, events) = (tags.clone(), self.compressor.codec, taken_count);
                let header = ChunkHeader { tags, sealed, events, layout, codec, unpacked_bytes };
                packed.chunks.push(PackedChunk { bytes: header.encode_with(&body), events });
            } else if taken_count == 1 {
                packed.oversized_events += 1;
            } else {
                continue;
            }
            events = &events[taken.len()..];
            count -= taken_count;
        }
        if self.stats_by_type.len() == TYPES_REMEMBERED_MAX {
            self.stats_by_type.clear();
        }
        self.stats_by_type.insert(pair, stats);
        Ok(packed)
    }

    fn body(&mut self, events: &[u8], count: u32, stats: &mut TypeStats) -> io::Result<Body> {
        let size_class = (count / COLUMN_EVENTS_MIN).checked_ilog(4);
        let (Some(size), None) = (size_class, self.layout) else {
            let body = self.body_in(self.layout.unwrap_or(Layout::Rows), events, count)?;
            // One large event may fit only without a directory.
            let is_too_large = body.0 == Layout::Columns && body.1.len() > BODY_BYTES_MAX;
            return if is_too_large { self.body_in(Layout::Rows, events, count) } else { Ok(body) };
        };
        let best_layout = &mut stats.best_layouts[size.min(2) as usize];
        if let Some((layout, chunks_left @ 1..)) = best_layout {
            *chunks_left -= 1;
            return self.body_in(*layout, events, count);
        }
        let mut best = self.body_in(Layout::Columns, events, count)?;
        if best.0 == Layout::Columns {
            let rows = self.body_in(Layout::Rows, events, count)?;
            best = if rows.1.len() < best.1.len() { rows } else { best };
        }
        *best_layout = Some((best.0, CHUNKS_PER_TRIAL));
        Ok(best)
    }

    /// Gives rows if the events cannot be columns.
    fn body_in(&mut self, layout: Layout, events: &[u8], count: u32) -> io::Result<Body> {
        if layout == Layout::Columns
            && let Some(body) =
                columns::encode(events, count, &mut self.compressor, &mut |_| Ok(()))?
        {
            return Ok((Layout::Columns, body));
        }
        self.rows.clear();
        self.rows.extend(array_head(count));
        self.rows.extend_from_slice(events);
        Ok((Layout::Rows, self.compressor.compress(&self.rows)?.to_vec()))
    }
}

type Body = (Layout, Vec<u8>);

pub(crate) fn array_head(count: u32) -> Vec<u8> {
    let mut head = Vec::new();
    msgpack::write(&mut head, Token::Array(count));
    head
}

/// The leading events that come to at most `limit` bytes, and always at least one.
fn take_events(events: &[u8], count: u32, limit: usize) -> io::Result<(&[u8], u32)> {
    if events.len() <= limit {
        return Ok((events, count));
    }
    let mut reader = Reader::new(events);
    let (mut end, mut taken) = (0, 0);
    while taken < count {
        let length = reader.value().map_err(io::Error::other)?.len();
        if taken > 0 && end + length > limit {
            break;
        }
        end += length;
        taken += 1;
    }
    Ok((&events[..end], taken))
}
