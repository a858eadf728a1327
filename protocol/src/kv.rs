//! Keys and values, as every store takes and gives them.

use std::time::Duration;

use bytes::Bytes;
use epochring_blob::{CellId, ChunkKey, bucket};
use serde::{Deserialize, Serialize};

use crate::{StoreError, wire};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Put {
    pub bucket: String,
    pub key: String,
    #[serde(with = "wire::payload")]
    pub data: Bytes,
}

impl Put {
    pub fn new(bucket: impl Into<String>, key: impl Into<String>, data: impl Into<Bytes>) -> Self {
        Self { bucket: bucket.into(), key: key.into(), data: data.into() }
    }

    /// An empty marker that is stored beside the chunks of a second that lost some. Indexes read no
    /// manifests, so this is how they learn of the loss.
    pub fn loss_marker(lost: &ChunkKey, cell: &CellId) -> Self {
        let key = ChunkKey::for_lost_seal(lost.tags().epoch, &lost.tags().dc, cell);
        Self::new(bucket::EVENTS, key, Bytes::new())
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Value {
    /// The bytes. Of a manifest, the union of all that was added.
    #[serde(with = "wire::payload")]
    pub data: Bytes,
    /// When it was last written, as Unix time by the store's clock.
    pub written: Duration,
}

/// What the store knows for sure of one key.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Lookup<T = Value> {
    Found(T),
    /// No write of the key has been acknowledged, or it has expired or been deleted since.
    Missing,
    /// The key has a value, and too few of its copies pass their checksums.
    Damaged,
}

/// The keys from `start` up to, and not including, `end`, in the order of their bytes.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct KeyRange {
    pub start: String,
    /// The first key beyond the range, if it has an end.
    pub end: Option<String>,
}

impl KeyRange {
    /// The keys that start with `prefix` and then a colon.
    pub fn under(prefix: &str) -> Self {
        Self { start: format!("{prefix}:"), end: Some(format!("{prefix};")) }
    }

    pub fn contains(&self, key: &str) -> bool {
        key >= &*self.start && self.end.as_deref().is_none_or(|end| key < end)
    }

    /// Moves the start just past `key`. Keys hold no NUL, so this skips nothing.
    pub fn resume_after(&mut self, key: &str) {
        self.start = format!("{key}\u{1}");
    }

    /// Moves past a page from a listing, and says whether more may follow.
    pub fn advance(&mut self, page: &[String]) -> bool {
        page.last().inspect(|last| self.resume_after(last));
        page.len() >= wire::KEYS_MAX
    }
}

/// The retention watermark. Values written before these seconds may have expired, and later ones
/// have not. Zero means that nothing has expired.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Watermark {
    /// For manifests, commit records and closed cells.
    pub listings: u64,
    /// For chunks, which may be kept for less long than their results.
    pub chunks: u64,
    /// The size cap, and not their age, decides how long the listings last.
    pub is_capped: bool,
}

impl Watermark {
    /// Whether expiry explains why a chunk that was listed at that time is missing.
    pub fn has_expired(&self, listed: Duration) -> bool {
        /// A chunk is written up to this long before it is listed, and expires that much sooner.
        const LISTING_LAG: Duration = Duration::from_secs(10);
        listed.saturating_sub(LISTING_LAG).as_secs() < self.chunks
    }
}

impl Lookup {
    /// When the value was last written, if there is one.
    pub fn written(&self) -> Option<Duration> {
        match self {
            Self::Found(value) => Some(value.written),
            Self::Missing | Self::Damaged => None,
        }
    }

    /// Decodes a record that may be missing. Damage is an error that names the record.
    pub fn decode<T>(
        self,
        bucket: &str,
        key: &str,
        decode: impl FnOnce(&Bytes) -> Result<T, epochring_blob::FormatError>,
    ) -> Result<Option<T>, StoreError> {
        let damaged =
            |reason| StoreError::Damaged { bucket: bucket.to_owned(), key: key.to_owned(), reason };
        match self {
            Self::Found(value) => {
                decode(&value.data).map(Some).map_err(|error| damaged(error.to_string()))
            }
            Self::Missing => Ok(None),
            Self::Damaged => Err(damaged("no copy passes its checksum".into())),
        }
    }
}
