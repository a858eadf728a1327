//! Writes the chunks and packs of one push to a cluster, even over a slow link.
//!
//! Each step is as large as the link carries in a second or two, and a retry skips the steps that
//! are stored. If the store refuses a chunk's key, the chunk gets a fallback key, so that one
//! sender's tags cannot block all later events.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use epochring_blob::block::BlockName;
use epochring_blob::{ChunkKey, Tags, bucket};
use epochring_runtime::clock::Instant;
use epochring_store::blocks::Draft;
use epochring_store::{Put, Retentions, Store, StoreError};

use crate::batch::OVERFLOW_TYPE;
use crate::spool::{SealedChunk, SpooledCell};

const STEP_BYTES_MIN: u64 = 128 << 10;
const STEP_BYTES_FIRST: u64 = 2 << 20;
const STEP_BYTES_MAX: u64 = 16 << 20;

/// A step grows while it takes less than this, and shrinks once it takes twice as long.
const STEP_TIME: Duration = Duration::from_secs(1);

/// After a longer outage, what was stored may have expired.
const PROGRESS_AGE_MAX: Duration = Duration::from_secs(60);

/// A key is given up once the store has refused it this many times, and accepted the fallback key
/// before each. A store that fails at random is unlikely to alternate so exactly.
const REFUSALS_MAX: u32 = 10;

pub(crate) struct ChunkWriter {
    pub step_bytes: u64,
    /// The chunks that are stored but not yet in a manifest, each with the key that it is stored
    /// under.
    stored: HashMap<ChunkKey, ChunkKey>,
    stored_at: Instant,
    /// The same for packs.
    stored_packs: HashSet<BlockName>,
    /// The retentions that the first attempt made its packs with. A retry with the same makes the
    /// same packs.
    retentions: Option<Retentions>,
}

impl ChunkWriter {
    pub fn new() -> Self {
        let (stored, stored_packs, retentions) = Default::default();
        Self {
            step_bytes: STEP_BYTES_FIRST,
            stored,
            stored_at: Instant::now(),
            stored_packs,
            retentions,
        }
    }

    /// The key that a chunk was written under.
    pub fn key_of(&self, chunk: &SealedChunk) -> ChunkKey {
        self.stored.get(&chunk.key).unwrap_or(&chunk.key).clone()
    }

    /// Forgets which chunks are stored, when a push is finished or the cluster may have lost them.
    pub fn reset(&mut self) {
        (self.stored, self.stored_packs, self.retentions) = Default::default();
    }

    pub async fn retentions(&mut self, store: &dyn Store) -> Result<Retentions, StoreError> {
        if self.stored_packs.is_empty() || self.stored_at.elapsed() >= PROGRESS_AGE_MAX {
            (self.stored_packs, self.retentions) = Default::default();
        }
        match &self.retentions {
            Some(known) => Ok(known.clone()),
            None => Ok(self.retentions.insert(store.retentions().await?).clone()),
        }
    }

    /// Stores packs, which count only once they are listed.
    pub async fn write_packs(
        &mut self,
        store: &dyn Store,
        packs: &[Draft],
    ) -> Result<(), StoreError> {
        let packs = Vec::from_iter(packs.iter().filter(|it| !self.stored_packs.contains(&it.name)));
        let mut left = &packs[..];
        while !left.is_empty() {
            let (step, bytes) = self.next_step(left, |pack| pack.bytes.len());
            let started = Instant::now();
            let outcome =
                store.put_many(step.iter().filter_map(|pack| pack.storing()).collect()).await;
            self.adapt(bytes, started.elapsed(), outcome.is_ok());
            outcome?;
            self.stored_packs.extend(step.iter().map(|pack| pack.name));
            (left, self.stored_at) = (&left[step.len()..], Instant::now());
        }
        Ok(())
    }

    pub async fn write(
        &mut self,
        store: &dyn Store,
        cell: &SpooledCell,
        mut chunks: Vec<&SealedChunk>,
    ) -> Result<(), StoreError> {
        let is_recent = self.stored_at.elapsed() < PROGRESS_AGE_MAX;
        chunks.retain(|chunk| !is_recent || !self.stored.contains_key(&chunk.key));
        let (mut left, mut count_max) = (&chunks[..], usize::MAX);
        while !left.is_empty() {
            let (step, bytes) =
                self.next_step(&left[..count_max.min(left.len())], |it| it.bytes.len());
            let mut keys = Vec::from_iter(step.iter().map(|chunk| self.key_of(chunk)));
            let puts = Vec::from_iter(step.iter().zip(&keys).map(|(chunk, key)| put(key, chunk)));
            let started = Instant::now();
            let outcome = store.put_many(puts).await;
            self.adapt(bytes, started.elapsed(), outcome.is_ok());
            match (outcome, step) {
                (Ok(()), _) => count_max = count_max.saturating_mul(2),
                (Err(error), _) if error.is_transient() => return Err(error),
                (Err(_), [chunk]) => keys = vec![write_refused(store, cell, chunk).await?],
                (Err(_), _) => {
                    count_max = step.len() / 2;
                    continue;
                }
            }
            self.stored.extend(step.iter().map(|chunk| chunk.key.clone()).zip(keys));
            (left, self.stored_at) = (&left[step.len()..], Instant::now());
        }
        Ok(())
    }

    /// At least one of the chunks or packs, and their size.
    fn next_step<'a, T>(&self, chunks: &'a [T], size: fn(&T) -> usize) -> (&'a [T], u64) {
        let (mut count, mut bytes) = (0, 0);
        while let Some(chunk) = chunks.get(count).filter(|_| bytes < self.step_bytes) {
            (count, bytes) = (count + 1, bytes + size(chunk) as u64);
        }
        (&chunks[..count], bytes)
    }

    fn adapt(&mut self, bytes: u64, time: Duration, is_stored: bool) {
        let next = match () {
            () if time > 2 * STEP_TIME => self.step_bytes.min(bytes) / 2,
            () if time < STEP_TIME && is_stored => self.step_bytes.max(2 * bytes),
            () => self.step_bytes,
        };
        self.step_bytes = next.clamp(STEP_BYTES_MIN, STEP_BYTES_MAX);
    }
}

fn put(key: &ChunkKey, chunk: &SealedChunk) -> Put {
    Put::new(bucket::EVENTS, key.as_str(), chunk.bytes.clone())
}

/// Returns the key that the chunk is stored under. If the store refuses the fallback key too, the
/// store is at fault, and the events wait. The spare copy is harmless, since no manifest lists it.
async fn write_refused(
    store: &dyn Store,
    cell: &SpooledCell,
    chunk: &SealedChunk,
) -> Result<ChunkKey, StoreError> {
    let fallback = fallback_key(&chunk.key, cell);
    for _ in 0..REFUSALS_MAX {
        store.put_many(vec![put(&fallback, chunk)]).await?;
        match store.put_many(vec![put(&chunk.key, chunk)]).await {
            Err(error) if !error.is_transient() => {}
            outcome => return outcome.map(|()| chunk.key.clone()),
        }
    }
    Ok(fallback)
}

/// The fallback key keeps the chunk's number, so it is unique too.
fn fallback_key(key: &ChunkKey, cell: &SpooledCell) -> ChunkKey {
    let (epoch, dc) = (key.tags().epoch, cell.record.dc.clone());
    let tags = Tags { epoch, dc, kind: OVERFLOW_TYPE.into(), subtype: String::new() };
    ChunkKey::new(tags, &cell.id, key.as_str().rsplit(':').next().unwrap_or_default())
}
