//! Reads many records that lie near each other, with one file open at a time.

use std::io;

use epochring_runtime::files::File;

use super::{Location, Part};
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

    /// A short way to data that has a checksum of its own. If it gives nothing, or that checksum
    /// fails, a full read tells why.
    pub fn unchecked_data(&mut self, part: &Part, key: &[u8], at: Location) -> Option<&[u8]> {
        self.file_of(part);
        part.segment.unchecked_data(&mut self.file, (key, at), &mut self.buffer)
    }

    /// The key and the stamp of the record at an offset, unless its head is damaged.
    pub fn key_at(&mut self, part: &Part, offset: u32) -> io::Result<Option<(Vec<u8>, Stamp)>> {
        part.segment.key_at(self.file_of(part), offset)
    }

    fn file_of(&mut self, part: &Part) -> &mut Option<File> {
        if self.number != part.number() {
            (self.number, self.file) = (part.number(), None);
        }
        &mut self.file
    }
}
