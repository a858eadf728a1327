//! One node's records: append-only segment files, and indexes that can be rebuilt from them.
//!
//! A write is visible only after its fsync. The highest version of a key wins wherever it lies,
//! so segments do not depend on each other. What to expire, rewrite or hand off is not decided
//! here. Methods that are not `async` block.

mod active;
mod direct;
mod extent;
mod key_table;
mod open;
mod part;
mod reader;
mod record;
mod segment;
mod segment_set;
pub(crate) mod sorted;
#[cfg(test)]
mod tests;
mod writer;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use epochring_protocol::placement::stable_hash;
use epochring_runtime::files::File;
use epochring_runtime::lock;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;

pub(crate) use self::extent::{AgeSlice, Extent};
use self::part::Index;
pub(crate) use self::part::Part;
pub(crate) use self::reader::Reader;
pub(crate) use self::record::{Entry, Location};
use self::segment_set::SegmentSet;
use self::writer::{Command, Gauges, Job, Writer};
pub(crate) use self::writer::{Purpose, Superseded};
use crate::error::NodeError;
use crate::record::{Cutoff, Record, RecordCopy, Stamp};

/// The batches that may queue for the writer. Further requests wait for room.
const JOBS_QUEUED_MAX: usize = 64;

/// Offsets are 32 bits, and the last group of writes goes beyond this.
pub(crate) const SEGMENT_BYTES_MAX: u64 = 2 << 30;

/// A disk that takes this long over one group of writes counts as hung.
const STALL_MAX: Duration = Duration::from_secs(2);

/// How long the disk counts as failing after a failed write, if no other write follows.
const FAILURE_AGE_MAX: Duration = Duration::from_secs(5);

/// Where one record lies.
pub(crate) type Located = (Arc<Part>, Location);

pub(crate) struct Disk {
    segments: Arc<SegmentSet>,
    gauges: Arc<Gauges>,
    commands: std::sync::Mutex<Option<(mpsc::Sender<Command>, JoinHandle<()>)>>,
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
        let writer = lock(&self.commands).take().map(|(_, writer)| writer);
        match writer {
            Some(writer) => Ok(writer.await?),
            None => Ok(()),
        }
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

    /// Why the disk is not taking writes, if it is not. Does not block.
    pub fn write_failure(&self) -> Option<String> {
        if lock(&self.gauges.busy_since).is_some_and(|since| since.elapsed() > STALL_MAX) {
            return Some("the disk does not answer".into());
        }
        let failure = lock(&self.gauges.failure).clone();
        failure.filter(|(_, at)| at.elapsed() < FAILURE_AGE_MAX).map(|(cause, _)| cause)
    }

    /// Fails where writes would.
    pub fn check_room(&self) -> io::Result<()> {
        writer::check_room(&self.segments.dir)
    }

    pub fn stamp(&self, key: &[u8]) -> io::Result<Option<Stamp>> {
        newest_stamp(&self.segments, key)
    }

    /// The newest record of a key, with its verified body if `wants_body` says so.
    pub fn get(
        &self,
        key: &Bytes,
        wants_body: impl Fn(&Stamp) -> bool,
    ) -> io::Result<Option<RecordCopy>> {
        let copies = newest_copies(&self.segments, key)?;
        let Some((part, Location { stamp, .. })) = copies.first() else { return Ok(None) };
        let mut held = RecordCopy { key: key.clone(), stamp: *stamp, body: None };
        if wants_body(stamp) {
            let mut bodies = copies.iter().map(|(part, at)| part.segment.read(key, *at));
            held.body = bodies.find_map(Result::transpose).transpose()?;
            if held.body.is_none() {
                self.segments.report_damage(key.clone(), &part.segment);
            }
        }
        Ok(Some(held))
    }

    /// The first `limit` keys of a range that are not gone, tombstones among them, in order.
    pub fn list(
        &self,
        range: Range<Vec<u8>>,
        limit: usize,
        cutoff: &Cutoff,
    ) -> io::Result<BTreeMap<Vec<u8>, Stamp>> {
        let located = self.locate(range, limit, cutoff)?;
        Ok(located.into_iter().map(|(key, (_, at))| (key, at.stamp)).collect())
    }

    /// The same, with where the newest record of each key lies.
    pub fn locate(
        &self,
        mut range: Range<Vec<u8>>,
        limit: usize,
        cutoff: &Cutoff,
    ) -> io::Result<BTreeMap<Vec<u8>, Located>> {
        let mut keys = BTreeMap::<_, Located>::new();
        for part in self.segments.parts().iter() {
            for (key, at) in query(&self.segments, part, |part| part.list(&range, limit, cutoff))? {
                let kept = keys.entry(key).or_insert_with(|| (part.clone(), at));
                if at.stamp.version > kept.1.stamp.version {
                    *kept = (part.clone(), at);
                }
            }
            while keys.len() > limit {
                range.end = keys.pop_last().map(|(key, _)| key).unwrap_or_default();
            }
        }
        Ok(keys)
    }

    /// Where the newest record of one key lies.
    pub fn locate_one(&self, key: &[u8]) -> io::Result<Option<Located>> {
        Ok(newest_copies(&self.segments, key)?.into_iter().next())
    }

    /// Whether a part lists any key of a range that is not gone.
    pub fn has_any(
        &self,
        part: &Part,
        range: &Range<Vec<u8>>,
        cutoff: &Cutoff,
    ) -> io::Result<bool> {
        Ok(!query(&self.segments, part, |part| part.list(range, 1, cutoff))?.is_empty())
    }

    /// The segments as they are now, oldest first. None is unlinked while its part is held, so a
    /// long walk keeps only numbers, and asks for each [`part`](Self::part) in turn.
    pub fn parts(&self) -> Arc<Vec<Arc<Part>>> {
        self.segments.parts()
    }

    pub fn part(&self, number: u64) -> Option<Arc<Part>> {
        self.segments.part(number)
    }

    /// The entries of a part's index, without the first `skipped`. Their order is fixed within an
    /// edition. If the index is damaged, it is rebuilt under a new edition and this call fails.
    pub fn entries(&self, part: &Part, skipped: usize) -> io::Result<Vec<Entry>> {
        part.entries(skipped).or_else(|cause| self.segments.reindex(part, &cause).and(Err(cause)))
    }

    /// Checks one record against its checksums, and notes damage that no other copy here covers.
    pub fn verify(&self, part: &Part, (key, at): &Entry) -> io::Result<()> {
        if part.segment.read(key, *at)?.is_none() {
            self.get(key, |newest| newest.version == at.stamp.version)?;
        }
        Ok(())
    }

    /// Makes a closed part forget all but `entries`.
    pub fn relist(&self, part: &Part, entries: Vec<Entry>) -> io::Result<()> {
        self.segments.relist(part, entries)
    }

    /// Forgets a closed part. Its files go with a later [`clean_up`](Self::tidy).
    pub fn discard(&self, part: &Part) -> io::Result<()> {
        self.segments.discard(part)
    }

    /// Unlinks what has been discarded, and saves a table that found no room before.
    pub fn clean_up(&self) -> io::Result<()> {
        self.segments.unlink_unused();
        let parts = self.parts();
        let is_unsaved =
            |part: &&Arc<Part>| matches!(&part.index, Index::Closed(t) if !t.is_saved());
        let unsaved = parts.iter().find(is_unsaved).filter(|_| self.write_failure().is_none());
        unsaved.map_or(Ok(()), |part| self.relist(part, part.entries(0)?))
    }

    pub fn is_empty(&self) -> bool {
        self.parts().iter().all(|part| part.extent().keys == 0)
    }

    /// Rises whenever records are lost whose keys are not known. A new folder starts at one.
    pub fn losses(&self) -> u64 {
        self.segments.losses.load(Relaxed)
    }

    /// Until this is called with their current count, losses are reported again at each start.
    pub fn acknowledge_losses(&self, losses: u64) -> io::Result<()> {
        self.segments.acknowledge_losses(losses)
    }

    /// The keys that wait for a good copy. Does not block.
    pub fn damaged(&self) -> std::sync::MutexGuard<'_, BTreeSet<Bytes>> {
        lock(&self.segments.damaged)
    }
}

/// Asks a part's index, and if that is damaged, the index that is rebuilt in its place.
fn query<T>(
    segments: &SegmentSet,
    part: &Part,
    ask: impl Fn(&Part) -> io::Result<T>,
) -> io::Result<T> {
    ask(part).or_else(|cause| {
        segments.reindex(part, &cause)?;
        // Its records may have moved to a segment that this reader does not know of.
        ask(&*segments.part(part.number()).ok_or(cause)?)
    })
}

/// The copies of a key's highest version, those that are kept longest first.
fn newest_copies(segments: &SegmentSet, key: &[u8]) -> io::Result<Vec<Located>> {
    let (hash, mut copies) = (stable_hash(key), Vec::new());
    for part in segments.parts().iter().rev() {
        copies.extend(
            query(segments, part, |part| part.find(key, hash))?.map(|at| (part.clone(), at)),
        );
    }
    copies.sort_by_key(|(_, at)| std::cmp::Reverse((at.stamp.version, at.stamp.kept_until)));
    let newest = copies.first().map(|(_, at)| at.stamp.version);
    copies.retain(|(_, at)| Some(at.stamp.version) == newest);
    Ok(copies)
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
) -> Result<T, NodeError> {
    let owner = owner.clone();
    Ok(tokio::task::spawn_blocking(move || work(&owner)).await??)
}

fn newest_stamp(segments: &SegmentSet, key: &[u8]) -> io::Result<Option<Stamp>> {
    Ok(newest_copies(segments, key)?.first().map(|(_, at)| at.stamp))
}
