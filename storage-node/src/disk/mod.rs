//! One node's records: append-only segment files, and indexes that can be rebuilt from them.
//!
//! A write is visible only after its fsync. The highest version of a key wins wherever it lies,
//! so segments do not depend on each other. What to expire, rewrite or hand off is not decided
//! here. Methods that are not `async` block.

mod direct;
mod entry;
mod key_table;
mod open;
mod part;
mod reader;
mod retire;
mod segment;
mod segment_set;
pub(crate) mod sorted;
#[cfg(test)]
mod tests;
mod writer;

use std::io;
use std::ops::Deref;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use epochring_runtime::files::File;
use epochring_runtime::lock;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;

pub(crate) use self::entry::{AgeSlice, Entry, Extent, Location};
use self::part::Index;
pub(crate) use self::part::Part;
pub(crate) use self::reader::{Located, Reader};
pub(crate) use self::retire::Versions;
use self::segment_set::SegmentSet;
use self::writer::{Command, Gauges, Job, Writer};
pub(crate) use self::writer::{Purpose, Superseded};
use crate::error::Result;
use crate::record::Record;

/// The batches that may queue for the writer. Further requests wait for room.
const JOBS_QUEUED_MAX: usize = 64;

/// Offsets are 32 bits, and the last group of writes goes beyond this.
const SEGMENT_BYTES_MAX: u64 = 2 << 30;

/// A disk that takes this long over one group of writes counts as hung.
const STALL_MAX: Duration = Duration::from_secs(2);

/// How long the disk counts as failing after a failed write, if no other write follows.
const FAILURE_AGE_MAX: Duration = Duration::from_secs(5);

/// A [`SegmentSet`], which serves all reads, together with the thread that writes to it.
pub(crate) struct Disk {
    segments: Arc<SegmentSet>,
    gauges: Arc<Gauges>,
    commands: Mutex<Option<(mpsc::Sender<Command>, JoinHandle<()>)>>,
}

impl Disk {
    /// Opens or creates the segments under `dir`, which the caller has locked.
    pub fn open(dir: &Path, segment_bytes: u64) -> io::Result<Self> {
        let (segments, gauges) = (Arc::new(SegmentSet::load(dir)?), Arc::<Gauges>::default());
        let (commands, queue) = mpsc::channel(JOBS_QUEUED_MAX);
        let (for_writer, its_gauges) = (segments.clone(), gauges.clone());
        let writer = tokio::task::spawn_blocking(|| Writer::run(for_writer, its_gauges, queue));
        let disk = Self { segments, gauges, commands: Some((commands, writer)).into() };
        disk.set_segment_bytes(segment_bytes);
        Ok(disk)
    }

    /// Finishes the writes that wait, and closes every segment.
    pub async fn shut(&self) -> io::Result<()> {
        let Some(writer) = lock(&self.commands).take().map(|it| it.1) else { return Ok(()) };
        Ok(writer.await?)
    }

    pub fn set_segment_bytes(&self, bytes: u64) {
        self.gauges.segment_bytes.store(bytes.min(SEGMENT_BYTES_MAX), Relaxed);
    }

    /// Returns once each record is fsynced, or is known to be here in this version or a newer.
    pub async fn write(&self, records: Vec<(Purpose, Record)>, now: u32) -> io::Result<Superseded> {
        self.command(|done| Command::Write(Job { records, now, done })).await?
    }

    /// Makes open segments take no more writes.
    pub async fn close(&self, numbers: Vec<u64>) -> io::Result<()> {
        self.command(|done| Command::Close(numbers, done)).await
    }

    async fn command<T>(&self, make: impl FnOnce(oneshot::Sender<T>) -> Command) -> io::Result<T> {
        let stopped = || io::Error::other("the node is stopping");
        let commands = lock(&self.commands).as_ref().ok_or_else(stopped)?.0.clone();
        let (done, outcome) = oneshot::channel();
        commands.send(make(done)).await.map_err(|_| stopped())?;
        drop(commands);
        outcome.await.map_err(|_| stopped())
    }

    pub fn records_written(&self) -> u64 {
        self.gauges.records_written.load(Relaxed)
    }

    /// Why the disk is not taking writes, if it is not. Does not block.
    pub fn write_failure(&self) -> Option<String> {
        if lock(&self.gauges.busy_since).is_some_and(|since| since.elapsed() > STALL_MAX) {
            return Some("the disk does not answer".into());
        }
        let failure = lock(&self.gauges.failure).clone();
        failure.filter(|(_, at)| at.elapsed() < FAILURE_AGE_MAX).map(|(cause, _)| cause)
    }

    /// Unlinks what has been discarded, and saves a table that found no room before.
    pub fn clean_up(&self) -> io::Result<()> {
        self.unlink_unused();
        let parts = self.parts();
        let is_unsaved = |it: &&Arc<Part>| matches!(&it.index, Index::Closed(t) if !t.is_saved());
        let unsaved = parts.iter().find(is_unsaved).filter(|_| self.write_failure().is_none());
        unsaved.map_or(Ok(()), |part| self.relist(part, part.entries(0)?))
    }
}

impl Deref for Disk {
    type Target = SegmentSet;

    fn deref(&self) -> &SegmentSet {
        &self.segments
    }
}

fn open_once<'f>(file: &'f mut Option<File>, path: &Path) -> io::Result<&'f File> {
    Ok(match file {
        Some(file) => file,
        None => file.insert(File::open(path)?),
    })
}

/// Runs disk work on a blocking thread, and lends it `owner` there.
pub(crate) async fn blocking<S: Send + Sync + 'static, T: Send + 'static>(
    owner: &Arc<S>,
    work: impl FnOnce(&S) -> io::Result<T> + Send + 'static,
) -> Result<T> {
    let owner = owner.clone();
    Ok(tokio::task::spawn_blocking(move || work(&owner)).await??)
}
