//! Reads and writes of large records, which bypass the page cache where the file system allows it.
//! That halves what they cost, and leaves the cache to key tables and small records.
//!
//! The kernel pins the memory of such I/O page by page, and a disk takes each page as a piece of its
//! own. So the buffers for chunks are cut from huge pages, and used again.

use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::{LazyLock, Mutex};

use bytes::{Buf, Bytes, BytesMut};
use epochring_runtime::files::{File, OpenOptions};
use epochring_runtime::lock;

pub(super) const LARGE_BYTES: usize = 128 << 10;

const STAGING_BYTES: usize = 2 << 20;

#[cfg(target_os = "linux")]
const DIRECT: i32 = libc::O_DIRECT;
#[cfg(not(target_os = "linux"))]
const DIRECT: i32 = 0;

/// What offsets, lengths and addresses must be multiples of.
pub(super) const BLOCK_BYTES: usize = 4096;
const HUGE_PAGE_BYTES: usize = 2 << 20;

/// Enough for the record of the largest chunk, with the partial blocks at its ends.
const POOLED_BYTES: usize = 512 << 10;
const POOLED_BUFFERS: usize = 32;

static POOL: LazyLock<Mutex<Vec<BytesMut>>> = LazyLock::new(|| {
    let mut all = on_huge_pages(POOLED_BYTES * POOLED_BUFFERS);
    Mutex::new((0..POOLED_BUFFERS).map(|_| all.split_to(POOLED_BYTES)).collect())
});

fn aligned(bytes: usize, to: usize) -> BytesMut {
    let mut buffer = BytesMut::zeroed(bytes + to);
    buffer.advance(buffer.as_ptr().align_offset(to));
    buffer.truncate(bytes);
    buffer
}

#[allow(unsafe_code, reason = "a system call that has no safe wrapper")]
fn on_huge_pages(bytes: usize) -> BytesMut {
    let mut buffer = aligned(bytes, HUGE_PAGE_BYTES);
    #[cfg(target_os = "linux")]
    for advice in [libc::MADV_HUGEPAGE, libc::MADV_DONTNEED] {
        // SAFETY: the range is whole pages of our own buffer. The first advice changes no byte, and
        // the second gives up small pages that hold zeros for new ones that do. Both may be refused.
        unsafe { libc::madvise(buffer.as_mut_ptr().cast(), bytes, advice) };
    }
    buffer
}

/// A buffer that is at least as long as was asked for, and may hold old bytes.
struct Buffer {
    bytes: BytesMut,
    is_pooled: bool,
}

impl Buffer {
    fn new(bytes: usize) -> Self {
        let pooled = (bytes <= POOLED_BYTES).then(|| lock(&POOL).pop()).flatten();
        let is_pooled = pooled.is_some();
        Self { bytes: pooled.unwrap_or_else(|| aligned(bytes, BLOCK_BYTES)), is_pooled }
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if self.is_pooled {
            lock(&POOL).push(std::mem::take(&mut self.bytes));
        }
    }
}

/// Runs `work` on the file opened for direct access, or as usual if that is refused.
fn with_direct<T>(
    path: &Path,
    options: &mut OpenOptions,
    mut work: impl FnMut(&File) -> io::Result<T>,
) -> io::Result<T> {
    match options.custom_flags(DIRECT).open(path).and_then(|file| work(&file)) {
        Err(error) if error.kind() == io::ErrorKind::InvalidInput => {
            work(&options.custom_flags(0).open(path)?)
        }
        outcome => outcome,
    }
}

/// Fewer bytes than `length` come back if the file ends first.
pub(super) fn read(path: &Path, offset: u64, length: usize) -> io::Result<Bytes> {
    let lead = offset as usize % BLOCK_BYTES;
    let padded = (lead + length).next_multiple_of(BLOCK_BYTES);
    let mut buffer = Buffer::new(padded);
    let blocks = &mut buffer.bytes[..padded];
    let read = |file: &File| {
        let mut filled = 0;
        while filled < blocks.len() && filled % BLOCK_BYTES == 0 {
            match file.read_at(&mut blocks[filled..], offset - lead as u64 + filled as u64)? {
                0 => break,
                more => filled += more,
            }
        }
        Ok(filled)
    };
    let filled = with_direct(path, File::options().read(true), read)?.clamp(lead, lead + length);
    Ok(Bytes::from_owner(buffer).slice(lead..filled))
}

/// An aligned buffer that bytes pass through on their way into a file.
pub(super) struct Staging(BytesMut);

impl Staging {
    pub fn new() -> Self {
        Self(on_huge_pages(STAGING_BYTES))
    }

    /// Writes `pieces` end to end from `offset` on. With a `direct` path to the same file, whole
    /// blocks go that way, and only the partial blocks at both ends through the cache.
    pub fn write<'a>(
        &mut self,
        file: &File,
        direct: Option<&Path>,
        offset: u64,
        pieces: impl Iterator<Item = &'a [u8]>,
    ) -> io::Result<()> {
        let buffer = &mut self.0[..];
        let flush = |buffer: &[u8], base: u64, from: usize| {
            let blocks =
                from.next_multiple_of(BLOCK_BYTES)..buffer.len() / BLOCK_BYTES * BLOCK_BYTES;
            let put = |file: &File, from: usize, to: usize| {
                file.write_all_at(&buffer[from..to], base + from as u64)
            };
            let Some(path) = direct.filter(|_| !blocks.is_empty()) else {
                return put(file, from, buffer.len());
            };
            with_direct(path, File::options().write(true), |it| put(it, blocks.start, blocks.end))?;
            put(file, from, blocks.start).and_then(|()| put(file, blocks.end, buffer.len()))
        };
        // The buffer stands for the file from `base` on, and has new bytes from `from` to `filled`.
        let mut from = offset as usize % BLOCK_BYTES;
        let (mut base, mut filled) = (offset - from as u64, from);
        for mut piece in pieces {
            while !piece.is_empty() {
                let part;
                (part, piece) = piece.split_at(piece.len().min(STAGING_BYTES - filled));
                buffer[filled..][..part.len()].copy_from_slice(part);
                filled += part.len();
                if filled == STAGING_BYTES {
                    flush(buffer, base, from)?;
                    (base, from, filled) = (base + STAGING_BYTES as u64, 0, 0);
                }
            }
        }
        flush(&buffer[..filled], base, from)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_run_of_bytes_reads_back_whichever_way_it_was_written() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut staging, mut model) = (Staging::new(), Vec::new());
        for _ in 0..60 {
            let base = [0, 100, BLOCK_BYTES, STAGING_BYTES][rng.usize(..4)];
            let mut bytes = vec![0; base + rng.usize(..2) * rng.usize(..9000)];
            rng.fill(&mut bytes);
            let direct = rng.bool().then_some(file.path());
            let pieces = bytes.chunks(rng.usize(1..700_000));
            staging.write(file.as_file(), direct, model.len() as u64, pieces).unwrap();
            model.extend(bytes);
            let (offset, length) = (rng.usize(..=model.len()), rng.usize(..2 * STAGING_BYTES));
            let expected = &model[offset..model.len().min(offset + length)];
            assert!(read(file.path(), offset as u64, length).unwrap() == expected);
        }
        assert!(std::fs::read(file.path()).unwrap() == model);
    }
}
