//! A file of an index: the sorted keys of the chunks in one stretch of a segment.
//!
//! Layout: the summary's length (4), the summary, and the blocks of a [`SortedTable`] whose values
//! are the offsets of chunks in the segment (4).

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;
use std::path::PathBuf;

use bytes::Bytes;
use epochring_blob::FormatError;
use epochring_blob::envelope::{Envelope, Fields};
use epochring_blob::search::KeySpan;
use epochring_runtime::files::{self, File};
use serde::{Deserialize, Serialize};

use crate::disk::sorted::{self, Block, SortedTable, Source, TableValue};

const SUMMARY: Envelope = Envelope { name: "index", magic: *b"ERIX", version: 1 };
const BLOCK_ENTRIES_MAX: usize = 256;

/// A key, and the offset of a chunk that has it.
pub(super) type Posting = (Box<[u8]>, u32);

/// What is known of a run's chunks beside their keys.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct RunInfo {
    /// The run covers the chunks before this offset.
    pub end: u32,
    pub epochs: Range<u64>,
    /// The chunks whose keys could not be read, and which so may have any.
    pub unreadable: Vec<u32>,
    pub entries: u64,
}

#[derive(Serialize, Deserialize)]
struct Summary {
    info: RunInfo,
    /// The first key of each block and where the block lies, counted from the first.
    blocks: Vec<(Bytes, Range<u32>)>,
    last: Bytes,
}

impl TableValue for u32 {
    const BLOCK: Envelope = Envelope { name: "index block", magic: *b"ERIB", version: 1 };

    fn encode(&self, out: &mut Vec<u8>) {
        out.extend(self.to_le_bytes());
    }

    fn decode(fields: &mut Fields<'_>) -> Result<Self, FormatError> {
        fields.u32()
    }
}

pub(super) struct Run {
    pub info: RunInfo,
    pub file_bytes: u64,
    table: SortedTable,
}

impl Run {
    pub fn write(path: PathBuf, info: RunInfo, all: &BTreeSet<Posting>) -> io::Result<Self> {
        let all = Vec::from_iter(all.iter().map(|(key, offset)| (key, *offset)));
        let (table, body) = SortedTable::build(all.chunks(BLOCK_ENTRIES_MAX));
        let key = |bound| Bytes::copy_from_slice(table.bound(bound));
        let blocks = table.blocks.iter().map(|it| (key(&it.first), it.bytes.clone())).collect();
        let last = table.blocks.last().map(|it| key(&it.last)).unwrap_or_default();
        let summary = Summary { info, blocks, last };
        let (encoded, length) = sorted::encode_summary(&SUMMARY, &summary);
        path.parent().map_or(Ok(()), files::create_folder)?;
        files::replace(&path, &[&length, &encoded[..], &body].concat())?;
        Ok(Self::new(path, summary, encoded.len() as u32))
    }

    pub fn load(path: PathBuf) -> io::Result<Self> {
        let file = File::open(&path)?;
        let size = file.metadata()?.len();
        let start_of = |length| (4 + length <= size).then_some(4);
        let (summary, length) = sorted::read_summary(&SUMMARY, &file, 0, start_of)?;
        Ok(Self::new(path, summary, length))
    }

    /// The summary has only first keys, so the next block's first key serves as a block's last.
    fn new(path: PathBuf, Summary { info, blocks, last }: Summary, summary_bytes: u32) -> Self {
        let (start, mut bounds) = (4 + summary_bytes, Vec::new());
        let keys = blocks.iter().map(|(first, _)| first).chain([&last]);
        let keys = Vec::from_iter(keys.map(|key| sorted::append(&mut bounds, key)));
        let blocks = Vec::from_iter(blocks.iter().zip(keys.windows(2)).map(|((_, at), keys)| {
            let bytes = start + at.start..start + at.end;
            Block { first: keys[0].clone(), last: keys[1].clone(), bytes }
        }));
        let file_bytes = blocks.last().map_or(start, |block| block.bytes.end).into();
        let table = SortedTable { source: Source::File(path), bounds: bounds.into(), blocks };
        Self { info, file_bytes, table }
    }

    /// Adds the offsets of the chunks that have a key of the span.
    pub fn find(&self, span: &KeySpan, offsets: &mut BTreeSet<u32>) -> io::Result<()> {
        let take = |_: &[u8], offset| {
            offsets.insert(offset);
            true
        };
        self.table.scan(&span.start, |key| *key >= *span.end, take)
    }
}
