//! The thread that reads the files, and writes their batches and those of datagrams to the buffer.

use std::io;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use anyhow::Context;
use epochring_protocol::events::Upload;
use epochring_runtime::log::Sampler;
use epochring_runtime::{clock, lock};
use tokio::sync::mpsc::UnboundedSender;

use super::Agent;
use super::buffer::{State, Waiting};
use super::follow::Follower;
use super::followed::Position;
use super::gather::{Gathered, Gatherer};

const POLL: Duration = Duration::from_millis(50);
const SCAN_PAUSE: Duration = Duration::from_millis(200);

struct Writer<'a> {
    agent: &'a Agent,
    /// As it is on disk.
    state: State,
    forwarder: &'a UnboundedSender<Waiting>,
    failures: Sampler,
}

/// Runs until the receiver of datagrams hangs up.
pub(super) fn run(
    agent: &Agent,
    state: State,
    datagrams: &mpsc::Receiver<Gathered>,
    forwarder: &UnboundedSender<Waiting>,
) -> anyhow::Result<()> {
    let mut follower =
        Follower::resume(agent, state.files.clone()).context("cannot find the files again")?;
    let (mut writer, mut gatherer) =
        (Writer { agent, state, forwarder, failures: Sampler::default() }, Gatherer::new(agent));
    // Lines that have been read and not written. No more are read until they are.
    let mut unwritten = None;
    let (mut scanned, mut has_more) = (None::<Instant>, false);
    loop {
        let received = datagrams.recv_timeout(if has_more { Duration::ZERO } else { POLL });
        let (now, is_last) =
            (clock::second(), matches!(received, Err(RecvTimeoutError::Disconnected)));
        received.into_iter().for_each(|gathered| writer.write_datagrams(&gathered));
        has_more = false;
        if unwritten.is_none() {
            if scanned.is_none_or(|at| at.elapsed() >= SCAN_PAUSE) {
                follower.scan();
                if scanned.replace(Instant::now()).is_none() {
                    follower.warn_of_unmatched();
                }
            }
            has_more = !writer.is_full() && follower.read(&mut gatherer);
            let due = gatherer.take_due(now, is_last);
            let positions = follower.positions();
            // With lines in the gatherer, the positions are ahead of what is written.
            if due.is_some() || gatherer.is_empty() && has_moved(&writer.state.files, &positions) {
                unwritten = Some((due, positions));
            }
        }
        unwritten.take_if(|(lines, positions)| writer.write(lines.as_ref(), positions.clone()));
        if is_last {
            return Ok(());
        }
    }
}

/// The time at which a file was last seen is not worth a write of its own.
fn has_moved(saved: &[Position], current: &[Position]) -> bool {
    let place = |position: &Position| {
        (position.inode, position.offset, position.is_away, position.path.clone())
    };
    !saved.iter().map(place).eq(current.iter().map(place))
}

impl Writer<'_> {
    fn is_full(&self) -> bool {
        lock(&self.agent.status).buffer_bytes >= self.agent.config.buffer_limit.as_u64()
    }

    /// Datagrams cannot wait, as files can.
    fn write_datagrams(&mut self, gathered: &Gathered) {
        let reason = match self.is_full() {
            true => "buffer_full",
            false if self.write(Some(gathered), self.state.files.clone()) => return,
            false => "buffer_unwritable",
        };
        if self.failures.is_due() {
            tracing::error!("dropping events: {reason}");
        }
        lock(&self.agent.status).books.lose(gathered.pending, reason);
    }

    /// Says whether it is on disk.
    fn write(&mut self, gathered: Option<&Gathered>, files: Vec<Position>) -> bool {
        let written = self.try_write(gathered, files);
        if let Err(error) = &written
            && self.failures.is_due()
        {
            tracing::error!("cannot write the buffer: {error}");
        }
        written.is_ok()
    }

    fn try_write(&mut self, gathered: Option<&Gathered>, files: Vec<Position>) -> io::Result<()> {
        let (buffer, number) = (&self.agent.buffer, self.state.next);
        let write = |gathered: &Gathered| {
            buffer.write(number, gathered.pending, &Upload::new(gathered.batch.bytes())?)
        };
        let batch = gathered.map(write).transpose()?;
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
