//! Memory that is fit for direct I/O.
//!
//! The kernel pins such memory page by page, and a disk takes each page as a piece of its own. So
//! the buffers for chunks are cut from huge pages, and used again.

use std::sync::{LazyLock, Mutex};

use bytes::{Buf, BytesMut};
use epochring_runtime::lock;

/// What offsets, lengths and addresses must be multiples of.
pub(super) const BLOCK_BYTES: usize = 4096;
const HUGE_PAGE_BYTES: usize = 2 << 20;

/// Enough for the record of the largest chunk, with its ragged edges.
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
pub(super) fn on_huge_pages(bytes: usize) -> BytesMut {
    let mut buffer = aligned(bytes, HUGE_PAGE_BYTES);
    #[cfg(target_os = "linux")]
    for advice in [libc::MADV_HUGEPAGE, libc::MADV_DONTNEED] {
        // SAFETY: the range is whole pages of our own buffer. The first advice changes no byte, and
        // the second gives up small pages that hold zeros for new ones that do. Both may be refused.
        unsafe { libc::madvise(buffer.as_mut_ptr().cast(), bytes, advice) };
    }
    buffer
}

/// At least as long as was asked for, with any bytes in it.
pub(super) struct Buffer {
    pub bytes: BytesMut,
    is_pooled: bool,
}

impl Buffer {
    pub fn new(bytes: usize) -> Self {
        let pooled = (bytes <= POOLED_BYTES).then(|| lock(&POOL).pop()).flatten();
        Self {
            is_pooled: pooled.is_some(),
            bytes: pooled.unwrap_or_else(|| aligned(bytes, BLOCK_BYTES)),
        }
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
