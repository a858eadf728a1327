//! The names of the archive's files: `type=T/date=D/<entry>.<n>-<first>-<last epoch>.parquet`.

use std::ops::Range;

use epochring_blob::escape;
use epochring_protocol::placement::stable_hash;
use epochring_protocol::time;
use object_store::path::Path;

use crate::error::Error;

pub(super) const DAY_SECONDS: u64 = 86_400;

/// With `type=` and a hash added, a name of this length still fits a file system's limit.
const NAME_BYTES_MAX: usize = 230;

/// What Hive calls the partition of an empty value.
const NO_NAME: &str = "__HIVE_DEFAULT_PARTITION__";

/// A long type is cut short and gets a hash. The footer of each file has the type in full.
pub(super) fn folder_of(kind: &str) -> String {
    let mut name = escape(kind).to_string();
    if name.len() > NAME_BYTES_MAX {
        name.clear();
        for piece in kind.split_inclusive(|_| true).map(|it| escape(it).to_string()) {
            if name.len() + piece.len() > NAME_BYTES_MAX {
                break;
            }
            name += &piece;
        }
        name += &format!("~{:016x}", stable_hash(kind.as_bytes()));
    }
    format!("type={}", if name.is_empty() { NO_NAME } else { &name })
}

/// `number` keeps one entry's file names distinct, since a file system may ignore case in folders.
pub(super) fn file_name(kind: &str, epochs: &Range<u64>, entry: u64, number: usize) -> String {
    let (date, first, last) = (&time::show(epochs.start)[..10], epochs.start, epochs.end - 1);
    format!("{}/date={date}/{entry:08}.{number}-{first}-{last}.parquet", folder_of(kind))
}

/// The entry that committed a file, and the epochs in it.
pub(super) fn parse_name(path: &Path) -> Option<(u64, Range<u64>)> {
    let parts = Vec::from_iter(path.filename()?.strip_suffix(".parquet")?.split('-'));
    let [entry, first, last] = parts[..] else { return None };
    let epochs = first.parse().ok()?..last.parse::<u64>().ok()?.checked_add(1)?;
    Some((entry.split_once('.')?.0.parse().ok()?, epochs))
}

pub(super) fn path(name: &str) -> Result<Path, Error> {
    Path::parse(name).map_err(Error::other)
}
