//! A block of commit records. All of it is its head.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Encoded, Span, section};
use crate::envelope::Envelope;
use crate::{CellId, ChunkKey, Commit, EPOCH_END, FormatError, PackRef, Result};

const ENVELOPE: Envelope =
    Envelope { name: "block of commit records", magic: *b"ERBC", version: 1 };

#[derive(Debug, Clone)]
pub struct LoggedCommit {
    pub second: u64,
    pub cell: Arc<CellId>,
    /// The second in which it was stored.
    pub written: u64,
    pub commit: Commit,
}

impl LoggedCommit {
    pub fn weight(&self) -> u64 {
        let keys: usize = self.commit.chunks.iter().map(|key| 160 + 2 * key.as_str().len()).sum();
        (size_of::<Self>() + size_of_val(&self.commit.packs[..]) + keys) as u64
    }
}

/// All seconds are counted from the record's own, so that most rows are equal.
#[derive(Serialize, Deserialize)]
struct Row {
    /// The step from the record before.
    step: u64,
    cell: usize,
    written: i64,
    chunks: Vec<ChunkKey>,
    packs: Vec<(i64, i64, u32)>,
    last: bool,
    gap: Option<String>,
}

/// Records in the order of their seconds and cells, each once.
#[derive(Debug)]
pub struct CommitLog(pub Vec<LoggedCommit>);

impl CommitLog {
    pub fn new(mut records: Vec<LoggedCommit>) -> Self {
        records.sort_by(|a, b| (a.second, &a.cell, b.written).cmp(&(b.second, &b.cell, a.written)));
        records.dedup_by(|a, b| (a.second, &a.cell) == (b.second, &b.cell));
        Self(records)
    }

    pub fn get(&self, second: u64, cell: &str) -> Option<&LoggedCommit> {
        let found =
            self.0.binary_search_by(|it| (it.second, it.cell.as_str()).cmp(&(second, cell)));
        found.ok().map(|at| &self.0[at])
    }

    /// Encodes a run of a log's records. The names of their packs are left out, since those are
    /// merged about as soon as the records are.
    pub fn encode(records: &[LoggedCommit]) -> Result<Encoded> {
        let mut cells = Vec::from_iter(records.iter().map(|it| &*it.cell));
        cells.sort_unstable();
        cells.dedup();
        let mut before = 0;
        let row = |LoggedCommit { second, cell, written, commit }: &LoggedCommit| {
            let offset = |other: u64| other.wrapping_sub(*second) as i64;
            let pack = |it: &PackRef| (offset(it.epochs.0), offset(it.epochs.1), it.chunks);
            Row {
                step: second - std::mem::replace(&mut before, *second),
                cell: cells.partition_point(|other| *other < &**cell),
                written: offset(*written),
                chunks: commit.chunks.clone(),
                packs: commit.packs.iter().map(pack).collect(),
                last: commit.last,
                gap: commit.gap.clone(),
            }
        };
        let rows = Vec::from_iter(records.iter().map(row));
        let packed = section::pack_value(&(&cells, rows), &mut section::compressor(true)?)?;
        let bytes = Bytes::from(ENVELOPE.wrap(packed.len(), |out| out.extend_from_slice(&packed)));
        let span = |number: fn(&LoggedCommit) -> u64| {
            Span::of(records.iter().map(number))
                .ok_or(FormatError::invalid("a block cannot be empty"))
        };
        Ok(Encoded {
            head_bytes: bytes.len() as u32,
            bytes,
            seconds: span(|it| it.second)?,
            written: span(|it| it.written)?,
            weight: records.iter().map(LoggedCommit::weight).sum(),
        })
    }

    pub fn decode(block: &[u8]) -> Result<Self> {
        let (cells, rows): (Vec<CellId>, Vec<Row>) = section::unpack_value(ENVELOPE.open(block)?)?;
        let (cells, mut second) = (Vec::from_iter(cells.into_iter().map(Arc::new)), 0u64);
        let record = |Row { step, cell, written, chunks, packs, last, gap }| {
            second = second.checked_add(step).filter(|&it| it < EPOCH_END)?;
            let at = |offset| second.checked_add_signed(offset).filter(|&it| it < EPOCH_END);
            let pack = |(first, last, chunks)| {
                Some(PackRef { name: None, epochs: (at(first)?, at(last)?), chunks })
            };
            let packs = packs.into_iter().map(pack).collect::<Option<_>>()?;
            let commit = Commit { chunks, packs, last, gap };
            Some(LoggedCommit {
                second,
                cell: cells.get(cell)?.clone(),
                written: at(written)?,
                commit,
            })
        };
        let records = rows.into_iter().map(record).collect::<Option<_>>();
        records.map(Self).ok_or_else(|| FormatError::invalid("its records are malformed"))
    }
}
