//! Finds keys across all segments, and reads their records.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use epochring_protocol::placement::stable_hash;
use epochring_runtime::append_log::{HEAD_BYTES, Head};
use epochring_runtime::files::File;

use super::entry::{Listing, decode_stamp};
use super::{Entry, Location, Part, SegmentSet, direct, open_once};
use crate::record::{Body, Cutoff, RecordCopy, RecordRange, Stamp};

/// Where one record lies.
pub(crate) type Located = (Arc<Part>, Location);

impl SegmentSet {
    pub fn stamp(&self, key: &[u8]) -> io::Result<Option<Stamp>> {
        Ok(self.locate_one(key)?.map(|(_, at)| at.stamp))
    }

    /// The newest record of a key, with its verified body if `wants_body` says so.
    pub fn get(
        &self,
        key: &Bytes,
        wants_body: impl Fn(&Stamp) -> bool,
    ) -> io::Result<Option<RecordCopy>> {
        let copies = self.newest_copies(key)?;
        let Some((part, Location { stamp, .. })) = copies.first() else { return Ok(None) };
        let mut copy = RecordCopy { key: key.clone(), stamp: *stamp, body: None };
        if wants_body(stamp) {
            let mut bodies = copies.iter().map(|(part, at)| part.segment.read(key, *at));
            copy.body = bodies.find_map(Result::transpose).transpose()?;
            if copy.body.is_none() {
                self.report_damage(key.clone(), &part.segment);
            }
        }
        Ok(Some(copy))
    }

    /// The first `limit` keys of a range that are not gone, tombstones among them, in order.
    pub fn list(
        &self,
        range: RecordRange,
        limit: usize,
        cutoff: &Cutoff,
    ) -> io::Result<BTreeMap<Vec<u8>, Stamp>> {
        let located = self.locate(range, limit, cutoff)?;
        Ok(located.into_iter().map(|(key, (_, at))| (key, at.stamp)).collect())
    }

    /// The same, with where the newest record of each key lies.
    pub fn locate(
        &self,
        mut range: RecordRange,
        limit: usize,
        cutoff: &Cutoff,
    ) -> io::Result<BTreeMap<Vec<u8>, Located>> {
        let mut keys = BTreeMap::<_, Located>::new();
        for part in self.parts().iter() {
            for (key, at) in self.query(part, |part| part.list(&range, limit, cutoff))? {
                let kept = keys.entry(key).or_insert_with(|| (part.clone(), at));
                if at.stamp.version > kept.1.stamp.version {
                    *kept = (part.clone(), at);
                }
            }
            while keys.len() > limit {
                range.end = keys.pop_last().map(|(key, _)| key).unwrap_or_default();
            }
        }
        Ok(keys)
    }

    /// Where the newest record of one key lies.
    pub fn locate_one(&self, key: &[u8]) -> io::Result<Option<Located>> {
        Ok(self.newest_copies(key)?.into_iter().next())
    }

    /// Whether a part lists any key of a range that is not gone.
    pub fn has_any(&self, part: &Part, range: &RecordRange, cutoff: &Cutoff) -> io::Result<bool> {
        Ok(!self.query(part, |part| part.list(range, 1, cutoff))?.is_empty())
    }

    /// The keys of a range that one part lists and that are not gone.
    pub fn listed_in(
        &self,
        part: &Part,
        range: &RecordRange,
        cutoff: &Cutoff,
    ) -> io::Result<Listing> {
        self.query(part, |part| part.list(range, usize::MAX, cutoff))
    }

    /// The entries of a part's index, without the first `skipped`. Their order is fixed within an
    /// edition. If the index is damaged, it is rebuilt under a new edition and this call fails.
    pub fn entries(&self, part: &Part, skipped: usize) -> io::Result<Vec<Entry>> {
        part.entries(skipped).or_else(|cause| self.reindex(part, &cause).and(Err(cause)))
    }

    /// Checks one record against its checksums, and notes damage that no other copy here covers.
    pub fn verify(&self, part: &Part, (key, at): &Entry) -> io::Result<()> {
        if part.segment.read(key, *at)?.is_none() {
            self.get(key, |newest| newest.version == at.stamp.version)?;
        }
        Ok(())
    }

    /// Asks a part's index, and if that is damaged, the index that is rebuilt in its place.
    pub(super) fn query<T>(
        &self,
        part: &Part,
        ask: impl Fn(&Part) -> io::Result<T>,
    ) -> io::Result<T> {
        ask(part).or_else(|cause| {
            self.reindex(part, &cause)?;
            // Its records may have moved to a segment that this reader does not know of.
            ask(&*self.part(part.number()).ok_or(cause)?)
        })
    }

    /// The copies of a key's highest version, those that are kept longest first.
    fn newest_copies(&self, key: &[u8]) -> io::Result<Vec<Located>> {
        let (hash, mut copies) = (stable_hash(key), Vec::new());
        for part in self.parts().iter().rev() {
            let found = self.query(part, |part| part.find(key, hash))?;
            copies.extend(found.map(|at| (part.clone(), at)));
        }
        copies.sort_by_key(|(_, at)| Reverse((at.stamp.version, at.stamp.kept_until)));
        let newest = copies.first().map(|(_, at)| at.stamp.version);
        copies.retain(|(_, at)| Some(at.stamp.version) == newest);
        Ok(copies)
    }
}

/// Reads many records that lie near each other, with one file open at a time.
#[derive(Default)]
pub(crate) struct Reader {
    number: u64,
    file: Option<File>,
    buffer: Vec<u8>,
}

impl Reader {
    /// The body of a record, or `None` if this copy is damaged. That is not reported.
    pub fn body(&mut self, part: &Part, key: &[u8], at: Location) -> io::Result<Option<Body>> {
        part.segment.read_through(self.file_of(part), key, at)
    }

    /// Skips the record's checksum, for data that has one of its own. If this returns nothing, or
    /// that checksum fails, a full read finds the cause.
    pub fn unchecked_data(&mut self, part: &Part, key: &[u8], at: Location) -> Option<&[u8]> {
        let (offset, length) = (at.offset.into(), at.length as usize);
        if length >= direct::LARGE_BYTES {
            return None;
        }
        self.file_of(part);
        let file = open_once(&mut self.file, &part.segment.path).ok()?;
        self.buffer.resize(self.buffer.len().max(length), 0);
        file.read_exact_at(&mut self.buffer[..length], offset).ok()?;
        let (head, rest) = self.buffer[..length].split_first_chunk()?;
        let head = Head::parse(*head).filter(|head| head.matches((part.number(), offset), key))?;
        rest.strip_prefix(key)?.get(head.meta_bytes..)
    }

    /// Ranges of a record's data, cut short where that ends. They are not verified. If this returns
    /// nothing, a full read finds the cause.
    pub fn ranges(
        &mut self,
        (part, at): &Located,
        key: &[u8],
        ranges: &[Range<u32>],
    ) -> Option<Vec<Bytes>> {
        let file = open_once(self.file_of(part), &part.segment.path).ok()?;
        let (offset, mut head) = (u64::from(at.offset), [0; HEAD_BYTES]);
        file.read_exact_at(&mut head, offset).ok()?;
        let head = Head::parse(head).filter(|head| head.matches((part.number(), offset), key))?;
        let before = (HEAD_BYTES + key.len() + head.meta_bytes) as u32;
        let size = at.length.checked_sub(before)?;
        let read = |range: &Range<u32>| {
            let mut bytes = vec![0; range.end.min(size).saturating_sub(range.start) as usize];
            let start = offset + u64::from(before) + u64::from(range.start);
            file.read_exact_at(&mut bytes, start).ok().map(|()| bytes.into())
        };
        ranges.iter().map(read).collect()
    }

    /// The key and the stamp of the record at an offset, unless its head is damaged.
    pub fn key_at(&mut self, part: &Part, offset: u32) -> io::Result<Option<(Vec<u8>, Stamp)>> {
        let file = open_once(self.file_of(part), &part.segment.path)?;
        let (offset, mut bytes) = (offset.into(), [0; HEAD_BYTES]);
        file.read_exact_at(&mut bytes, offset)?;
        let Some(head) = Head::parse(bytes) else { return Ok(None) };
        let mut key = vec![0; head.key_bytes];
        file.read_exact_at(&mut key, offset + HEAD_BYTES as u64)?;
        let stamp = decode_stamp(head.stamp);
        Ok(head.matches((part.number(), offset), &key).then_some((key, stamp)))
    }

    fn file_of(&mut self, part: &Part) -> &mut Option<File> {
        if self.number != part.number() {
            (self.number, self.file) = (part.number(), None);
        }
        &mut self.file
    }
}
