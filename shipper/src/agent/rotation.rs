//! Recognises the files that log rotation, editors and copying tools leave beside a log.

use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use epochring_intake::file::{is_packed, is_utf_16};
use epochring_runtime::files::{self, File, Metadata};

const COMPRESSED_EXTENSIONS: [&str; 4] = [".gz", ".zst", ".xz", ".bz2"];
const COMPARED_BYTES: u64 = 1024;

/// A shorter number after a dash is not a date. It may number workers that each have their own log.
const DATE_DIGITS_MIN: usize = 6;

fn name_of(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}

pub(super) fn has_compressed_extension(path: &Path) -> bool {
    COMPRESSED_EXTENSIONS.iter().any(|extension| name_of(path).ends_with(extension))
}

/// Whether `path` is to `app.log` as `app.log.1`, `app.log-20260304.gz`, `app.1.log` or
/// `app-2026-03-04.log` are.
pub(super) fn is_rotation_of(path: &Path, live: &Path) -> bool {
    let (name, live_name) = (name_of(path), name_of(live));
    let name = COMPRESSED_EXTENSIONS.iter().find_map(|it| name.strip_suffix(it)).unwrap_or(&name);
    let digits = |suffix: &str| suffix.chars().filter(char::is_ascii_digit).count();
    let is_suffix = |suffix: &str| {
        suffix.starts_with(['.', '-', '_'])
            && digits(suffix) > 0
            && !suffix.contains(|c: char| c.is_alphabetic() && c != 'T')
    };
    let (stem, extension) = live_name.split_at(live_name.rfind('.').unwrap_or(live_name.len()));
    let inside = name.strip_prefix(stem).and_then(|rest| rest.strip_suffix(extension));
    path.parent() == live.parent()
        && (name.strip_prefix(&live_name).is_some_and(is_suffix)
            || inside.is_some_and(|suffix| {
                is_suffix(suffix) && (suffix.starts_with('.') || digits(suffix) >= DATE_DIGITS_MIN)
            }))
}

/// Whether `path` is to `app.log` as rsync's `.app.log.Ab12Cd` or an editor's `app.log~` is.
pub(super) fn is_temp_copy_of(path: &Path, live: &Path) -> bool {
    let (name, live_name) = (name_of(path), name_of(live));
    path.parent() == live.parent()
        && (name.starts_with(&format!(".{live_name}.")) || name == format!("{live_name}~"))
}

/// Whether a file beside a live one has the same content so far, as `app.log.new` would. If its
/// name is unrelated, the live file must be long enough for the match to mean something.
pub(super) fn may_be_temp_copy_of((path, file): (&Path, &File), live: (&Path, &File)) -> bool {
    let is_long_enough =
        || live.1.metadata().is_ok_and(|metadata| metadata.len() >= COMPARED_BYTES);
    path.parent() == live.0.parent()
        && (name_of(path).contains(&name_of(live.0)) || is_long_enough())
        && (is_start_of(file, live.1) || is_start_of(live.1, file))
}

/// Whether a file has lost the name `live` to a new version of itself, and not to rotation.
pub(super) fn is_replaced(file: &File, live: &Path) -> bool {
    let Ok(metadata) = file.metadata() else { return false };
    let is_backup = |(path, other, _): &(PathBuf, Metadata, u64)| {
        other.ino() == metadata.ino() && is_temp_copy_of(path, live)
    };
    metadata.nlink() == 0 || files_beside(live).iter().any(is_backup)
}

/// When a file was last written, as Unix time.
pub(super) fn modified(metadata: &Metadata) -> Duration {
    Duration::new(metadata.mtime().max(0) as u64, metadata.mtime_nsec() as u32)
}

/// The files in the folder of `path`, oldest first, each with its last write in Unix milliseconds.
pub(super) fn files_beside(path: &Path) -> Vec<(PathBuf, Metadata, u64)> {
    let entries = path.parent().and_then(|dir| files::read_dir(dir).ok()).into_iter().flatten();
    let mut files = Vec::from_iter(entries.flatten().filter_map(|entry| {
        let metadata = entry.metadata().ok().filter(Metadata::is_file)?;
        let written = modified(&metadata).as_millis() as u64;
        Some((entry.path(), metadata, written))
    }));
    // Of two that were written at once, rotation has given the older the higher number.
    files.sort_by(|a, b| a.2.cmp(&b.2).then(b.0.cmp(&a.0)));
    files
}

/// Whether `live` still holds all that `copy` does, as far as their two ends show.
pub(super) fn is_start_of(copy: &File, live: &File) -> bool {
    let Ok(length) = copy.metadata().map(|metadata| metadata.len()) else { return false };
    let bytes = length.min(COMPARED_BYTES);
    let read = |file: &File, offset| {
        let mut block = vec![0; bytes as usize];
        file.read_exact_at(&mut block, offset).ok().map(|()| block)
    };
    [0, length - bytes].into_iter().all(|offset| read(copy, offset) == read(live, offset))
}

/// `None` for a file that rotation has compressed.
pub(super) fn open_text(path: &Path) -> io::Result<Option<File>> {
    let (file, mut head) = (File::open(path)?, [0; 8]);
    let length = file.read_at(&mut head, 0)?;
    if is_utf_16(&head[..length]) {
        return Err(io::Error::other("it is UTF-16, which only `epochring import` reads"));
    }
    Ok((!has_compressed_extension(path) && !is_packed(&head[..length])).then_some(file))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rotated_names_are_told_from_other_logs() {
        let is_rotated = |name: &&str| is_rotation_of(Path::new(name), Path::new("app.log"));
        let rotated = ["app.log.1", "app.log-20260304.gz", "app.2.log", "app-2026-03-04T10.log"];
        let others =
            ["app.log", "app.log.lock", "app-1.log", "app2.log", "app-error.log", "x/app.log.1"];
        assert!(rotated.iter().all(is_rotated) && !others.iter().any(is_rotated));
    }
}
