//! A block is the unit of compression. A large part of a column gets its own block, since similar
//! bytes compress well. Small parts share one, since a tiny block compresses badly.

use std::io;

use bytes::Bytes;
use serde::Serialize;

use super::malformed;
use crate::{CHUNK_UNPACKED_BYTES_MAX, Codec, Compressor, Result};

pub(super) const OWN_BLOCK_BYTES_MIN: usize = 600;

/// Limits how much unrelated data a reader of one rare path has to decompress.
const SHARED_BLOCK_BYTES_FULL: usize = 64 << 10;

/// Blocks up to this size are mostly numbers, for which a higher zstd level does not pay.
const SMALL_BLOCK_BYTES_MAX: usize = 16 << 10;

/// Twice a chunk's limit, because shapes and codes can be larger than tiny keys and values were.
const UNPACKED_BYTES_MAX: usize = 2 * CHUNK_UNPACKED_BYTES_MAX;

/// A byte range in a decompressed block.
#[derive(Debug, Clone, Copy, Default, Serialize)]
pub(super) struct Part {
    pub block: u32,
    pub start: u32,
    pub bytes: u32,
}

#[derive(Debug, Serialize)]
pub(super) struct BlockSize {
    pub packed: u32,
    pub unpacked: u32,
}

#[derive(Default)]
pub(super) struct BlockWriter {
    blocks: Vec<Vec<u8>>,
    shared: Option<u32>,
}

impl BlockWriter {
    pub fn add(&mut self, bytes: Vec<u8>) -> Part {
        if bytes.len() >= OWN_BLOCK_BYTES_MIN {
            let (block, length) = (self.blocks.len() as u32, bytes.len() as u32);
            self.blocks.push(bytes);
            return Part { block, start: 0, bytes: length };
        }
        let has_room = |&block: &u32| self.blocks[block as usize].len() < SHARED_BLOCK_BYTES_FULL;
        let block = self.shared.filter(has_room).unwrap_or_else(|| {
            self.blocks.push(Vec::new());
            self.blocks.len() as u32 - 1
        });
        self.shared = Some(block);
        self.add_to(block, &bytes)
    }

    pub fn add_to(&mut self, block: u32, bytes: &[u8]) -> Part {
        let held = &mut self.blocks[block as usize];
        let part = Part { block, start: held.len() as u32, bytes: bytes.len() as u32 };
        held.extend_from_slice(bytes);
        part
    }

    /// Returns the compressed blocks and their sizes, or `None` if they exceed a reader's limit.
    pub fn pack(
        self,
        compressor: &mut Compressor,
    ) -> io::Result<Option<(Vec<u8>, Vec<BlockSize>)>> {
        if self.blocks.iter().map(Vec::len).sum::<usize>() > UNPACKED_BYTES_MAX {
            return Ok(None);
        }
        let (mut all, mut sizes) = (Vec::new(), Vec::new());
        for block in &self.blocks {
            let packed = match block.len() {
                ..=SMALL_BLOCK_BYTES_MAX => compressor.compress_fast(block)?,
                _ => compressor.compress(block)?,
            };
            sizes.push(BlockSize { packed: packed.len() as u32, unpacked: block.len() as u32 });
            all.extend_from_slice(packed);
        }
        Ok(Some((all, sizes)))
    }
}

/// Unpacks each block when it is first needed.
pub(super) struct BlockReader<'a> {
    codec: Codec,
    blocks: Vec<(&'a [u8], usize, Option<Bytes>)>,
}

impl<'a> BlockReader<'a> {
    pub fn new(codec: Codec, sizes: &[BlockSize], mut all: &'a [u8], kept: &[u8]) -> Result<Self> {
        let block = |(place, size): (usize, &BlockSize)| {
            let packed = if kept.get(place) == Some(&0) { 0 } else { size.packed as usize };
            Some((all.split_off(..packed)?, size.unpacked as usize, None))
        };
        let blocks: Option<Vec<_>> = sizes.iter().enumerate().map(block).collect();
        let unpacked: u64 = sizes.iter().map(|size| u64::from(size.unpacked)).sum();
        let blocks = blocks.filter(|_| all.is_empty() && unpacked <= UNPACKED_BYTES_MAX as u64);
        Ok(Self { codec, blocks: blocks.ok_or_else(|| malformed("the blocks' sizes are wrong"))? })
    }

    pub fn part(&mut self, part: &Part) -> Result<Bytes> {
        let range = part.start as usize..(part.start as usize).saturating_add(part.bytes as usize);
        let block = self.blocks.get_mut(part.block as usize).filter(|it| range.end <= it.1);
        Ok(match block.ok_or_else(|| malformed("a part lies outside its block"))? {
            _ if range.is_empty() => Bytes::new(),
            (_, _, Some(unpacked)) => unpacked.slice(range),
            (packed, size, unpacked) => {
                unpacked.insert(self.codec.decompress(packed, *size)?.into()).slice(range)
            }
        })
    }

    pub fn packed(&self) -> impl Iterator<Item = &'a [u8]> {
        self.blocks.iter().map(|(packed, ..)| *packed)
    }

    pub fn unpacked_bytes(&self) -> usize {
        self.blocks.iter().filter_map(|(_, _, unpacked)| unpacked.as_ref()).map(Bytes::len).sum()
    }
}
