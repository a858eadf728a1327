//! Reads the chunks of a segment in the order of their offsets, a step at a time.

use std::io;

use epochring_blob::block::BlockName;
use epochring_blob::{ChunkKey, bucket};
use epochring_runtime::clock::Instant;

use crate::disk::{Disk, Entry, Part};
use crate::record::names_in;

#[derive(Default)]
pub(super) struct Progress {
    /// All chunks before this have been read.
    pub offset: u32,
    /// An edition of the part, and how many entries of it are known to lie before that.
    passed: Option<(u64, usize)>,
}

impl Progress {
    pub fn at(offset: u32) -> Self {
        Self { offset, passed: None }
    }

    pub fn is_at_end(&self, part: &Part) -> bool {
        self.passed == Some((part.edition, part.extent().keys as usize))
    }

    /// Visits chunks until the segment ends, time is up or `visit` gives false. Returns the rest.
    pub fn advance(
        &mut self,
        disk: &Disk,
        part: &Part,
        until: Instant,
        mut visit: impl FnMut(ChunkKey, &Entry) -> io::Result<bool>,
    ) -> io::Result<Vec<Entry>> {
        let is_wanted = |(key, at): &Entry| is_chunk(key) && at.stamp.expires > 0;
        self.advance_over(disk, part, until, is_wanted, |entry| {
            chunk_key(&entry.0).map_or(Ok(true), |key| visit(key, entry))
        })
    }

    /// The same for any kind of record.
    pub fn advance_over(
        &mut self,
        disk: &Disk,
        part: &Part,
        until: Instant,
        is_wanted: impl Fn(&Entry) -> bool,
        mut visit: impl FnMut(&Entry) -> io::Result<bool>,
    ) -> io::Result<Vec<Entry>> {
        if self.is_at_end(part) {
            return Ok(Vec::new());
        }
        let passed = self.passed.filter(|(edition, _)| *edition == part.edition);
        let skipped = passed.map_or(0, |(_, entries)| entries);
        let mut entries = disk.entries(part, skipped)?;
        let listed = skipped + entries.len();
        entries.retain(|entry| entry.1.offset >= self.offset && is_wanted(entry));
        entries.sort_unstable_by_key(|(_, at)| at.offset);
        for (index, entry) in entries.iter().enumerate() {
            let goes_on = visit(entry)?;
            self.offset = entry.1.offset + 1;
            if index + 1 < entries.len() && (!goes_on || Instant::now() >= until) {
                return Ok(entries.split_off(index + 1));
            }
        }
        self.passed = Some((part.edition, listed));
        Ok(Vec::new())
    }
}

pub(super) fn is_chunk(record: &[u8]) -> bool {
    names_in(record).0 == bucket::EVENTS.as_bytes()
}

/// The name of the block of events that a record holds.
pub(super) fn block_name(record: &[u8]) -> Option<BlockName> {
    let (bucket, name) = names_in(record);
    str::from_utf8(name).ok().filter(|_| bucket == bucket::BLOCKS.as_bytes())?.parse().ok()
}

/// Clients may put any key in the bucket of chunks. No manifest can list a malformed one.
pub(super) fn chunk_key(record: &[u8]) -> Option<ChunkKey> {
    str::from_utf8(names_in(record).1).ok().filter(|_| is_chunk(record))?.parse().ok()
}
