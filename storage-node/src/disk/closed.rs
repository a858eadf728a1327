//! A segment that takes no more writes, indexed by a key table of its own.
//!
//! A table that is missing or damaged is rebuilt from the segment, at start or when a read
//! meets the damage.

use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use epochring_service::lock;

use super::record::Location;
use super::segment::Segment;
use super::table::Table;

/// Tables are written through one draft file, and a rebuild reads a whole segment.
static ONE_TABLE_AT_A_TIME: Mutex<()> = Mutex::new(());

pub(super) struct ClosedSegment {
    pub segment: Segment,
    bytes: u64,
    table: Mutex<Arc<Table>>,
}

impl ClosedSegment {
    /// Closes a segment whose keys are at hand, in order.
    pub fn close(segment: Segment, keys: Vec<(Vec<u8>, Location)>) -> io::Result<Self> {
        let _turn = lock(&ONE_TABLE_AT_A_TIME);
        let table = Table::write(table_path(&segment), keys)?;
        Self::with_table(segment, table)
    }

    pub fn load(segment: Segment) -> io::Result<Self> {
        let table = Table::load(table_path(&segment)).or_else(|cause| {
            let _turn = lock(&ONE_TABLE_AT_A_TIME);
            rebuild(&segment, &cause)
        })?;
        Self::with_table(segment, table)
    }

    fn with_table(segment: Segment, table: Table) -> io::Result<Self> {
        let bytes = segment.path.metadata()?.len();
        Ok(Self { segment, bytes, table: Mutex::new(Arc::new(table)) })
    }

    pub fn find(&self, key: &[u8], hash: u64) -> io::Result<Option<Location>> {
        self.query(|table| table.find(key, hash))
    }

    pub fn list(&self, range: &Range<Vec<u8>>, limit: usize) -> io::Result<Vec<Vec<u8>>> {
        self.query(|table| table.list(range, limit))
    }

    /// Its keys and its bytes.
    pub fn size(&self) -> (u64, u64) {
        (lock(&self.table).keys(), self.bytes)
    }

    fn query<T>(&self, query: impl Fn(&Table) -> io::Result<T>) -> io::Result<T> {
        let table = lock(&self.table).clone();
        query(&table).or_else(|cause| {
            let _turn = lock(&ONE_TABLE_AT_A_TIME);
            // Another reader may have rebuilt it while this one waited.
            if Arc::ptr_eq(&table, &lock(&self.table)) {
                let rebuilt = rebuild(&self.segment, &cause)?;
                *lock(&self.table) = Arc::new(rebuilt);
            }
            let rebuilt = lock(&self.table).clone();
            query(&rebuilt)
        })
    }
}

fn table_path(segment: &Segment) -> PathBuf {
    segment.index_dir.join(format!("{:010}.keys", segment.number))
}

fn rebuild(segment: &Segment, cause: &io::Error) -> io::Result<Table> {
    tracing::warn!("rebuilding the index of {}: {cause}", segment.path.display());
    Table::write(table_path(segment), segment.scan(true)?.keys)
}
