//! The index of a segment that is being written: sled finds keys, and a list keeps their order
//! of arrival, so that repair can pick up where it left off.
//!
//! Neither is trusted across a restart, so sled needs no flush of its own. sled never recovers
//! from an error, as on a full disk. The list then answers until the writer closes the segment.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use epochring_blob::envelope::Fields;
use epochring_runtime::clock::Instant;
use epochring_runtime::lock;
use sled::IVec;

use super::entry::{Entry, Extent, Listing, Location};
use super::sorted::TableValue;
use crate::record::{Cutoff, RecordRange};

const CACHE_BYTES: u64 = 16 << 20;
pub(super) const EXTENSION: &str = "sled";

pub(super) struct OpenIndex {
    pub opened: Instant,
    by_key: sled::Db,
    has_failed: AtomicBool,
    by_arrival: Mutex<(Vec<Entry>, Extent)>,
}

impl OpenIndex {
    pub fn create(path: &Path) -> io::Result<Self> {
        let config = sled::Config::new().path(path).temporary(true).flush_every_ms(None);
        let by_key = config.cache_capacity(CACHE_BYTES).open()?;
        let (has_failed, by_arrival) = Default::default();
        Ok(Self { opened: Instant::now(), by_key, has_failed, by_arrival })
    }

    /// Makes fsynced records visible. None is older than a record of its key that is here.
    pub fn insert(&self, entries: Vec<Entry>, file_bytes: u64) {
        let mut encoded = Vec::new();
        self.with_sled(|| {
            entries.iter().try_for_each(|(key, at)| {
                encoded.clear();
                at.encode(&mut encoded);
                Ok(self.by_key.insert(key, &encoded[..]).map(drop)?)
            })
        });
        let (list, extent) = &mut *lock(&self.by_arrival);
        entries.iter().for_each(|(_, at)| extent.add(*at));
        extent.bytes = file_bytes;
        list.extend(entries);
    }

    pub fn find(&self, key: &[u8]) -> Option<Location> {
        let found = self.with_sled(|| self.by_key.get(key)?.map(|at| decode(&at)).transpose());
        found.unwrap_or_else(|| {
            lock(&self.by_arrival).0.iter().rev().find(|entry| entry.0 == key).map(|entry| entry.1)
        })
    }

    /// At least the first `limit` keys of a range that are not gone, if it has that many.
    pub fn list(&self, range: &RecordRange, limit: usize, cutoff: &Cutoff) -> Listing {
        let is_gone = |at: &Location| cutoff.is_gone(&at.stamp);
        let found = self.with_sled(|| {
            let entry = |(key, at): (IVec, IVec)| io::Result::Ok((key.to_vec(), decode(&at)?));
            let all = self.by_key.range(range.clone()).map(|found| entry(found?));
            all.filter(|it| !it.as_ref().is_ok_and(|it| is_gone(&it.1))).take(limit).collect()
        });
        found.unwrap_or_else(|| {
            let all = self.entries(0).into_iter().map(|(key, at)| (key.to_vec(), at));
            let newest: BTreeMap<_, _> = all.filter(|(key, _)| range.contains(key)).collect();
            newest.into_iter().filter(|(_, at)| !is_gone(at)).collect()
        })
    }

    /// The records in their order of arrival, less the first `skipped`.
    pub fn entries(&self, skipped: usize) -> Vec<Entry> {
        lock(&self.by_arrival).0.get(skipped..).unwrap_or_default().to_vec()
    }

    pub fn extent(&self) -> Extent {
        lock(&self.by_arrival).1
    }

    pub fn has_failed(&self) -> bool {
        self.has_failed.load(Relaxed)
    }

    fn with_sled<T>(&self, work: impl FnOnce() -> io::Result<T>) -> Option<T> {
        let note = |error: &io::Error| {
            tracing::warn!("the index of an open segment failed: {error}");
            self.has_failed.store(true, Relaxed);
        };
        (!self.has_failed()).then(work)?.inspect_err(note).ok()
    }
}

fn decode(bytes: &[u8]) -> io::Result<Location> {
    Location::decode(&mut Fields(bytes)).map_err(io::Error::other)
}
