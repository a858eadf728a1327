//! The stored formats: events, chunks, results, keys, manifests, commit records, cells and blocks.
//!
//! Nothing here does I/O. `docs/reference/formats.md` gives every layout byte by byte.

pub mod block;
mod cell;
mod chunk;
mod codec;
mod columns;
mod commit;
pub mod envelope;
mod error;
pub mod json_form;
mod json_lines;
mod key;
pub mod manifest;
pub mod msgpack;
mod packer;
pub mod query;
pub mod result;
pub mod search;
mod table;
mod tags;
mod words;

pub use cell::{Cell, CellId};
pub use chunk::{CHUNK_BYTES_MAX, CHUNK_UNPACKED_BYTES_MAX, Chunk, ChunkHeader, Layout, Rows};
pub use codec::{Codec, Compressor};
pub use columns::{Kind, Summary};
pub use commit::{COMMITS_PER_WRITE_MAX, Commit, PackRef, SEAL_DELAY};
pub use error::FormatError;
pub(crate) use error::Result;
pub use key::{ChunkKey, NAME_RULE, bucket, describe, escape, is_plain_name, registry};
pub use packer::{Packed, PackedChunk, Packer};
pub use table::{Table, Values};
pub use tags::{EPOCH_END, FUTURE_SECONDS_MAX, REJECTED_TYPE, TAG_BYTES_MAX, TagFilter, Tags};

/// A relocator sends a group of events this large ahead to be compressed, which leaves little to do
/// at the seal. A larger one would compress little better, and a substream has one time limit for a
/// whole chunk.
pub const GROUP_BYTES_FULL: usize = 2 << 20;

/// A group is also full at this many events, since a program's cost is mostly per event.
pub const GROUP_EVENTS_FULL: u32 = 5_000;
