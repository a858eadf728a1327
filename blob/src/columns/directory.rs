//! The head of a body of columns: the paths, what each holds, and where.

use std::io;

use bytes::Bytes;
use serde::Serialize;

use super::blocks::{BlockSize, Part};
use super::numbers::Numbers;
use super::spelling::Spelling;
use super::{COLUMNS_MAX, Summary, malformed, parse};
use crate::envelope::Fields;
use crate::{Codec, Compressor, FormatError};

/// Holds the most columns, each with the longest key and the most parts.
const DIRECTORY_BYTES_MAX: usize = COLUMNS_MAX << 10;

#[derive(Debug, Serialize)]
pub(super) struct Directory {
    pub blocks: Vec<BlockSize>,
    /// Each comes after its parent. Members come in the order that shapes count them in.
    pub columns: Vec<Listing>,
}

#[derive(Debug, Serialize)]
pub(super) struct Listing {
    pub parent: u16,
    pub key: String,
    pub is_spread: bool,
    pub summary: Summary,
    pub entries: u32,
    /// None if each value is the next entry.
    pub codes: Option<Numbers>,
    /// MessagePack values back to back: the entries that are not spelled.
    pub literals: Part,
    pub spelled: Option<Spelled>,
}

/// A number for each entry. Zero is the next literal. Any other, less one, is the distance up
/// from `base`, or else the zigzag step from the last spelled entry, the first being from `base`.
#[derive(Debug, Serialize)]
pub(super) struct Spelled {
    pub spelling: Spelling,
    pub base: i64,
    pub is_stepped: bool,
    pub numbers: Numbers,
}

impl Listing {
    pub fn parts(&self) -> impl Iterator<Item = &Part> {
        let numbers = self.codes.iter().chain(self.spelled.iter().map(|it| &it.numbers));
        numbers.flat_map(Numbers::planes).chain([&self.literals])
    }
}

impl Directory {
    /// Its packed and unpacked sizes, and then itself.
    pub fn write(&self, compressor: &mut Compressor, out: &mut Vec<u8>) -> io::Result<()> {
        let unpacked = rmp_serde::to_vec(self).map_err(io::Error::other)?;
        let packed = compressor.compress(&unpacked)?;
        out.extend([packed.len(), unpacked.len()].map(|size| (size as u32).to_le_bytes()).concat());
        out.extend_from_slice(packed);
        Ok(())
    }

    /// Gives its unpacked bytes too. An excerpt has it so, with a packed size of zero.
    pub fn read(
        codec: Codec,
        body: &mut Fields<'_>,
        is_excerpt: bool,
    ) -> Result<(Self, Bytes), FormatError> {
        let (packed, unpacked) = (body.u32()? as usize, body.u32()? as usize);
        if unpacked > DIRECTORY_BYTES_MAX {
            return Err(malformed("the directory is too large"));
        }
        let bytes = match is_excerpt {
            true => Bytes::copy_from_slice(body.bytes(unpacked)?),
            false => codec.decompress(body.bytes(packed)?, unpacked)?.into(),
        };
        Ok((parse::directory(&bytes)?, bytes))
    }
}
