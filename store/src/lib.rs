//! The [`Store`] trait, which is all that the pipeline asks of storage, and its back ends: our own
//! ring, S3, Riak KV, and [`memory`] for tests.
//!
//! A store knows only keys and values. Most chunks, results and commit records are inside larger
//! values, so they are read through [`blocks`], which works on any store. Callers never ask which
//! back end they have. They ask for its [`Capabilities`].

mod address;
pub mod blocks;
mod cells;
#[cfg(any(feature = "s3", feature = "riak"))]
mod external;
pub mod lease;
pub mod memory;
#[cfg(feature = "riak")]
mod riak;
mod ring;
#[cfg(feature = "s3")]
pub mod s3;
pub mod search;
pub mod sweep;

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use epochring_blob::{ChunkKey, bucket, manifest};
use epochring_protocol::search::{ManifestPage, Manifests};
use epochring_protocol::wire;
pub use epochring_protocol::{
    Keep, KeyRange, Lookup, Put, Retention, Retentions, Retired, StoreError, Value, Watermark,
};
use epochring_runtime::{clock, random};

pub use self::address::{
    is_ring, open, open_as, open_checked, open_prepared, open_with, parse_cluster, variables,
};
pub use self::cells::CellDirectory;

/// Where a plain `epochring up` listens.
pub const DEFAULT_CLUSTER: &str = "http://127.0.0.1:8098";

/// The features that a store provides itself. Callers emulate the others.
#[derive(Debug, Clone, Copy)]
pub struct Capabilities {
    /// [`Store::wait_for_any`] is one held request. Otherwise it polls, and since each request may
    /// cost money, callers do their periodic work less often.
    pub long_polls: bool,
    /// It tells the companions of each new chunk. Otherwise they follow the commit records.
    pub hook: bool,
    /// It can keep indexes for SQL.
    pub indexes: bool,
}

/// Retention on a store that deletes nothing by itself.
#[async_trait]
pub trait ClientExpiry: Send + Sync {
    /// How long events are kept.
    async fn retention(&self) -> Result<Retention, StoreError>;

    /// Sets the retention of everything in the store. What has expired stays expired.
    async fn set_retention(&self, retention: Retention) -> Result<(), StoreError>;

    /// Deletes what has expired, and says how many objects that was. Several may sweep at once.
    async fn sweep(&self) -> Result<u64, StoreError>;
}

/// Durable, replicated storage. Every write may be repeated safely.
#[async_trait]
pub trait Store: Send + Sync {
    fn capabilities(&self) -> Capabilities;

    /// The means to expire its values, if it leaves that to its clients.
    fn client_expiry(&self) -> Option<&dyn ClientExpiry> {
        None
    }

    /// The means to search beside its data, if it has any.
    fn searcher(&self) -> Option<&dyn search::Searcher> {
        None
    }

    /// Fails if it is set up in a way that would lose data, or was never set up, since its address
    /// may then be misspelt.
    async fn check(&self) -> Result<(), StoreError> {
        Ok(())
    }

    /// As [`check`](Self::check), but sets up a new store. If that fails, the next write retries.
    async fn prepare(&self) -> Result<(), StoreError> {
        Ok(())
    }

    /// Stores values. The last write of a key wins, and one to a manifest adds to it.
    async fn put_many(&self, puts: Vec<Put>) -> Result<(), StoreError>;

    /// Deletes keys, whether they are there or not.
    async fn delete_many(&self, bucket: &str, keys: &[String]) -> Result<(), StoreError>;

    /// Adds chunks to their manifests, which on a ring fires the substreams on them.
    async fn add_to_manifests(&self, chunks: &[ChunkKey]) -> Result<(), StoreError> {
        for chunks in chunks.chunks(wire::ENTRIES_MAX) {
            let mut manifests = BTreeMap::<String, Vec<&str>>::new();
            for chunk in chunks {
                let entries = manifests.entry(manifest::key_for(chunk)).or_default();
                entries.push(manifest::entry_for(chunk));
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

    /// Some byte ranges of each value, cut short where it ends. They may be unverified. Values with
    /// their own checksums are read whole if those fail, which also lets the store repair them.
    async fn get_ranges(
        &self,
        bucket: &str,
        wanted: &[(String, Vec<Range<u32>>)],
    ) -> Result<Vec<Lookup<Vec<Bytes>>>, StoreError> {
        ranges_of_whole(wanted, |keys| async move { self.get_many(bucket, &keys).await }).await
    }

    /// The first manifests of a range.
    async fn manifests(&self, asked: Manifests) -> Result<ManifestPage, StoreError> {
        let mut keys = self.list_page(bucket::EPOCHS, &asked.range).await?;
        let page_keys = asked.records.clamp(1, wire::KEYS_MAX);
        keys.truncate(page_keys);
        let last = keys.last().filter(|_| keys.len() == page_keys).cloned();
        let found = self.get_many(bucket::EPOCHS, &keys).await?;
        let manifests = keys.into_iter().zip(found).filter(|it| !matches!(it.1, Lookup::Missing));
        Ok(ManifestPage { manifests: manifests.collect(), last })
    }

    /// Drops values that blocks have replaced.
    async fn retire(&self, values: Vec<Retired>) -> Result<(), StoreError>;

    /// Hurries to free the space of what has been retired, and says whether that is done.
    async fn reclaim(&self) -> Result<bool, StoreError> {
        Ok(true)
    }

    async fn retentions(&self) -> Result<Retentions, StoreError>;

    /// The first keys of a range, in order: [`wire::KEYS_MAX`] of them, unless there are no more.
    async fn list_page(&self, bucket: &str, range: &KeyRange) -> Result<Vec<String>, StoreError>;

    /// The same for each of a few ranges.
    async fn list_pages(
        &self,
        bucket: &str,
        ranges: &[KeyRange],
    ) -> Result<Vec<Vec<String>>, StoreError> {
        futures_util::future::try_join_all(ranges.iter().map(|it| self.list_page(bucket, it))).await
    }

    /// Returns once one of the keys may exist, or after at most `timeout`.
    async fn wait_for_any(
        &self,
        bucket: &str,
        keys: &[String],
        timeout: Duration,
    ) -> Result<(), StoreError>;

    /// How far expiry has come.
    async fn watermark(&self) -> Result<Watermark, StoreError>;

    /// Unix time by the store's clock, for timestamps that other processes rely on. The caller's
    /// own clock may be far off.
    async fn now(&self) -> Result<Duration, StoreError> {
        // Anyone who may read may write a heartbeat, and one that is left behind expires.
        let key = [format!("clock-{:016x}:now", random::u64(..))];
        self.put_many(vec![Put::new(bucket::MEMBERS, &key[0], "now")]).await?;
        let since = clock::Instant::now();
        let written = self.get_many(bucket::MEMBERS, &key).await?.pop().and_then(|it| it.written());
        self.delete_many(bucket::MEMBERS, &key).await?;
        let unread = || StoreError::Unavailable("a value that it has just taken is missing".into());
        Ok(written.ok_or_else(unread)? + since.elapsed())
    }

    /// Whether it is a ring that is known to have several nodes.
    fn has_several_nodes(&self) -> bool {
        false
    }

    /// Records that an earlier run saw several nodes. A single-node ring then refuses this client.
    fn expect_several_nodes(&self) {}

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

/// The ranges of a value, cut short where it ends.
pub fn ranges_of(value: &Bytes, ranges: &[Range<u32>]) -> Vec<Bytes> {
    let slice = |range: &Range<u32>| {
        let end = (range.end as usize).min(value.len());
        // Copied, since a slice would keep the whole value in memory.
        Bytes::copy_from_slice(&value[(range.start as usize).min(end)..end])
    };
    ranges.iter().map(slice).collect()
}

/// [`Store::get_ranges`] by way of whole values, a few at a time.
pub async fn ranges_of_whole<E, F: Future<Output = Result<Vec<Lookup>, E>>>(
    wanted: &[(String, Vec<Range<u32>>)],
    get: impl Fn(Vec<String>) -> F,
) -> Result<Vec<Lookup<Vec<Bytes>>>, E> {
    const READ_BYTES: usize = 32 << 20;
    let (mut all, mut left) = (Vec::with_capacity(wanted.len()), wanted);
    while let Some((first, _)) = left.first() {
        let is_block = first.parse::<epochring_blob::block::BlockName>().is_ok();
        let size = if is_block { blocks::BLOCK_BYTES_MAX } else { epochring_blob::CHUNK_BYTES_MAX };
        let some = left.split_off(..(READ_BYTES / size).min(left.len())).unwrap_or_default();
        let found = get(some.iter().map(|(key, _)| key.clone()).collect()).await?;
        let cut = |(lookup, (_, ranges)): (Lookup, &(_, Vec<_>))| {
            lookup.map(|it| ranges_of(&it.data, ranges))
        };
        all.extend(found.into_iter().zip(some).map(cut));
    }
    Ok(all)
}
