//! Packs any number of events into as few chunks as the size limit allows.

use std::collections::HashMap;
use std::io;

use crate::chunk::BODY_BYTES_MAX;
use crate::msgpack::{self, Reader, Token};
use crate::{CHUNK_UNPACKED_BYTES_MAX, ChunkHeader, Codec, Compressor, Tags};

/// Leaves room for the head of the array.
const EVENT_BYTES_PER_CHUNK_MAX: usize = CHUNK_UNPACKED_BYTES_MAX - 5;

/// What a guess aims at, so that a slightly worse ratio still fits.
const BODY_BYTES_TARGET: usize = BODY_BYTES_MAX / 10 * 9;

/// Types are chosen by senders, so what we remember of them needs a bound.
const TYPES_REMEMBERED_MAX: usize = 4096;

/// One finished chunk.
#[derive(Debug, Clone)]
pub struct PackedChunk {
    /// The stored bytes.
    pub bytes: Vec<u8>,
    /// How many events it holds.
    pub events: u32,
}

/// What became of a run of events.
#[derive(Debug, Default)]
pub struct Packed {
    /// The chunks, in the order of their events.
    pub chunks: Vec<PackedChunk>,
    /// Events left out because one alone does not fit a chunk.
    pub oversized_events: u32,
}

/// Compresses events into chunks.
pub struct Packer {
    compressor: Compressor,
    body: Vec<u8>,
    /// How many bytes fill a chunk, for the types that have overflowed one. Without it,
    /// a type that compresses badly would be compressed twice every time.
    bytes_that_fit: HashMap<String, usize>,
}

impl Packer {
    /// Fails only when memory runs out.
    pub fn new(codec: Codec) -> io::Result<Self> {
        let compressor = Compressor::new(codec)?;
        Ok(Self { compressor, body: Vec::new(), bytes_that_fit: HashMap::new() })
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

    /// Packs `count` MessagePack maps that lie back to back in `events`.
    pub fn pack(
        &mut self,
        tags: &Tags,
        sealed: u64,
        mut events: &[u8],
        mut count: u32,
    ) -> io::Result<Packed> {
        let mut packed = Packed::default();
        let mut hint = self.bytes_that_fit.remove(&tags.kind);
        while count > 0 {
            let limit = hint.unwrap_or(usize::MAX).min(EVENT_BYTES_PER_CHUNK_MAX);
            let (taken, taken_count) = take_events(events, count, limit)?;
            self.body.clear();
            msgpack::write(&mut self.body, Token::Array(taken_count));
            self.body.extend_from_slice(taken);
            let codec = self.compressor.codec();
            let body = self.compressor.compress(&self.body)?;

            let fits = body.len() <= BODY_BYTES_MAX && taken.len() <= EVENT_BYTES_PER_CHUNK_MAX;
            // A small remainder says little about the ratio of a full chunk.
            if !fits || (hint.is_some() && taken_count < count) {
                hint = Some(taken.len().saturating_mul(BODY_BYTES_TARGET) / body.len());
            }
            if fits {
                let unpacked_bytes = self.body.len() as u32;
                let tags = tags.clone();
                let header =
                    ChunkHeader { tags, sealed, events: taken_count, codec, unpacked_bytes };
                let bytes = header.encode_with(body);
                packed.chunks.push(PackedChunk { bytes, events: taken_count });
            } else if taken_count == 1 {
                packed.oversized_events += 1;
            } else {
                continue;
            }
            events = &events[taken.len()..];
            count -= taken_count;
        }
        if let Some(hint) = hint
            && self.bytes_that_fit.len() < TYPES_REMEMBERED_MAX
        {
            self.bytes_that_fit.insert(tags.kind.clone(), hint);
        }
        Ok(packed)
    }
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
