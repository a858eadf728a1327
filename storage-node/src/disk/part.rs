//! A segment together with its index.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use super::entry::{AgeSlice, Entry, Extent, Listing, Location, age_slices};
use super::key_table::KeyTable;
use super::open::OpenIndex;
use super::segment::Segment;
use crate::record::{Cutoff, RecordRange};

pub(super) enum Index {
    Open(Arc<OpenIndex>),
    Closed(KeyTable),
}

pub(crate) struct Part {
    /// A segment gets a new part, with a new edition, whenever its index is replaced.
    pub edition: u64,
    pub(super) segment: Arc<Segment>,
    pub(super) index: Index,
}

impl Part {
    pub(super) fn new(segment: Arc<Segment>, index: Index) -> Arc<Self> {
        static EDITIONS: AtomicU64 = AtomicU64::new(0);
        Arc::new(Self { edition: EDITIONS.fetch_add(1, Relaxed), segment, index })
    }

    pub fn number(&self) -> u64 {
        self.segment.number
    }

    /// The folder for the segment's search indexes, which is deleted with it.
    pub fn search_folder(&self) -> &Path {
        &self.segment.search_folder
    }

    /// Set while what is needed of the segment is copied to a newer one. It belongs to the segment,
    /// not to one edition.
    pub fn is_being_rewritten(&self) -> &AtomicBool {
        &self.segment.is_being_rewritten
    }

    pub fn extent(&self) -> Extent {
        match &self.index {
            Index::Open(open) => open.extent(),
            Index::Closed(table) => table.extent,
        }
    }

    pub fn ages(&self) -> Vec<AgeSlice> {
        match &self.index {
            Index::Open(open) => age_slices(&open.entries(0)),
            Index::Closed(table) => table.ages.clone(),
        }
    }

    /// How long it has been taking writes, unless it is closed.
    pub fn open_for(&self) -> Option<Duration> {
        match &self.index {
            Index::Open(open) => Some(open.opened.elapsed()),
            Index::Closed(_) => None,
        }
    }

    pub(super) fn find(&self, key: &[u8], hash: u64) -> io::Result<Option<Location>> {
        match &self.index {
            Index::Open(open) => Ok(open.find(key)),
            Index::Closed(table) => table.find(key, hash),
        }
    }

    pub(super) fn list(
        &self,
        range: &RecordRange,
        limit: usize,
        cutoff: &Cutoff,
    ) -> io::Result<Listing> {
        match &self.index {
            _ if range.is_empty() => Ok(Vec::new()),
            Index::Open(open) => Ok(open.list(range, limit, cutoff)),
            Index::Closed(table) => table.list(range, limit, cutoff),
        }
    }

    pub(super) fn entries(&self, skipped: usize) -> io::Result<Vec<Entry>> {
        match &self.index {
            Index::Open(open) => Ok(open.entries(skipped)),
            Index::Closed(table) => Ok(table.entries()?.into_iter().skip(skipped).collect()),
        }
    }
}
