//! Tells a file that is finished and has no last line feed from one whose writer is within a line.

use std::fs::{self, DirEntry, Metadata};
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use serde::de::IgnoredAny;

/// A record of several lines is complete once nothing has joined it for this long.
const RECORD_WAIT: Duration = Duration::from_secs(2);

/// The same for a line, and for one that looks cut. The agent may be unable to see its writer.
pub(super) const LINE_WAIT: Duration = Duration::from_secs(10);
const CUT_LINE_WAIT: Duration = Duration::from_secs(600);

/// A program that buffers its output writes multiples of this.
const BUFFER_BYTES: u64 = 4096;

/// Whether the end of a file can be taken as the end of a record.
pub(super) enum End {
    Yes,
    NotYet,
    UnlessOpenForWriting,
}

/// For a file of so many bytes that ends in `rest`, and has been `quiet` for so long.
pub(super) fn judge(rest: &[u8], file_bytes: u64, quiet: Duration) -> End {
    let line = &rest[memchr::memrchr(b'\n', rest).map_or(0, |at| at + 1)..];
    let is_json = line.trim_ascii_start().starts_with(b"{");
    let looks_cut = is_json || file_bytes.is_multiple_of(BUFFER_BYTES);
    match () {
        () if quiet < RECORD_WAIT => End::NotYet,
        () if line.is_empty() => End::Yes,
        () if is_json && serde_json::from_slice::<IgnoredAny>(line).is_ok() => End::Yes,
        () if quiet < if looks_cut { CUT_LINE_WAIT } else { LINE_WAIT } => End::NotYet,
        () => End::UnlessOpenForWriting,
    }
}

/// As far as Linux shows the files of other processes to this one.
pub(super) fn is_open_for_writing(file: &Metadata) -> bool {
    const OWNER_MAY_WRITE: u32 = 0o200;
    let entries = |dir| fs::read_dir(dir).into_iter().flatten().flatten();
    let is_it = |link: DirEntry| {
        link.metadata().is_ok_and(|link| link.mode() & OWNER_MAY_WRITE != 0)
            && fs::metadata(link.path())
                .is_ok_and(|it| (it.dev(), it.ino()) == (file.dev(), file.ino()))
    };
    let is_process = |entry: &DirEntry| entry.file_name().as_encoded_bytes()[0].is_ascii_digit();
    entries("/proc".into())
        .filter(is_process)
        .flat_map(|it| entries(it.path().join("fd")))
        .any(is_it)
}
