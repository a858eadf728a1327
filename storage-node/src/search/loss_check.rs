//! Finds chunks that a manifest lists but no node stores. An index alone would skip them silently.
//!
//! A node checks what its own manifests list. A chunk that it does not hold itself is *unconfirmed*
//! until another node is known to hold it. A lookup returns an unconfirmed chunk as a hit, so the
//! query tries to read it and reports the loss, as a scan would.

use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use epochring_blob::block::ChunkId;
use epochring_blob::{ChunkKey, bucket, manifest};
use epochring_protocol::wire::KEYS_MAX;
use epochring_runtime::clock::Instant;
use epochring_runtime::lock;
use epochring_store::Lookup;
use epochring_store::search::keys_around;

use super::pool::in_pool;
use super::progress::{Progress, chunk_key};
use super::{Search, Shared, chunks_around};
use crate::coordinator::Found;
use crate::disk::{Entry, Part, Reader};
use crate::error::Result;
use crate::membership::SyncGoal;
use crate::record::{Cutoff, key_of, names_in, records_in};
use crate::replica::Read;

/// With this many unconfirmed chunks a check pauses, and queries scan.
const UNCONFIRMED_MAX: usize = 4096;

/// One check for each event type that has an index.
#[derive(Default)]
pub(crate) struct LossChecks(Mutex<(SyncGoal, HashMap<String, Shared<LossCheck>>)>);

impl LossChecks {
    /// Starts over whenever a node has lost data or the ring has changed.
    pub fn follow(&self, goal: &SyncGoal) {
        let (known, loss_checks) = &mut *lock(&self.0);
        if !known.covers(goal) {
            loss_checks.clear();
        }
        known.clone_from(goal);
    }

    pub(super) fn of(&self, kind: &str) -> Shared<LossCheck> {
        lock(&self.0).1.entry(kind.into()).or_default().clone()
    }

    pub(super) fn retain(&self, is_indexed: impl Fn(&str) -> bool) {
        lock(&self.0).1.retain(|kind, _| is_indexed(kind));
    }
}

#[derive(Default)]
pub(super) struct LossCheck {
    /// By segment.
    progress: HashMap<u64, Progress>,
    /// Each has the sequence number at which it was last added, so that an older answer does not
    /// clear it.
    pub unconfirmed: HashMap<ChunkKey, u64>,
    sequence: u64,
}

impl LossCheck {
    pub fn is_full(&self) -> bool {
        self.unconfirmed.len() >= UNCONFIRMED_MAX
    }

    /// Continues the check, and returns whether it has covered these epochs.
    pub fn advance(
        &mut self,
        search: &Search,
        cutoff: &Cutoff,
        kind: &str,
        epochs: &Range<u64>,
        until: Instant,
    ) -> io::Result<bool> {
        let (Self { progress, unconfirmed, sequence }, parts) = (self, search.disk.parts());
        progress.retain(|number, _| parts.binary_search_by_key(number, |it| it.number()).is_ok());
        let manifests = records_in(bucket::EPOCHS, &keys_around(epochs));
        let (chunks, mut reader) = (chunks_around(epochs), Reader::default());
        for part in parts.iter().rev() {
            let progress = progress.entry(part.number()).or_default();
            let has = |range| search.disk.has_any(part, range, cutoff);
            if progress.is_at_end(part) || !(has(&manifests)? || has(&chunks)?) {
                continue;
            }
            if Instant::now() >= until || unconfirmed.len() >= UNCONFIRMED_MAX {
                return Ok(false);
            }
            let rest = progress.advance_over(&search.disk, part, until, names_chunks, |entry| {
                for key in named_by(entry, part, &mut reader)? {
                    let stamp = || search.disk.stamp(&record_of(&key));
                    if key.tags().kind == kind && stamp()?.is_none_or(|it| !cutoff.is_live(&it)) {
                        *sequence += 1;
                        unconfirmed.insert(key, *sequence);
                    }
                }
                Ok(unconfirmed.len() < UNCONFIRMED_MAX)
            })?;
            if !rest.is_empty() {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

/// Whether a record is a manifest, or the deletion of a chunk.
fn names_chunks((record, at): &Entry) -> bool {
    let bucket = if at.stamp.expires > 0 { bucket::EPOCHS } else { bucket::EVENTS };
    names_in(record).0 == bucket.as_bytes()
}

/// A manifest that cannot be read here is left to its other copies, and to repair.
fn named_by((record, at): &Entry, part: &Part, reader: &mut Reader) -> io::Result<Vec<ChunkKey>> {
    if let Some(deleted) = chunk_key(record) {
        return Ok(vec![deleted]);
    }
    let name = String::from_utf8_lossy(names_in(record).1);
    let body = reader.body(part, record, *at)?;
    let listed = body.and_then(|body| manifest::chunk_keys(&name, &body.data).ok());
    Ok(listed.into_iter().flatten().filter(|it| manifest::unlisted_by(it).is_none()).collect())
}

fn record_of(key: &ChunkKey) -> Vec<u8> {
    key_of(bucket::EVENTS, key.as_str())
}

/// Asks the other nodes about the unconfirmed chunks, and keeps only those that are lost. Returns
/// whether that has cleared any.
pub(super) async fn confirm(search: &Arc<Search>, kind: &str) -> Result<bool> {
    let loss_check = search.loss_checks.of(kind);
    let shared = loss_check.clone();
    let mut cleared = in_pool(search, move |_, _| Ok(lock(&shared).unconfirmed.clone())).await?;
    for keys in Vec::from_iter(cleared.keys().cloned()).chunks(KEYS_MAX) {
        lost_of(search, keys).await?.iter().for_each(|key| _ = cleared.remove(key));
    }
    in_pool(search, move |_, _| {
        lock(&loss_check).unconfirmed.retain(|key, number| cleared.get(key) != Some(number));
        Ok(!cleared.is_empty())
    })
    .await
}

/// The chunks that no node holds, though they are listed and have not expired.
async fn lost_of(search: &Arc<Search>, keys: &[ChunkKey]) -> Result<Vec<ChunkKey>> {
    // Claiming the newest version keeps the bodies out of the answers.
    let read = Read(keys.iter().map(|key| (record_of(key).into(), Some(u64::MAX))).collect());
    let answers = search.coordinator.ask_enough(&search.replica, &read).await?;
    let cutoff = search.replica.membership.cutoff();
    let is_held = |index: usize| {
        let stamps = answers.iter().filter_map(|all| all.get(index)).flatten().map(|it| it.stamp);
        stamps.max_by_key(|it| it.version).is_some_and(|it| cutoff.is_live(&it))
    };
    let mut missing =
        Vec::from_iter((0..keys.len()).filter(|&at| !is_held(at)).map(|at| &keys[at]));
    // A manifest stays while any of its chunks is loose, and so may list some that are in a block.
    let ids = Vec::from_iter(missing.iter().filter_map(|key| ChunkId::of(key)));
    let mut places = search.blocks.locate(&ids).await?.into_iter();
    missing.retain(|key| {
        ChunkId::of(key).is_none() || !matches!(places.next(), Some(Lookup::Found(_)))
    });
    if missing.is_empty() {
        return Ok(Vec::new());
    }
    let names = missing.iter().map(|key| manifest::key_for(key)).collect();
    let manifests = search.get(bucket::EPOCHS, names).await?;
    let watermark = search.replica.membership.view()?.watermark(cutoff);
    let is_lost = |(key, manifest): &(&ChunkKey, Found)| match manifest {
        Found::Value(stamp, body) => {
            let listed = manifest::chunk_keys(&manifest::key_for(key), &body.data);
            !watermark.has_expired(stamp.written())
                && listed.ok().is_none_or(|all| all.contains(key))
        }
        Found::Missing(_) => false,
        _ => true,
    };
    Ok(missing.into_iter().zip(manifests).filter(is_lost).map(|(key, _)| key.clone()).collect())
}
