//! The [`Store`] trait, which is all that the pipeline asks of storage, and its clients.
//!
//! Every call takes a batch, since a quiet stream or an import makes very many tiny chunks.

mod address;
mod cells;
mod error;
mod outside;
pub mod placement;
mod retention;
mod riak;
mod ring;
pub mod s3;
pub mod search;
mod stretch;
pub mod wire;

use std::collections::BTreeMap;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use epochring_blob::{CellId, ChunkKey, bucket, manifest};
use serde::{Deserialize, Serialize};

pub use address::{
    ClusterFlag, is_ring, open, open_as, open_checked, open_prepared, open_with, parse_cluster,
};
pub use cells::CellDirectory;
pub use error::StoreError;
pub use outside::Outside;
pub use retention::Retention;

/// Where a plain `epochring up` listens.
pub const DEFAULT_CLUSTER: &str = "http://127.0.0.1:8098";

/// A value to store.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[allow(missing_docs, reason = "the fields are the three parts of any key-value write")]
pub struct Put {
    pub bucket: String,
    pub key: String,
    #[serde(with = "wire::payload")]
    pub data: Bytes,
}

impl Put {
    /// Stores `data` under `key` in `bucket`.
    pub fn new(bucket: impl Into<String>, key: impl Into<String>, data: impl Into<Bytes>) -> Self {
        Self { bucket: bucket.into(), key: key.into(), data: data.into() }
    }

    /// An empty value beside the chunks of a second that has lost some. An index reads no
    /// manifests, and learns of the loss from this.
    pub fn sign_of_loss(lost: &ChunkKey, cell: &CellId) -> Self {
        let key = ChunkKey::for_lost_seal(lost.tags().epoch, &lost.tags().dc, cell);
        Self::new(bucket::EVENTS, key, Bytes::new())
    }
}

/// A stored value.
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
    /// The key has a value.
    Found(T),
    /// No write of the key has been acknowledged, or it has expired or been deleted since.
    Missing,
    /// The key has a value, and too few of its copies pass their checksums.
    Damaged,
}

/// The keys from `start` up to, and not including, `end`, in the order of their bytes.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct KeyRange {
    /// The lowest key.
    pub start: String,
    /// The first key beyond the range, if it has an end.
    pub end: Option<String>,
}

impl KeyRange {
    /// The keys that start with `prefix` and then a colon.
    pub fn under(prefix: &str) -> Self {
        Self { start: format!("{prefix}:"), end: Some(format!("{prefix};")) }
    }

    /// Whether a key is in it.
    pub fn contains(&self, key: &str) -> bool {
        key >= &*self.start && self.end.as_deref().is_none_or(|end| key < end)
    }

    /// Moves the start just past `key`. Keys hold no NUL, so this skips nothing.
    pub fn resume_after(&mut self, key: &str) {
        self.start = format!("{key}\u{1}");
    }

    /// Moves past a page from [`Store::list_page`], and says whether more may follow.
    pub fn advance(&mut self, page: &[String]) -> bool {
        page.last().inspect(|last| self.resume_after(last));
        page.len() >= wire::KEYS_MAX
    }
}

/// How far expiry has come. What was written before these seconds may be gone, and nothing that
/// was written since is. Zero means that nothing has expired.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Horizon {
    /// For manifests, commit records and closed cells.
    pub listings: u64,
    /// For chunks, which may be kept for less long than their results.
    pub chunks: u64,
    /// The size cap, and not their age, decides how long the listings last.
    pub is_capped: bool,
}

impl Horizon {
    /// Whether expiry explains why a chunk that was listed at that time is missing.
    pub fn has_taken(&self, listed: Duration) -> bool {
        /// A chunk is written up to this long before it is listed, and expires that much sooner.
        const LISTING_LAG: Duration = Duration::from_secs(10);
        listed.saturating_sub(LISTING_LAG).as_secs() < self.chunks
    }
}

/// Durable, replicated storage. Every write may be repeated safely.
#[async_trait]
pub trait Store: Send + Sync {
    /// Stores values. The last write of a key wins, and one to a manifest adds to it.
    async fn put_many(&self, puts: Vec<Put>) -> Result<(), StoreError>;

    /// Deletes keys, whether they are there or not.
    async fn delete_many(&self, bucket: &str, keys: &[String]) -> Result<(), StoreError>;

    /// Adds chunks to their manifests, which on a ring fires the substreams on them.
    async fn add_to_manifests(&self, chunks: &[ChunkKey]) -> Result<(), StoreError> {
        for chunks in chunks.chunks(wire::ENTRIES_MAX) {
            let mut manifests = BTreeMap::<String, Vec<&str>>::new();
            for chunk in chunks {
                manifests
                    .entry(manifest::key_for(chunk))
                    .or_default()
                    .push(manifest::entry_for(chunk));
            }
            let addition = |(key, entries): (_, Vec<_>)| {
                Put::new(bucket::EPOCHS, key, entries.join(manifest::SEPARATOR))
            };
            self.put_many(manifests.into_iter().map(addition).collect()).await?;
        }
        Ok(())
    }

    /// Looks up each key, in order.
    async fn get_many(&self, bucket: &str, keys: &[String]) -> Result<Vec<Lookup>, StoreError>;

    /// The first keys of a range, in order: [`wire::KEYS_MAX`] of them, unless there are no more.
    async fn list_page(&self, bucket: &str, range: &KeyRange) -> Result<Vec<String>, StoreError>;

    /// Returns once one of the keys may exist, or after at most `timeout`.
    async fn wait_for_any(
        &self,
        bucket: &str,
        keys: &[String],
        timeout: Duration,
    ) -> Result<(), StoreError>;

    /// How far expiry has come.
    async fn horizon(&self) -> Result<Horizon, StoreError>;

    /// Unix time by the store's clock, for a second that others will go by. A caller's own clock
    /// may be far off.
    async fn now(&self) -> Result<Duration, StoreError> {
        // Anyone who may read may write a heartbeat, and one that is left behind expires.
        let key = [format!("clock-{:016x}:now", fastrand::u64(..))];
        self.put_many(vec![Put::new(bucket::MEMBERS, &key[0], "now")]).await?;
        let since = std::time::Instant::now();
        let written = self.get_many(bucket::MEMBERS, &key).await?.pop().and_then(|it| it.written());
        self.delete_many(bucket::MEMBERS, &key).await?;
        let unread = || StoreError::Unavailable("a value that it has just taken is missing".into());
        Ok(written.ok_or_else(unread)? + since.elapsed())
    }

    /// Whether it is a ring that is known to have several nodes.
    fn has_several_nodes(&self) -> bool {
        false
    }

    /// Tells it that an earlier run knew so. A node that is alone then takes none of its requests.
    fn expect_several_nodes(&self) {}

    /// Itself, unless it is our ring. Such a store calls no hook, and may charge for each request.
    fn outside(&self) -> Option<&Outside> {
        None
    }

    /// Every key of a range that is known to be small.
    async fn list(&self, bucket: &str, mut range: KeyRange) -> Result<Vec<String>, StoreError> {
        let mut keys = Vec::new();
        loop {
            let page = self.list_page(bucket, &range).await?;
            let has_more = range.advance(&page);
            keys.extend(page);
            if !has_more {
                return Ok(keys);
            }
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
