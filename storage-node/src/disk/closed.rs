//! A segment that takes no more writes, indexed by a key table of its own.
//!
//! A table that is missing or damaged is rebuilt from the segment, at start or when a read
//! meets the damage.

use std::io;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use epochring_service::lock;

use super::record::Location;
use super::segment::Segment;
use super::table::Table;

const INDEX_EXTENSION: &str = "keys";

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
        let table = Table::write(segment.index_path(INDEX_EXTENSION), keys)?;
        Self::with_table(segment, table)
    }

    pub fn load(segment: Segment) -> io::Result<Self> {
        let table = Table::load(segment.index_path(INDEX_EXTENSION))
            .or_else(|cause| rebuild(&segment, &cause))?;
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
            let rebuilt = Arc::new(rebuild(&self.segment, &cause)?);
            *lock(&self.table) = rebuilt.clone();
            query(&rebuilt)
        })
    }
}

fn rebuild(segment: &Segment, cause: &io::Error) -> io::Result<Table> {
    let _turn = lock(&ONE_TABLE_AT_A_TIME);
    tracing::warn!("rebuilding the index of {}: {cause}", segment.path.display());
    Table::write(segment.index_path(INDEX_EXTENSION), segment.scan()?.keys)
}
