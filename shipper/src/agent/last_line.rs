//! Decides whether a file's last record is complete, or whether its writer is in the middle of it.

use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use epochring_runtime::files::{self, Metadata};
use serde::de::IgnoredAny;

/// A record of several lines is complete once no line has been added for this long.
const RECORD_WAIT: Duration = Duration::from_secs(2);

/// The same for a line with no line feed, and for one that also looks cut off. They are long
/// because the agent may be unable to see the writing process.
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

/// `rest` is the unread end of the file, and `quiet` is the time since the file last changed.
pub(super) fn classify(rest: &[u8], file_bytes: u64, quiet: Duration) -> End {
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

/// Looks in `/proc`, so it sees only the processes that Linux lets this one see.
pub(super) fn is_open_for_writing(file: &Metadata) -> bool {
    const OWNER_MAY_WRITE: u32 = 0o200;
    let entries = |dir| files::read_dir(dir).into_iter().flatten().flatten();
    let processes = entries("/proc".into())
        .filter(|entry| entry.file_name().as_encoded_bytes()[0].is_ascii_digit());
    processes.flat_map(|it| entries(it.path().join("fd"))).any(|link| {
        link.metadata().is_ok_and(|link| link.mode() & OWNER_MAY_WRITE != 0)
            && files::metadata(link.path())
                .is_ok_and(|it| (it.dev(), it.ino()) == (file.dev(), file.ino()))
    })
}
