//! Turns events into one seal a second in the spool.
//!
//! The [`Batcher`] groups events by their tags and decides when a second ends. The [`packer`]
//! thread compresses its groups into chunks, and the [`Sealer`] writes those to the spool. None of
//! the three reads the clock or waits for another. [`SharedBatcher`] and [`packer::run`] connect
//! them with bounded queues.

mod batcher;
mod collector;
pub(crate) mod packer;
mod sealer;
mod type_limit;

use std::sync::{Mutex, mpsc};

use anyhow::Context;
use epochring_runtime::{clock, lock};

pub(crate) use self::batcher::Batcher;
pub(crate) use self::collector::{Collector, GivenTags, Group, Rules};
use self::packer::Message;
pub(crate) use self::sealer::Sealer;
pub(crate) use self::type_limit::{OVERFLOW_TYPE, TOO_MANY_TYPES};

/// The batcher and its queue to the packer, which is `None` after the last seal. One lock orders
/// events and seals, so each seal knows exactly which records of the journal it holds.
pub(crate) struct SharedBatcher(Mutex<(Batcher, Option<mpsc::SyncSender<Message>>)>);

impl SharedBatcher {
    pub fn new(batcher: Batcher, packer: mpsc::SyncSender<Message>) -> Self {
        Self(Mutex::new((batcher, Some(packer))))
    }

    /// Runs one step under the lock and sends its output on. Blocks while the sealer is far behind.
    pub fn step<T>(&self, step: impl FnOnce(&mut Batcher) -> T) -> anyhow::Result<T> {
        let (batcher, packer) = &mut *lock(&self.0);
        let result = step(batcher);
        send_output(batcher, packer.as_ref()).map(|()| result)
    }

    /// Seals everything and closes the queue, which lets the packer and the sealer end.
    pub fn close(&self) -> anyhow::Result<()> {
        let (batcher, packer) = &mut *lock(&self.0);
        batcher.close(clock::now());
        send_output(batcher, packer.take().as_ref())
    }
}

fn send_output(
    batcher: &mut Batcher,
    packer: Option<&mpsc::SyncSender<Message>>,
) -> anyhow::Result<()> {
    let packer = packer.context("the relocator is stopping")?;
    batcher.take_output().try_for_each(|it| packer.send(it).ok().context("the sealer has stopped"))
}
