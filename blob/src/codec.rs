//! The compression of chunks and results.

use std::cell::RefCell;
use std::io::{self, Read, Write};
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use zstd::zstd_safe::CParameter;

use crate::{FormatError, Result};

/// Past this level zstd costs much more CPU for a few percent of size.
const ZSTD_LEVEL: i32 = 3;
const ZSTD_LEVEL_THOROUGH: i32 = 6;

/// Each match costs a reader time, and short ones save little. Among numbers they are mostly chance.
const THOROUGH_MATCH_BYTES_MIN: u32 = 6;
const NUMBERS_MATCH_BYTES_MIN: u32 = 7;

thread_local! {
    /// Reused, since a chunk of columns has dozens of small frames and a new context is costly.
    static DECOMPRESSOR: RefCell<zstd::bulk::Decompressor<'static>> = RefCell::default();
}

/// How a body is compressed. The discriminant is the stored byte.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Codec {
    /// One zstd frame.
    Zstd = 1,
    /// One gzip member.
    Gzip = 2,
    /// For a chunk that is only on its way to a block or to a worker. No store holds such a chunk.
    None = 3,
}

impl Codec {
    /// Unpacks a body that must come to exactly `unpacked_bytes`, which the caller has bounded.
    pub fn decompress(self, body: &[u8], unpacked_bytes: usize) -> Result<Vec<u8>> {
        let unpacked = match self {
            Self::Zstd => DECOMPRESSOR.with_borrow_mut(|it| it.decompress(body, unpacked_bytes)),
            Self::None => Ok(body.to_vec()),
            Self::Gzip => {
                let mut unpacked = Vec::with_capacity(unpacked_bytes);
                let mut decoder =
                    flate2::read::GzDecoder::new(body).take(unpacked_bytes as u64 + 1);
                decoder.read_to_end(&mut unpacked).map(|_| unpacked)
            }
        };
        match unpacked {
            Ok(unpacked) if unpacked.len() == unpacked_bytes => Ok(unpacked),
            Ok(_) => Err(FormatError::invalid("its body is not of the size that it states")),
            Err(error) => Err(FormatError::invalid(format_args!("its body is corrupt: {error}"))),
        }
    }
}

impl FromStr for Codec {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        match name {
            "zstd" => Ok(Self::Zstd),
            "gzip" => Ok(Self::Gzip),
            _ => Err("the codecs are zstd and gzip"),
        }
    }
}

/// Compresses one body after another, reusing its tables and its buffer.
pub struct Compressor {
    pub(crate) codec: Codec,
    zstd: zstd::bulk::Compressor<'static>,
    level: i32,
    /// Zero leaves it to the level.
    match_bytes_min: u32,
    output: Vec<u8>,
}

impl Compressor {
    /// Fails only when memory runs out.
    pub fn new(codec: Codec) -> io::Result<Self> {
        let zstd = zstd::bulk::Compressor::new(ZSTD_LEVEL)?;
        Ok(Self { codec, zstd, level: ZSTD_LEVEL, match_bytes_min: 0, output: Vec::new() })
    }

    /// For data that is kept long, and that nobody waits for.
    pub(crate) fn thorough() -> io::Result<Self> {
        let (level, match_bytes_min) = (ZSTD_LEVEL_THOROUGH, THOROUGH_MATCH_BYTES_MIN);
        Ok(Self { level, match_bytes_min, ..Self::new(Codec::Zstd)? })
    }

    /// Returns the compressed body. Fails only when memory runs out.
    pub fn compress(&mut self, body: &[u8]) -> io::Result<&[u8]> {
        self.compress_at(self.level, self.match_bytes_min, body)
    }

    /// Compresses with zstd at level 1, for when time matters more than size.
    pub fn compress_fast(&mut self, body: &[u8]) -> io::Result<&[u8]> {
        self.compress_at(1, 0, body)
    }

    pub(crate) fn compress_numbers(&mut self, body: &[u8]) -> io::Result<&[u8]> {
        self.compress_at(1, NUMBERS_MATCH_BYTES_MIN, body)
    }

    fn compress_at(&mut self, level: i32, match_bytes_min: u32, body: &[u8]) -> io::Result<&[u8]> {
        self.output.clear();
        match self.codec {
            Codec::Zstd => {
                self.output.reserve(zstd::zstd_safe::compress_bound(body.len()));
                self.zstd.set_compression_level(level)?;
                self.zstd.set_parameter(CParameter::MinMatch(match_bytes_min))?;
                self.zstd.compress_to_buffer(body, &mut self.output)?;
            }
            Codec::None => self.output.extend_from_slice(body),
            Codec::Gzip => {
                let level = flate2::Compression::default();
                let mut encoder = flate2::write::GzEncoder::new(&mut self.output, level);
                encoder.write_all(body)?;
                encoder.finish()?;
            }
        }
        Ok(&self.output)
    }
}
