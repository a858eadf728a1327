//! The compression of chunks and results.

use std::cell::RefCell;
use std::io::{self, Read, Write};
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use zstd::zstd_safe::{CParameter, ParamSwitch};

use crate::{FormatError, Result};

/// How zstd searches for matches, which are repeats of earlier bytes.
#[derive(Clone, Copy)]
struct Search {
    level: i32,
    /// Zero leaves it to the level. Each match costs a reader time, and short ones save little.
    match_bytes_min: u32,
}

/// Past this level zstd costs much more CPU for a few percent of size.
const USUAL: Search = Search { level: 3, match_bytes_min: 0 };
const THOROUGH: Search = Search { level: 6, match_bytes_min: 6 };
const FAST: Search = Search { level: 1, match_bytes_min: 0 };
/// Short matches among numbers are mostly chance.
const FOR_NUMBERS: Search = Search { level: 1, match_bytes_min: 7 };
/// It takes such long steps that it finds next to none, which leaves only Huffman codes.
const SKIPPED: Search = Search { level: -100_000, match_bytes_min: 7 };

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
    pub(crate) is_thorough: bool,
    output: Vec<u8>,
}

impl Compressor {
    /// Fails only when memory runs out.
    pub fn new(codec: Codec) -> io::Result<Self> {
        let mut zstd = zstd::bulk::Compressor::new(USUAL.level)?;
        // Levels below zero would otherwise go without Huffman codes.
        zstd.set_parameter(CParameter::LiteralCompressionMode(ParamSwitch::Enable))?;
        Ok(Self { codec, zstd, is_thorough: false, output: Vec::new() })
    }

    /// For data that is kept long, and that nobody waits for.
    pub(crate) fn thorough() -> io::Result<Self> {
        Ok(Self { is_thorough: true, ..Self::new(Codec::Zstd)? })
    }

    /// Returns the compressed body. Fails only when memory runs out.
    pub fn compress(&mut self, body: &[u8]) -> io::Result<&[u8]> {
        self.compress_by(if self.is_thorough { THOROUGH } else { USUAL }, body)
    }

    /// Compresses with zstd at level 1, for when time matters more than size.
    pub fn compress_fast(&mut self, body: &[u8]) -> io::Result<&[u8]> {
        self.compress_by(FAST, body)
    }

    /// Numbers without any matches unpack three times as fast, and are often smaller too. So a
    /// thorough compressor uses matches only where they save a tenth.
    pub(crate) fn compress_numbers(&mut self, body: &[u8]) -> io::Result<&[u8]> {
        if !self.is_thorough {
            return self.compress_by(FOR_NUMBERS, body);
        }
        let unmatched = self.compress_by(SKIPPED, body)?.to_vec();
        if self.compress_by(FAST, body)?.len() * 10 > unmatched.len() * 9 {
            self.output = unmatched;
        }
        Ok(&self.output)
    }

    fn compress_by(&mut self, search: Search, body: &[u8]) -> io::Result<&[u8]> {
        self.output.clear();
        match self.codec {
            Codec::Zstd => {
                self.output.reserve(zstd::zstd_safe::compress_bound(body.len()));
                self.zstd.set_compression_level(search.level)?;
                self.zstd.set_parameter(CParameter::MinMatch(search.match_bytes_min))?;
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
