//! S3, and the stores that speak its protocol. A value is the object `<prefix>/<bucket>/<key>`.
//!
//! It relies on reads and listings that show every acknowledged write, as those of Amazon, Ceph
//! and MinIO do. It needs no conditional writes.

mod cache;
mod connect;
mod listing;
mod manifests;
mod names;

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Mutex;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use epochring_blob::block::BlockName;
use epochring_blob::{ChunkKey, bucket, manifest};
use epochring_protocol::wire::KEYS_MAX;
use epochring_runtime::{clock, lock};
use futures_util::{StreamExt, stream};
use object_store::path::Path;
use object_store::{Attribute, Attributes, ObjectMeta, ObjectStore, ObjectStoreExt};
use tokio::sync::{Semaphore, SemaphorePermit};

use self::cache::Cache;
pub use self::connect::Location;
use self::listing::{Listed, Lister, Pages, modified};
use crate::address::S3_SCHEME;
use crate::external::{Backend, REQUESTS_MAX, Sweep, WRITTEN, each, written_at};
use crate::{KeyRange, Lookup, Put, Retired, StoreError, Value};

/// A request that has been silent for this long is made again.
const SILENCE_MAX: Duration = Duration::from_secs(5);

/// From this many keys on, a listing first finds those that exist and have changed. It has the
/// price of a dozen reads.
const LISTED_KEYS_MIN: usize = 24;

pub(crate) struct S3 {
    location: Location,
    /// The prefix, with its slash unless it is empty.
    root: String,
    /// Bounds the connections of all calls together.
    permits: Semaphore,
    cache: Mutex<Cache>,
}

fn path(name: String) -> Result<Path, StoreError> {
    Path::parse(name).map_err(|error| StoreError::Refused(error.to_string()))
}

impl S3 {
    pub fn new(address: &str, variables: &[(String, String)]) -> Result<Self, StoreError> {
        let location = Location::new(address, variables, SILENCE_MAX)?;
        let root = location.prefix.parts().map(|part| format!("{}/", part.as_ref())).collect();
        let (permits, cache) = (Semaphore::new(2 * REQUESTS_MAX), Mutex::default());
        Ok(Self { location, root, permits, cache })
    }

    async fn permit(&self) -> SemaphorePermit<'_> {
        self.permits.acquire().await.expect("it is never closed")
    }

    fn folder(&self, bucket: &str) -> String {
        format!("{}{bucket}/", self.root)
    }

    fn path(&self, bucket: &str, key: &str) -> Result<Path, StoreError> {
        path(names::of(&self.folder(bucket), key))
    }

    fn split_path(&self, bucket: &str, key: &str) -> Result<Option<Path>, StoreError> {
        names::split(&self.folder(bucket), key).map(path).transpose()
    }

    async fn write(&self, path: &Path, data: Bytes) -> Result<(), StoreError> {
        let _permit = self.permit().await;
        let written = (Attribute::Metadata(WRITTEN.into()), clock::now().as_micros().to_string());
        let options = Attributes::from_iter([written]).into();
        let stored = self.location.client.put_opts(path, data.into(), options).await;
        stored.map(drop).map_err(|error| self.location.explain(&error))
    }

    async fn write_key(&self, Put { bucket, key, data, .. }: Put) -> Result<(), StoreError> {
        let written = self.write(&self.path(&bucket, &key)?, data.clone()).await;
        match (written, self.split_path(&bucket, &key)?) {
            (Err(StoreError::Unusable(_)), Some(split)) => self.write(&split, data).await,
            (written, _) => written,
        }
    }

    async fn read(&self, path: &Path) -> Result<Option<Value>, StoreError> {
        let read = async {
            let _permit = self.permit().await;
            let object = self.location.client.get(path).await?;
            let by_writer = object.attributes.get(&Attribute::Metadata(WRITTEN.into()));
            let written = written_at(modified(&object.meta), by_writer.map(|it| it.as_ref()));
            Ok(Value::new(object.bytes().await?, written))
        };
        match read.await {
            Ok(value) => Ok(Some(value)),
            Err(error) if connect::is_absence(&error) => Ok(None),
            Err(error) => Err(self.location.explain(&error)),
        }
    }

    async fn read_key(&self, bucket: &str, key: &str) -> Result<Option<Value>, StoreError> {
        match (self.read(&self.path(bucket, key)?).await, self.split_path(bucket, key)?) {
            (Ok(None) | Err(StoreError::Unusable(_)), Some(split)) => self.read(&split).await,
            (found, _) => found,
        }
    }

    async fn read_ranges(
        &self,
        bucket: &str,
        key: &str,
        ranges: &[Range<u32>],
    ) -> Result<Lookup<Vec<Bytes>>, StoreError> {
        let wide = Vec::from_iter(ranges.iter().map(|it| u64::from(it.start)..u64::from(it.end)));
        if let (Ok(name), false) = (key.parse::<BlockName>(), ranges.is_empty())
            && ranges.iter().all(|range| range.start < range.end && range.end <= name.bytes)
        {
            let _permit = self.permit().await;
            match self.location.client.get_ranges(&self.path(bucket, key)?, &wide).await {
                Ok(found) if found.len() == ranges.len() => return Ok(Lookup::Found(found)),
                Err(error) if connect::is_absence(&error) => return Ok(Lookup::Missing),
                // An object that has been cut short fails too, and the whole of it tells why.
                _ => {}
            }
        }
        // A server refuses a range of an empty object, and only a block's name gives its size.
        let value = self.read_key(bucket, key).await?;
        Ok(value.map_or(Lookup::Missing, |it| Lookup::Found(crate::ranges_of(&it.data, ranges))))
    }

    async fn read_listed(&self, listed: &ObjectMeta) -> Result<Option<Value>, StoreError> {
        if let Some(value) = lock(&self.cache).get(listed) {
            return Ok(Some(value));
        }
        let value = self.read(&listed.location).await?;
        Ok(value.inspect(|value| lock(&self.cache).insert(listed.clone(), value)))
    }

    async fn remove(&self, paths: Vec<Path>) -> Result<(), StoreError> {
        let _permit = self.permit().await;
        let mut removals = self.location.client.delete_stream(stream::iter(paths).map(Ok).boxed());
        while let Some(removal) = removals.next().await {
            if let Some(error) = removal.err().filter(|error| !connect::is_absence(error)) {
                return Err(self.location.explain(&error));
            }
        }
        Ok(())
    }

    /// The folders under the prefix that are named as our expiring buckets are.
    async fn buckets(&self) -> Result<Vec<String>, StoreError> {
        let (mut pages, mut names) = (Pages::of_folders(self), Vec::new());
        while let Some(page) = pages.next().await? {
            names.extend(page.common_prefixes.iter().filter_map(Path::filename).map(String::from));
        }
        names.retain(|name| Sweep::covers(name));
        Ok(names)
    }

    async fn sweep_bucket(&self, name: &str, sweep: &Sweep) -> Result<u64, StoreError> {
        let mut count = 0;
        for range in sweep.ranges(name) {
            let mut lister = Lister::new(self, name, range);
            while let Some(page) = lister.next_page().await? {
                let mut old = Vec::new();
                let is_ours = |object: &Listed| match name {
                    bucket::EPOCHS => {
                        manifests::key_of(object).is_some_and(|it| Sweep::is_ours(name, it))
                    }
                    _ => Sweep::is_ours(name, &object.name),
                };
                for Listed { name: key, meta } in page.into_iter().filter(is_ours) {
                    let is_spared = async || match name {
                        bucket::CELLS => self.read(&meta.location).await.map(|value| {
                            value.is_some_and(|value| sweep.spares(name, &value.data))
                        }),
                        _ => Ok(false),
                    };
                    if sweep.is_old(name, &key, modified(&meta)) && !is_spared().await? {
                        old.push(meta.location);
                    }
                }
                count += old.len() as u64;
                self.remove(old).await?;
            }
        }
        Ok(count)
    }
}

#[async_trait]
impl Backend for S3 {
    /// Objects of others in folders with our names could be taken for ours, and be swept.
    async fn claim(&self) -> Result<(), StoreError> {
        let Some(taken) = self.buckets().await?.into_iter().next() else { return Ok(()) };
        Err(StoreError::Unusable(format!(
            "{S3_SCHEME}{}/{} holds objects that epochring did not put there; give it a prefix of its own",
            self.location.bucket,
            self.folder(&taken)
        )))
    }

    async fn put(&self, puts: Vec<Put>) -> Result<(), StoreError> {
        each(Vec::from_iter(puts.into_iter().map(|put| self.write_key(put)))).await.map(drop)
    }

    async fn get(&self, name: &str, keys: &[String]) -> Result<Vec<Option<Value>>, StoreError> {
        let is_long = keys.iter().any(|key| key.len() >= names::STEM_BYTES);
        // Chunks, results and blocks are expected to exist, and are read once.
        let is_expected = bucket::is_written_once(name) && name != bucket::COMMITS;
        if keys.len() < LISTED_KEYS_MIN || is_expected || is_long {
            return each(Vec::from_iter(keys.iter().map(|key| self.read_key(name, key)))).await;
        }
        let only = |key: &String| key.clone()..format!("{key}\u{1}");
        let listed = self.list_each(name, &Vec::from_iter(keys.iter().map(only))).await?;
        let reads = Vec::from_iter(listed.iter().flatten().map(|it| self.read_listed(&it.meta)));
        let mut values = each(reads).await?.into_iter();
        Ok(listed.iter().map(|found| found.first().and_then(|_| values.next()?)).collect())
    }

    async fn get_ranges(
        &self,
        name: &str,
        wanted: &[(String, Vec<Range<u32>>)],
    ) -> Result<Vec<Lookup<Vec<Bytes>>>, StoreError> {
        let reads = wanted.iter().map(|(key, ranges)| self.read_ranges(name, key, ranges));
        each(Vec::from_iter(reads)).await
    }

    async fn revisions(&self, chunks: &[ChunkKey]) -> Result<Vec<String>, StoreError> {
        let only = |key: &ChunkKey| key.to_string()..format!("{key}\u{1}");
        let listed =
            self.list_each(bucket::EVENTS, &Vec::from_iter(chunks.iter().map(only))).await?;
        let revision = |Listed { meta, .. }: &Listed| format!("{:?}{}", meta.e_tag, meta.size);
        Ok(listed.iter().map(|found| found.first().map(revision).unwrap_or_default()).collect())
    }

    async fn retire_manifests(&self, manifests: &[Retired]) -> Result<(), StoreError> {
        let keys = Vec::from_iter(manifests.iter().map(|it| it.key.clone()));
        let mut paths = Vec::new();
        for (manifest, objects) in manifests.iter().zip(self.additions(&keys).await?) {
            for Listed { meta, .. } in objects {
                let is_retired = |addition: Value| {
                    Some(addition.written) <= manifest.written && manifest.covers(&addition.data)
                };
                let addition = self.read_listed(&meta).await?;
                paths.extend(addition.is_some_and(is_retired).then_some(meta.location));
            }
        }
        self.remove(paths).await
    }

    async fn add(&self, additions: Vec<Put>, _: u64) -> Result<(), StoreError> {
        self.put(additions.into_iter().map(manifests::object_for).collect()).await
    }

    async fn manifests(
        &self,
        keys: &[String],
        since: u64,
    ) -> Result<Vec<Option<Value>>, StoreError> {
        let mut listed = self.additions(keys).await?;
        for objects in &mut listed {
            objects.retain(|object| modified(&object.meta).as_secs() >= since);
        }
        let reads = Vec::from_iter(listed.iter().flatten().map(|it| self.read_listed(&it.meta)));
        let mut additions = each(reads).await?.into_iter();
        let union = |objects: &Vec<Listed>| {
            let additions = Vec::from_iter(additions.by_ref().take(objects.len()).flatten());
            let data = manifest::union(additions.iter().map(|addition| &*addition.data));
            Some(Value::new(data, additions.iter().map(|it| it.written).max()?))
        };
        Ok(listed.iter().map(union).collect())
    }

    async fn delete(&self, name: &str, keys: &[String]) -> Result<(), StoreError> {
        let mut paths = Vec::new();
        if name == bucket::EPOCHS {
            let additions = self.additions(keys).await?.into_iter().flatten();
            paths.extend(additions.map(|object| object.meta.location));
        }
        for key in keys.iter().filter(|_| name != bucket::EPOCHS) {
            // A server that does not allow a long name may refuse the whole request for it.
            let split = self.split_path(name, key)?;
            let whole = self.path(name, key)?;
            let has_whole = split.is_none()
                || match self.read(&whole).await {
                    Err(StoreError::Unusable(_)) => false,
                    found => found?.is_some(),
                };
            paths.extend(has_whole.then_some(whole).into_iter().chain(split));
        }
        self.remove(paths).await
    }

    async fn list(&self, name: &str, range: &KeyRange) -> Result<Vec<String>, StoreError> {
        if name == bucket::EPOCHS {
            return self.list_manifests(range).await;
        }
        let (mut lister, mut keys) = (Lister::new(self, name, range.clone()), BTreeSet::new());
        while keys.len() < KEYS_MAX
            && let Some(page) = lister.next_page().await?
        {
            keys.extend(page.into_iter().map(|object| object.name));
        }
        Ok(keys.into_iter().take(KEYS_MAX).collect())
    }

    async fn sweep(&self, sweep: &Sweep) -> Result<u64, StoreError> {
        let (mut names, mut count) = (self.buckets().await?, 0);
        // Listings go before what they list.
        names.sort_by_key(|name| bucket::is_keyed_by_chunk(name) || name == bucket::BLOCKS);
        for name in names {
            count += self.sweep_bucket(&name, sweep).await?;
        }
        Ok(count)
    }
}
