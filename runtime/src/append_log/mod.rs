//! The append-only log behind the journal, the receipts, the spool and the agent's buffer. A
//! node's segments have the same records.
//!
//! Damage costs only the records that it touches, and rot is told from a write that a crash tore.
//! A file is a header and then records. The header is a length (4) and an empty envelope, which
//! names the file's kind and format version.

mod frame;
mod scanner;

use std::fs::File;
use std::io::{self, BufWriter, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;

use epochring_blob::FormatError;
use epochring_blob::envelope::Envelope;

pub use self::frame::{Frame, HEAD_BYTES, Head, Position, Stamp, end_marker, padding};
pub use self::scanner::{Record, Scanner};
use crate::files;

const HEADER_BYTES: usize = 4 + Envelope::OVERHEAD_BYTES;
const WRITE_BUFFER_BYTES: usize = 64 << 10;

/// A header that differs from ours in so many bytes has only rotted.
const ROTTED_BYTES_MAX: usize = 2;

/// A record to write: a key that is not empty, a stamp, and less than 4 GiB of data.
pub type New<D> = (&'static [u8], Stamp, D);

fn header(kind: Envelope) -> Vec<u8> {
    [&(Envelope::OVERHEAD_BYTES as u32).to_le_bytes()[..], &kind.wrap(0, |_| {})].concat()
}

/// What a file's header shows it to be.
#[derive(Debug)]
pub enum Opened {
    Log(Scanner),
    /// A file of format version 1, which is envelopes and no log.
    Version1,
    /// A later release wrote it.
    Newer(FormatError),
}

/// Opens a file for reading. Other damage to its header costs nothing, since the records have
/// their own checksums.
pub fn open(path: &Path, kind: Envelope, number: u64) -> io::Result<Opened> {
    let (file, mut found) = (File::open(path)?, Vec::new());
    (&file).take(HEADER_BYTES as u64).read_to_end(&mut found)?;
    found.resize(HEADER_BYTES, 0);
    if let Err(error @ FormatError::Unknown { .. }) = kind.open(&found[4..]) {
        return Ok(Opened::Newer(error));
    }
    let differing = found.iter().zip(header(kind)).filter(|(found, ours)| *found != ours).count();
    let has_envelope = [&found[..], &found[4..]]
        .iter()
        .any(|start| start.starts_with(&kind.magic) || start[kind.magic.len()] == 1);
    if differing > ROTTED_BYTES_MAX && has_envelope {
        return Ok(Opened::Version1);
    }
    Scanner::new(file, number, HEADER_BYTES as u64).map(Opened::Log)
}

/// Writes a whole log, so that a crash leaves all of it or the file that was there. Returns where
/// its records end.
pub fn replace(
    path: &Path,
    (kind, number): (Envelope, u64),
    records: impl IntoIterator<Item = New<impl AsRef<[u8]>>>,
) -> io::Result<u64> {
    let mut bytes = header(kind);
    for (key, stamp, data) in records {
        let record = Frame { key, stamp, meta: &[], data: data.as_ref() };
        // No part of the file can be torn, so any damage is rot.
        record.encode_prefix((number, bytes.len() as u64), true, &mut bytes);
        bytes.extend_from_slice(record.data);
    }
    let end = bytes.len() as u64;
    bytes.extend(end_marker((number, end), Stamp::default()));
    files::replace(path, &bytes).map(|()| end)
}

/// The end of a log, which records are appended to.
#[derive(Debug)]
pub struct Appender {
    file: File,
    number: u64,
    /// Where the fsynced records end.
    end: u64,
    /// The stamp of the end marker.
    stamp: Stamp,
}

impl Appender {
    /// Begins a log, in the place of any file that is there.
    pub fn create(path: &Path, kind: Envelope, number: u64) -> io::Result<Self> {
        files::touch(path)?;
        let appender = Self::resume(path, number, HEADER_BYTES as u64)?;
        appender.file.write_all_at(&header(kind), 0).map(|()| appender)
    }

    /// Goes on with a log whose records end at `end`.
    pub fn resume(path: &Path, number: u64, end: u64) -> io::Result<Self> {
        let file = File::options().write(true).open(path)?;
        // What a crash tore must not come to look as if it had been fsynced.
        file.set_len(file.metadata()?.len().min(end + HEAD_BYTES as u64))?;
        Ok(Self { file, number, end, stamp: Stamp::default() })
    }

    /// The size of its header and records.
    pub fn bytes(&self) -> u64 {
        self.end
    }

    /// Writes records with one fsync, and an end marker with this stamp after them. If that fails,
    /// it takes them out again.
    pub fn append(
        &mut self,
        records: impl IntoIterator<Item = New<impl AsRef<[u8]>>>,
        stamp: Stamp,
    ) -> io::Result<()> {
        let written = self.write(records);
        match written {
            Ok(end) => (self.end, self.stamp) = (end, stamp),
            Err(_) => {
                let undone = self.file.set_len(self.end).and_then(|()| self.file.sync_data());
                if let Err(error) = undone {
                    tracing::warn!("cannot take a failed write out of its file: {error}");
                }
            }
        }
        let mark = end_marker((self.number, self.end), self.stamp);
        if let (Err(error), Ok(_)) = (self.file.write_all_at(&mark, self.end), &written) {
            tracing::warn!("cannot mark the end of a file, whose records are safe: {error}");
        }
        written.map(drop)
    }

    fn write(
        &mut self,
        records: impl IntoIterator<Item = New<impl AsRef<[u8]>>>,
    ) -> io::Result<u64> {
        self.file.seek(SeekFrom::Start(self.end))?;
        let mut writer = BufWriter::with_capacity(WRITE_BUFFER_BYTES, &self.file);
        let (mut offset, mut prefix) = (self.end, Vec::new());
        let written = records.into_iter().try_for_each(|(key, stamp, data)| {
            let record = Frame { key, stamp, meta: &[], data: data.as_ref() };
            prefix.clear();
            record.encode_prefix((self.number, offset), offset == self.end, &mut prefix);
            offset += record.bytes();
            writer.write_all(&prefix).and_then(|()| writer.write_all(record.data))
        });
        let flushed = written.and_then(|()| writer.flush());
        // Dropped whole, it would try once more.
        drop(writer.into_parts());
        flushed.and_then(|()| self.file.sync_data()).map(|()| offset)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KIND: Envelope = Envelope { name: "test", magic: *b"TEST", version: 2 };

    /// The bytes of a log with two appends of two records each.
    fn written(path: &Path) -> Vec<u8> {
        let mut log = Appender::create(path, KIND, 7).unwrap();
        for pair in [[b"a", b"b"], [b"c", b"d"]] {
            log.append(pair.map(|key| (&key[..], [0; 2], b"data")), [0; 2]).unwrap();
        }
        std::fs::read(path).unwrap()
    }

    /// The keys of the whole records, and whether any damage was taken for rot.
    fn read(path: &Path, bytes: &[u8]) -> (String, bool) {
        std::fs::write(path, bytes).unwrap();
        let Opened::Log(mut scanner) = open(path, KIND, 7).unwrap() else { panic!("no log") };
        let records = Vec::from_iter(std::iter::from_fn(|| scanner.next_record().unwrap()));
        let whole = records.iter().filter(|record| record.body.is_some());
        let keys = String::from_utf8(whole.flat_map(|it| it.key.clone()).collect()).unwrap();
        (keys, scanner.has_losses() || records.iter().any(|record| record.body.is_none()))
    }

    #[test]
    fn any_flipped_bit_costs_at_most_its_record_and_is_known_as_rot() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let bytes = written(file.path());
        for bit in 0..8 * bytes.len() {
            let mut rotted = bytes.clone();
            rotted[bit / 8] ^= 1 << (bit % 8);
            let hit = (bit / 8).checked_sub(HEADER_BYTES).map(|at| at / (HEAD_BYTES + 5));
            let left = "abcd".char_indices().filter(|(place, _)| Some(*place) != hit);
            let left = String::from_iter(left.map(|(_, key)| key));
            assert_eq!(read(file.path(), &rotted), (left.clone(), left.len() < 4), "bit {bit}");
        }
    }

    #[test]
    fn a_torn_write_is_left_out_from_its_first_damage_on_and_is_no_loss() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let mut bytes = written(file.path());
        bytes.truncate(bytes.len() - HEAD_BYTES);
        bytes[HEADER_BYTES + 2 * (HEAD_BYTES + 5) + 3] ^= 1;
        assert_eq!(read(file.path(), &bytes), ("ab".into(), false));
    }

    #[test]
    fn a_newer_format_is_refused() {
        let file = tempfile::NamedTempFile::new().unwrap();
        replace(file.path(), (Envelope { version: 3, ..KIND }, 0), [(&b"a"[..], [0; 2], b"")])
            .unwrap();
        assert!(matches!(open(file.path(), KIND, 0).unwrap(), Opened::Newer(_)));
    }
}
