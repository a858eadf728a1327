//! The file of one seal, which is an append-only log: the head, each chunk, and the head again.
//!
//! So damage to one chunk costs only that one, and damage to one head costs nothing.

use std::collections::HashMap;
use std::io;
use std::path::Path;

use bytes::Bytes;
use epochring_blob::envelope::Envelope;
use epochring_blob::{ChunkKey, FormatError};
use epochring_protocol::wire;
use epochring_runtime::append_log::{self, Opened};
use epochring_runtime::files;
use serde::{Deserialize, Serialize};

use super::{Coverage, Span, version_1};

pub(super) const KIND: Envelope = Envelope { name: "seal", magic: *b"ERSL", version: 2 };
const HEAD: &[u8] = b"head";
const CHUNK: &[u8] = b"chunk";

#[derive(Debug, Clone)]
pub(crate) struct SealedChunk {
    pub key: ChunkKey,
    /// The number of events that count as pending, so 0 for rejected ones.
    pub events: u32,
    /// Empty if its events were damaged in the journal.
    pub bytes: Bytes,
    pub spans: Vec<Span>,
}

/// What could be read of a seal.
#[derive(Debug, Default)]
pub(crate) struct Contents {
    pub chunks: Vec<SealedChunk>,
    /// The damaged chunks, as far as their keys are known.
    pub lost: Vec<ChunkKey>,
    /// What is wrong with the file, if anything is.
    pub damage: Option<String>,
}

impl Contents {
    /// Why its second has a gap, if it has.
    pub fn gap(&self) -> Option<String> {
        let of_journal = || "its events were damaged in the relocator's journal".into();
        self.damage.clone().or_else(|| (!self.lost.is_empty()).then(of_journal))
    }

    /// Whether not even the keys of its chunks could be read.
    pub fn is_unknown(&self) -> bool {
        self.damage.is_some() && self.lost.is_empty()
    }
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Head {
    /// The seconds from this one up to the file's own are empty.
    pub first: u64,
    pub last: bool,
    pub chunks: Vec<ChunkEntry>,
    pub journal: Coverage,
}

#[derive(Serialize, Deserialize)]
pub(super) struct ChunkEntry {
    pub key: ChunkKey,
    pub events: u32,
    pub bytes: u32,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub spans: Vec<Span>,
}

impl Head {
    pub fn new(first: u64, last: bool, chunks: &[SealedChunk], journal: Coverage) -> Self {
        let list = |chunk: &SealedChunk| ChunkEntry {
            key: chunk.key.clone(),
            events: chunk.events,
            bytes: chunk.bytes.len() as u32,
            spans: chunk.spans.clone(),
        };
        Self { first, last, chunks: chunks.iter().map(list).collect(), journal }
    }

    /// Writes the file of this second, given the chunks that this head lists.
    pub fn write(&self, path: &Path, second: u64, chunks: &[SealedChunk]) -> io::Result<()> {
        let head = wire::encode(self);
        let head = [(HEAD, [0; 2], &head[..])];
        let chunks = (0..).zip(chunks).map(|(index, chunk)| (CHUNK, [index, 0], &chunk.bytes[..]));
        append_log::replace(path, (KIND, second), head.into_iter().chain(chunks).chain(head))?;
        Ok(())
    }
}

/// A head, and the undamaged chunks by their index in it.
pub(super) type Parsed = Result<(Head, HashMap<u64, Bytes>), FormatError>;

fn parse(path: &Path, second: u64, wants_chunks: bool) -> io::Result<Parsed> {
    let mut scanner = match append_log::open(path, KIND, second)? {
        Opened::Log(scanner) => scanner,
        Opened::Version1 => return version_1::parse(path, wants_chunks),
        Opened::Newer(error) => return Ok(Err(error)),
    };
    let (mut head, mut chunks) = (None, HashMap::new());
    while (head.is_none() || wants_chunks)
        && let Some(record) = scanner.next_record()?
    {
        match (&record.key[..], record.body) {
            (HEAD, Some(body)) => head = head.or_else(|| rmp_serde::from_slice(&body).ok()),
            (CHUNK, Some(body)) if wants_chunks => _ = chunks.insert(record.stamp[0], body.into()),
            _ => {}
        }
    }
    Ok(head.map(|head| (head, chunks)).ok_or(FormatError::Checksum))
}

/// Reads only the head, so that a large spool does not delay a start.
pub(super) fn read_head(path: &Path, second: u64) -> io::Result<Result<Head, FormatError>> {
    Ok(permanent_error_as_damage(parse(path, second, false))?.map(|(head, _)| head))
}

pub(super) fn read(path: &Path, second: u64) -> io::Result<Contents> {
    let damaged = |error| Some(format!("its file in the spool is damaged: {error}"));
    let mut contents = Contents::default();
    match permanent_error_as_damage(parse(path, second, true))? {
        Err(_) if files::metadata(path).is_err() => {
            contents.damage =
                Some("the relocator's spool had no room for it, or lost its file".into());
        }
        Err(error) => contents.damage = damaged(error),
        Ok((head, mut chunks)) => {
            for (index, ChunkEntry { key, events, bytes, spans }) in (0..).zip(head.chunks) {
                match chunks.remove(&index) {
                    _ if bytes == 0 => contents.lost.push(key),
                    Some(bytes) => contents.chunks.push(SealedChunk { key, events, bytes, spans }),
                    None => {
                        contents.lost.push(key);
                        contents.damage = damaged(FormatError::Checksum);
                    }
                }
            }
        }
    }
    Ok(contents)
}

/// An I/O error that no retry can fix counts as damage. Otherwise it would block all later seals.
fn permanent_error_as_damage(read: io::Result<Parsed>) -> io::Result<Parsed> {
    match read {
        Err(error) if files::is_lasting(&error) => Ok(Err(FormatError::invalid(error))),
        other => other,
    }
}
