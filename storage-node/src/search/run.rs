//! A file of an index: the sorted keys of the chunks in one stretch of a segment.
//!
//! Layout: the summary's length (4), the summary, and blocks, each in its own envelope. In a
//! block, an entry is the length shared with the key before (2), the length of the rest (2), that
//! rest, and the offset of a chunk in the segment (4). Only the summary stays in memory.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use bytes::Bytes;
use epochring_blob::FormatError;
use epochring_blob::envelope::{Envelope, Fields};
use epochring_blob::search::KeySpan;
use epochring_runtime::files;
use serde::{Deserialize, Serialize};

const BLOCK: Envelope = Envelope { name: "index block", magic: *b"ERIB", version: 1 };
const SUMMARY: Envelope = Envelope { name: "index", magic: *b"ERIX", version: 1 };
const BLOCK_ENTRIES_MAX: usize = 256;

/// A key, and the offset of a chunk that has it.
pub(super) type Posting = (Box<[u8]>, u32);

/// What is known of a stretch beside its keys.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Stretch {
    /// The offset that it ends before.
    pub end: u32,
    pub epochs: Range<u64>,
    /// The chunks whose keys could not be read, and which so may have any.
    pub unreadable: Vec<u32>,
    pub entries: u64,
}

#[derive(Serialize, Deserialize)]
struct Summary {
    stretch: Stretch,
    /// The first key of each block and where the block lies, counted from the first.
    blocks: Vec<(Bytes, Range<u32>)>,
    last: Bytes,
}

pub(super) struct Run {
    path: PathBuf,
    blocks_start: u64,
    summary: Summary,
}

impl Run {
    pub fn write(path: PathBuf, stretch: Stretch, all: &BTreeSet<Posting>) -> io::Result<Self> {
        let (mut body, mut blocks) = (Vec::new(), Vec::new());
        for block in Vec::from_iter(all).chunks(BLOCK_ENTRIES_MAX) {
            let start = body.len() as u32;
            body.extend(BLOCK.wrap(0, |out| encode_block(block, out)));
            blocks.push((block[0].0.clone().into(), start..body.len() as u32));
        }
        let last = all.last().map(|(key, _)| key.clone().into()).unwrap_or_default();
        let summary = Summary { stretch, blocks, last };
        let encoded = rmp_serde::to_vec(&summary).map_err(io::Error::other)?;
        let encoded = SUMMARY.wrap(encoded.len(), |out| out.extend(encoded));
        path.parent().map_or(Ok(()), files::create_folder)?;
        files::replace(
            &path,
            &[&(encoded.len() as u32).to_le_bytes(), &encoded[..], &body].concat(),
        )?;
        Ok(Self { path, blocks_start: 4 + encoded.len() as u64, summary })
    }

    pub fn load(path: PathBuf) -> io::Result<Self> {
        let (mut file, mut length, mut encoded) = (File::open(&path)?, [0; 4], Vec::new());
        file.read_exact(&mut length)?;
        file.take(u32::from_le_bytes(length).into()).read_to_end(&mut encoded)?;
        let payload = SUMMARY.open(&encoded).map_err(io::Error::other)?;
        let summary = rmp_serde::from_slice(payload).map_err(io::Error::other)?;
        Ok(Self { path, blocks_start: 4 + encoded.len() as u64, summary })
    }

    pub fn stretch(&self) -> &Stretch {
        &self.summary.stretch
    }

    pub fn file_bytes(&self) -> u64 {
        self.blocks_start + self.summary.blocks.last().map_or(0, |(_, bytes)| bytes.end.into())
    }

    /// Adds the offsets of the chunks that have a key of the span.
    pub fn find(&self, span: &KeySpan, offsets: &mut BTreeSet<u32>) -> io::Result<()> {
        let Summary { blocks, last, .. } = &self.summary;
        let start = blocks.partition_point(|(first, _)| *first < span.start).saturating_sub(1);
        let end = blocks.partition_point(|(first, _)| *first < span.end);
        if start >= end || *last < span.start {
            return Ok(());
        }
        let (file, mut bytes) = (File::open(&self.path)?, Vec::new());
        for (_, place) in &blocks[start..end] {
            bytes.resize(place.len(), 0);
            file.read_exact_at(&mut bytes, self.blocks_start + u64::from(place.start))?;
            let searched = BLOCK.open(&bytes).and_then(|block| search_block(block, span, offsets));
            searched.map_err(io::Error::other)?;
        }
        Ok(())
    }
}

fn encode_block(postings: &[&Posting], out: &mut Vec<u8>) {
    let mut previous: &[u8] = &[];
    for (key, offset) in postings {
        crate::disk::write_key(previous, key, out);
        out.extend(offset.to_le_bytes());
        previous = key;
    }
}

fn search_block(
    block: &[u8],
    span: &KeySpan,
    found: &mut BTreeSet<u32>,
) -> Result<(), FormatError> {
    let (mut fields, mut key) = (Fields(block), Vec::new());
    while !fields.0.is_empty() {
        crate::disk::read_key(&mut fields, &mut key)?;
        match fields.u32()? {
            _ if key < span.start => {}
            offset if key < span.end => _ = found.insert(offset),
            _ => break,
        }
    }
    Ok(())
}
