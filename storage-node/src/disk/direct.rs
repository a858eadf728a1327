//! Reads and writes of large records, which go round the page cache where the file system lets
//! them. That halves what they cost, and leaves the cache to key tables and small records.

use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use bytes::{Bytes, BytesMut};
use epochring_runtime::files::{File, OpenOptions};

use super::buffers::{BLOCK_BYTES, Buffer, on_huge_pages};

pub(super) const LARGE_BYTES: usize = 128 << 10;

const STAGING_BYTES: usize = 2 << 20;

#[cfg(target_os = "linux")]
const DIRECT: i32 = libc::O_DIRECT;
#[cfg(not(target_os = "linux"))]
const DIRECT: i32 = 0;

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
    /// blocks go that way, and only the two ragged edges through the cache.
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
            with_direct(path, File::options().write(true), |file| {
                put(file, blocks.start, blocks.end)
            })?;
            put(file, from, blocks.start).and_then(|()| put(file, blocks.end, buffer.len()))
        };
        // The buffer stands for the file from `base` on, and has new bytes from `from` to `filled`.
        let mut from = offset as usize % BLOCK_BYTES;
        let (mut base, mut filled) = (offset - from as u64, from);
        for mut piece in pieces {
            while let Some(part) = piece
                .split_off(..piece.len().min(STAGING_BYTES - filled))
                .filter(|part| !part.is_empty())
            {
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
        let (file, mut rng) =
            (tempfile::NamedTempFile::new().unwrap(), fastrand::Rng::with_seed(1));
        let (mut staging, mut model) = (Staging::new(), Vec::new());
        for _ in 0..60 {
            let mut bytes = vec![
                0;
                [0, 100, BLOCK_BYTES, STAGING_BYTES][rng.usize(..4)]
                    + rng.usize(..2) * rng.usize(..9000)
            ];
            rng.fill(&mut bytes);
            let (direct, pieces) =
                (rng.bool().then_some(file.path()), bytes.chunks(rng.usize(1..700_000)));
            staging.write(file.as_file(), direct, model.len() as u64, pieces).unwrap();
            model.extend(bytes);
            let (offset, length) = (rng.usize(..=model.len()), rng.usize(..2 * STAGING_BYTES));
            let expected = &model[offset..model.len().min(offset + length)];
            assert!(read(file.path(), offset as u64, length).unwrap() == expected);
        }
        assert!(std::fs::read(file.path()).unwrap() == model);
    }
}
