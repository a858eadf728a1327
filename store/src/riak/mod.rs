//! Riak KV, over HTTP, on any of its backends.
//!
//! It uses no conditional write, since those are not atomic, and no listing or index of Riak's:
//! see [`names`]. A manifest is one object, and the union of its siblings. Chunks and results are
//! found, and deleted, by the manifests.

mod client;
mod names;
mod object;
mod props;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Mutex;

use async_trait::async_trait;
use epochring_blob::{ChunkKey, bucket, manifest};
use epochring_runtime::lock;

use self::client::Client;
use self::names::Names;
use self::object::Object;
use crate::external::{Backend, Sweep, each};
use crate::{KeyRange, Put, Retired, StoreError, Value};

/// A pseudo-bucket whose keys are the names of the result buckets.
const RESULTS: &str = "results";

pub(crate) struct Riak {
    client: Client,
    /// The result buckets that are known to be listed in [`RESULTS`]. None is ever removed.
    noted: Mutex<BTreeSet<String>>,
}

fn union(manifest: &Object, more: &[u8]) -> Vec<u8> {
    manifest::union(manifest.siblings.iter().map(|sibling| &*sibling.data).chain([more]))
}

impl Riak {
    pub fn new(address: &str) -> Result<Self, StoreError> {
        Ok(Self { client: Client::new(address)?, noted: Mutex::default() })
    }

    fn names<'a>(&'a self, bucket: &'a str) -> Names<'a> {
        Names::of(&self.client, bucket)
    }

    async fn fetch_all(&self, bucket: &str, keys: &[String]) -> Result<Vec<Object>, StoreError> {
        each(Vec::from_iter(keys.iter().map(|key| self.client.fetch(bucket, key)))).await
    }

    /// The buckets that have a value for a chunk's key.
    async fn chunk_buckets(&self) -> Result<Vec<String>, StoreError> {
        let (mut buckets, mut range) = (vec![bucket::EVENTS.to_owned()], KeyRange::default());
        loop {
            let page = self.names(RESULTS).list(&range).await?;
            let has_more = range.advance(&page);
            buckets.extend(page);
            if !has_more {
                return Ok(buckets);
            }
        }
    }

    /// Deletes the chunks that a manifest lists and their results, and counts the chunks.
    async fn delete_listed(
        &self,
        (key, manifest): (&str, &Object),
        buckets: &[String],
    ) -> Result<u64, StoreError> {
        let (listed, unread) = (union(manifest, b""), Object::default());
        // An entry that cannot be read leads to nothing.
        let entries = manifest::entries(&listed).into_iter().flatten();
        let chunks = Vec::from_iter(entries.filter_map(|it| manifest::chunk_key(key, it).ok()));
        let places = chunks.iter().flat_map(|it| buckets.iter().map(|name| (&**name, it.as_str())));
        each(Vec::from_iter(places.map(|it| self.client.replace(it, &unread, None)))).await?;
        Ok(chunks.len() as u64)
    }

    /// Writes the union back with the vclock, so that siblings do not pile up.
    async fn add_one(&self, Put { key, data, .. }: &Put, since: u64) -> Result<(), StoreError> {
        let mut manifest = self.client.fetch(bucket::EPOCHS, key).await?;
        // What has expired, and is not yet swept, must not come back with the addition.
        if manifest.written().is_some_and(|written| written.as_secs() < since) {
            let expired = union(&manifest, b"");
            let added = BTreeSet::from_iter(manifest::split(data));
            let gone = manifest::split(&expired).filter(|entry| !added.contains(entry));
            manifest.siblings.truncate(1);
            manifest.siblings[0].data = manifest::union(gone).into();
            self.delete_listed((key, &manifest), &self.chunk_buckets().await?).await?;
            manifest.siblings.clear();
        }
        let whole = union(&manifest, data).into();
        self.client.replace_once((bucket::EPOCHS, key), &manifest, Some(whole)).await
    }

    /// Deletes one value if it is old. Says how many objects went, unless it stays.
    async fn sweep_one(
        &self,
        (name, key): (&str, &str),
        sweep: &Sweep,
        chunk_buckets: &[String],
    ) -> Result<Option<u64>, StoreError> {
        let object = self.client.fetch(name, key).await?;
        // A race or a crash has left a name without a value.
        let Some(written) = object.written() else { return Ok(Some(0)) };
        let is_spared = object.siblings.iter().any(|it| sweep.spares(name, &it.data));
        if !sweep.is_old(name, key, written) || is_spared {
            return Ok(None);
        }
        let listed = match name {
            bucket::EPOCHS => self.delete_listed((key, &object), chunk_buckets).await?,
            _ => 0,
        };
        self.client.replace((name, key), &object, None).await?;
        Ok(Some(listed + 1))
    }
}

#[async_trait]
impl Backend for Riak {
    async fn claim(&self) -> Result<(), StoreError> {
        self.client.set_props().await
    }

    async fn check(&self) -> Result<(), StoreError> {
        self.client.check_props().await
    }

    async fn put(&self, puts: Vec<Put>) -> Result<(), StoreError> {
        let mut by_bucket = BTreeMap::<&str, Vec<&str>>::new();
        puts.iter().for_each(|put| by_bucket.entry(&put.bucket).or_default().push(&put.key));
        let by_chunk = by_bucket.extract_if(.., |name, _| bucket::is_keyed_by_chunk(name));
        let mut unnoted = Vec::from_iter(by_chunk.map(|(name, _)| name));
        unnoted.retain(|name| *name != bucket::EVENTS && !lock(&self.noted).contains(*name));
        self.names(RESULTS).register(unnoted.clone()).await?;
        lock(&self.noted).extend(unnoted.into_iter().map(String::from));

        let write = |at: usize| {
            let Put { bucket, key, data, .. } = &puts[at];
            self.client.overwrite((bucket, key), data.clone())
        };
        each(Vec::from_iter((0..puts.len()).map(write))).await?;
        for (bucket, keys) in by_bucket {
            self.names(bucket).register(keys).await?;
        }
        Ok(())
    }

    async fn get(&self, bucket: &str, keys: &[String]) -> Result<Vec<Option<Value>>, StoreError> {
        let newest = |object: Object| object.siblings.into_iter().max_by_key(|it| it.written);
        Ok(self.fetch_all(bucket, keys).await?.into_iter().map(newest).collect())
    }

    /// A chunk's own vclock would cost a request for each, so that of its manifest stands in.
    async fn revisions(&self, chunks: &[ChunkKey]) -> Result<Vec<String>, StoreError> {
        let names = Vec::from_iter(BTreeSet::from_iter(chunks.iter().map(manifest::key_for)));
        let manifests = self.fetch_all(bucket::EPOCHS, &names).await?;
        let by_name = BTreeMap::from_iter(names.into_iter().zip(manifests));
        Ok(chunks
            .iter()
            .map(|it| format!("{:?}", by_name[&manifest::key_for(it)].vclock))
            .collect())
    }

    async fn retire_manifests(&self, manifests: &[Retired]) -> Result<(), StoreError> {
        let result_buckets = self.chunk_buckets().await?.split_off(1);
        let retire = async |retired: &Retired| {
            let manifest = self.client.fetch(bucket::EPOCHS, &retired.key).await?;
            if manifest.written() > retired.written || !retired.covers(&union(&manifest, b"")) {
                return Ok(false);
            }
            // No sweep could find a result that is left once its manifest is gone.
            self.delete_listed((&retired.key, &manifest), &result_buckets).await?;
            // With the vclock, an addition that races with this stays as a sibling.
            self.client.replace((bucket::EPOCHS, &retired.key), &manifest, None).await?;
            Ok(true)
        };
        let are_gone = each(Vec::from_iter(manifests.iter().map(retire))).await?;
        let gone = manifests.iter().zip(are_gone).filter(|(_, is_gone)| *is_gone);
        self.names(bucket::EPOCHS).unregister(gone.map(|(it, _)| &*it.key).collect()).await
    }

    async fn add(&self, additions: Vec<Put>, since: u64) -> Result<(), StoreError> {
        let edits =
            additions.iter().map(|it| self.client.edit(&it.key, || self.add_one(it, since)));
        each(Vec::from_iter(edits)).await?;
        self.names(bucket::EPOCHS).register(additions.iter().map(|it| &*it.key).collect()).await
    }

    async fn manifests(
        &self,
        keys: &[String],
        since: u64,
    ) -> Result<Vec<Option<Value>>, StoreError> {
        let live = |manifest: &Object| {
            let written = manifest.written().filter(|written| written.as_secs() >= since)?;
            Some(Value::new(union(manifest, b""), written))
        };
        Ok(self.fetch_all(bucket::EPOCHS, keys).await?.iter().map(live).collect())
    }

    async fn delete(&self, name: &str, keys: &[String]) -> Result<(), StoreError> {
        let unread = Object::default();
        let deletions = keys.iter().map(|key| self.client.replace((name, key), &unread, None));
        each(Vec::from_iter(deletions)).await?;
        match bucket::is_keyed_by_chunk(name) {
            true => Ok(()),
            false => self.names(name).unregister(keys.iter().map(String::as_str).collect()).await,
        }
    }

    async fn list(&self, name: &str, range: &KeyRange) -> Result<Vec<String>, StoreError> {
        match bucket::is_keyed_by_chunk(name) {
            true => Err(StoreError::Refused(format!("on Riak, only the manifests list {name}"))),
            false => self.names(name).list(range).await,
        }
    }

    async fn sweep(&self, sweep: &Sweep) -> Result<u64, StoreError> {
        let (chunk_buckets, mut count) = (self.chunk_buckets().await?, 0);
        for name in bucket::EXPIRING {
            for mut range in sweep.ranges(name) {
                let mut has_more = true;
                while has_more {
                    let keys = self.names(name).list(&range).await?;
                    has_more = range.advance(&keys);
                    let sweeps =
                        keys.iter().map(|it| self.sweep_one((name, it), sweep, &chunk_buckets));
                    let swept = each(Vec::from_iter(sweeps)).await?;
                    count += swept.iter().flatten().sum::<u64>();
                    let gone = keys.iter().zip(swept).filter(|(_, swept)| swept.is_some());
                    self.names(name).unregister(gone.map(|(key, _)| &**key).collect()).await?;
                }
            }
        }
        Ok(count)
    }
}
