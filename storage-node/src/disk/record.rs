//! A record in a segment, which is framed as in any [`append_log`].

use bytes::Bytes;
use epochring_blob::FormatError;
use epochring_blob::envelope::{Envelope, Fields};
use epochring_runtime::append_log::{self, Frame, Head, Position};

use super::sorted::TableValue;
use crate::record::{Body, Record, Stamp};

/// Where a segment holds a key.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Location {
    pub offset: u32,
    pub length: u32,
    pub stamp: Stamp,
}

/// A key in an index.
pub(crate) type Entry = (Bytes, Location);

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
pub(super) fn decode(record: Bytes, place: Position, key: &[u8]) -> Option<Body> {
    let (head, rest) = record.split_first_chunk()?;
    let (head, body) = (Head::parse(*head)?, rest.strip_prefix(key)?);
    if !head.matches(place, key) || !head.matches_body(body) {
        return None;
    }
    let (meta, data) = body.split_at_checked(head.meta_bytes)?;
    Some(Body { meta: record.slice_ref(meta), data: record.slice_ref(data) })
}
