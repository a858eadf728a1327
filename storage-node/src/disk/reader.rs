//! Reads many records that lie near each other, with one file open at a time.

use std::io;
use std::os::unix::fs::FileExt;

use epochring_runtime::append_log::{HEAD_BYTES, Head};
use epochring_runtime::files::File;

use super::{Location, Part, direct, open_once, record};
use crate::record::{Body, Stamp};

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

    /// The key and the stamp of the record at an offset, unless its head is damaged.
    pub fn key_at(&mut self, part: &Part, offset: u32) -> io::Result<Option<(Vec<u8>, Stamp)>> {
        let file = open_once(self.file_of(part), &part.segment.path)?;
        let (offset, mut bytes) = (offset.into(), [0; HEAD_BYTES]);
        file.read_exact_at(&mut bytes, offset)?;
        let Some(head) = Head::parse(bytes) else { return Ok(None) };
        let mut key = vec![0; head.key_bytes];
        file.read_exact_at(&mut key, offset + HEAD_BYTES as u64)?;
        let stamp = record::decode_stamp(head.stamp);
        Ok(head.matches((part.number(), offset), &key).then_some((key, stamp)))
    }

    fn file_of(&mut self, part: &Part) -> &mut Option<File> {
        if self.number != part.number() {
            (self.number, self.file) = (part.number(), None);
        }
        &mut self.file
    }
}
