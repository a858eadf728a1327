//! A page is the unit of compression. A large part of a column gets its own page, since similar
//! bytes compress well. Small parts share one, since a tiny page compresses badly.

use std::io;

use bytes::Bytes;
use serde::Serialize;

use super::malformed;
use crate::{CHUNK_UNPACKED_BYTES_MAX, Codec, Compressor, Result};

pub(super) const OWN_PAGE_BYTES_MIN: usize = 600;

/// Limits how much unrelated data a reader of one rare path has to decompress.
const SHARED_PAGE_BYTES_FULL: usize = 64 << 10;

/// Pages up to this size are mostly numbers, for which a higher zstd level does not pay.
const SMALL_PAGE_BYTES_MAX: usize = 16 << 10;

/// Twice a chunk's limit, because shapes and codes can be larger than tiny keys and values were.
const UNPACKED_BYTES_MAX: usize = 2 * CHUNK_UNPACKED_BYTES_MAX;

/// A byte range in a decompressed page.
#[derive(Debug, Clone, Copy, Default, Serialize)]
pub(super) struct Part {
    pub page: u32,
    pub start: u32,
    pub bytes: u32,
}

#[derive(Debug, Serialize)]
pub(super) struct PageSize {
    pub packed: u32,
    pub unpacked: u32,
}

#[derive(Default)]
pub(super) struct PageWriter {
    pages: Vec<Vec<u8>>,
    shared: Option<u32>,
    /// The pages that hold only numbers, in order.
    of_numbers: Vec<u32>,
}

impl PageWriter {
    pub fn add(&mut self, bytes: Vec<u8>) -> Part {
        if bytes.len() >= OWN_PAGE_BYTES_MIN {
            let (page, length) = (self.pages.len() as u32, bytes.len() as u32);
            self.pages.push(bytes);
            return Part { page, start: 0, bytes: length };
        }
        let has_room = |&page: &u32| self.pages[page as usize].len() < SHARED_PAGE_BYTES_FULL;
        let page = self.shared.filter(has_room).unwrap_or_else(|| {
            self.pages.push(Vec::new());
            self.pages.len() as u32 - 1
        });
        self.shared = Some(page);
        self.add_to(page, &bytes)
    }

    pub fn add_numbers(&mut self, bytes: Vec<u8>) -> Part {
        let (is_own, part) = (bytes.len() >= OWN_PAGE_BYTES_MIN, self.add(bytes));
        self.of_numbers.extend(is_own.then_some(part.page));
        part
    }

    pub fn add_to(&mut self, page: u32, bytes: &[u8]) -> Part {
        let held = &mut self.pages[page as usize];
        let part = Part { page, start: held.len() as u32, bytes: bytes.len() as u32 };
        held.extend_from_slice(bytes);
        part
    }

    /// Returns the compressed pages and their sizes, or `None` if they exceed a reader's limit.
    pub fn pack(self, compressor: &mut Compressor) -> io::Result<Option<(Vec<u8>, Vec<PageSize>)>> {
        if self.pages.iter().map(Vec::len).sum::<usize>() > UNPACKED_BYTES_MAX {
            return Ok(None);
        }
        let (mut all, mut sizes) = (Vec::new(), Vec::new());
        for (number, page) in (0..).zip(&self.pages) {
            let is_small = page.len() <= SMALL_PAGE_BYTES_MAX;
            let is_numbers = self.of_numbers.binary_search(&number).is_ok();
            let packed = if is_numbers && (compressor.is_thorough || !is_small) {
                compressor.compress_numbers(page)?
            } else if is_small {
                compressor.compress_fast(page)?
            } else {
                compressor.compress(page)?
            };
            sizes.push(PageSize { packed: packed.len() as u32, unpacked: page.len() as u32 });
            all.extend_from_slice(packed);
        }
        Ok(Some((all, sizes)))
    }
}

/// Unpacks each page when it is first needed.
pub(super) struct PageReader<'a> {
    codec: Codec,
    pages: Vec<(&'a [u8], usize, Option<Bytes>)>,
}

impl<'a> PageReader<'a> {
    pub fn new(codec: Codec, sizes: &[PageSize], mut all: &'a [u8], kept: &[u8]) -> Result<Self> {
        let page = |(place, size): (usize, &PageSize)| {
            let packed = if kept.get(place) == Some(&0) { 0 } else { size.packed as usize };
            Some((all.split_off(..packed)?, size.unpacked as usize, None))
        };
        let pages: Option<Vec<_>> = sizes.iter().enumerate().map(page).collect();
        let unpacked: u64 = sizes.iter().map(|size| u64::from(size.unpacked)).sum();
        let pages = pages.filter(|_| all.is_empty() && unpacked <= UNPACKED_BYTES_MAX as u64);
        Ok(Self { codec, pages: pages.ok_or_else(|| malformed("the pages' sizes are wrong"))? })
    }

    pub fn part(&mut self, part: &Part) -> Result<Bytes> {
        let range = part.start as usize..(part.start as usize).saturating_add(part.bytes as usize);
        let page = self.pages.get_mut(part.page as usize).filter(|it| range.end <= it.1);
        Ok(match page.ok_or_else(|| malformed("a part lies outside its page"))? {
            _ if range.is_empty() => Bytes::new(),
            (_, _, Some(unpacked)) => unpacked.slice(range),
            (packed, size, unpacked) => {
                unpacked.insert(self.codec.decompress(packed, *size)?.into()).slice(range)
            }
        })
    }

    pub fn packed(&self) -> impl Iterator<Item = &'a [u8]> {
        self.pages.iter().map(|(packed, ..)| *packed)
    }

    pub fn unpacked_bytes(&self) -> usize {
        self.pages.iter().filter_map(|(_, _, unpacked)| unpacked.as_ref()).map(Bytes::len).sum()
    }
}
