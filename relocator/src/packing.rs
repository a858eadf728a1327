//! The thread that compresses events into chunks. It runs ahead of the sealer, so that a slow
//! fsync holds up small chunks rather than raw events and the receivers behind them.

use std::sync::{Arc, mpsc};

use anyhow::Context;
use epochring_blob::{Cell, CellId, Packer, Tags};
use epochring_service::meter::Meter;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;

use crate::collector::Group;
use crate::sealer::{PackedGroup, Sealer, Work};
use crate::spool::Coverage;

/// How far it runs ahead: several seconds of the most that one relocator takes.
const AHEAD_BYTES_MAX: usize = 64 << 20;

/// What a piece of work costs beyond its chunks.
const WORK_OVERHEAD_BYTES: usize = 1024;

pub(crate) enum Message {
    /// A cell that takes over once the current one is closed.
    Open(CellId, Cell),
    /// Full groups. They belong to the next seal, unless they are of the epoch after it.
    Events { groups: Vec<Group>, next_seal: u64 },
    /// Groups that an earlier run left in the journal. All belong to the next seal.
    Replayed { groups: Vec<Group>, next_seal: u64 },
    /// Events that an earlier run had acknowledged, and that cannot be read from the journal.
    Lost(Tags),
    /// All events of this second's seal have been sent.
    Seal { second: u64, last: bool, journal: Coverage },
}

/// Runs until the desk closes and the sealer has done all its work.
pub(crate) fn run(
    messages: mpsc::Receiver<Message>,
    packer: Packer,
    sealer: Sealer,
    meter: &Meter,
) -> anyhow::Result<()> {
    // The permits that travel with the work bound this queue.
    let (to_sealer, queue) = mpsc::channel();
    let (room, runtime) = (Arc::new(Semaphore::new(AHEAD_BYTES_MAX)), Handle::current());
    let pass_on = move |work: Work, bytes: usize| {
        let bytes = (bytes + WORK_OVERHEAD_BYTES).min(AHEAD_BYTES_MAX) as u32;
        let permit = runtime.block_on(room.clone().acquire_many_owned(bytes))?;
        to_sealer.send((work, permit)).ok().context("the sealer has stopped")
    };
    std::thread::scope(|scope| {
        let seal = || sealer.run(queue.into_iter().map(|(work, _permit)| work));
        let sealing =
            std::thread::Builder::new().name("sealer".into()).spawn_scoped(scope, seal)?;
        let packed = pack(messages, packer, meter, pass_on);
        sealing.join().ok().context("the sealer panicked")?.and(packed)
    })
}

fn pack(
    messages: mpsc::Receiver<Message>,
    mut packer: Packer,
    meter: &Meter,
    pass_on: impl Fn(Work, usize) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let mut pack = |Group { tags, events, count, is_promised, spans }, sealed| {
        let packed = packer.pack(&tags, sealed, &events, count).context("cannot compress")?;
        let bytes = packed.chunks.iter().map(|chunk| chunk.bytes.len()).sum();
        pass_on(Work::Hold(PackedGroup { tags, sealed, count, is_promised, spans, packed }), bytes)
    };
    for message in messages {
        match message {
            Message::Open(id, cell) => pass_on(Work::Open(id, cell), 0)?,
            Message::Events { groups, next_seal } => {
                for group in groups {
                    let is_open = group.tags.epoch == next_seal + 1;
                    pack(group, next_seal + u64::from(is_open))?;
                }
            }
            Message::Replayed { groups, next_seal } => {
                groups.into_iter().try_for_each(|group| pack(group, next_seal))?;
            }
            Message::Lost(tags) => pass_on(Work::Lose(tags), 0)?,
            Message::Seal { second, last, journal } => {
                meter.note_thread();
                pass_on(Work::Seal { second, last, journal }, 0)?;
            }
        }
    }
    Ok(())
}
