//! Sorted runs of items in a temporary file, and their merge.
//!
//! An item is its second (8), its place (8), two flags (1), its length (4) and its bytes.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use anyhow::{Result, anyhow};
use epochring_intake::Place;

const READ_AHEAD_BYTES: usize = 16 << 10;
const HEAD_BYTES: usize = 21;

/// All of an item but its bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Head {
    pub second: Option<u64>,
    pub place: Place,
    pub is_rejection: bool,
}

#[derive(Debug)]
pub(super) struct Runs {
    file: File,
    extents: Vec<Range<u64>>,
}

impl Runs {
    pub fn new() -> io::Result<Self> {
        Ok(Self { file: tempfile::tempfile()?, extents: Vec::new() })
    }

    pub fn len(&self) -> usize {
        self.extents.len()
    }

    pub fn add<'a>(&mut self, sorted: impl Iterator<Item = (Head, &'a [u8])>) -> io::Result<()> {
        let mut out = BufWriter::new(&self.file);
        let start = out.stream_position()?;
        for (head, bytes) in sorted {
            let (Place::Line(number) | Place::Byte(number)) = head.place;
            let flags =
                u8::from(head.is_rejection) | u8::from(matches!(head.place, Place::Byte(_))) << 1;
            out.write_all(&head.second.unwrap_or(u64::MAX).to_le_bytes())?;
            out.write_all(&number.to_le_bytes())?;
            out.write_all(&[flags])?;
            out.write_all(&(bytes.len() as u32).to_le_bytes())?;
            out.write_all(bytes)?;
        }
        self.extents.push(start..out.stream_position()?);
        Ok(())
    }

    /// Visits the items by second, and within a second in the order of their runs.
    pub fn merge(self, mut visit: impl FnMut(Head, &[u8]) -> Result<()>) -> Result<()> {
        let (mut readers, mut next) = (Vec::new(), BinaryHeap::new());
        for extent in self.extents {
            let mut reader =
                BufReader::with_capacity(READ_AHEAD_BYTES, Part { file: &self.file, extent });
            if let Some((head, length)) = read_head(&mut reader).map_err(disk_failed)? {
                next.push(Reverse((head.second, readers.len())));
                readers.push((reader, head, length));
            }
        }
        let mut bytes = Vec::new();
        while let Some(Reverse((_, run))) = next.pop() {
            let (reader, head, length) = &mut readers[run];
            bytes.resize(*length, 0);
            reader.read_exact(&mut bytes).map_err(disk_failed)?;
            visit(*head, &bytes)?;
            if let Some(following) = read_head(reader).map_err(disk_failed)? {
                (*head, *length) = following;
                next.push(Reverse((head.second, run)));
            }
        }
        Ok(())
    }
}

pub(super) fn disk_failed(error: io::Error) -> anyhow::Error {
    anyhow!("cannot sort it by time in TMPDIR ({}): {error}", std::env::temp_dir().display())
}

fn read_head(reader: &mut impl BufRead) -> io::Result<Option<(Head, usize)>> {
    if reader.fill_buf()?.is_empty() {
        return Ok(None);
    }
    let mut head = [0; HEAD_BYTES];
    reader.read_exact(&mut head)?;
    let number = |at: Range<usize>| head[at].iter().rfold(0, |sum, &byte| sum << 8 | byte as u64);
    let (second, place, flags, length) = (number(0..8), number(8..16), head[16], number(17..21));
    let head = Head {
        second: (second != u64::MAX).then_some(second),
        place: if flags & 2 == 0 { Place::Line(place) } else { Place::Byte(place) },
        is_rejection: flags & 1 != 0,
    };
    Ok(Some((head, length as usize)))
}

struct Part<'a> {
    file: &'a File,
    extent: Range<u64>,
}

impl Read for Part<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let wanted = (self.extent.end - self.extent.start).min(buffer.len() as u64) as usize;
        let length = self.file.read_at(&mut buffer[..wanted], self.extent.start)?;
        self.extent.start += length as u64;
        Ok(length)
    }
}
