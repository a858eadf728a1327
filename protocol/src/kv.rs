//! Keys and values, as every store takes and gives them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use epochring_blob::block::Lifetime;
use epochring_blob::{CellId, ChunkKey, bucket, manifest};
use serde::{Deserialize, Serialize};

use crate::{Retention, StoreError, wire};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Put {
    pub bucket: String,
    pub key: String,
    #[serde(with = "wire::payload")]
    pub data: Bytes,
    /// In the place of its bucket's retention.
    pub keep: Option<Keep>,
}

/// How long a block is kept, which is as long as what it holds would have been.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Keep {
    /// The second that it counts as written in, if that is not now. The size cap goes by it too.
    pub written: Option<u64>,
    pub seconds: u32,
}

/// A value that a block has replaced. Retiring it leaves no tombstone: if a copy comes back, as from
/// a node that was down, that only repeats what the block has, and is retired again.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Retired {
    pub bucket: String,
    pub key: String,
    /// A value that was written after this stays. `None` for a value that is never rewritten.
    pub written: Option<Duration>,
    /// Of a manifest, what it listed. An addition that lists anything else stays.
    pub entries: Option<Bytes>,
}

impl Retired {
    /// For a value that is never rewritten.
    pub fn whole(bucket: &str, key: String) -> Self {
        Self { bucket: bucket.into(), key, written: None, entries: None }
    }

    /// Whether an addition to the manifest lists only what the block has.
    pub fn covers(&self, addition: &[u8]) -> bool {
        let known = BTreeSet::from_iter(self.entries.iter().flat_map(|it| manifest::split(it)));
        manifest::split(addition).all(|entry| known.contains(entry))
    }
}

/// What the writer of a block has to know of a store's retention.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Retentions {
    /// The second by the store's clock.
    pub now: u64,
    /// For the buckets that have none of their own.
    pub default: Retention,
    pub own: BTreeMap<String, Retention>,
    /// For manifests and commit records.
    pub listings: Retention,
    /// A value's expiry is fixed when it is written. Otherwise the retention of the day applies.
    pub is_fixed_at_write: bool,
    /// The most that a node of weight one holds.
    pub size_cap: Option<u64>,
}

impl Retentions {
    /// For a store that has one retention, and applies a change to all that it holds.
    pub fn uniform(now: u64, retention: Retention) -> Self {
        let (default, listings, own) = (retention, retention, BTreeMap::new());
        Self { now, default, own, listings, is_fixed_at_write: false, size_cap: None }
    }

    /// The lifetime of a block that takes new values of a bucket.
    pub fn lifetime_of(&self, name: &str) -> Lifetime {
        let data = self.own.get(name).unwrap_or(&self.default).seconds();
        match name {
            _ if !self.is_fixed_at_write => Lifetime { data: u32::MAX, keys: u32::MAX },
            bucket::EVENTS => Lifetime { data, keys: self.listings.seconds().max(data) },
            _ => Lifetime { data, keys: data },
        }
    }
}

impl Put {
    pub fn new(bucket: impl Into<String>, key: impl Into<String>, data: impl Into<Bytes>) -> Self {
        Self { bucket: bucket.into(), key: key.into(), data: data.into(), keep: None }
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
    /// For how many seconds from then it is kept, or `u32::MAX` if its expiry is not fixed.
    pub lifetime: u32,
}

impl Value {
    /// One whose expiry is not fixed.
    pub fn new(data: impl Into<Bytes>, written: Duration) -> Self {
        Self { data: data.into(), written, lifetime: u32::MAX }
    }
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
    /// The second by the store's clock.
    #[serde(default)]
    pub now: u64,
    /// Values written before this second are gone, whatever their lifetime.
    #[serde(default)]
    pub dropped_before: u64,
}

impl Watermark {
    /// Whether a value in a block has expired. The block itself lasts as long as its newest value.
    #[inline]
    pub fn is_past(&self, written: u64, lifetime: u32) -> bool {
        written + 1 < self.dropped_before || written + u64::from(lifetime) < self.now
    }

    /// Whether expiry explains why a chunk that was listed at that time is missing.
    pub fn has_expired(&self, listed: Duration) -> bool {
        /// A chunk is written up to this long before it is listed, and expires that much sooner.
        const LISTING_LAG: Duration = Duration::from_secs(10);
        listed.saturating_sub(LISTING_LAG).as_secs() < self.chunks
    }
}

impl<T> Lookup<T> {
    pub fn map<U>(self, change: impl FnOnce(T) -> U) -> Lookup<U> {
        match self {
            Self::Found(value) => Lookup::Found(change(value)),
            Self::Missing => Lookup::Missing,
            Self::Damaged => Lookup::Damaged,
        }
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
