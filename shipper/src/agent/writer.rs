//! The thread that tails the files, and writes all batches, from files and from UDP, to the buffer.

use std::io;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use anyhow::Context;
use epochring_protocol::events::Upload;
use epochring_runtime::clock::{self, Instant};
use epochring_runtime::lock;
use epochring_runtime::log::Sampler;
use tokio::sync::mpsc::UnboundedSender;

use super::Agent;
use super::buffer::{BufferedBatch, State};
use super::builder::{BatchBuilder, BuiltBatch};
use super::tailed_file::Position;
use super::tailer::Tailer;

const POLL: Duration = Duration::from_millis(50);
const SCAN_PAUSE: Duration = Duration::from_millis(200);

struct Writer<'a> {
    agent: &'a Agent,
    /// The state that was last saved.
    state: State,
    forwarder: &'a UnboundedSender<BufferedBatch>,
    failures: Sampler,
}

/// Runs until the UDP thread closes its queue.
pub(super) fn run(
    agent: &Agent,
    state: State,
    datagrams: &mpsc::Receiver<BuiltBatch>,
    forwarder: &UnboundedSender<BufferedBatch>,
) -> anyhow::Result<()> {
    let mut tailer =
        Tailer::resume(agent, state.files.clone()).context("cannot find the files again")?;
    let mut writer = Writer { agent, state, forwarder, failures: Sampler::default() };
    let mut builder = BatchBuilder::new(agent);
    // Lines that have been read and not written. No more are read until they are.
    let mut unwritten = None;
    let (mut scanned, mut has_more) = (None::<Instant>, false);
    loop {
        let received = datagrams.recv_timeout(if has_more { Duration::ZERO } else { POLL });
        let (now, is_last) =
            (clock::second(), matches!(received, Err(RecvTimeoutError::Disconnected)));
        received.into_iter().for_each(|built| writer.write_datagrams(&built));
        has_more = false;
        if unwritten.is_none() {
            if scanned.is_none_or(|at| at.elapsed() >= SCAN_PAUSE) {
                tailer.scan();
                if scanned.replace(Instant::now()).is_none() {
                    tailer.warn_of_unmatched();
                }
            }
            has_more = !writer.is_full() && tailer.read(&mut builder);
            let due = builder.take_due(now, is_last);
            let positions = tailer.positions();
            // While the builder holds lines, the positions are ahead of the buffer and must not be
            // saved.
            if due.is_some() || builder.is_empty() && has_moved(&writer.state.files, &positions) {
                unwritten = Some((due, positions));
            }
        }
        unwritten.take_if(|(lines, positions)| writer.write(lines.as_ref(), positions.clone()));
        if is_last {
            return Ok(());
        }
    }
}

/// Ignores `seen`, which is not worth a write of its own.
fn has_moved(saved: &[Position], current: &[Position]) -> bool {
    let key = |it: &Position| (it.inode, it.offset, it.is_closed, it.path.clone());
    !saved.iter().map(key).eq(current.iter().map(key))
}

impl Writer<'_> {
    fn is_full(&self) -> bool {
        lock(&self.agent.status).buffer_bytes >= self.agent.config.buffer_limit.as_u64()
    }

    /// Drops the batch if it cannot be written, since UDP senders cannot be made to wait.
    fn write_datagrams(&mut self, built: &BuiltBatch) {
        let reason = match self.is_full() {
            true => "buffer_full",
            false if self.write(Some(built), self.state.files.clone()) => return,
            false => "buffer_unwritable",
        };
        if self.failures.is_due() {
            tracing::error!("dropping events: {reason}");
        }
        lock(&self.agent.status).books.lose(built.pending, reason);
    }

    /// Returns whether the write succeeded.
    fn write(&mut self, built: Option<&BuiltBatch>, files: Vec<Position>) -> bool {
        let written = self.try_write(built, files);
        if let Some(error) = written.as_ref().err().filter(|_| self.failures.is_due()) {
            tracing::error!("cannot write the buffer: {error}");
        }
        written.is_ok()
    }

    fn try_write(&mut self, built: Option<&BuiltBatch>, files: Vec<Position>) -> io::Result<()> {
        let (buffer, number) = (&self.agent.buffer, self.state.next);
        let write = |built: &BuiltBatch| {
            buffer.write(number, built.pending, &Upload::new(built.batch.bytes())?)
        };
        let batch = built.map(write).transpose()?;
        let state = State { next: number + u64::from(batch.is_some()), files, ..self.state };
        buffer.save(&state)?;
        self.state = state;
        if let Some(batch) = batch {
            lock(&self.agent.status).buffer_bytes += batch.bytes;
            // If the forwarder has stopped, the next run finds it.
            _ = self.forwarder.send(batch);
        }
        Ok(())
    }
}
