//! Gives each chunk its key, and fsyncs each second's seal to the spool.

use std::collections::VecDeque;
use std::sync::Arc;

use anyhow::Context;
use epochring_blob::{Cell, CellId, ChunkKey, Packed, Tags};
use epochring_runtime::log::Sampler;

use crate::books::{Ledger, counted};
use crate::config::RelocatorConfig;
use crate::spool::{Coverage, SealedChunk, Span, Spool, SpooledCell};

/// Chunks wait in memory while the spool cannot be written, up to this much.
const HELD_BYTES_MAX: u64 = 256 << 20;

/// Keeps a commit record well under the store's limit on a value.
const KEY_BYTES_PER_SEAL_MAX: usize = 16 << 20;

/// What the batcher asks for, in order, with the events compressed.
pub(crate) enum Work {
    /// A cell that takes over once the current one is closed.
    Open(CellId, Cell),
    /// Chunks to keep until their seal.
    Hold(PackedGroup),
    /// Events that an earlier run had acknowledged, and that cannot be read from the journal.
    Lose(Tags),
    /// All events of this second's seal have been sent.
    Seal { second: u64, last: bool, journal: Coverage },
}

pub(crate) struct PackedGroup {
    pub tags: Tags,
    /// The second of its seal.
    pub sealed: u64,
    pub count: u32,
    pub is_acknowledged: bool,
    pub spans: Vec<Span>,
    pub packed: Packed,
}

struct OpenCell {
    spooled: Arc<SpooledCell>,
    /// The first second that no seal in the spool covers.
    unspooled_from: u64,
    chunks_made: u64,
}

pub(crate) struct Sealer {
    spool: Arc<Spool>,
    spool_bytes_max: u64,
    ledger: Arc<Ledger>,
    cells: VecDeque<OpenCell>,
    /// Chunks that are not yet in the spool, each with the second of its seal.
    held: Vec<(u64, SealedChunk)>,
    held_bytes: u64,
    held_key_bytes: usize,
    failures: Sampler,
    write_error: Option<String>,
}

impl Sealer {
    pub fn new(config: &RelocatorConfig, spool: Arc<Spool>, ledger: Arc<Ledger>) -> Self {
        Self {
            spool,
            spool_bytes_max: config.spool_limit.as_u64(),
            ledger,
            cells: VecDeque::new(),
            held: Vec::new(),
            held_bytes: 0,
            held_key_bytes: 0,
            failures: Sampler::default(),
            write_error: None,
        }
    }

    /// Does one piece of work, and tells the listeners through the ledger whether to refuse events.
    pub fn step(&mut self, work: Work) -> anyhow::Result<()> {
        match work {
            Work::Open(id, cell) => {
                let unspooled_from = cell.first;
                let spooled = self.spool.open_cell(id, cell).context("cannot write the spool")?;
                self.cells.push_back(OpenCell { spooled, unspooled_from, chunks_made: 0 });
            }
            Work::Hold(group) => self.hold(group),
            Work::Lose(tags) => self.lose(tags),
            Work::Seal { second, last, journal } => self.seal(second, last, journal)?,
        }
        let is_full = || self.is_full().then(|| "its spool is full".into());
        self.ledger.set_refusal(self.write_error.clone().or_else(is_full));
        Ok(())
    }

    fn hold(&mut self, group: PackedGroup) {
        let PackedGroup { tags, sealed, count, is_acknowledged, mut spans, packed } = group;
        if let Some(reason) = self.reason_to_drop().filter(|_| !is_acknowledged) {
            return self.ledger.lose(counted(&tags, count).into(), reason);
        }
        self.ledger.lose(counted(&tags, packed.oversized_events).into(), "larger_than_a_chunk");
        let cell = self.cells.front_mut().expect("the batcher opens a cell first");
        if packed.oversized_events > 0 {
            // The later events have moved up, so the spans no longer point at them.
            spans.clear();
        }
        let mut range = 0..0;
        for chunk in packed.chunks {
            range = range.end..range.end + chunk.events;
            let key = ChunkKey::new(tags.clone(), &cell.spooled.id, cell.chunks_made);
            cell.chunks_made += 1;
            self.held_bytes += chunk.bytes.len() as u64;
            self.held_key_bytes += key.as_str().len();
            let spans = spans.iter().filter_map(|span| span.within(&range)).collect();
            let events = counted(&tags, chunk.events);
            self.held.push((sealed, SealedChunk { key, events, bytes: chunk.bytes.into(), spans }));
        }
    }

    /// Lists a chunk with no bytes in the next seal, which is committed as a gap.
    fn lose(&mut self, tags: Tags) {
        let cell = self.cells.front_mut().expect("the batcher opens a cell first");
        let SpooledCell { id, record, .. } = &*cell.spooled;
        let key = if tags.kind.is_empty() {
            ChunkKey::for_lost_seal(tags.epoch, &record.dc, id)
        } else {
            cell.chunks_made += 1;
            ChunkKey::new(tags, id, cell.chunks_made - 1)
        };
        let empty = SealedChunk { key, events: 0, bytes: Default::default(), spans: Vec::new() };
        self.held.push((0, empty));
    }

    /// Whether the spool is still at its limit after shedding the seals that some cluster has.
    fn is_full(&self) -> bool {
        let excess =
            || (self.spool.bytes() + self.held_bytes + 1).saturating_sub(self.spool_bytes_max);
        if excess() > 0 {
            self.ledger.skip(&self.spool.shed(excess()));
        }
        excess() > 0
    }

    fn reason_to_drop(&self) -> Option<&'static str> {
        if self.is_full() {
            Some("spool_full")
        } else if self.held_bytes >= HELD_BYTES_MAX {
            Some("spool_unwritable")
        } else {
            (self.held_key_bytes >= KEY_BYTES_PER_SEAL_MAX).then_some("too_many_chunks")
        }
    }

    /// If the spool cannot be written, the chunks join the next seal and this second is empty.
    fn seal(&mut self, second: u64, last: bool, journal: Coverage) -> anyhow::Result<()> {
        let is_due = |sealed: u64| last || sealed <= second;
        let due = self.held.iter().filter(|(sealed, _)| is_due(*sealed));
        let chunks: Vec<_> = due.map(|(_, chunk)| chunk.clone()).collect();
        let cell = self.cells.front_mut().expect("the batcher opens a cell first");
        let seconds = cell.unspooled_from..=second;
        match self.spool.append(&cell.spooled, seconds, last, &chunks, journal) {
            Ok(()) => (cell.unspooled_from, self.write_error) = (second + 1, None),
            Err(error) if last => {
                let events: u64 = chunks.iter().map(|chunk| u64::from(chunk.events)).sum();
                self.ledger.lose(events, "spool_unwritable");
                return Err(error).context(format!(
                    "cannot write {events} events to the spool; those that were not \
                     acknowledged are lost"
                ));
            }
            Err(error) => {
                if self.failures.is_due() {
                    tracing::error!("cannot write the spool, so events wait in memory: {error}");
                }
                self.write_error = Some(format!("it cannot write its spool: {error}"));
                return Ok(());
            }
        }
        self.held.retain(|(sealed, _)| !is_due(*sealed));
        self.held_bytes = self.held.iter().map(|(_, chunk)| chunk.bytes.len() as u64).sum();
        self.held_key_bytes = self.held.iter().map(|(_, chunk)| chunk.key.as_str().len()).sum();
        if last {
            self.cells.pop_front();
        }
        Ok(())
    }
}
