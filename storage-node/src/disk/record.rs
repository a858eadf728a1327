//! The bytes of one record in a segment.
//!
//! Layout: marker (2), flags (1), lengths of key (2), meta (2) and data (4), stamp (16), CRC-32
//! of meta and data (4), CRC-32 of the head (4), then key, meta and data.
//!
//! The head's CRC also covers the key and the record's own place. So damaged data is still known
//! by its key, and a value that holds a copy of a segment is never mistaken for records.

use bytes::Bytes;
use epochring_blob::FormatError;
use epochring_blob::envelope::Fields;

use crate::record::{Body, Record, Stamp};

pub(super) const HEAD_BYTES: usize = 35;
const MARKER: [u8; 2] = [0xe7, 0x52];

/// All that lies before this record had been fsynced when it was written.
const FOLLOWS_SYNC: u8 = 1;

/// Where a segment holds a key.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Location {
    pub offset: u32,
    pub length: u32,
    pub stamp: Stamp,
}

/// A key in an index.
pub(crate) type Entry = (Bytes, Location);

impl Location {
    pub(super) fn encode(self, out: &mut Vec<u8>) {
        out.extend(self.offset.to_le_bytes());
        out.extend(self.length.to_le_bytes());
        encode_stamp(self.stamp, out);
    }

    pub(super) fn decode(fields: &mut Fields<'_>) -> Result<Self, FormatError> {
        Ok(Self { offset: fields.u32()?, length: fields.u32()?, stamp: decode_stamp(fields)? })
    }
}

fn encode_stamp(stamp: Stamp, out: &mut Vec<u8>) {
    out.extend(stamp.version.to_le_bytes());
    out.extend(stamp.expires.to_le_bytes());
    out.extend(stamp.kept_until.to_le_bytes());
}

fn decode_stamp(fields: &mut Fields<'_>) -> Result<Stamp, FormatError> {
    Ok(Stamp { version: fields.u64()?, expires: fields.u32()?, kept_until: fields.u32()? })
}

/// A segment's number and an offset in it.
pub(super) type Place = (u64, u64);

/// Appends everything that precedes the data. The lengths have been checked to fit.
pub(super) fn encode_prefix(record: &Record, place: Place, follows_sync: bool, out: &mut Vec<u8>) {
    let (start, Body { meta, data }) = (out.len(), &record.body);
    out.extend(MARKER);
    out.push(if follows_sync { FOLLOWS_SYNC } else { 0 });
    out.extend((record.key.len() as u16).to_le_bytes());
    out.extend((meta.len() as u16).to_le_bytes());
    out.extend((data.len() as u32).to_le_bytes());
    encode_stamp(record.stamp, out);
    out.extend(checksum(&[meta, data]).to_le_bytes());
    let head_checksum = head_checksum(place, &out[start..], &record.key);
    out.extend(head_checksum.to_le_bytes());
    out.extend_from_slice(&record.key);
    out.extend_from_slice(meta);
}

/// A record with no key, which only says that all before it has been fsynced. Without it, rot in
/// the last records could not be told from a write that a crash tore.
pub(super) fn end_mark(place: Place) -> Vec<u8> {
    keyless(place, true, 0)
}

/// A record with no key that fills the rest of a block.
pub(super) fn padding(place: Place, block_bytes: u64) -> Vec<u8> {
    let end = place.1 + HEAD_BYTES as u64;
    keyless(place, false, (end.next_multiple_of(block_bytes) - end) as usize)
}

fn keyless(place: Place, follows_sync: bool, zeros: usize) -> Vec<u8> {
    let stamp = Stamp { version: 0, expires: 0, kept_until: 0 };
    let body = Body { data: vec![0; zeros].into(), ..Body::default() };
    let mut bytes = Vec::with_capacity(HEAD_BYTES + zeros);
    encode_prefix(&Record { key: Bytes::new(), stamp, body }, place, follows_sync, &mut bytes);
    bytes.resize(HEAD_BYTES + zeros, 0);
    bytes
}

/// The fixed part of a record, not yet verified.
pub(super) struct Head {
    bytes: [u8; HEAD_BYTES],
    pub follows_sync: bool,
    pub key_bytes: usize,
    meta_bytes: usize,
    pub body_bytes: usize,
    pub stamp: Stamp,
    body_checksum: u32,
    head_checksum: u32,
}

impl Head {
    pub fn parse(bytes: [u8; HEAD_BYTES]) -> Option<Self> {
        let mut fields = Fields(bytes.strip_prefix(&MARKER)?);
        let follows_sync = fields.u8().ok()? & FOLLOWS_SYNC != 0;
        let key_bytes = fields.u16().ok()?.into();
        let meta_bytes = fields.u16().ok()?.into();
        Some(Self {
            bytes,
            follows_sync,
            key_bytes,
            meta_bytes,
            body_bytes: meta_bytes + fields.u32().ok()? as usize,
            stamp: decode_stamp(&mut fields).ok()?,
            body_checksum: fields.u32().ok()?,
            head_checksum: fields.u32().ok()?,
        })
    }

    pub fn record_bytes(&self) -> u64 {
        (HEAD_BYTES + self.key_bytes + self.body_bytes) as u64
    }

    pub fn vouches_for(&self, place: Place, key: &[u8]) -> bool {
        head_checksum(place, &self.bytes[..HEAD_BYTES - 4], key) == self.head_checksum
    }

    pub fn vouches_for_body(&self, body: &[u8]) -> bool {
        checksum(&[body]) == self.body_checksum
    }
}

/// The body in a whole record of `key`, unless the record is damaged.
pub(super) fn decode(record: Bytes, place: Place, key: &[u8]) -> Option<Body> {
    let (head, rest) = record.split_first_chunk()?;
    let (head, body) = (Head::parse(*head)?, rest.strip_prefix(key)?);
    if !head.vouches_for(place, key) || !head.vouches_for_body(body) {
        return None;
    }
    let (meta, data) = body.split_at_checked(head.meta_bytes)?;
    Some(Body { meta: record.slice_ref(meta), data: record.slice_ref(data) })
}

/// The data in a whole record of `key`, of which only the head is checked.
pub(super) fn unchecked_data<'a>(record: &'a [u8], place: Place, key: &[u8]) -> Option<&'a [u8]> {
    let (head, rest) = record.split_first_chunk()?;
    let head = Head::parse(*head).filter(|head| head.vouches_for(place, key))?;
    rest.strip_prefix(key)?.get(head.meta_bytes..)
}

fn head_checksum((segment, offset): Place, head: &[u8], key: &[u8]) -> u32 {
    checksum(&[&segment.to_le_bytes(), &offset.to_le_bytes(), head, key])
}

fn checksum(parts: &[&[u8]]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    parts.iter().for_each(|part| hasher.update(part));
    hasher.finalize()
}
