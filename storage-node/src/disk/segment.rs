//! A segment file: a short header that holds the format version, then records.
//!
//! The file is opened for each read, so the number of open files does not grow with the data.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufReader, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use epochring_blob::FormatError;
use epochring_blob::envelope::Envelope;
use epochring_service::files;
use epochring_store::Lookup;

use super::record::{self, HEAD_BYTES, Head, Location, Object};

const ENVELOPE: Envelope = Envelope { name: "segment", magic: *b"ERSG", version: 1 };
const HEADER_BYTES: usize = Envelope::OVERHEAD_BYTES;
const EXTENSION: &str = "seg";

#[derive(Debug, Clone)]
pub(super) struct Segment {
    pub number: u64,
    pub path: PathBuf,
    pub index_dir: PathBuf,
}

/// What reading a whole segment found.
pub(super) struct Scan {
    pub keys: BTreeMap<Vec<u8>, Location>,
    /// Where the last whole record ends. What follows was torn by a crash.
    pub end: u64,
}

impl Segment {
    pub fn new(dir: &Path, number: u64) -> Self {
        let path = dir.join("segments").join(format!("{number:010}.{EXTENSION}"));
        Self { number, path, index_dir: dir.join("index") }
    }

    /// The segments of a node's folder, oldest first.
    pub fn all(dir: &Path) -> io::Result<Vec<Self>> {
        files::create_folder(&dir.join("segments"))?;
        files::create_folder(&dir.join("index"))?;
        let found = files::numbered(&dir.join("segments"), EXTENSION)?;
        Ok(found.into_iter().map(|(number, _)| Self::new(dir, number)).collect())
    }

    pub fn create(&self) -> io::Result<()> {
        files::replace(&self.path, &ENVELOPE.wrap(0, |_| {}))
    }

    pub fn read(&self, key: &[u8], at: Location) -> io::Result<Lookup<Object>> {
        let mut bytes = vec![0; at.length as usize];
        let object = match File::open(&self.path)?.read_exact_at(&mut bytes, at.offset) {
            Ok(()) => record::decode(bytes.into(), (self.number, at.offset), key),
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => None,
            Err(error) => return Err(error),
        };
        if object.is_none() {
            let (key, path) = (key.escape_ascii(), self.path.display());
            tracing::warn!("the copy of {key} at byte {} of {path} is damaged", at.offset);
        }
        Ok(object.map_or(Lookup::Damaged, Lookup::Found))
    }

    /// Finds every record, stepping over damage a byte at a time.
    ///
    /// A record with damaged data is kept, so that a read says "damaged" and not "missing",
    /// unless it is at the end of an open segment. There it may be a write that a crash tore.
    pub fn scan(&self, is_closed: bool) -> io::Result<Scan> {
        let file = File::open(&self.path)?;
        let file_bytes = file.metadata()?.len();
        let mut reader = BufReader::with_capacity(1 << 20, file);
        let mut scan = Scan { keys: BTreeMap::new(), end: HEADER_BYTES as u64 };
        if file_bytes < scan.end {
            return Ok(scan);
        }
        self.check_header(&mut reader)?;

        let (mut offset, mut lost_bytes) = (scan.end, 0);
        let (mut body, mut unconfirmed) = (Vec::new(), Vec::new());
        while offset + HEAD_BYTES as u64 <= file_bytes {
            let Some((head, key)) = self.read_head(&mut reader, offset, file_bytes)? else {
                (offset, lost_bytes) = (offset + 1, lost_bytes + 1);
                continue;
            };
            body.resize(head.body_bytes, 0);
            reader.read_exact(&mut body)?;
            let length = head.record_bytes() as u32;
            unconfirmed.push((key, Location { offset, length, version: head.version }));
            offset += head.record_bytes();
            if is_closed || head.vouches_for_body(&body) {
                for (key, at) in unconfirmed.drain(..) {
                    let kept = scan.keys.entry(key).or_insert(at);
                    *kept = if at.version >= kept.version { at } else { *kept };
                }
                if std::mem::take(&mut lost_bytes) > 0 {
                    tracing::warn!("{} is damaged before byte {offset}", self.path.display());
                }
                scan.end = offset;
            }
        }
        Ok(scan)
    }

    /// Damage to the header costs nothing, since the records have their own checksums.
    fn check_header(&self, reader: &mut impl Read) -> io::Result<()> {
        let mut header = [0; HEADER_BYTES];
        reader.read_exact(&mut header)?;
        match ENVELOPE.open(&header) {
            Ok(_) => {}
            Err(error @ FormatError::Unknown { .. }) => {
                return Err(io::Error::other(format!("{}: {error}", self.path.display())));
            }
            Err(error) => tracing::warn!("the header of {}: {error}", self.path.display()),
        }
        Ok(())
    }

    /// Reads the head and key of a record at `offset`, or else moves on by one byte.
    fn read_head(
        &self,
        reader: &mut BufReader<File>,
        offset: u64,
        file_bytes: u64,
    ) -> io::Result<Option<(Head, Vec<u8>)>> {
        let mut bytes = [0; HEAD_BYTES];
        reader.read_exact(&mut bytes)?;
        let mut bytes_read = HEAD_BYTES;
        if let Some(head) = Head::parse(bytes)
            && offset + head.record_bytes() <= file_bytes
        {
            let mut key = vec![0; head.key_bytes];
            reader.read_exact(&mut key)?;
            if head.vouches_for((self.number, offset), &key) {
                return Ok(Some((head, key)));
            }
            bytes_read += key.len();
        }
        reader.seek_relative(1 - bytes_read as i64)?;
        Ok(None)
    }
}
