//! The file of one seal: the head's length (4), the head in an envelope, and then the chunks.
//!
//! Each chunk has its own checksum, so damage to one costs only that one.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;

use bytes::Bytes;
use epochring_blob::envelope::{Envelope, Fields};
use epochring_blob::{Chunk, ChunkKey, FormatError};
use epochring_store::wire;
use serde::{Deserialize, Serialize};

use super::Coverage;

const ENVELOPE: Envelope = Envelope { name: "seal", magic: *b"ERSL", version: 1 };

#[derive(Debug, Clone)]
pub(crate) struct SealedChunk {
    pub key: ChunkKey,
    /// As the books count them.
    pub events: u32,
    pub bytes: Bytes,
}

/// What could be read of a seal.
#[derive(Debug, Default)]
pub(crate) struct Contents {
    pub chunks: Vec<SealedChunk>,
    /// The damaged chunks, as far as their keys are known.
    pub lost: Vec<ChunkKey>,
    /// What is wrong with the rest, if anything is.
    pub damage: Option<String>,
}

impl Contents {
    /// Whether not even the keys of its chunks could be read.
    pub fn is_unknown(&self) -> bool {
        self.damage.is_some() && self.lost.is_empty()
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct Head {
    /// The seconds from this one up to the file's own are empty.
    pub first: u64,
    pub last: bool,
    pub chunks: Vec<Listed>,
    pub journal: Coverage,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Listed {
    key: ChunkKey,
    pub events: u32,
    pub bytes: u32,
}

impl Head {
    pub fn new(first: u64, last: bool, chunks: &[SealedChunk], journal: Coverage) -> Self {
        let list = |chunk: &SealedChunk| Listed {
            key: chunk.key.clone(),
            events: chunk.events,
            bytes: chunk.bytes.len() as u32,
        };
        Self { first, last, chunks: chunks.iter().map(list).collect(), journal }
    }

    /// The whole file, given the chunks that this head lists.
    pub fn encode_with(&self, chunks: &[SealedChunk]) -> Vec<u8> {
        let head = ENVELOPE.wrap(0, |out| out.extend(wire::encode(self)));
        let length = (head.len() as u32).to_le_bytes();
        let bodies = chunks.iter().map(|chunk| &chunk.bytes[..]);
        Vec::from_iter([&length[..], &head].into_iter().chain(bodies)).concat()
    }
}

fn parse_head(fields: &mut Fields<'_>) -> Result<Head, FormatError> {
    let length = fields.u32()?;
    let payload = ENVELOPE.open(fields.bytes(length as usize)?)?;
    rmp_serde::from_slice(payload).map_err(FormatError::invalid)
}

/// Reads only the head, so that a large spool does not delay a start.
pub(super) fn read_head(path: &Path) -> io::Result<Result<Head, FormatError>> {
    let read = || {
        let (mut file, mut bytes) = (File::open(path)?, Vec::new());
        file.by_ref().take(4).read_to_end(&mut bytes)?;
        file.take(Fields(&bytes).u32().unwrap_or(0).into()).read_to_end(&mut bytes)?;
        Ok(bytes)
    };
    Ok(lasting_as_damage(read())?.and_then(|bytes| parse_head(&mut Fields(&bytes))))
}

pub(super) fn read(path: &Path) -> io::Result<Contents> {
    let mut contents = Contents::default();
    let whole = lasting_as_damage(fs::read(path))?;
    if whole.is_err() && !path.exists() {
        contents.damage = Some("the relocator's spool had no room for it, or lost its file".into());
    } else if let Err(error) = whole.and_then(|file| read_chunks(&file.into(), &mut contents)) {
        contents.damage = Some(format!("its file in the spool is damaged: {error}"));
    }
    Ok(contents)
}

/// Goes on past a damaged chunk, and returns the last damage.
fn read_chunks(file: &Bytes, contents: &mut Contents) -> Result<(), FormatError> {
    let (mut fields, mut outcome) = (Fields(file), Ok(()));
    for Listed { key, events, bytes } in parse_head(&mut fields)?.chunks {
        match fields.bytes(bytes as usize).and_then(|chunk| Chunk::parse(chunk).map(|_| chunk)) {
            Ok(chunk) => {
                contents.chunks.push(SealedChunk { key, events, bytes: file.slice_ref(chunk) })
            }
            Err(error) => {
                contents.lost.push(key);
                outcome = Err(error);
            }
        }
    }
    outcome
}

/// No retry brings back a file that is gone or a bad sector, and all later seals would wait.
fn lasting_as_damage(read: io::Result<Vec<u8>>) -> io::Result<Result<Vec<u8>, FormatError>> {
    match read {
        Err(error) if matches!(error.raw_os_error(), Some(libc::ENOENT | libc::EIO)) => {
            Ok(Err(FormatError::invalid(error)))
        }
        other => other.map(Ok),
    }
}
