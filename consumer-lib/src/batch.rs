//! The events of one chunk, or what a substream made of them.

use epochring_blob::ChunkKey;
use epochring_store::blocks::Stored;
use epochring_substreams::ErrorSample;
use serde::Deserialize;

use crate::Error;

/// Events or results that share an epoch, a DC, a type and a subtype, in their order.
#[derive(Debug, Clone)]
pub struct Batch {
    pub(crate) key: ChunkKey,
    pub(crate) lines: Vec<u8>,
    pub(crate) len: usize,
    /// If a query has left items out, the number that each of the others has in its chunk.
    pub(crate) rows: Option<Vec<u32>>,
    pub(crate) errors: u64,
    pub(crate) error_sample: Option<ErrorSample>,
    pub(crate) version: Option<u32>,
    pub(crate) computed_here: bool,
    pub(crate) is_outdated: bool,
    pub(crate) stored: Option<Stored>,
}

impl Batch {
    pub(crate) fn empty(key: ChunkKey) -> Self {
        let (lines, len, errors, error_sample, version, computed_here, stored) = Default::default();
        Self {
            key,
            lines,
            len,
            rows: None,
            errors,
            error_sample,
            version,
            computed_here,
            is_outdated: false,
            stored,
        }
    }

    pub(crate) fn with_only(self, (rows, lines): (Vec<u32>, Vec<u8>)) -> Self {
        Self { len: rows.len(), rows: Some(rows), lines, ..self }
    }

    /// Where its chunk is stored, if only keys were asked for. It is for epochring's own processes.
    #[doc(hidden)]
    pub fn into_stored(self) -> Option<Stored> {
        self.stored
    }

    /// The key of its chunk. Keys are unique, so a caller can use them to remove duplicates.
    pub fn key(&self) -> &str {
        self.key.as_str()
    }

    /// The same key in its parsed form.
    pub fn chunk_key(&self) -> &ChunkKey {
        &self.key
    }

    /// The second that its events are filed under.
    pub fn epoch(&self) -> u64 {
        self.key.tags().epoch
    }

    /// The DC of its events.
    pub fn dc(&self) -> &str {
        &self.key.tags().dc
    }

    /// The type of its events.
    pub fn event_type(&self) -> &str {
        &self.key.tags().kind
    }

    /// The subtype of its events.
    pub fn subtype(&self) -> &str {
        &self.key.tags().subtype
    }

    /// How many items it holds.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether it holds no items. That happens only when a substream gave nothing but errors, or
    /// with [`keys_only`](crate::Selection::keys_only).
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Each item as a `T`, which may borrow from the batch. One that does not fit is an
    /// [`Error::Mismatch`], and the others still follow.
    pub fn items<'a, T: Deserialize<'a>>(&'a self) -> impl Iterator<Item = Result<T, Error>> {
        let mut start = 0;
        memchr::memchr_iter(b'\n', &self.lines).map(move |end| {
            item(&self.key, &self.lines[std::mem::replace(&mut start, end + 1)..end])
        })
    }

    /// The items as JSON, one to a line.
    pub fn json_lines(&self) -> &[u8] {
        &self.lines
    }

    /// The number of events on which the substream's program failed.
    pub fn errors(&self) -> u64 {
        self.errors
    }

    /// The first of those errors.
    pub fn error_sample(&self) -> Option<&str> {
        self.error_sample.as_ref().map(|sample| &*sample.message)
    }

    /// The event of that error, if it is known, as JSON that is cut short if it is long.
    pub fn error_event(&self) -> Option<&str> {
        self.error_sample.as_ref()?.event.as_deref()
    }

    /// The version of the substream that made it. A batch of events has none.
    pub fn version(&self) -> Option<u32> {
        self.version
    }

    /// Whether this result is from an older version of the substream than a backfill asked for. The
    /// newer version could not be run, because the events are gone.
    pub fn is_outdated(&self) -> bool {
        self.is_outdated
    }

    /// Whether this process ran the substream, because no companion's result was there.
    pub fn computed_here(&self) -> bool {
        self.computed_here
    }
}

pub(crate) fn item<'a, T: Deserialize<'a>>(key: &ChunkKey, json: &'a [u8]) -> Result<T, Error> {
    let mut line = serde_json::Deserializer::from_slice(json);
    // Writers bound the depth, and their bound is above serde's own.
    line.disable_recursion_limit();
    T::deserialize(&mut line)
        .map_err(|error| Error::Mismatch { key: key.to_string(), reason: error.to_string() })
}
