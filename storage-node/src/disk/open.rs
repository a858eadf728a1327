//! The segment that is being written, indexed by sled.
//!
//! The index is never trusted across a restart: the segment is read again, which also finds a
//! torn tail. So sled needs no flush of its own.

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use epochring_blob::envelope::Fields;

use super::record::Location;
use super::segment::{Scan, Segment};

const CACHE_BYTES: u64 = 16 << 20;
pub(super) const INDEX_EXTENSION: &str = "sled";

pub(super) struct OpenSegment {
    pub segment: Segment,
    index: sled::Db,
    records: AtomicU64,
    bytes: AtomicU64,
}

impl OpenSegment {
    pub fn new(segment: Segment, scan: Scan) -> io::Result<Self> {
        // A new name each time, since readers may still hold an earlier index of this segment.
        static INDEXES_MADE: AtomicU64 = AtomicU64::new(0);
        let name = format!("{}.{INDEX_EXTENSION}", INDEXES_MADE.fetch_add(1, Relaxed));
        let index = sled::Config::new()
            .path(segment.index_dir.join(name))
            .temporary(true)
            .flush_every_ms(None)
            .cache_capacity(CACHE_BYTES)
            .open()?;
        let open = Self { segment, index, records: 0.into(), bytes: scan.end.into() };
        scan.keys.into_iter().try_for_each(|(key, at)| open.insert(&key, at))?;
        Ok(open)
    }

    /// Makes an fsynced record visible. Only the writer calls this.
    pub fn insert(&self, key: &[u8], at: Location) -> io::Result<()> {
        self.bytes.fetch_max(at.offset + u64::from(at.length), Relaxed);
        if let Some(earlier) = self.find(key)? {
            if earlier.version > at.version {
                return Ok(());
            }
        } else {
            self.records.fetch_add(1, Relaxed);
        }
        self.index.insert(key, at.encode())?;
        Ok(())
    }

    pub fn find(&self, key: &[u8]) -> io::Result<Option<Location>> {
        self.index.get(key)?.map(|at| decode(&at)).transpose()
    }

    pub fn list(&self, range: &Range<Vec<u8>>, limit: usize) -> io::Result<Vec<Vec<u8>>> {
        if range.is_empty() {
            return Ok(Vec::new());
        }
        let keys = self.index.range(range.clone()).keys().take(limit);
        keys.map(|key| Ok(key?.to_vec())).collect()
    }

    /// Every key, in order.
    pub fn entries(&self) -> io::Result<Vec<(Vec<u8>, Location)>> {
        let entry = |(key, at): (sled::IVec, sled::IVec)| Ok((key.to_vec(), decode(&at)?));
        self.index.iter().map(|found| entry(found?)).collect()
    }

    /// Its keys and its bytes.
    pub fn size(&self) -> (u64, u64) {
        (self.records.load(Relaxed), self.bytes.load(Relaxed))
    }
}

fn decode(bytes: &[u8]) -> io::Result<Location> {
    Location::decode(&mut Fields(bytes)).map_err(io::Error::other)
}
