//! One node's values: append-only segment files, and indexes that can be rebuilt from them.
//!
//! A write is visible only after its fsync. The highest version of a key wins wherever it lies,
//! so a write never reads an old segment and segments do not depend on each other.

mod closed;
mod open;
mod record;
mod segment;
mod table;
#[cfg(test)]
mod tests;
mod writer;

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

use epochring_service::lock;
use epochring_store::Lookup;
use tokio::sync::{mpsc, oneshot};

pub(crate) use record::{Object, Record};

use self::closed::ClosedSegment;
use self::open::OpenSegment;
use self::record::Location;
use self::writer::{Job, Writer};

/// Batches that may wait for the writer. Further ones wait in their request.
const JOBS_QUEUED_MAX: usize = 64;

/// The segments at one moment. A reader keeps its view while the writer moves on.
struct View {
    /// Oldest first.
    closed: Vec<Arc<ClosedSegment>>,
    open: Arc<OpenSegment>,
}

type CurrentView = Arc<Mutex<Arc<View>>>;

/// How much a disk holds.
pub(crate) struct Usage {
    pub segments: u64,
    pub records: u64,
    pub bytes: u64,
}

pub(crate) struct Disk {
    view: CurrentView,
    writer: Option<(mpsc::Sender<Job>, JoinHandle<()>)>,
}

impl Disk {
    /// Opens or creates the segments under `dir`, which the caller has locked.
    pub fn open(dir: &Path, segment_bytes: u64) -> io::Result<Self> {
        let writer = Writer::recover(dir, segment_bytes)?;
        let view = writer.view();
        let (jobs, queue) = mpsc::channel(JOBS_QUEUED_MAX);
        let thread =
            std::thread::Builder::new().name("writer".into()).spawn(|| writer.run(queue))?;
        Ok(Self { view, writer: Some((jobs, thread)) })
    }

    /// Returns once the records are fsynced.
    pub async fn write(&self, records: Vec<Record>) -> io::Result<()> {
        let stopped = || io::Error::other("the writer has stopped");
        let (jobs, _) = self.writer.as_ref().ok_or_else(stopped)?;
        let (done, outcome) = oneshot::channel();
        jobs.send(Job { records, done }).await.map_err(|_| stopped())?;
        outcome.await.map_err(|_| stopped())?
    }

    /// Reads and verifies the newest version of a key. Blocks.
    pub fn get(&self, key: &[u8]) -> io::Result<Lookup<Object>> {
        let view = self.view();
        let mut newest = view.open.find(key)?.map(|at| (&view.open.segment, at));
        let hash = table::key_hash(key);
        for closed in view.closed.iter().rev() {
            if let Some(at) = closed.find(key, hash)?
                && newest.is_none_or(|(_, best): (_, Location)| at.version > best.version)
            {
                newest = Some((&closed.segment, at));
            }
        }
        match newest {
            Some((segment, at)) => segment.read(key, at),
            None => Ok(Lookup::Missing),
        }
    }

    /// The first `limit` keys of a range, in order. Blocks.
    pub fn list(&self, mut range: Range<Vec<u8>>, limit: usize) -> io::Result<Vec<Vec<u8>>> {
        let view = self.view();
        let mut keys = BTreeSet::from_iter(view.open.list(&range, limit)?);
        for closed in &view.closed {
            keys.extend(closed.list(&range, limit)?);
            while keys.len() > limit {
                range.end = keys.pop_last().unwrap_or_default();
            }
        }
        Ok(keys.into_iter().collect())
    }

    pub fn usage(&self) -> Usage {
        let view = self.view();
        let sizes = view.closed.iter().map(|closed| closed.size()).chain([view.open.size()]);
        sizes.fold(Usage { segments: 0, records: 0, bytes: 0 }, |sum, (records, bytes)| Usage {
            segments: sum.segments + 1,
            records: sum.records + records,
            bytes: sum.bytes + bytes,
        })
    }

    fn view(&self) -> Arc<View> {
        lock(&self.view).clone()
    }
}

impl Drop for Disk {
    /// Waits for the writer, so that the folder can be opened again at once.
    fn drop(&mut self) {
        if let Some((jobs, thread)) = self.writer.take() {
            drop(jobs);
            if thread.join().is_err() {
                tracing::error!("the writer panicked");
            }
        }
    }
}
