//! One index for one segment: *runs* in files, and the newest postings, which are still in memory.
//!
//! A run holds the sorted keys of the chunks in one range of the segment. Its layout is the
//! summary's length (4), the summary, and the blocks of a [`SortedTable`] whose values are
//! [`Place`]s.

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;
use std::path::PathBuf;

use bytes::Bytes;
use epochring_blob::envelope::{Envelope, Fields, write_varint};
use epochring_blob::search::{Index, KeySpan};
use epochring_blob::{Chunk, FormatError};
use epochring_protocol::placement::stable_hash;
use epochring_runtime::clock::Instant;
use epochring_runtime::files::{self, File};
use epochring_store::search::Coverage;
use serde::{Deserialize, Serialize};

use super::progress::{Progress, block_name, chunk_key, is_chunk};
use super::{overlap, widen};
use crate::disk::sorted::{self, Block, SortedTable, Source, TableValue};
use crate::disk::{Disk, Entry, Part, Reader};

const SUMMARY: Envelope = Envelope { name: "index", magic: *b"ERIX", version: 2 };
const BLOCK_ENTRIES_MAX: usize = 256;

/// Past this much in memory a run is written.
const FRESH_BYTES_MAX: usize = 16 << 20;
const POSTING_OVERHEAD_BYTES: usize = 56;

/// Two indexes of the same type and fields have the same id.
pub(super) fn id_of(index: &Index) -> u64 {
    stable_hash(&epochring_protocol::wire::encode(&(&index.kind, &index.fields)))
}

/// The name of the folder that an index has in that of a segment.
pub(super) fn folder_name(id: u64) -> String {
    format!("index-{id:016x}")
}

#[derive(Default)]
pub(super) struct Postings {
    /// Known once the runs have been loaded.
    folder: Option<PathBuf>,
    runs: Vec<Run>,
    progress: Progress,
    fresh: BTreeSet<Posting>,
    fresh_bytes: usize,
    info: RunInfo,
}

impl Postings {
    pub fn is_at_end(&self, part: &Part) -> bool {
        self.progress.is_at_end(part) && (self.fresh.is_empty() || part.open_for().is_some())
    }

    /// Whether the record at an offset has been indexed.
    pub fn has_reached(&self, offset: u32) -> bool {
        offset < self.progress.offset
    }

    /// Continues indexing, and returns the chunks that it has not reached.
    pub fn advance(
        &mut self,
        disk: &Disk,
        part: &Part,
        index: &Index,
        until: Instant,
    ) -> io::Result<Vec<Entry>> {
        self.load(part, index);
        if self.fresh_bytes >= FRESH_BYTES_MAX {
            self.write_run(disk)?;
        }
        let Self { progress, fresh, fresh_bytes, info, .. } = self;
        let mut reader = Reader::default();
        let is_wanted = |(record, at): &Entry| {
            at.stamp.expires > 0 && (is_chunk(record) || block_name(record).is_some())
        };
        let rest = progress.advance_over(disk, part, until, is_wanted, |(record, at)| {
            let mut read =
                || Ok::<_, io::Error>(reader.body(part, record, *at)?.map(|body| body.data));
            let keys = match (chunk_key(record), block_name(record)) {
                (Some(key), _) if key.tags().kind == index.kind || key.stands_for_a_loss() => {
                    widen(&mut info.epochs, key.tags().epoch);
                    let keys =
                        read()?.and_then(|data| index.keys_of(&Chunk::parse(&data).ok()?).ok());
                    keys.map(|keys| keys.into_iter().map(|key| (key, 0)).collect())
                }
                (_, Some(name)) => {
                    [name.seconds.0, name.seconds.1]
                        .into_iter()
                        .for_each(|it| widen(&mut info.epochs, it));
                    read()?.and_then(|data| index.keys_of_block(name, &data).ok())
                }
                _ => return Ok(true),
            };
            match keys {
                Some(keys) => keys.into_iter().for_each(|(key, group)| {
                    *fresh_bytes += key.len() + POSTING_OVERHEAD_BYTES;
                    fresh.insert((key, Place { offset: at.offset, group }));
                }),
                None => info.unreadable.push(at.offset),
            }
            Ok(*fresh_bytes < FRESH_BYTES_MAX)
        })?;
        let written = self.runs.last().map_or(0, |run| run.info.end);
        if rest.is_empty() && part.open_for().is_none() && self.progress.offset > written {
            self.write_run(disk)?;
        }
        Ok(rest)
    }

    /// Takes the runs from the first on, as far as they can be read. The rest is built again.
    fn load(&mut self, part: &Part, index: &Index) {
        if self.folder.is_some() {
            return;
        }
        let folder = part.search_folder().join(folder_name(id_of(index)));
        *self = Self { folder: Some(folder.clone()), ..Self::default() };
        loop {
            match Run::load(self.run_path(self.progress.offset)) {
                Ok(run) if run.info.end > self.progress.offset => {
                    self.progress = Progress::at(run.info.end);
                    self.runs.push(run);
                }
                Err(error) if error.kind() != io::ErrorKind::NotFound => {
                    return tracing::warn!("rebuilding {}: {error}", folder.display());
                }
                _ => return,
            }
        }
    }

    /// A run is named for the offset that it starts at.
    fn run_path(&self, start: u32) -> PathBuf {
        self.folder.clone().unwrap_or_default().join(format!("{start:010}.run"))
    }

    fn write_run(&mut self, disk: &Disk) -> io::Result<()> {
        disk.check_room()?;
        let path = self.run_path(self.runs.last().map_or(0, |run| run.info.end));
        let (end, entries) = (self.progress.offset, self.fresh.len() as u64);
        let info = RunInfo { end, entries, ..self.info.clone() };
        self.runs.push(Run::write(path, info, &self.fresh)?);
        (self.fresh, self.fresh_bytes, self.info) = Default::default();
        Ok(())
    }

    /// The places that may have the keys. If a run is damaged, the whole index is
    /// dropped.
    pub fn find(&mut self, spans: &[KeySpan], epochs: &Range<u64>) -> io::Result<BTreeSet<Place>> {
        let mut places = BTreeSet::from_iter(self.info.unreadable());
        for span in spans.iter().filter(|span| !span.is_empty()) {
            let [start, end] =
                [&span.start, &span.end].map(|key| (key[..].into(), Place::default()));
            places.extend(self.fresh.range(start..end).map(|(_, place)| place));
        }
        let mut runs = self.runs.iter().filter(|run| overlap(&run.info.epochs, epochs));
        let searched = runs.try_for_each(|run| {
            places.extend(run.info.unreadable());
            spans.iter().try_for_each(|span| run.find(span, &mut places))
        });
        if searched.is_err() {
            std::mem::take(self).folder.map_or(Ok(()), |folder| files::remove_folder(&folder))?;
        }
        searched.map(|()| places)
    }

    pub fn add_to(&self, coverage: &mut Coverage) {
        coverage.entries += self.fresh.len() as u64;
        for run in &self.runs {
            coverage.entries += run.info.entries;
            coverage.file_bytes += run.file_bytes;
        }
    }
}

/// A key, and a place that has it.
type Posting = (Box<[u8]>, Place);

/// A chunk, or a row group of a block.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    /// Of its record in the segment.
    pub offset: u32,
    /// Zero for a chunk, and [`ANY_GROUP`] if the record could not be read.
    pub group: u32,
}

pub(super) const ANY_GROUP: u32 = u32::MAX;

/// What is known of a run's chunks beside their keys.
#[derive(Clone, Default, Serialize, Deserialize)]
struct RunInfo {
    /// The run covers the chunks before this offset.
    end: u32,
    epochs: Range<u64>,
    /// The chunks whose keys could not be read, and which so may have any.
    unreadable: Vec<u32>,
    entries: u64,
}

impl RunInfo {
    fn unreadable(&self) -> impl Iterator<Item = Place> {
        self.unreadable.iter().map(|&offset| Place { offset, group: ANY_GROUP })
    }
}

#[derive(Serialize, Deserialize)]
struct Summary {
    info: RunInfo,
    /// The first key of each block and where the block lies, counted from the first.
    blocks: Vec<(Bytes, Range<u32>)>,
    last: Bytes,
}

impl TableValue for Place {
    const BLOCK: Envelope = Envelope { name: "index block", magic: *b"ERIB", version: 2 };

    fn encode(&self, out: &mut Vec<u8>) {
        out.extend(self.offset.to_le_bytes());
        write_varint(out, self.group.into());
    }

    fn decode(fields: &mut Fields<'_>) -> Result<Self, FormatError> {
        Ok(Self { offset: fields.u32()?, group: fields.small_varint()? })
    }
}

struct Run {
    info: RunInfo,
    file_bytes: u64,
    table: SortedTable,
}

impl Run {
    fn write(path: PathBuf, info: RunInfo, all: &BTreeSet<Posting>) -> io::Result<Self> {
        let all = Vec::from_iter(all.iter().map(|(key, place)| (key, *place)));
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

    fn load(path: PathBuf) -> io::Result<Self> {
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

    /// Adds the places that have a key of the span.
    fn find(&self, span: &KeySpan, places: &mut BTreeSet<Place>) -> io::Result<()> {
        let take = |_: &[u8], place| {
            places.insert(place);
            true
        };
        self.table.scan(&span.start, |key| *key >= *span.end, take)
    }
}
