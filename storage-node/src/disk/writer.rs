//! The one thread that appends to a node's open segment, with one fsync for all that waits.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use epochring_service::log::Sampler;
use epochring_service::{files, lock};
use tokio::sync::{mpsc, oneshot};

use super::closed::ClosedSegment;
use super::open::{self, OpenSegment};
use super::record::{Location, Record};
use super::segment::Segment;
use super::{CurrentView, JOBS_QUEUED_MAX, View};

/// Bounds sled's memory, the pause to write a key table, and the work of a restart.
const SEGMENT_KEYS_MAX: u64 = 100_000;

/// Smaller values are gathered into one write. Larger ones are not worth copying.
const GATHERED_BYTES_MAX: usize = 32 << 10;

pub(super) struct Job {
    pub records: Vec<Record>,
    pub done: oneshot::Sender<io::Result<()>>,
}

pub(super) struct Writer {
    dir: PathBuf,
    segment_bytes: u64,
    view: CurrentView,
    tail: Tail,
    failures: Sampler,
}

/// The end of the open segment.
struct Tail {
    open: Arc<OpenSegment>,
    file: File,
    /// Where the fsynced records end.
    end: u64,
    /// A write failed, and may have left bytes beyond `end`.
    is_dirty: bool,
    /// The index failed, and sled never recovers from an error.
    is_unindexed: bool,
}

impl Writer {
    pub fn recover(dir: &Path, segment_bytes: u64) -> io::Result<Self> {
        let mut segments = Segment::all(dir)?;
        for (_, stale) in files::numbered(&dir.join("index"), open::INDEX_EXTENSION)? {
            fs::remove_dir_all(stale)?;
        }
        let tail = match segments.pop() {
            Some(newest) => Tail::resume(newest)?,
            None => Tail::create(Segment::new(dir, 1))?,
        };
        let closed = segments.into_iter().map(|segment| ClosedSegment::load(segment).map(Arc::new));
        let view = View { closed: closed.collect::<io::Result<_>>()?, open: tail.open.clone() };
        let view = Arc::new(Mutex::new(Arc::new(view)));
        Ok(Self { dir: dir.to_owned(), segment_bytes, view, tail, failures: Sampler::default() })
    }

    pub fn view(&self) -> CurrentView {
        self.view.clone()
    }

    pub fn run(mut self, mut queue: mpsc::Receiver<Job>) {
        let mut group = Vec::new();
        while queue.blocking_recv_many(&mut group, JOBS_QUEUED_MAX) > 0 {
            let records: Vec<_> = group.iter().flat_map(|job| &job.records).collect();
            let outcome = self.make_room().and_then(|()| self.tail.append(&records));
            if let Err(error) = &outcome
                && self.failures.is_due()
            {
                tracing::error!("cannot write to {}: {error}", self.dir.display());
            }
            for job in group.drain(..) {
                let copy = |error: &io::Error| io::Error::new(error.kind(), error.to_string());
                // The caller may have given up waiting, which takes nothing from the write.
                _ = job.done.send(outcome.as_ref().copied().map_err(copy));
            }
        }
    }

    /// Nothing is appended to a full segment, so a roll that fails halfway can be repeated.
    fn make_room(&mut self) -> io::Result<()> {
        if self.tail.is_unindexed {
            self.tail = Tail::resume(self.tail.open.segment.clone())?;
            self.publish(None);
        }
        let full = &self.tail.open;
        let (keys, bytes) = full.size();
        if keys == 0 || (keys < SEGMENT_KEYS_MAX && bytes < self.segment_bytes) {
            return Ok(());
        }
        let entries = full.entries().inspect_err(|_| self.tail.is_unindexed = true)?;
        let closed = ClosedSegment::close(full.segment.clone(), entries)?;
        self.tail = Tail::create(Segment::new(&self.dir, full.segment.number + 1))?;
        self.publish(Some(closed));
        Ok(())
    }

    /// Shows readers a new tail.
    fn publish(&self, newly_closed: Option<ClosedSegment>) {
        // Held until the end, since closing the old index takes a while and readers need the lock.
        let old = lock(&self.view).clone();
        let closed = old.closed.iter().cloned().chain(newly_closed.map(Arc::new)).collect();
        *lock(&self.view) = Arc::new(View { closed, open: self.tail.open.clone() });
    }
}

impl Tail {
    fn create(segment: Segment) -> io::Result<Self> {
        segment.create()?;
        Self::resume(segment)
    }

    fn resume(segment: Segment) -> io::Result<Self> {
        let scan = segment.scan(false)?;
        let file = File::options().write(true).open(&segment.path)?;
        let (end, file_bytes) = (scan.end, file.metadata()?.len());
        if file_bytes > end {
            let (torn, path) = (file_bytes - end, segment.path.display());
            tracing::warn!("dropping {torn} torn bytes from the end of {path}");
        }
        file.set_len(end)?;
        // A killed process leaves records that were never fsynced, and we are about to serve them.
        file.sync_data()?;
        Ok(Self {
            open: Arc::new(OpenSegment::new(segment, scan)?),
            file,
            end,
            is_dirty: false,
            is_unindexed: false,
        })
    }

    fn append(&mut self, records: &[&Record]) -> io::Result<()> {
        // After a failed fsync the page cache cannot be trusted, so those bytes are cut off.
        if std::mem::replace(&mut self.is_dirty, true) {
            self.file.set_len(self.end)?;
        }
        let mut locations = Vec::with_capacity(records.len());
        let (mut gathered, mut written_to) = (Vec::new(), self.end);
        let mut offset = self.end;
        for record in records {
            let object = &record.object;
            let prefix = record.encode_prefix((self.open.segment.number, offset));
            let length = (prefix.len() + object.data.len()) as u32;
            locations.push(Location { offset, length, version: object.version });
            offset += u64::from(length);
            gathered.extend_from_slice(&prefix);
            if object.data.len() <= GATHERED_BYTES_MAX {
                gathered.extend_from_slice(&object.data);
            } else {
                self.file.write_all_at(&gathered, written_to)?;
                self.file.write_all_at(&object.data, written_to + gathered.len() as u64)?;
                gathered.clear();
                written_to = offset;
            }
        }
        self.file.write_all_at(&gathered, written_to)?;
        self.file.sync_data()?;
        (self.end, self.is_dirty) = (offset, false);
        let mut appended = records.iter().zip(locations);
        let indexed = appended.try_for_each(|(record, at)| self.open.insert(&record.key, at));
        indexed.inspect_err(|_| self.is_unindexed = true)
    }
}
