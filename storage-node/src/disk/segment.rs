//! A segment file: a short header that holds the format version, then records.
//!
//! The file is opened for each read, so the number of open files does not grow with the data.

use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;

use epochring_blob::FormatError;
use epochring_blob::envelope::Envelope;
use epochring_runtime::append_log::{self, Scanner};
use epochring_runtime::files::{self, File};

use super::entry::{self, Entry, Location};
use super::{direct, open_once};
use crate::record::Body;

/// Version 1 has the same layout. Its release knew no blocks, and must refuse a folder that has any.
const ENVELOPE: Envelope = Envelope { name: "segment", magic: *b"ERSG", version: 2 };
pub(super) const HEADER_BYTES: u64 = Envelope::OVERHEAD_BYTES as u64;

pub(super) const FOLDER: &str = "segments";
pub(super) const EXTENSION: &str = "seg";
pub(super) const INDEX_FOLDER: &str = "index";
pub(super) const TABLE_EXTENSION: &str = "keys";
const SEARCH_FOLDER: &str = "search";

#[derive(Debug)]
pub(super) struct Segment {
    pub number: u64,
    pub path: PathBuf,
    pub table_path: PathBuf,
    pub search_folder: PathBuf,
    pub is_being_rewritten: AtomicBool,
}

/// What reading a whole segment found.
#[derive(Default)]
pub(super) struct Scan {
    /// In the order of the file.
    pub entries: Vec<Entry>,
    /// Those of the entries whose data fails its checksum.
    pub damaged: Vec<Entry>,
    /// Where the last of them ends. Beyond it lies the end mark, or what a crash tore.
    pub end: u64,
    /// Whether fsynced records are so damaged that their keys are unknown.
    pub has_losses: bool,
}

impl Segment {
    pub fn new(dir: &Path, number: u64) -> Self {
        let path = dir.join(FOLDER).join(format!("{number:010}.{EXTENSION}"));
        let table_path = dir.join(INDEX_FOLDER).join(format!("{number:010}.{TABLE_EXTENSION}"));
        let search_folder = dir.join(SEARCH_FOLDER).join(format!("{number:010}"));
        Self { number, path, table_path, search_folder, is_being_rewritten: false.into() }
    }

    /// Returns the file, ready for its first record.
    pub fn create(&self) -> io::Result<File> {
        // Its number may have been that of a segment that was lost.
        files::remove_folder(&self.search_folder)?;
        self.path.parent().map_or(Ok(()), files::create_folder)?;
        files::replace(&self.path, &ENVELOPE.wrap(0, |_| {}))?;
        File::options().write(true).open(&self.path)
    }

    /// Cuts the file at `end`, and marks it as whole up to there.
    pub fn finish(&self, end: u64) -> io::Result<()> {
        let file = File::options().write(true).open(&self.path)?;
        file.set_len(end)?;
        // A killed process leaves records that were never fsynced.
        file.sync_data()?;
        file.write_all_at(&append_log::end_marker((self.number, end), Default::default()), end)?;
        file.sync_data()
    }

    /// The key table goes first, since one without its segment would be taken for a loss.
    pub fn unlink(&self) -> io::Result<()> {
        files::remove_folder(&self.search_folder)?;
        files::remove(&self.table_path)?;
        files::remove_if_present(&self.path)
    }

    pub fn file_bytes(&self) -> io::Result<u64> {
        Ok(files::metadata(&self.path)?.len())
    }

    /// The body of a record, or `None` if it is damaged.
    pub fn read(&self, key: &[u8], at: Location) -> io::Result<Option<Body>> {
        self.read_through(&mut None, key, at)
    }

    /// The same for one of many reads, which keep the file open between them.
    pub fn read_through(
        &self,
        file: &mut Option<File>,
        key: &[u8],
        at: Location,
    ) -> io::Result<Option<Body>> {
        let (offset, length) = (at.offset.into(), at.length as usize);
        let mut read = || {
            if length >= direct::LARGE_BYTES {
                return direct::read(&self.path, offset, length);
            }
            let mut bytes = vec![0; length];
            open_once(file, &self.path)?.read_exact_at(&mut bytes, offset)?;
            Ok(bytes.into())
        };
        match read() {
            Ok(bytes) => Ok(entry::decode(bytes, (self.number, offset), key)),
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(None),
            Err(error) if files::is_lasting(&error) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Finds every record that had been fsynced.
    pub fn scan(&self) -> io::Result<Scan> {
        let mut scan = Scan { end: HEADER_BYTES, ..Scan::default() };
        match self.scan_into(&mut scan) {
            Err(error) if files::is_lasting(&error) => {
                tracing::error!("cannot read all of {}: {error}", self.path.display());
                // What lies beyond may be readable another day, so it is not cut off.
                let end = self.file_bytes().unwrap_or(0).max(scan.end);
                Ok(Scan { has_losses: true, end, ..scan })
            }
            outcome => outcome.map(|()| scan),
        }
    }

    fn scan_into(&self, scan: &mut Scan) -> io::Result<()> {
        let file = File::open(&self.path)?;
        if file.metadata()?.len() < HEADER_BYTES {
            scan.has_losses = true;
            return Ok(());
        }
        let mut scanner = Scanner::new(file, self.number, HEADER_BYTES)?;
        while let Some(found) = scanner.next_record()? {
            let (offset, length) = (found.offset as u32, found.length as u32);
            let at = Location { offset, length, stamp: entry::decode_stamp(found.stamp) };
            if !found.key.is_empty() {
                let entry = (found.key.into(), at);
                scan.damaged.extend(found.body.is_none().then(|| entry.clone()));
                scan.entries.push(entry);
            }
        }
        (scan.end, scan.has_losses) = (scanner.end(), scanner.has_losses());
        Ok(())
    }

    /// Fails only on a newer format. Damage to the header costs nothing, since the records have
    /// their own checksums.
    pub fn check_version(&self) -> io::Result<()> {
        let mut header = [0; HEADER_BYTES as usize];
        let read = File::open(&self.path).and_then(|file| file.read_exact_at(&mut header, 0));
        match read.map_err(FormatError::invalid).and_then(|()| ENVELOPE.open(&header)) {
            Ok(_) | Err(FormatError::Unknown { found: 1, .. }) => {}
            Err(error @ FormatError::Unknown { .. }) => {
                return Err(io::Error::other(format!("{}: {error}", self.path.display())));
            }
            Err(error) => tracing::warn!("the header of {}: {error}", self.path.display()),
        }
        Ok(())
    }
}
