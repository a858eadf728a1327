//! The events that wait to be written, by type and day. They stay compressed.

use std::collections::BTreeMap;

use epochring_blob::search::FieldTree;
use epochring_blob::{ChunkKey, Codec, Compressor, FormatError};
use epochring_consumer_lib::Batch;

use super::layout::DAY_SECONDS;
use crate::error::Error;
use crate::table::JsonRows;

/// The estimated memory of a chunk and of a partition, beyond that of their events.
const CHUNK_OVERHEAD_BYTES: u64 = 200;
const PARTITION_OVERHEAD_BYTES: u64 = 16 << 10;

pub(super) struct BufferedChunk {
    pub key: ChunkKey,
    pub events: usize,
    packed: Vec<u8>,
    unpacked_bytes: usize,
}

impl BufferedChunk {
    pub fn json_lines(&self) -> Result<Vec<u8>, FormatError> {
        Codec::Zstd.decompress(&self.packed, self.unpacked_bytes)
    }
}

#[derive(Default)]
pub(super) struct Partition {
    pub chunks: Vec<BufferedChunk>,
    pub fields: FieldTree,
    bytes: u64,
}

pub(super) struct Buffer {
    partitions: BTreeMap<(String, u64), Partition>,
    pub bytes: u64,
    /// The size of the largest partition.
    pub largest_bytes: u64,
    json: JsonRows,
    compressor: Compressor,
}

impl Buffer {
    pub fn new() -> Result<Self, Error> {
        let compressor = Compressor::new(Codec::Zstd).map_err(Error::other)?;
        let (partitions, json) = Default::default();
        Ok(Self { partitions, bytes: 0, largest_bytes: 0, json, compressor })
    }

    pub fn add(&mut self, batch: &Batch) -> Result<(), Error> {
        let (key, lines) = (batch.chunk_key().clone(), batch.json_lines());
        let rows = self.json.of_lines(lines).map_err(|error| Error::unreadable(&key, error))?;
        let place = (key.tags().kind.clone(), key.tags().epoch / DAY_SECONDS);
        let partition = self.partitions.entry(place).or_insert_with(|| {
            self.bytes += PARTITION_OVERHEAD_BYTES;
            Partition::default()
        });
        partition.fields.add_rows(&rows).map_err(Error::other)?;
        let packed = self.compressor.compress(lines).map_err(Error::other)?.to_vec();
        partition.bytes += packed.len() as u64;
        self.bytes += packed.len() as u64 + CHUNK_OVERHEAD_BYTES;
        self.largest_bytes = self.largest_bytes.max(partition.bytes);
        let (events, unpacked_bytes) = (batch.len(), lines.len());
        partition.chunks.push(BufferedChunk { key, events, packed, unpacked_bytes });
        Ok(())
    }

    pub fn take(&mut self) -> impl Iterator<Item = Partition> + use<> {
        (self.bytes, self.largest_bytes) = (0, 0);
        std::mem::take(&mut self.partitions).into_values()
    }
}
