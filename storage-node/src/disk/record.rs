//! One key and value in a segment.
//!
//! Layout: marker (2), key length (2), content type length (2), data length (4), version (8),
//! CRC-32 of content type and data (4), CRC-32 of the head (4), then key, content type and data.
//!
//! The head's CRC also covers the key and the record's own place. So damaged data is still known
//! by its key, and a value that holds a copy of a segment is never mistaken for records.

use bytes::Bytes;
use epochring_blob::FormatError;
use epochring_blob::envelope::Fields;
use serde::{Deserialize, Serialize};

pub(super) const HEAD_BYTES: usize = 26;
const MARKER: [u8; 2] = [0xe7, 0x52];

/// A value, with what is kept beside it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Object {
    /// Orders the writes of one key.
    pub version: u64,
    /// Empty for a value that came by a batch call.
    pub content_type: String,
    pub data: Bytes,
}

#[derive(Debug, Clone)]
pub(crate) struct Record {
    pub key: Vec<u8>,
    pub object: Object,
}

/// Where a segment holds a key.
#[derive(Debug, Clone, Copy)]
pub(super) struct Location {
    pub offset: u64,
    pub length: u32,
    pub version: u64,
}

impl Location {
    pub fn encode(self) -> Vec<u8> {
        let Self { offset, length, version } = self;
        [&offset.to_le_bytes()[..], &length.to_le_bytes(), &version.to_le_bytes()].concat()
    }

    pub fn decode(fields: &mut Fields<'_>) -> Result<Self, FormatError> {
        Ok(Self { offset: fields.u64()?, length: fields.u32()?, version: fields.u64()? })
    }
}

/// A segment's number and an offset in it.
pub(super) type Place = (u64, u64);

impl Record {
    /// Everything that precedes the data. The replica has checked that the lengths fit.
    pub(super) fn encode_prefix(&self, place: Place) -> Vec<u8> {
        let Object { version, content_type, data } = &self.object;
        let mut out = Vec::with_capacity(HEAD_BYTES + self.key.len() + content_type.len());
        out.extend_from_slice(&MARKER);
        out.extend_from_slice(&(self.key.len() as u16).to_le_bytes());
        out.extend_from_slice(&(content_type.len() as u16).to_le_bytes());
        out.extend_from_slice(&(data.len() as u32).to_le_bytes());
        out.extend_from_slice(&version.to_le_bytes());
        out.extend_from_slice(&checksum(&[content_type.as_bytes(), data]).to_le_bytes());
        let head_checksum = head_checksum(place, &out, &self.key);
        out.extend_from_slice(&head_checksum.to_le_bytes());
        out.extend_from_slice(&self.key);
        out.extend_from_slice(content_type.as_bytes());
        out
    }
}

/// The fixed part of a record, not yet verified.
pub(super) struct Head {
    bytes: [u8; HEAD_BYTES],
    pub key_bytes: usize,
    content_type_bytes: usize,
    pub body_bytes: usize,
    pub version: u64,
    body_checksum: u32,
    head_checksum: u32,
}

impl Head {
    pub fn parse(bytes: [u8; HEAD_BYTES]) -> Option<Self> {
        let mut fields = Fields(bytes.strip_prefix(&MARKER)?);
        let key_bytes = fields.u16().ok()?.into();
        let content_type_bytes = fields.u16().ok()?.into();
        Some(Self {
            bytes,
            key_bytes,
            content_type_bytes,
            body_bytes: content_type_bytes + fields.u32().ok()? as usize,
            version: fields.u64().ok()?,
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

/// The value in a whole record of `key`, unless the record is damaged.
pub(super) fn decode(record: Bytes, place: Place, key: &[u8]) -> Option<Object> {
    let (head, rest) = record.split_first_chunk()?;
    let (head, body) = (Head::parse(*head)?, rest.strip_prefix(key)?);
    if !head.vouches_for(place, key) || !head.vouches_for_body(body) {
        return None;
    }
    let (content_type, data) = body.split_at_checked(head.content_type_bytes)?;
    Some(Object {
        version: head.version,
        content_type: str::from_utf8(content_type).ok()?.to_owned(),
        data: record.slice_ref(data),
    })
}

fn head_checksum((segment, offset): Place, head: &[u8], key: &[u8]) -> u32 {
    checksum(&[&segment.to_le_bytes(), &offset.to_le_bytes(), head, key])
}

fn checksum(parts: &[&[u8]]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    parts.iter().for_each(|part| hasher.update(part));
    hasher.finalize()
}
