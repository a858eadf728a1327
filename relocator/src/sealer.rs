//! The thread that compresses events into chunks and fsyncs each second's seal to the spool.

use std::collections::VecDeque;
use std::sync::{Arc, mpsc};

use anyhow::Context;
use epochring_blob::{Cell, CellId, ChunkKey, Packer};
use epochring_service::log::Sampler;

use crate::RelocatorConfig;
use crate::books::Ledger;
use crate::collector::Group;
use crate::spool::{SealedChunk, Spool, SpooledCell};

/// Chunks wait in memory while the spool cannot be written, up to this much.
const HELD_BYTES_MAX: u64 = 256 << 20;

/// Keeps a commit record well under the store's limit on a value.
const KEY_BYTES_PER_SEAL_MAX: usize = 16 << 20;

pub(crate) enum Message {
    /// A cell that takes over once the current one is closed.
    Open(CellId, Cell),
    /// Full groups. They belong to the next seal, unless they are of the epoch after it.
    Events { groups: Vec<Group>, next_seal: u64 },
    /// All events of this second's seal have been sent.
    Seal { second: u64, last: bool },
}

struct OpenCell {
    spooled: Arc<SpooledCell>,
    /// The first second that no seal in the spool covers.
    unspooled_from: u64,
    chunks_made: u64,
}

pub(crate) struct Sealer {
    packer: Packer,
    spool: Arc<Spool>,
    spool_bytes_max: u64,
    ledger: Arc<Ledger>,
    cells: VecDeque<OpenCell>,
    /// Chunks that are not yet in the spool, each with the second of its seal.
    held: Vec<(u64, SealedChunk)>,
    held_bytes: u64,
    held_key_bytes: usize,
    failures: Sampler,
}

impl Sealer {
    pub fn new(
        config: &RelocatorConfig,
        spool: Arc<Spool>,
        ledger: Arc<Ledger>,
    ) -> std::io::Result<Self> {
        Ok(Self {
            packer: Packer::new(config.codec)?,
            spool,
            spool_bytes_max: config.spool_limit.as_u64(),
            ledger,
            cells: VecDeque::new(),
            held: Vec::new(),
            held_bytes: 0,
            held_key_bytes: 0,
            failures: Sampler::default(),
        })
    }

    /// Runs until the receiver hangs up.
    pub fn run(mut self, messages: mpsc::Receiver<Message>) -> anyhow::Result<()> {
        for message in messages {
            match message {
                Message::Open(id, cell) => {
                    let unspooled_from = cell.first;
                    let spooled =
                        self.spool.open_cell(id, cell).context("cannot write the spool")?;
                    self.cells.push_back(OpenCell { spooled, unspooled_from, chunks_made: 0 });
                }
                Message::Events { groups, next_seal } => {
                    groups.into_iter().try_for_each(|group| self.pack(group, next_seal))?;
                }
                Message::Seal { second, last } => self.seal(second, last)?,
            }
        }
        Ok(())
    }

    fn pack(&mut self, Group { tags, events, count }: Group, next_seal: u64) -> anyhow::Result<()> {
        if let Some(reason) = self.reason_to_drop() {
            self.ledger.lose(count.into(), reason);
            return Ok(());
        }
        let sealed = next_seal + u64::from(tags.epoch == next_seal + 1);
        let packed = self.packer.pack(&tags, sealed, &events, count).context("cannot compress")?;
        self.ledger.lose(packed.oversized_events.into(), "larger_than_a_chunk");
        let cell = self.cells.front_mut().expect("the receiver opens a cell first");
        for chunk in packed.chunks {
            let key = ChunkKey::new(tags.clone(), &cell.spooled.id, cell.chunks_made);
            cell.chunks_made += 1;
            self.held_bytes += chunk.bytes.len() as u64;
            self.held_key_bytes += key.as_str().len();
            self.held.push((
                sealed,
                SealedChunk { key, events: chunk.events, bytes: chunk.bytes.into() },
            ));
        }
        Ok(())
    }

    fn reason_to_drop(&self) -> Option<&'static str> {
        let excess =
            || (self.spool.bytes() + self.held_bytes + 1).saturating_sub(self.spool_bytes_max);
        if excess() > 0 {
            self.ledger.skip(&self.spool.shed(excess()));
        }
        if excess() > 0 {
            Some("spool_full")
        } else if self.held_bytes >= HELD_BYTES_MAX {
            Some("spool_unwritable")
        } else {
            (self.held_key_bytes >= KEY_BYTES_PER_SEAL_MAX).then_some("too_many_chunks")
        }
    }

    /// If the spool cannot be written, the chunks join the next seal and this second is empty.
    fn seal(&mut self, second: u64, last: bool) -> anyhow::Result<()> {
        let is_due = |sealed: u64| last || sealed <= second;
        let due = self.held.iter().filter(|(sealed, _)| is_due(*sealed));
        let chunks: Vec<_> = due.map(|(_, chunk)| chunk.clone()).collect();
        let cell = self.cells.front_mut().expect("the receiver opens a cell first");
        match self.spool.append(&cell.spooled, cell.unspooled_from..=second, last, &chunks) {
            Ok(()) => cell.unspooled_from = second + 1,
            Err(error) if last => {
                let events: u64 = chunks.iter().map(|chunk| u64::from(chunk.events)).sum();
                self.ledger.lose(events, "spool_unwritable");
                return Err(error).context(format!("lost {events} events: cannot write the spool"));
            }
            Err(error) => {
                if self.failures.is_due() {
                    tracing::error!("cannot write the spool, so events wait in memory: {error}");
                }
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
