//! A block holds many small values as one: the chunks of a stretch of time, their results, or commit
//! records. It never changes, and is named by its content.
//!
//! A *pack* is a block as a relocator or a companion first writes it, for one seal. Compaction
//! merges packs into larger blocks of the same format. A block starts with a *head*, which says what
//! it holds and where, so that a reader fetches only the byte ranges that it needs.

mod commits;
mod entry;
mod events;
mod events_writer;
mod name;
mod results;
mod section;
mod word_filter;

use bytes::Bytes;

pub use self::commits::{CommitLog, LoggedCommit};
pub use self::entry::{ChunkId, Entry, Series, Span};
pub use self::events::{EventsHead, GroupPlan, GroupRows, RowGroup};
pub use self::events_writer::{ChunkRows, encode_events};
pub use self::name::{BlockKind, BlockName, Lifetime, SPAN_CLASSES};
pub use self::results::{ResultsHead, ResultsWriter, SubstreamResults};
pub(crate) use self::word_filter::FilterKey;
pub use self::word_filter::WordFilter;

/// The most that a block holds, by the estimate of what it takes in memory when it is unpacked. This
/// bounds a compactor, and a reader that has to interleave all types of a block.
pub const WEIGHT_MAX: u64 = 48 << 20;

/// A block that has no name yet.
#[derive(Debug)]
pub struct Encoded {
    pub bytes: Bytes,
    /// How many of the bytes are the head.
    pub head_bytes: u32,
    /// The epochs of its chunks, or the seconds of its commit records.
    pub seconds: Span,
    /// The seconds in which its contents were first stored.
    pub written: Span,
    pub weight: u64,
}
