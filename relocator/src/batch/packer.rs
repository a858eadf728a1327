//! The thread that compresses events into chunks. It runs ahead of the sealer, so that during a
//! slow fsync compressed chunks queue up, and the listeners do not have to wait.

use std::sync::{Arc, mpsc};

use anyhow::Context;
use epochring_blob::{Cell, CellId, Packer, Tags};
use epochring_service::meter::Meter;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;

use super::collector::Group;
use super::sealer::{PackedGroup, Sealer, Work};
use crate::spool::Coverage;

/// How far the packer may run ahead of the sealer. This is several seconds at a relocator's top
/// rate.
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

/// Runs the packer on this thread and the sealer on another, until the batcher closes its queue and
/// both have done all their work.
pub(crate) fn run(
    messages: mpsc::Receiver<Message>,
    mut packer: Packer,
    mut sealer: Sealer,
    meter: &Meter,
) -> anyhow::Result<()> {
    // The permits that travel with the work bound this queue.
    let (to_sealer, queue) = mpsc::channel();
    let (room, runtime) = (Arc::new(Semaphore::new(AHEAD_BYTES_MAX)), Handle::current());
    let mut send = move |work: Work, bytes: usize| {
        if matches!(work, Work::Seal { .. }) {
            meter.note_thread();
        }
        let bytes = (bytes + WORK_OVERHEAD_BYTES).min(AHEAD_BYTES_MAX) as u32;
        let permit = runtime.block_on(room.clone().acquire_many_owned(bytes))?;
        to_sealer.send((work, permit)).ok().context("the sealer has stopped")
    };
    std::thread::scope(|scope| {
        let seal = move || queue.into_iter().try_for_each(|(work, _permit)| sealer.step(work));
        let sealing =
            std::thread::Builder::new().name("sealer".into()).spawn_scoped(scope, seal)?;
        let packed = messages.into_iter().try_for_each(|it| step(&mut packer, it, &mut send));
        // This closes the sealer's queue, so that its thread ends.
        drop(send);
        sealing.join().ok().context("the sealer panicked")?.and(packed)
    })
}

/// Compresses the events of one message. `send` gets each piece of work with its size.
pub(crate) fn step(
    packer: &mut Packer,
    message: Message,
    mut send: impl FnMut(Work, usize) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let mut pack = |Group { tags, events, count, is_acknowledged, spans }, sealed| {
        let packed = packer.pack(&tags, sealed, &events, count).context("cannot compress")?;
        let bytes = packed.chunks.iter().map(|chunk| chunk.bytes.len()).sum();
        send(Work::Hold(PackedGroup { tags, sealed, count, is_acknowledged, spans, packed }), bytes)
    };
    match message {
        Message::Events { groups, next_seal } => groups.into_iter().try_for_each(|group| {
            let is_open = group.tags.epoch == next_seal + 1;
            pack(group, next_seal + u64::from(is_open))
        }),
        Message::Replayed { groups, next_seal } => {
            groups.into_iter().try_for_each(|group| pack(group, next_seal))
        }
        Message::Open(id, cell) => send(Work::Open(id, cell), 0),
        Message::Lost(tags) => send(Work::Lose(tags), 0),
        Message::Seal { second, last, journal } => send(Work::Seal { second, last, journal }, 0),
    }
}
