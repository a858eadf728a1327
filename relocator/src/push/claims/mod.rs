//! Makes sure that a cluster stores an agent's batch once, even if a failover gave it to several
//! relocators.
//!
//! After a seal's chunks and before its manifests, a relocator writes a claim, which says which
//! batches those chunks hold. If another relocator may have the same batch, it first reads the
//! other claims and leaves out the events that they cover. Events are left out only if the store
//! has them under a claim, so in case of doubt an event is stored twice and never lost.

mod lease;
mod record;
mod strip;

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::time::Duration;

use anyhow::ensure;
use bytes::Bytes;
use epochring_blob::block::BlockName;
use epochring_blob::{CellId, ChunkKey, Codec, EPOCH_END, FormatError, bucket};
use epochring_protocol::events::{Origin, UNCONTESTED_SECONDS};
use epochring_runtime::{clock, random};
use epochring_store::blocks::Draft;
use epochring_store::{KeyRange, Lookup, Put, Store, StoreError};
use tokio::task::block_in_place;

use self::record::{Claim, Claimed, Record, batches_in};
use crate::push::chunk_writer::ChunkWriter;
use crate::push::packs::Packs;
use crate::spool::{Contents, Seal, SealedChunk};

/// Claims are keyed by the time when their batches were first sent, in windows of this length.
const WINDOW_SECONDS: u64 = 10;

const CLAIMS_PER_READ_MAX: usize = 32;

/// After a conflict, a relocator waits a random time up to this, so that the two do not collide
/// again.
const RETRY_MILLIS_MAX: u64 = 1000;

/// The claims for one push of consecutive seals.
pub(crate) struct Claims<'a> {
    store: &'a dyn Store,
    cell: &'a CellId,
    /// The second of each seal, and the batches that it was sealed with.
    seals: Vec<(u64, BTreeSet<Origin>)>,
    others: OtherClaims,
}

/// What other seals have claimed of the same batches.
#[derive(Default, PartialEq)]
struct OtherClaims {
    claimed: Claimed,
    /// The chunks that those claims list.
    chunks: HashSet<ChunkKey>,
    /// The heads of their packs.
    packs: BTreeMap<BlockName, Bytes>,
}

impl OtherClaims {
    fn add(
        &mut self,
        Claim { cell, mut chunks, mut packs, batches, .. }: Claim,
        ids: &BTreeSet<u64>,
    ) {
        for (id, parts) in batches.into_iter().filter(|(id, _)| ids.contains(id)) {
            self.claimed.add(&cell, id, parts);
            self.chunks.extend(chunks.drain(..));
            self.packs.extend(packs.drain(..));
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

/// The prefix of any claim that another relocator could have on this batch by now. The first
/// relocator to get a batch reads only contested claims, and not the many ordinary ones.
fn competing_prefix(origin: &Origin, now: u64) -> Option<String> {
    if origin.is_contested {
        return Some(window_of(origin));
    }
    let is_late = origin.first_sent.abs_diff(now) > UNCONTESTED_SECONDS;
    is_late.then(|| prefix_of(&Origin { is_contested: true, ..*origin }))
}

/// A damaged record counts as missing, since no retry fixes it and it would block all later events.
fn decode_or_log<T>(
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
        codec: Codec,
    ) -> Result<Self, StoreError> {
        let origins = |chunks: &[SealedChunk]| {
            chunks.iter().flat_map(|chunk| &chunk.spans).map(|span| span.origin).collect()
        };
        let own = seals.iter().zip(&*contents);
        let own = own.map(|(seal, contents)| (*seal.seconds.end(), origins(&contents.chunks)));
        let (cell, others) = (&seals[0].cell.id, OtherClaims::default());
        let mut claims = Self { store, cell, seals: own.collect(), others };
        claims.others = claims.read_others().await?;
        if !claims.others.chunks.is_empty() || !claims.others.packs.is_empty() {
            let claimed = &claims.others.claimed;
            block_in_place(|| contents.iter_mut().for_each(|it| strip_seal(it, claimed, codec)));
        }
        Ok(claims)
    }

    /// Claims what is left, once `writer` has stored it. After an error the push starts again.
    pub async fn write(
        &self,
        contents: &[Contents],
        packs: &Packs,
        writer: &ChunkWriter,
    ) -> anyhow::Result<()> {
        let (pointers, claims) = self.records(contents, packs, writer);
        self.store.put_many(pointers).await?;
        let needs_lease = !self.competing_prefixes().is_empty();
        if needs_lease && let Err(error) = self.confirm_under_lease().await {
            lease::release(self.store, self.cell).await?;
            clock::sleep(Duration::from_millis(random::u64(..RETRY_MILLIS_MAX))).await;
            return Err(error);
        }
        // If this write fails it may still land later, so the lease is then not released.
        self.store.put_many(claims).await?;
        // This process may have been paused meanwhile, for longer than a lease or a failover takes.
        self.confirm().await?;
        if needs_lease {
            lease::release(self.store, self.cell).await?;
        }
        // The other relocator may have died between its claim and its manifests.
        let listings =
            self.others.packs.iter().map(|(name, head)| Draft::listing_of(*name, head.clone()));
        self.store.put_many(listings.collect()).await?;
        let chunks = Vec::from_iter(self.others.chunks.iter().cloned());
        Ok(self.store.add_to_manifests(&chunks).await?)
    }

    async fn confirm_under_lease(&self) -> anyhow::Result<()> {
        lease::acquire(self.store, self.cell, self.ids()).await?;
        self.confirm().await
    }

    /// Fails if the other claims have changed. It makes no request while no other relocator can
    /// have these batches.
    async fn confirm(&self) -> anyhow::Result<()> {
        let others = self.read_others().await?;
        ensure!(others == self.others, "another relocator has just stored the same batch");
        Ok(())
    }

    /// Returns the pointers and the claims. A seal has one claim, so that it is written atomically.
    /// If its batches belong under several keys, the other keys point to that claim.
    fn records(
        &self,
        contents: &[Contents],
        packs: &Packs,
        writer: &ChunkWriter,
    ) -> (Vec<Put>, Vec<Put>) {
        let (mut pointers, mut claims) = (Vec::new(), Vec::new());
        for (at, (&(second, ref origins), Contents { chunks, .. })) in
            self.seals.iter().zip(contents).enumerate()
        {
            let key = |origin| format!("{}:{second}:{}", prefix_of(origin), self.cell);
            let mut keys = BTreeSet::from_iter(origins.iter().map(key));
            let Some(first) = keys.pop_first() else { continue };
            let pointer = Bytes::from(Record::See(first.clone()).encode());
            pointers.extend(keys.iter().map(|key| Put::new(bucket::CLAIMS, key, pointer.clone())));
            let with_batches = packs.loose(at, chunks).filter(|chunk| !chunk.spans.is_empty());
            let claim = Claim {
                cell: self.cell.clone(),
                second,
                chunks: with_batches.map(|chunk| writer.key_of(chunk)).collect(),
                batches: batches_in(chunks),
                packs: packs.heads(second),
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

    fn competing_prefixes(&self) -> BTreeSet<String> {
        let now = clock::second();
        self.origins().filter_map(|origin| competing_prefix(origin, now)).collect()
    }

    async fn read_others(&self) -> Result<OtherClaims, StoreError> {
        let (mut others, ids, mut keys) = (OtherClaims::default(), self.ids(), Vec::new());
        for prefix in self.competing_prefixes() {
            keys.extend(self.store.list(bucket::CLAIMS, KeyRange::under(&prefix)).await?);
        }
        let mut seen = BTreeSet::from_iter(keys.iter().cloned());
        while !keys.is_empty() {
            let page = keys.split_off(keys.len().saturating_sub(CLAIMS_PER_READ_MAX));
            let lookups = self.store.get_many(bucket::CLAIMS, &page).await?;
            for (key, lookup) in page.iter().zip(lookups) {
                match decode_or_log(lookup, bucket::CLAIMS, key, |it| Record::decode(it)) {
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

fn strip_seal(contents: &mut Contents, claimed: &Claimed, codec: Codec) {
    let own = batches_in(&contents.chunks);
    let left_of = |chunk: SealedChunk| {
        let is_claimed = |span: &_| claimed.has(&own, chunk.key.tags(), span);
        if !chunk.spans.iter().any(is_claimed) {
            return vec![chunk];
        }
        strip::without(&chunk, is_claimed, codec).unwrap_or_else(|error| {
            tracing::error!("{} is stored whole, with events that others have: {error}", chunk.key);
            vec![chunk.clone()]
        })
    };
    contents.chunks = std::mem::take(&mut contents.chunks).into_iter().flat_map(left_of).collect();
}
