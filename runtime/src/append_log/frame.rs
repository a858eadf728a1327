//! The bytes of one record.
//!
//! Layout: marker (2), flags (1), lengths of key (2), meta (2) and data (4), stamp (16), CRC-32
//! of meta and data (4), CRC-32 of the head (4), then key, meta and data.
//!
//! The head's CRC also covers the key and the record's own place. So damaged data is still known
//! by its key, and a value that holds a copy of a log is never mistaken for records.

use epochring_blob::envelope::Fields;

/// The size of a record's fixed part.
pub const HEAD_BYTES: usize = 35;
const MARKER: [u8; 2] = [0xe7, 0x52];

/// All that lies before this record had been fsynced when it was written.
const FOLLOWS_SYNC: u8 = 1;

/// A file's number and an offset in it.
pub type Position = (u64, u64);

/// Two numbers whose meaning is up to the log's owner. They survive damage to the data.
pub type Stamp = [u64; 2];

/// A record to write. One with no key is an end marker or padding.
#[derive(Debug, Clone, Copy, Default)]
pub struct Frame<'a> {
    pub key: &'a [u8],
    pub stamp: Stamp,
    pub meta: &'a [u8],
    pub data: &'a [u8],
}

impl Frame<'_> {
    /// Its size in a file.
    pub fn bytes(&self) -> u64 {
        (HEAD_BYTES + self.key.len() + self.meta.len() + self.data.len()) as u64
    }

    /// Appends everything that precedes the data. The caller has checked that the lengths fit.
    pub fn encode_prefix(&self, place: Position, follows_sync: bool, out: &mut Vec<u8>) {
        let start = out.len();
        out.extend(MARKER);
        out.push(if follows_sync { FOLLOWS_SYNC } else { 0 });
        out.extend((self.key.len() as u16).to_le_bytes());
        out.extend((self.meta.len() as u16).to_le_bytes());
        out.extend((self.data.len() as u32).to_le_bytes());
        out.extend(self.stamp.map(u64::to_le_bytes).as_flattened());
        out.extend(checksum(&[self.meta, self.data]).to_le_bytes());
        let head_checksum = head_checksum(place, &out[start..], self.key);
        out.extend(head_checksum.to_le_bytes());
        out.extend_from_slice(self.key);
        out.extend_from_slice(self.meta);
    }
}

/// A record with no key, which says that all before it has been fsynced. Without it, rot in the
/// last records could not be told from a write that a crash tore.
pub fn end_marker(place: Position, stamp: Stamp) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(HEAD_BYTES);
    Frame { stamp, ..Frame::default() }.encode_prefix(place, true, &mut bytes);
    bytes
}

/// A record with no key that fills the rest of a block.
pub fn padding(place: Position, block_bytes: u64) -> Vec<u8> {
    let end = place.1 + HEAD_BYTES as u64;
    let (zeros, mut bytes) = (vec![0; (end.next_multiple_of(block_bytes) - end) as usize], vec![]);
    Frame { data: &zeros, ..Frame::default() }.encode_prefix(place, false, &mut bytes);
    bytes.extend(zeros);
    bytes
}

/// The fixed part of a record, not yet verified.
#[derive(Debug)]
pub struct Head {
    bytes: [u8; HEAD_BYTES],
    pub follows_sync: bool,
    pub key_bytes: usize,
    pub meta_bytes: usize,
    /// Of meta and data.
    pub body_bytes: usize,
    pub stamp: Stamp,
    body_checksum: u32,
    head_checksum: u32,
}

impl Head {
    /// `None` if the bytes do not start with the marker.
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
            stamp: [fields.u64().ok()?, fields.u64().ok()?],
            body_checksum: fields.u32().ok()?,
            head_checksum: fields.u32().ok()?,
        })
    }

    pub fn record_bytes(&self) -> u64 {
        (HEAD_BYTES + self.key_bytes + self.body_bytes) as u64
    }

    /// Whether it was written at this place, with this key.
    pub fn matches(&self, place: Position, key: &[u8]) -> bool {
        head_checksum(place, &self.bytes[..HEAD_BYTES - 4], key) == self.head_checksum
    }

    /// Whether it was written with this meta and data.
    pub fn matches_body(&self, body: &[u8]) -> bool {
        checksum(&[body]) == self.body_checksum
    }
}

fn head_checksum((file, offset): Position, head: &[u8], key: &[u8]) -> u32 {
    checksum(&[&file.to_le_bytes(), &offset.to_le_bytes(), head, key])
}

fn checksum(parts: &[&[u8]]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    parts.iter().for_each(|part| hasher.update(part));
    hasher.finalize()
}
