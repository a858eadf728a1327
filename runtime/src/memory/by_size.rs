//! Small blocks come from mimalloc, and large ones from the system.
//!
//! Planning a query makes many small ones, at which mimalloc is faster. But it keeps pages for each
//! size on each thread, and a scan's buffers come in all sizes, so its memory would grow for
//! seconds.

#![allow(unsafe_code, reason = "an allocator cannot be written without")]

use std::alloc::{GlobalAlloc, Layout, System};

use mimalloc::MiMalloc;

const SMALL_BYTES_MAX: usize = 1024;

pub struct BySize;

fn is_small(bytes: usize) -> bool {
    bytes <= SMALL_BYTES_MAX
}

macro_rules! ask {
    ($layout:ident, $($call:tt)*) => {
        // SAFETY: the caller's promises are passed on, to the allocator that has this size.
        unsafe { if is_small($layout.size()) { MiMalloc.$($call)* } else { System.$($call)* } }
    };
}

// SAFETY: a block's size names its allocator, and callers must give that size back with it.
unsafe impl GlobalAlloc for BySize {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ask!(layout, alloc(layout))
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        ask!(layout, alloc_zeroed(layout))
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        ask!(layout, dealloc(block, layout))
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, bytes: usize) -> *mut u8 {
        if is_small(layout.size()) == is_small(bytes) {
            return ask!(layout, realloc(block, layout, bytes));
        }
        // SAFETY: the caller promises that `bytes` makes a layout with this alignment. The two
        // blocks do not overlap, and each holds what is copied.
        unsafe {
            let moved = self.alloc(Layout::from_size_align_unchecked(bytes, layout.align()));
            if !moved.is_null() {
                moved.copy_from_nonoverlapping(block, bytes.min(layout.size()));
                self.dealloc(block, layout);
            }
            moved
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[global_allocator]
    static ALLOCATOR: BySize = BySize;

    #[test]
    fn a_block_keeps_its_bytes_when_it_moves_either_way() {
        let bytes = Vec::from_iter((0..SMALL_BYTES_MAX).map(|at| (at % 251) as u8));
        let mut moved = bytes.clone();
        moved.reserve_exact(1);
        assert_eq!(moved, bytes);
        moved.truncate(100);
        moved.shrink_to_fit();
        assert_eq!(moved, bytes[..100]);
    }
}
