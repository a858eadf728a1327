//! Drops records that blocks have replaced. The indexes forget them, and no tombstone is written.
//!
//! The nodes do not all drop a record at the same moment. So each remembers for a while what it has
//! dropped, and does not take it back from another's repair.

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use epochring_protocol::placement::stable_hash;
use epochring_runtime::clock::Instant;
use epochring_runtime::lock;

use super::{Disk, SegmentSet, blocking};
use crate::error::{NodeError, Result};

/// Each generation of what is remembered lasts this long, or until it has this many keys.
const REMEMBERED_FOR: Duration = Duration::from_secs(20);
const REMEMBERED_KEYS_MAX: usize = 500_000;

/// A segment's compaction may move a record while it is being dropped.
const ROUNDS_MAX: usize = 8;

/// The highest retired version by the hash of its key, in a newer and an older generation.
#[derive(Default)]
pub(super) struct RecentlyRetired {
    generations: [HashMap<u64, u64>; 2],
    began: Option<Instant>,
}

impl RecentlyRetired {
    fn age(&mut self) -> &mut [HashMap<u64, u64>; 2] {
        let age = self.began.map_or(Duration::MAX, |began| began.elapsed());
        if age > REMEMBERED_FOR || self.generations[0].len() > REMEMBERED_KEYS_MAX {
            let newer = std::mem::take(&mut self.generations[0]);
            self.generations[1] = if age < 2 * REMEMBERED_FOR { newer } else { HashMap::new() };
            self.began = Some(Instant::now());
        }
        &mut self.generations
    }
}

/// The highest version to drop of each key.
pub(crate) type Versions = HashMap<Bytes, u64>;

impl SegmentSet {
    /// Whether this version of a key has just been retired. Does not block.
    pub fn was_retired(&self, key: &[u8], version: u64) -> bool {
        let hash = stable_hash(key);
        lock(&self.retired).age().iter().any(|known| known.get(&hash) >= Some(&version))
    }

    /// The segments that list any of the records.
    fn holding(&self, records: &Versions) -> io::Result<BTreeSet<u64>> {
        let records = Vec::from_iter(records.iter().map(|(key, it)| (key, stable_hash(key), *it)));
        let mut numbers = BTreeSet::new();
        for part in self.parts().iter() {
            for &(key, hash, version) in &records {
                let found = self.query(part, |part| part.find(key, hash))?;
                if found.is_some_and(|at| at.stamp.version <= version) {
                    numbers.insert(part.number());
                    break;
                }
            }
        }
        Ok(numbers)
    }

    fn unlist(&self, numbers: BTreeSet<u64>, records: &Versions) -> io::Result<()> {
        for part in numbers.into_iter().filter_map(|number| self.part(number)) {
            let mut entries = self.entries(&part, 0)?;
            entries.retain(|(key, at)| records.get(key) < Some(&at.stamp.version));
            if entries.is_empty() { self.discard(&part) } else { self.relist(&part, entries) }?;
        }
        Ok(())
    }
}

impl Disk {
    pub async fn retire(self: &Arc<Self>, records: Versions) -> Result<()> {
        let hashed = records.iter().map(|(key, version)| (stable_hash(key), *version));
        lock(&self.retired).age()[0].extend(hashed);
        let records = Arc::new(records);
        for _ in 0..ROUNDS_MAX {
            let (first, second) = (records.clone(), records.clone());
            let numbers = blocking(self, move |disk| disk.holding(&first)).await?;
            if numbers.is_empty() {
                return Ok(());
            }
            // Only a closed segment has an index that can forget.
            self.close(numbers.iter().copied().collect()).await?;
            blocking(self, move |disk| disk.unlist(numbers, &second)).await?;
        }
        Err(NodeError::Unavailable("its segments keep changing".into()))
    }
}
