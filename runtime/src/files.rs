//! Crash-safe file operations, and folder locks.
//!
//! The daemons take the standard library's file types from here too. So this is the one place
//! where a simulated disk can be swapped in, at no cost to the real one.

use std::fs::{self, DirBuilder, TryLockError};
pub use std::fs::{File, Metadata, OpenOptions, metadata, read, read_dir, remove_file, rename};
use std::io::{self, Read, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail, ensure};

use crate::clock::Instant;

/// Long enough for a process that was just killed to let go.
const LOCK_WAIT: Duration = Duration::from_secs(2);

const LOCK_FILE: &str = "lock";

/// Ends the name of a file that [`replace`] is still writing.
const DRAFT_SUFFIX: &str = ".epochring-draft";

/// Keeps other processes out of a folder until it is dropped or this process ends.
#[derive(Debug)]
pub struct FolderLock(#[expect(dead_code, reason = "the lock lives as long as the file")] File);

/// Creates a folder if need be, closed to other users, and takes it for this process.
pub fn lock_folder(dir: &Path) -> anyhow::Result<FolderLock> {
    let unusable = || format!("cannot use the folder {}; pick another with --dir", dir.display());
    create_with_mode(dir, 0o750).with_context(unusable)?;
    let file = File::create(dir.join(LOCK_FILE)).with_context(unusable)?;
    let deadline = Instant::now() + LOCK_WAIT;
    loop {
        match file.try_lock() {
            Ok(()) => return remove_drafts(dir).with_context(unusable).map(|()| FolderLock(file)),
            Err(TryLockError::Error(error)) => return Err(error).with_context(unusable),
            Err(TryLockError::WouldBlock) if Instant::now() > deadline => bail!(
                "the folder {} is in use by another epochring; stop that one, or pick another \
                 folder with --dir",
                dir.display()
            ),
            Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(20)),
        }
    }
}

/// Removes what a crash in [`replace`] has left. A folder with a lock of its own is another
/// process's.
fn remove_drafts(dir: &Path) -> io::Result<()> {
    let entries = match fs::read_dir(dir) {
        // Such as `lost+found`, where the folder is the root of a disk.
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => return Ok(()),
        entries => entries?,
    };
    for entry in entries {
        let (is_folder, path) = entry.and_then(|it| Ok((it.file_type()?.is_dir(), it.path())))?;
        if is_folder && !path.join(LOCK_FILE).exists() {
            remove_drafts(&path)?;
        } else if path.as_os_str().as_encoded_bytes().ends_with(DRAFT_SUFFIX.as_bytes()) {
            remove_if_present(&path)?;
        }
    }
    Ok(())
}

/// Creates a folder and its parents, durably.
pub fn create_folder(dir: &Path) -> io::Result<()> {
    create_with_mode(dir, 0o777)
}

fn create_with_mode(dir: &Path, mode: u32) -> io::Result<()> {
    if dir.is_dir() {
        return Ok(());
    }
    create_folder(parent(dir))?;
    match DirBuilder::new().mode(mode).create(dir) {
        Err(error) if !dir.is_dir() => Err(error),
        _ => sync_parent(dir),
    }
}

/// Replaces a file so that a crash leaves the old content or the new, whole. Different files of
/// one folder may be replaced at the same time.
pub fn replace(path: &Path, content: &[u8]) -> io::Result<()> {
    let mut draft = path.as_os_str().to_owned();
    draft.push(DRAFT_SUFFIX);
    let written = File::create(&draft).and_then(|mut file| {
        file.write_all(content)?;
        file.sync_data()?;
        fs::rename(&draft, path)
    });
    if written.is_err() {
        // It may be what fills the disk. If it stays, the next start removes it.
        _ = fs::remove_file(&draft);
    }
    written.and_then(|()| sync_parent(path))
}

/// Creates an empty file, durably.
pub fn touch(path: &Path) -> io::Result<()> {
    File::create(path).and_then(|_| sync_parent(path))
}

/// Removes a file that need not exist. A crash may bring it back.
pub fn remove_if_present(path: &Path) -> io::Result<()> {
    if_present(fs::remove_file(path)).map(drop)
}

/// Removes a file that need not exist, durably.
pub fn remove(path: &Path) -> io::Result<()> {
    if_present(fs::remove_file(path))?.map_or(Ok(()), |()| sync_parent(path))
}

/// Removes a folder with all in it, unless it is gone already.
pub fn remove_folder(dir: &Path) -> io::Result<()> {
    if_present(fs::remove_dir_all(dir)).map(drop)
}

/// Reads a small file of text that a setting names, without its byte-order mark.
pub fn read_text(path: &Path) -> anyhow::Result<String> {
    const BYTES_MAX: u64 = 16 << 20;
    let mut content = Vec::new();
    let read = File::open(path).and_then(|file| file.take(BYTES_MAX).read_to_end(&mut content));
    let bytes = read.with_context(|| format!("cannot read {}", path.display()))?;
    ensure!((bytes as u64) < BYTES_MAX, "{} is over {} MiB", path.display(), BYTES_MAX >> 20);
    let text = str::from_utf8(&content).ok();
    let text = text.with_context(|| format!("{} is not text in UTF-8", path.display()))?;
    Ok(text.trim_start_matches('\u{feff}').to_owned())
}

pub fn read_if_present(path: &Path) -> io::Result<Option<Vec<u8>>> {
    if_present(fs::read(path))
}

fn if_present<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// Whether a read failed for a file that is gone or a bad sector, which no retry brings back.
pub fn is_lasting(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::ENOENT | libc::EIO))
}

/// The files named `<number>.<extension>` in a folder, in the order of their numbers.
pub fn numbered(dir: &Path, extension: &str) -> io::Result<Vec<(u64, PathBuf)>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(dir)? {
        let path = entry?.path();
        let number = path.file_stem().and_then(|stem| stem.to_str()?.parse().ok());
        if let Some(number) = number.filter(|_| path.extension() == Some(extension.as_ref())) {
            files.push((number, path));
        }
    }
    files.sort();
    Ok(files)
}

fn sync_parent(path: &Path) -> io::Result<()> {
    File::open(parent(path))?.sync_all()
}

fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn taking_a_folder_removes_its_drafts_but_not_those_of_another_process() {
        let dir = tempfile::tempdir().unwrap();
        let _other = lock_folder(&dir.path().join("other")).unwrap();
        create_folder(&dir.path().join("ours")).unwrap();
        let paths = ["ours/1.keys.epochring-draft", "ours/1.keys", "other/a.epochring-draft"];
        let paths = paths.map(|name| dir.path().join(name));
        paths.iter().for_each(|path| touch(path).unwrap());
        lock_folder(dir.path()).unwrap();
        assert_eq!(paths.map(|path| path.exists()), [false, true, true]);
    }
}
