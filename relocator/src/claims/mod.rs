//! Stores an agent's batch once in a cluster, though a failover gave it to several relocators.
//!
//! A relocator writes a claim for a seal's batches after its chunks and before its manifests. One
//! that may not be the only holder first reads the claims of others, and leaves out what they have.
//! Events are left out only if the store has them under a claim, so no doubt can lose one.

mod lease;
mod record;
mod strip;

use std::collections::{BTreeSet, HashSet};
use std::time::Duration;

use anyhow::ensure;
use bytes::Bytes;
use epochring_blob::{CellId, ChunkKey, EPOCH_END, FormatError, bucket};
use epochring_protocol::events::{Origin, UNCONTESTED_SECONDS};
use epochring_runtime::clock;
use epochring_store::{KeyRange, Lookup, Put, Store, StoreError};
use tokio::task::block_in_place;

use self::record::{Claim, Record, Taken, batches_in};
use crate::chunk_writer::ChunkWriter;
use crate::spool::{Contents, Seal, SealedChunk};

/// Claims are filed by when their batches were first sent, in windows of this length.
const WINDOW_SECONDS: u64 = 10;

const CLAIMS_PER_READ_MAX: usize = 32;

/// Two relocators that met wait by chance, so that they do not meet again.
const RETRY_MILLIS_MAX: u64 = 1000;

/// The claims for one push of consecutive seals.
pub(crate) struct Claims<'a> {
    store: &'a dyn Store,
    cell: &'a CellId,
    /// The second of each seal, and the batches that it was sealed with.
    seals: Vec<(u64, BTreeSet<Origin>)>,
    others: Others,
}

/// What other seals have claimed of the same batches.
#[derive(Default, PartialEq)]
struct Others {
    taken: Taken,
    /// The chunks that those claims list.
    chunks: HashSet<ChunkKey>,
}

impl Others {
    fn add(&mut self, Claim { cell, mut chunks, batches, .. }: Claim, ids: &BTreeSet<u64>) {
        for (id, parts) in batches.into_iter().filter(|(id, _)| ids.contains(id)) {
            self.taken.add(&cell, id, parts);
            self.chunks.extend(chunks.drain(..));
        }
    }
}

fn window_of(origin: &Origin) -> String {
    format!("{:010}", origin.first_sent.min(EPOCH_END - 1) / WINDOW_SECONDS * WINDOW_SECONDS)
}

/// What the key of a claim on this batch starts with.
fn prefix_of(origin: &Origin) -> String {
    format!("{}:{}", window_of(origin), if origin.is_contested { "contested" } else { "first" })
}

/// Under which prefix another's claim on this batch would be, if there can be one yet. A batch's
/// first holder need not read the many claims of other first holders.
fn rivals_of(origin: &Origin, now: u64) -> Option<String> {
    if origin.is_contested {
        return Some(window_of(origin));
    }
    let is_late = origin.first_sent.abs_diff(now) > UNCONTESTED_SECONDS;
    is_late.then(|| prefix_of(&Origin { is_contested: true, ..*origin }))
}

/// A damaged record counts as none, since no retry mends it and all later events would wait.
fn readable<T>(
    lookup: Lookup,
    bucket: &str,
    key: &str,
    decode: impl FnOnce(&Bytes) -> Result<T, FormatError>,
) -> Option<T> {
    lookup.decode(bucket, key, decode).inspect_err(|error| tracing::error!("{error}")).ok()?
}

impl<'a> Claims<'a> {
    /// Takes the events that others have claimed out of the seals' `contents`.
    pub async fn strip(
        store: &'a dyn Store,
        seals: &'a [Seal],
        contents: &mut [Contents],
    ) -> Result<Self, StoreError> {
        let origins = |chunks: &[SealedChunk]| {
            chunks.iter().flat_map(|chunk| &chunk.spans).map(|span| span.origin).collect()
        };
        let own = seals.iter().zip(&*contents);
        let own = own.map(|(seal, contents)| (*seal.seconds.end(), origins(&contents.chunks)));
        let (cell, others) = (&seals[0].cell.id, Others::default());
        let mut claims = Self { store, cell, seals: own.collect(), others };
        claims.others = claims.read_others().await?;
        if !claims.others.chunks.is_empty() {
            let taken = &claims.others.taken;
            block_in_place(|| contents.iter_mut().for_each(|it| strip_seal(it, taken)));
        }
        Ok(claims)
    }

    /// Claims what is left, once `writer` has stored it. After an error the push starts again.
    pub async fn write(&self, contents: &[Contents], writer: &ChunkWriter) -> anyhow::Result<()> {
        let (pointers, claims) = self.records(contents, writer);
        self.store.put_many(pointers).await?;
        let needs_lease = !self.rival_prefixes().is_empty();
        if needs_lease && let Err(error) = self.confirm_under_lease().await {
            lease::release(self.store, self.cell).await?;
            tokio::time::sleep(Duration::from_millis(fastrand::u64(..RETRY_MILLIS_MAX))).await;
            return Err(error);
        }
        // A write that fails may still land, so the lease then stays.
        self.store.put_many(claims).await?;
        // This process may have stood still meanwhile, for longer than a lease or a failover takes.
        self.confirm().await?;
        if needs_lease {
            lease::release(self.store, self.cell).await?;
        }
        // Their relocator may have died between its claim and its manifests.
        let chunks = Vec::from_iter(self.others.chunks.iter().cloned());
        Ok(self.store.add_to_manifests(&chunks).await?)
    }

    async fn confirm_under_lease(&self) -> anyhow::Result<()> {
        lease::acquire(self.store, self.cell, self.ids()).await?;
        self.confirm().await
    }

    /// Asks the store nothing while no other relocator can have these batches.
    async fn confirm(&self) -> anyhow::Result<()> {
        let others = self.read_others().await?;
        ensure!(others == self.others, "another relocator has just stored the same batch");
        Ok(())
    }

    /// A seal has one claim, so that it lands whole or not at all. Its other keys point to that.
    fn records(&self, contents: &[Contents], writer: &ChunkWriter) -> (Vec<Put>, Vec<Put>) {
        let (mut pointers, mut claims) = (Vec::new(), Vec::new());
        for (&(second, ref origins), Contents { chunks, .. }) in self.seals.iter().zip(contents) {
            let key = |origin| format!("{}:{second}:{}", prefix_of(origin), self.cell);
            let mut keys = BTreeSet::from_iter(origins.iter().map(key));
            let Some(first) = keys.pop_first() else { continue };
            let pointer = Bytes::from(Record::See(first.clone()).encode());
            pointers.extend(keys.iter().map(|key| Put::new(bucket::CLAIMS, key, pointer.clone())));
            let with_batches = chunks.iter().filter(|chunk| !chunk.spans.is_empty());
            let claim = Claim {
                cell: self.cell.clone(),
                second,
                chunks: with_batches.map(|chunk| writer.key_of(chunk)).collect(),
                batches: batches_in(chunks),
            };
            claims.push(Put::new(bucket::CLAIMS, first, Record::Claim(claim).encode()));
        }
        (pointers, claims)
    }

    fn origins(&self) -> impl Iterator<Item = &Origin> {
        self.seals.iter().flat_map(|(_, origins)| origins)
    }

    fn ids(&self) -> BTreeSet<u64> {
        self.origins().map(|origin| origin.id).collect()
    }

    fn rival_prefixes(&self) -> BTreeSet<String> {
        let now = clock::second();
        self.origins().filter_map(|origin| rivals_of(origin, now)).collect()
    }

    async fn read_others(&self) -> Result<Others, StoreError> {
        let (mut others, ids, mut keys) = (Others::default(), self.ids(), Vec::new());
        for prefix in self.rival_prefixes() {
            keys.extend(self.store.list(bucket::CLAIMS, KeyRange::under(&prefix)).await?);
        }
        let mut seen = BTreeSet::from_iter(keys.iter().cloned());
        while !keys.is_empty() {
            let page = keys.split_off(keys.len().saturating_sub(CLAIMS_PER_READ_MAX));
            let lookups = self.store.get_many(bucket::CLAIMS, &page).await?;
            for (key, lookup) in page.iter().zip(lookups) {
                match readable(lookup, bucket::CLAIMS, key, |it| Record::decode(it)) {
                    Some(Record::See(key)) => keys.extend(seen.insert(key.clone()).then_some(key)),
                    Some(Record::Claim(claim)) if !self.is_own(&claim) => others.add(claim, &ids),
                    _ => {}
                }
            }
        }
        Ok(others)
    }

    /// Whether an earlier try of this push wrote it.
    fn is_own(&self, claim: &Claim) -> bool {
        claim.cell == *self.cell && self.seals.iter().any(|(second, _)| *second == claim.second)
    }
}

fn strip_seal(contents: &mut Contents, taken: &Taken) {
    let own = batches_in(&contents.chunks);
    let left_of = |chunk: SealedChunk| {
        let is_taken = |span: &_| taken.has(&own, chunk.key.tags(), span);
        if !chunk.spans.iter().any(is_taken) {
            return vec![chunk];
        }
        strip::without(&chunk, is_taken).unwrap_or_else(|error| {
            tracing::error!("{} is stored whole, with events that others have: {error}", chunk.key);
            vec![chunk.clone()]
        })
    };
    contents.chunks = std::mem::take(&mut contents.chunks).into_iter().flat_map(left_of).collect();
}
