//! Files that survive a power cut, and folders that one process holds at a time.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, Read, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};

/// Long enough for a process that was just killed to let go.
const LOCK_WAIT: Duration = Duration::from_secs(2);

/// Keeps other processes out of a folder until it is dropped or this process ends.
#[derive(Debug)]
pub struct FolderLock(#[expect(dead_code, reason = "the lock lives as long as the file")] File);

/// Creates a folder if need be, closed to other users, and takes it for this process.
pub fn lock_folder(dir: &Path) -> anyhow::Result<FolderLock> {
    let unusable = || format!("cannot use the folder {}; pick another with --dir", dir.display());
    create_with_mode(dir, 0o750).with_context(unusable)?;
    let file = File::create(dir.join("lock")).with_context(unusable)?;
    let deadline = Instant::now() + LOCK_WAIT;
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(FolderLock(file)),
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

/// Replaces a file so that a crash leaves the old content or the new, whole.
pub fn replace(path: &Path, content: &[u8]) -> io::Result<()> {
    // One name for the whole folder, so that what a crash leaves is overwritten by the next write.
    let draft = parent(path).join("draft.tmp");
    let mut file = File::create(&draft)?;
    file.write_all(content)?;
    file.sync_data()?;
    fs::rename(&draft, path)?;
    sync_parent(path)
}

/// Creates an empty file, durably.
pub fn touch(path: &Path) -> io::Result<()> {
    File::create(path).and_then(|_| sync_parent(path))
}

/// Removes a file that need not exist. A crash may bring it back.
pub fn remove_if_present(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        outcome => outcome,
    }
}

/// Removes a file that need not exist, durably.
pub fn remove(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        outcome => outcome.and_then(|()| sync_parent(path)),
    }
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

/// Reads a file that need not exist.
pub fn read_if_present(path: &Path) -> io::Result<Option<Vec<u8>>> {
    match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        content => content.map(Some),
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

/// Removes a folder with all in it, unless it is gone already.
pub fn remove_folder(dir: &Path) -> io::Result<()> {
    match fs::remove_dir_all(dir) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        removed => removed,
    }
}
