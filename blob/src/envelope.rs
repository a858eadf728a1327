//! What every stored record starts and ends with, so that each names its kind and version.
//!
//! A binary record is a magic, a version byte, a payload and a CRC-32 of all before it.
//! A JSON record is an object with a `format` number.

use std::ops::RangeInclusive;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::{FormatError, Result};

/// One kind of binary record.
#[derive(Debug, Clone, Copy)]
pub struct Envelope {
    /// What errors call this kind.
    pub name: &'static str,
    /// The first four bytes.
    pub magic: [u8; 4],
    /// The version that this release writes and reads.
    pub version: u8,
}

impl Envelope {
    /// The bytes that an envelope adds to its payload.
    pub const OVERHEAD_BYTES: usize = 4 + 1 + 4;

    /// Builds a record whose payload `fill` appends.
    pub fn wrap(&self, payload_bytes: usize, fill: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
        let mut record = Vec::with_capacity(payload_bytes + Self::OVERHEAD_BYTES);
        record.extend_from_slice(&self.magic);
        record.push(self.version);
        fill(&mut record);
        let checksum = crc32fast::hash(&record);
        record.extend_from_slice(&checksum.to_le_bytes());
        record
    }

    /// Verifies a record and returns its payload.
    pub fn open<'a>(&self, record: &'a [u8]) -> Result<&'a [u8]> {
        let (covered, checksum) = record.split_last_chunk().ok_or(FormatError::Truncated)?;
        let mut fields = Fields(covered);
        if fields.array()? != self.magic {
            return Err(FormatError::WrongKind(self.name));
        }
        if crc32fast::hash(covered) != u32::from_le_bytes(*checksum) {
            return Err(FormatError::Checksum);
        }
        check_version(fields.u8()?.into(), self.version.into())?;
        Ok(fields.0)
    }
}

/// Reads little-endian fields off the front of a slice.
#[derive(Debug)]
pub struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    #[inline]
    pub fn bytes(&mut self, count: usize) -> Result<&'a [u8]> {
        self.0.split_off(..count).ok_or(FormatError::Truncated)
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let (head, rest) = self.0.split_first_chunk().ok_or(FormatError::Truncated)?;
        self.0 = rest;
        Ok(*head)
    }

    #[inline]
    pub fn u8(&mut self) -> Result<u8> {
        self.array().map(u8::from_le_bytes)
    }

    pub fn u16(&mut self) -> Result<u16> {
        self.array().map(u16::from_le_bytes)
    }

    pub fn u32(&mut self) -> Result<u32> {
        self.array().map(u32::from_le_bytes)
    }

    pub fn u64(&mut self) -> Result<u64> {
        self.array().map(u64::from_le_bytes)
    }

    /// A number that [`write_varint`] wrote.
    #[inline]
    pub fn varint(&mut self) -> Result<u64> {
        let mut number = 0;
        for shift in (0..u64::BITS).step_by(7) {
            let byte = self.u8()?;
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(number);
            }
        }
        Err(FormatError::invalid("a number in it is too long"))
    }

    /// The same for a number that must fit 32 bits.
    #[inline]
    pub fn small_varint(&mut self) -> Result<u32> {
        self.varint()?.try_into().map_err(FormatError::invalid)
    }

    pub fn text(&mut self, bytes: usize) -> Result<&'a str> {
        str::from_utf8(self.bytes(bytes)?).map_err(FormatError::invalid)
    }
}

/// Appends a number in LEB128: seven bits to a byte, the lowest first.
#[inline]
pub fn write_varint(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

/// Encodes a struct as a JSON record of the given format version.
pub fn to_json<T: Serialize>(format: u64, record: &T) -> Vec<u8> {
    #[derive(Serialize)]
    struct Versioned<'a, T> {
        format: u64,
        #[serde(flatten)]
        record: &'a T,
    }
    serde_json::to_vec(&Versioned { format, record }).expect("records are structs with text keys")
}

/// Decodes a JSON record, refusing any other format version.
pub fn from_json<T: DeserializeOwned>(format: u64, bytes: &[u8]) -> Result<T> {
    from_json_of(format..=format, bytes).map(|(_, record)| record)
}

/// The same for a record with several known versions. Also returns the one that it has.
pub fn from_json_of<T: DeserializeOwned>(
    formats: RangeInclusive<u64>,
    bytes: &[u8],
) -> Result<(u64, T)> {
    #[derive(Deserialize)]
    struct Version {
        format: u64,
    }
    let version: Version = serde_json::from_slice(bytes).map_err(FormatError::invalid)?;
    check_version(version.format, version.format.clamp(*formats.start(), *formats.end()))?;
    Ok((version.format, serde_json::from_slice(bytes).map_err(FormatError::invalid)?))
}

fn check_version(found: u64, known: u64) -> Result<()> {
    (found == known).then_some(()).ok_or(FormatError::Unknown { what: "format version", found })
}
