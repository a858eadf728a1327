//! The thread that compresses events into chunks. It runs ahead of the sealer, so that during a
//! slow fsync compressed chunks queue up, and the listeners do not have to wait.

use std::sync::{Arc, mpsc};

use anyhow::Context;
use epochring_blob::Packer;
use epochring_service::meter::Meter;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;

use super::collector::Group;
use super::sealer::{PackedGroup, Sealer, Work};

/// How far the packer may run ahead of the sealer. This is several seconds at a relocator's top
/// rate.
const AHEAD_BYTES_MAX: usize = 64 << 20;

/// What a piece of work costs beyond its chunks.
const WORK_OVERHEAD_BYTES: usize = 1024;

pub(crate) enum Message {
    /// Groups to compress, each with the second of the seal that it belongs to.
    Pack(Vec<(u64, Group)>),
    /// Work that goes to the sealer unchanged.
    Forward(Work),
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
    let groups = match message {
        Message::Pack(groups) => groups,
        Message::Forward(work) => return send(work, 0),
    };
    groups.into_iter().try_for_each(|(sealed, group)| {
        let Group { tags, events, count, is_acknowledged, spans } = group;
        let packed =
            packer.pack_for_spool(&tags, sealed, &events, count).context("cannot compress")?;
        let bytes = packed.chunks.iter().map(|chunk| chunk.bytes.len()).sum();
        send(Work::Hold(PackedGroup { tags, sealed, count, is_acknowledged, spans, packed }), bytes)
    })
}
