//! An open segment, which records are appended to.

use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use epochring_runtime::append_log::{self, HEAD_BYTES};
use epochring_runtime::files::File;

use super::direct::{BLOCK_BYTES, LARGE_BYTES, Staging};
use super::open::{self, OpenIndex};
use super::part::{Index, Part};
use super::record::{self, Entry, Location};
use super::segment::{HEADER_BYTES, Segment};
use super::segment_set::SegmentSet;
use crate::record::Record;

/// These bound the index's memory, the pause to write a key table, and the work of a restart.
const SEGMENT_KEYS_MAX: u64 = 100_000;
const SEGMENT_KEY_BYTES_MAX: usize = 16 << 20;

pub(super) struct ActiveSegment {
    pub segment: Arc<Segment>,
    index: Arc<OpenIndex>,
    file: File,
    /// Where the fsynced records end.
    end: u64,
    key_bytes: usize,
    is_marked: bool,
}

impl ActiveSegment {
    pub fn create(segments: &SegmentSet) -> io::Result<Self> {
        let segment = Arc::new(segments.new_segment());
        let index =
            Arc::new(OpenIndex::create(&segment.table_path.with_extension(open::EXTENSION))?);
        let file = segment.create()?;
        segments.set(segment.number, Some(Part::new(segment.clone(), Index::Open(index.clone()))));
        Ok(Self { segment, index, file, end: HEADER_BYTES, key_bytes: 0, is_marked: true })
    }

    pub fn should_close(&self, segment_bytes: u64) -> bool {
        self.end >= segment_bytes
            || self.key_bytes >= SEGMENT_KEY_BYTES_MAX
            || self.index.extent().keys >= SEGMENT_KEYS_MAX
            || self.index.has_failed()
    }

    /// Also cuts off whatever a failed append left behind.
    pub fn close(self, segments: &SegmentSet) {
        segments.close(self.segment, self.index.entries(0), self.end);
    }

    /// Writes, fsyncs, and only then shows the records to readers. After an error the page cache
    /// cannot be trusted, so the segment must be closed.
    pub fn append(&mut self, records: &[Record], staging: &mut Staging) -> io::Result<()> {
        let mut entries = Vec::<Entry>::with_capacity(records.len());
        let (mut prefixes, mut offset) = (Vec::new(), self.end);
        // Copied, since a record's key may share a buffer with its data.
        let mut keys = Bytes::from(Vec::from_iter(records.iter().map(|r| &r.key[..])).concat());
        self.key_bytes += keys.len();
        for record in records {
            let place = (self.segment.number, offset);
            record::frame(record).encode_prefix(place, offset == self.end, &mut prefixes);
            let length = (HEAD_BYTES + record.bytes()) as u32;
            let at = Location { offset: offset as u32, length, stamp: record.stamp };
            entries.push((keys.split_to(record.key.len()), at));
            offset += u64::from(length);
        }
        let is_large = records.iter().any(|record| record.bytes() >= LARGE_BYTES);
        // Padded, and marked only later, so that a run of large records never touches the cache.
        let pad = || append_log::padding((self.segment.number, offset), BLOCK_BYTES as u64);
        let padding = is_large.then(pad).unwrap_or_default();
        let mut prefixes = &prefixes[..];
        let pieces = records.iter().flat_map(|record| {
            let data = &record.body.data[..];
            [
                prefixes.split_off(..HEAD_BYTES + record.bytes() - data.len()).unwrap_or_default(),
                data,
            ]
        });
        let direct = is_large.then_some(self.segment.path.as_path());
        staging.write(&self.file, direct, self.end, pieces.chain([&padding[..]]))?;
        self.file.sync_data()?;
        (self.end, self.is_marked) = (offset + padding.len() as u64, false);
        self.index.insert(entries, self.end);
        if is_large { Ok(()) } else { self.mark() }
    }

    /// Puts the end mark after the last record. The next one takes its place.
    pub fn mark(&mut self) -> io::Result<()> {
        if std::mem::replace(&mut self.is_marked, true) {
            return Ok(());
        }
        let mark = append_log::end_marker((self.segment.number, self.end), Default::default());
        self.file.write_all_at(&mark, self.end)
    }
}
