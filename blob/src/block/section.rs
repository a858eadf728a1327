//! A compressed part of a block, with a checksum of its own, since it may be fetched alone.

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::envelope::{Envelope, Fields};
use crate::{Codec, Compressor, FormatError, Result};

const ENVELOPE: Envelope = Envelope { name: "section of a block", magic: *b"ERSE", version: 1 };

/// Bounds what a reader allocates. One result alone may be larger than a block's usual weight.
const UNPACKED_BYTES_MAX: usize = 256 << 20;

pub(super) fn pack(plain: &[u8], compressor: &mut Compressor) -> Result<Bytes> {
    let packed = compressor.compress(plain).map_err(FormatError::invalid)?;
    let section = ENVELOPE.wrap(4 + packed.len(), |out| {
        out.extend((plain.len() as u32).to_le_bytes());
        out.extend_from_slice(packed);
    });
    Ok(section.into())
}

pub(super) fn unpack(section: &[u8]) -> Result<Vec<u8>> {
    let mut fields = Fields(ENVELOPE.open(section)?);
    match fields.u32()? as usize {
        size @ ..=UNPACKED_BYTES_MAX => Codec::Zstd.decompress(fields.0, size),
        _ => Err(FormatError::invalid("it is larger than a block may be")),
    }
}

pub(super) fn pack_value(value: &impl Serialize, compressor: &mut Compressor) -> Result<Bytes> {
    pack(&rmp_serde::to_vec(value).map_err(FormatError::invalid)?, compressor)
}

pub(super) fn unpack_value<T: DeserializeOwned>(section: &[u8]) -> Result<T> {
    rmp_serde::from_slice(&unpack(section)?).map_err(FormatError::invalid)
}

pub(super) fn encode_head(envelope: Envelope, head: &impl Serialize) -> Result<Vec<u8>> {
    let payload = rmp_serde::to_vec(head).map_err(FormatError::invalid)?;
    Ok(envelope.wrap(payload.len(), |out| out.extend(&payload)))
}

pub(super) fn decode_head<T: DeserializeOwned>(envelope: Envelope, head: &[u8]) -> Result<T> {
    rmp_serde::from_slice(envelope.open(head)?).map_err(FormatError::invalid)
}

pub(super) fn compressor(is_thorough: bool) -> Result<Compressor> {
    let made = if is_thorough { Compressor::thorough() } else { Compressor::new(Codec::Zstd) };
    made.map_err(FormatError::invalid)
}
