//! Reads a seal of format version 1: the head's length (4), the head in an envelope, and then the
//! chunks, each with its own checksum.

use std::collections::HashMap;
use std::io::{self, Read};
use std::path::Path;

use bytes::Bytes;
use epochring_blob::envelope::{Envelope, Fields};
use epochring_blob::{Chunk, FormatError};
use epochring_runtime::files::File;

use super::seal_file::{Head, KIND, Parsed};

const ENVELOPE: Envelope = Envelope { version: 1, ..KIND };

pub(super) fn parse(path: &Path, wants_chunks: bool) -> io::Result<Parsed> {
    let (mut file, mut bytes) = (File::open(path)?, Vec::new());
    file.by_ref().take(4).read_to_end(&mut bytes)?;
    let head_bytes = Fields(&bytes).u32().unwrap_or(0).into();
    file.take(if wants_chunks { u64::MAX } else { head_bytes }).read_to_end(&mut bytes)?;
    Ok(decode(&bytes.into()))
}

fn decode(file: &Bytes) -> Parsed {
    let mut fields = Fields(file);
    let length = fields.u32()?;
    let head = ENVELOPE.open(fields.bytes(length as usize)?)?;
    let head: Head = rmp_serde::from_slice(head).map_err(FormatError::invalid)?;
    let whole = (0..).zip(&head.chunks).filter_map(|(index, listed)| {
        let chunk = fields.bytes(listed.bytes as usize).ok()?;
        Chunk::parse(chunk).is_ok().then(|| (index, file.slice_ref(chunk)))
    });
    let chunks = HashMap::from_iter(whole);
    Ok((head, chunks))
}
