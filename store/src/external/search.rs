//! [`Search`] on an external store. Chunks are fetched whole, and there are no indexes.
//!
//! The first query of an hour has to read all its chunks to learn their fields. It leaves what it
//! learned in the bucket `fields`, so that the next reads only the chunks that are new.

use std::collections::{BTreeMap, BTreeSet};

use async_trait::async_trait;
use epochring_blob::envelope::Envelope;
use epochring_blob::search::{Cut, Index};
use epochring_blob::{Chunk, ChunkKey, EPOCH_END, FormatError, bucket, manifest};
use epochring_protocol::placement::stable_hash;
use epochring_protocol::wire;
use epochring_runtime::log::Sampler;
use serde::{Deserialize, Serialize};

use super::External;
use crate::blocks::blocking;
use crate::search::{
    Coverage, Excerpt, FIELDS_PERIOD_SECONDS, Fields, Find, Hits, ListFields, Search, keys_around,
};
use crate::{Lookup, Put, Store, StoreError};

const ENVELOPE: Envelope = Envelope { name: "hour's fields", magic: *b"ERFH", version: 1 };

/// At most 32 MB.
const CHUNKS_PER_READ: usize = 64;

/// The hours whose chunk keys are gathered before they are read, where events are sparse.
const HOURS_AT_ONCE: usize = 32;

/// The fields of some of an hour's chunks.
#[derive(Default, Serialize, Deserialize)]
struct Hour {
    by_type: Fields,
    /// The hash of each one's key and revision, so that a rewritten chunk is read again.
    chunks: BTreeSet<u64>,
}

impl Hour {
    fn decode(record: &[u8]) -> Result<Self, FormatError> {
        rmp_serde::from_slice(ENVELOPE.open(record)?).map_err(FormatError::invalid)
    }

    /// A chunk that cannot be read is left to the query that comes to it.
    fn add(&mut self, key: &ChunkKey, hash: u64, lookup: &Lookup) {
        let Lookup::Found(value) = lookup else { return };
        let tree = self.by_type.entry(key.tags().kind.clone()).or_default();
        if Chunk::parse(&value.data).and_then(|chunk| tree.add_chunk(&chunk)).is_ok() {
            self.chunks.insert(hash);
        }
    }
}

impl External {
    /// The fields of the types that some chunks of one hour have.
    async fn fields_of(&self, number: u64, keys: Vec<ChunkKey>) -> Result<Fields, StoreError> {
        let name = [format!("{number:09}")];
        let stored = self.backend.get(bucket::FIELDS, &name).await?.pop().flatten();
        // A damaged record is rebuilt.
        let mut hour = stored.and_then(|it| Hour::decode(&it.data).ok()).unwrap_or_default();
        let types = BTreeSet::from_iter(keys.iter().map(|key| key.tags().kind.clone()));
        let names = Vec::from_iter(keys.iter().map(ChunkKey::to_string));
        let revisions = self.backend.revisions(&keys).await?;
        let hash = |(name, revision): (&String, String)| stable_hash((revision + name).as_bytes());
        let mut keys = Vec::from_iter(keys.into_iter().zip(names.iter().zip(revisions).map(hash)));
        keys.retain(|(_, hash)| !hour.chunks.contains(hash));
        for keys in keys.chunks(CHUNKS_PER_READ).map(<[_]>::to_vec) {
            let names = Vec::from_iter(keys.iter().map(|(key, _)| key.to_string()));
            let chunks = self.get_many(bucket::EVENTS, &names).await?;
            let add = move || {
                keys.iter().zip(&chunks).for_each(|((key, hash), it)| hour.add(key, *hash, it));
                hour
            };
            hour = blocking(add).await?;
        }
        if !keys.is_empty() {
            let encoded = wire::encode(&hour);
            let record = ENVELOPE.wrap(encoded.len(), |out| out.extend(encoded));
            let stored = self.put_many(vec![Put::new(bucket::FIELDS, &name[0], record)]).await;
            // A client with read-only credentials must still get its answer.
            static WARNINGS: Sampler = Sampler::new();
            if let Some(error) = stored.err().filter(|_| WARNINGS.is_due()) {
                tracing::info!("the next query reads these chunks again: {error}");
            }
        }
        hour.by_type.retain(|kind, _| types.contains(kind));
        Ok(hour.by_type)
    }
}

#[async_trait]
impl Search for External {
    async fn excerpts(&self, keys: &[&ChunkKey], cut: &Cut) -> Result<Vec<Excerpt>, StoreError> {
        let mut excerpts = Vec::with_capacity(keys.len());
        for some in keys.chunks(CHUNKS_PER_READ) {
            let keys = Vec::from_iter(some.iter().map(ToString::to_string));
            let (chunks, cut) = (self.backend.get(bucket::EVENTS, &keys).await?, cut.clone());
            let cut = move |chunk: Option<crate::Value>| {
                chunk.map_or(Excerpt::Missing, |chunk| Excerpt::of(&chunk.data, &cut))
            };
            excerpts.extend(blocking(|| Vec::from_iter(chunks.into_iter().map(cut))).await?);
        }
        Ok(excerpts)
    }

    async fn list_fields(&self, request: ListFields) -> Result<Fields, StoreError> {
        let ListFields { types, epochs } = request;
        let epochs = epochs.start..epochs.end.min(EPOCH_END);
        let is_wanted = |key: &ChunkKey| {
            epochs.contains(&key.tags().epoch)
                && !key.stands_for_a_loss()
                && (types.is_empty() || types.contains(&key.tags().kind))
        };
        let (mut all, mut range) = (Fields::new(), Some(keys_around(&epochs)));
        while let Some(mut rest) = range.take() {
            let mut names = self.list_page(bucket::EPOCHS, &rest).await?;
            range = rest.advance(&names).then_some(rest);
            names.retain(|name| manifest::parse_key(name).is_ok_and(|it| epochs.contains(&it.0)));
            let mut hours = BTreeMap::<u64, Vec<ChunkKey>>::new();
            for (name, found) in names.iter().zip(self.get_many(bucket::EPOCHS, &names).await?) {
                let listed =
                    found.decode(bucket::EPOCHS, name, |it| manifest::chunk_keys(name, it));
                // The scan reports a manifest that is damaged.
                for key in listed.ok().flatten().into_iter().flatten().filter(is_wanted) {
                    hours.entry(key.tags().epoch / FIELDS_PERIOD_SECONDS).or_default().push(key);
                }
            }
            while !hours.is_empty() {
                let some = std::iter::from_fn(|| hours.pop_first()).take(HOURS_AT_ONCE);
                let reads = Vec::from_iter(some.map(|(hour, keys)| self.fields_of(hour, keys)));
                for (kind, tree) in super::each(reads).await?.into_iter().flatten() {
                    all.entry(kind).or_default().merge(&tree);
                }
            }
        }
        Ok(all)
    }

    async fn find(&self, _: Find) -> Result<Option<Hits>, StoreError> {
        Ok(None)
    }

    async fn build(&self, _: Index) -> Result<Coverage, StoreError> {
        let cause = format!("only a ring's nodes keep indexes; SQL on {} scans", self.address);
        Err(StoreError::Unusable(cause))
    }
}
