//! What an index knows of a segment's records: the [`Location`] of each, and their [`Extent`] in
//! total. On disk, a record is framed as in any [`append_log`].

use bytes::Bytes;
use epochring_blob::FormatError;
use epochring_blob::envelope::{Envelope, Fields};
use epochring_runtime::append_log::{self, Frame, Head, Position};
use serde::{Deserialize, Serialize};

use super::sorted::TableValue;
use crate::record::{Body, Cutoff, Record, Stamp, is_spared, longer};

/// Where a segment holds a key.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Location {
    pub offset: u32,
    pub length: u32,
    pub stamp: Stamp,
}

/// A key in an index.
pub(crate) type Entry = (Bytes, Location);

/// The keys of a range that an index lists.
pub(crate) type Listing = Vec<(Vec<u8>, Location)>;

impl TableValue for Location {
    const BLOCK: Envelope = Envelope { name: "key block", magic: *b"ERKB", version: 1 };

    fn encode(&self, out: &mut Vec<u8>) {
        out.extend(self.offset.to_le_bytes());
        out.extend(self.length.to_le_bytes());
        out.extend(encode_stamp(self.stamp).map(u64::to_le_bytes).as_flattened());
    }

    fn decode(fields: &mut Fields<'_>) -> Result<Self, FormatError> {
        let (offset, length) = (fields.u32()?, fields.u32()?);
        Ok(Self { offset, length, stamp: decode_stamp([fields.u64()?, fields.u64()?]) })
    }
}

fn encode_stamp(stamp: Stamp) -> append_log::Stamp {
    [stamp.version, u64::from(stamp.kept_until) << 32 | u64::from(stamp.expires)]
}

pub(super) fn decode_stamp([version, seconds]: append_log::Stamp) -> Stamp {
    Stamp { version, expires: seconds as u32, kept_until: (seconds >> 32) as u32 }
}

/// `Record::check` has made sure that the lengths fit.
pub(super) fn frame(Record { key, stamp, body }: &Record) -> Frame<'_> {
    Frame { key, stamp: encode_stamp(*stamp), meta: &body.meta, data: &body.data }
}

/// The body in a whole record of `key`, unless the record is damaged.
pub(super) fn decode(record: Bytes, position: Position, key: &[u8]) -> Option<Body> {
    let (head, rest) = record.split_first_chunk()?;
    let (head, body) = (Head::parse(*head)?, rest.strip_prefix(key)?);
    if !head.matches(position, key) || !head.matches_body(body) {
        return None;
    }
    let (meta, data) = body.split_at_checked(head.meta_bytes)?;
    Some(Body { meta: record.slice_ref(meta), data: record.slice_ref(data) })
}

const AGE_SLICES: usize = 16;

/// What a segment holds, in the few numbers that expiry and the size cap need.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Extent {
    pub keys: u64,
    /// The size of the file.
    pub bytes: u64,
    /// The size of the records that the index lists.
    pub listed_bytes: u64,
    /// The lowest and the highest version.
    pub oldest: u64,
    pub newest: u64,
    /// The second from which none of it is needed.
    pub kept_until: u32,
}

impl Extent {
    pub(super) fn add(&mut self, Location { length, stamp, .. }: Location) {
        self.oldest = if self.keys == 0 { stamp.version } else { self.oldest.min(stamp.version) };
        self.newest = self.newest.max(stamp.version);
        self.kept_until = longer(self.kept_until, stamp.kept_until);
        self.keys += 1;
        self.listed_bytes += u64::from(length);
    }

    pub fn is_gone(&self, cutoff: &Cutoff) -> bool {
        cutoff.is_gone(&Stamp { version: self.newest, expires: 0, kept_until: self.kept_until })
    }
}

/// So many bytes would be gone if the low-water mark passed this version.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct AgeSlice {
    pub version: u64,
    pub bytes: u64,
}

/// The records that the size cap can drop, oldest first, in a few slices. A segment that repair
/// filled mixes all ages, so going by its newest version alone would drop far too much.
pub(super) fn age_slices(entries: &[Entry]) -> Vec<AgeSlice> {
    let expiring = entries.iter().map(|(_, at)| at).filter(|at| !is_spared(at.stamp.kept_until));
    let mut ages: Vec<_> = expiring.map(|at| (at.stamp.version, u64::from(at.length))).collect();
    ages.sort_unstable();
    let slice = |ages: &[(u64, u64)]| AgeSlice {
        version: ages[ages.len() - 1].0,
        bytes: ages.iter().map(|(_, bytes)| bytes).sum(),
    };
    ages.chunks(ages.len().div_ceil(AGE_SLICES).max(1)).map(slice).collect()
}
