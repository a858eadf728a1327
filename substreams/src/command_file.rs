//! The digests of command files. A substream version pins its command by digest, so it runs the
//! same program on every companion and at any time.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use epochring_runtime::lock;
use ring::digest::{Context, SHA256};

use crate::modules::hex;

/// So many files of a folder are listed, and remembered.
const FILES_MAX: usize = 1024;
const ANYONE_MAY_RUN: u32 = 0o111;

/// A file's inode, size and time of change.
type State = (u64, u64, i64, i64);

/// Files are read again only once they have changed.
static KNOWN: Mutex<BTreeMap<PathBuf, (State, CommandFile)>> = Mutex::new(BTreeMap::new());

/// A command's file at one moment.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct CommandFile {
    /// The SHA-256 of its content, in hex.
    pub sha256: String,
    /// The second in which it was last written or moved into place.
    pub changed: u64,
}

/// Whether a name stays inside a folder, and is not hidden there.
pub(crate) fn is_valid_name(name: &str) -> bool {
    epochring_blob::is_plain_name(name) && !name.starts_with('.')
}

impl CommandFile {
    /// Reads and hashes the file. This blocks.
    pub fn read(path: &Path) -> io::Result<Self> {
        let about = fs::metadata(path)?;
        let state = (about.ino(), about.len(), about.ctime(), about.ctime_nsec());
        if let Some((_, file)) = lock(&KNOWN).get(path).filter(|(known, _)| *known == state) {
            return Ok(file.clone());
        } else if !about.is_file() {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        let (mut reader, mut digest) = (BufReader::new(File::open(path)?), Context::new(&SHA256));
        while let piece @ [_, ..] = reader.fill_buf()? {
            let bytes = piece.len();
            digest.update(piece);
            reader.consume(bytes);
        }
        let file = Self { sha256: hex(digest.finish()), changed: about.ctime().unsigned_abs() };
        let mut known = lock(&KNOWN);
        if known.len() >= FILES_MAX {
            known.pop_first();
        }
        known.insert(path.to_owned(), (state, file.clone()));
        Ok(file)
    }

    /// The digests of the programs in a folder that can be read, by name. Blocks.
    pub fn digests_in(folder: &Path) -> BTreeMap<String, String> {
        let digest = |entry: fs::DirEntry| {
            let name = entry.file_name().into_string().ok().filter(|name| is_valid_name(name))?;
            fs::metadata(entry.path()).ok().filter(|about| about.mode() & ANYONE_MAY_RUN != 0)?;
            Some((name, Self::read(&entry.path()).ok()?.sha256))
        };
        let entries = fs::read_dir(folder).into_iter().flatten().flatten();
        entries.take(FILES_MAX).filter_map(digest).collect()
    }
}
