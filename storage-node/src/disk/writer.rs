//! The one thread that appends to a node's segments, with one fsync for all that waits.
//!
//! Records that will be dropped at about the same time share a *write class*, and each class has
//! its own open segment. So expiry, and the end of a handoff, only have to unlink files.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use epochring_runtime::clock::Instant;
use epochring_runtime::lock;
use epochring_runtime::task::Vital;
use tokio::sync::{mpsc, oneshot};

use super::active::ActiveSegment;
use super::direct::Staging;
use super::segment_set::SegmentSet;
use super::{JOBS_QUEUED_MAX, newest_stamp};
use crate::record::{NEVER, Record, Stamp, end_of, is_spared, longer};

/// With the largest segment and request, this keeps every offset within 32 bits.
const GROUP_BYTES_MAX: usize = 256 << 20;

/// Writes stop short of a full disk by this much, or by a twentieth of a smaller disk. That leaves
/// room for key tables, the node's state, and the rewriting that frees space.
const RESERVE_BYTES_MAX: u64 = 512 << 20;

/// Why records are written.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Purpose {
    /// A client's write of keys that this node owns.
    Fresh,
    /// A write that this node takes as a fallback for another.
    Hint,
    /// Older records that this node lacked.
    Backfill,
    /// Records that this node has, in a damaged copy or in a segment that is being compacted.
    Rewrite,
}

/// For each record, the newer version that kept it from being written, if one did.
pub(crate) type Superseded = Vec<Option<u64>>;

pub(super) struct Job {
    pub records: Vec<(Purpose, Record)>,
    pub now: u32,
    pub done: oneshot::Sender<io::Result<Superseded>>,
}

pub(super) enum Command {
    Write(Job),
    /// Closes these segments and any that should be closed anyway, and marks the ends of the rest.
    Close(Vec<u64>, oneshot::Sender<()>),
}

/// A purpose, and the remaining lifetime in powers of four.
type WriteClass = (Purpose, u32);

fn class(purpose: Purpose, stamp: &Stamp, now: u32) -> WriteClass {
    let life = match stamp.kept_until {
        NEVER => NEVER,
        // Spared records get their own classes, or they would keep the size cap from dropping whole
        // segments.
        until if is_spared(until) => NEVER - 1 - end_of(until).saturating_sub(now).max(1).ilog(4),
        until => until.saturating_sub(now).max(1).ilog(4),
    };
    match purpose {
        Purpose::Fresh => (purpose, life),
        Purpose::Hint => (purpose, 0),
        Purpose::Backfill | Purpose::Rewrite => (Purpose::Backfill, life),
    }
}

/// What other threads set for the writer, and see of it.
#[derive(Default)]
pub(super) struct Gauges {
    pub segment_bytes: AtomicU64,
    pub busy_since: Mutex<Option<Instant>>,
    /// Why the last write failed, and when.
    pub failure: Mutex<Option<(String, Instant)>>,
}

pub(super) struct Writer {
    segments: Arc<SegmentSet>,
    gauges: Arc<Gauges>,
    active: BTreeMap<WriteClass, ActiveSegment>,
    staging: Staging,
}

impl Writer {
    pub fn run(segments: Arc<SegmentSet>, gauges: Arc<Gauges>, mut queue: mpsc::Receiver<Command>) {
        let _vital = Vital("the writer of the segments");
        let mut writer =
            Self { segments, gauges, active: BTreeMap::new(), staging: Staging::new() };
        let mut commands = Vec::new();
        while queue.blocking_recv_many(&mut commands, JOBS_QUEUED_MAX) > 0 {
            *lock(&writer.gauges.busy_since) = Some(Instant::now());
            let (mut group, mut group_bytes) = (Vec::new(), 0);
            for command in commands.drain(..) {
                match command {
                    Command::Write(job) => {
                        group_bytes += job.records.iter().map(|(_, r)| r.bytes()).sum::<usize>();
                        group.push(job);
                    }
                    Command::Close(numbers, done) => {
                        writer.close_if(|open| numbers.contains(&open.segment.number));
                        if let Err(error) =
                            writer.active.values_mut().try_for_each(ActiveSegment::mark)
                        {
                            writer.segments.log_failure(&writer.segments.dir, &error);
                        }
                        _ = done.send(());
                    }
                }
                if group_bytes >= GROUP_BYTES_MAX {
                    writer.commit(std::mem::take(&mut group));
                    group_bytes = 0;
                }
            }
            writer.commit(group);
            *lock(&writer.gauges.busy_since) = None;
        }
        writer.close_if(|_| true);
    }

    fn close_if(&mut self, is_due: impl Fn(&ActiveSegment) -> bool) {
        let segment_bytes = self.gauges.segment_bytes.load(Relaxed);
        let due =
            self.active.extract_if(.., |_, open| is_due(open) || open.should_close(segment_bytes));
        due.for_each(|(_, open)| open.close(&self.segments));
    }

    fn commit(&mut self, group: Vec<Job>) {
        if group.is_empty() {
            return;
        }
        let room = check_room(&self.segments.dir);
        let (mut classes, mut accepted, mut waiting) =
            (BTreeMap::new(), HashMap::new(), Vec::new());
        let mut refusal = None;
        for Job { records, now, done } in group {
            let superseded = match &room {
                Err(full) if records.iter().any(|(purpose, _)| *purpose != Purpose::Rewrite) => {
                    Err(copy(full))
                }
                _ => self.classify(records, now, &mut accepted, &mut classes),
            };
            refusal = refusal.or(superseded.as_ref().err().map(copy));
            waiting.push((done, superseded));
        }
        let appended =
            classes.into_iter().try_for_each(|(class, records)| self.append(class, &records));
        let failure = appended.as_ref().err().or(refusal.as_ref());
        failure.inspect(|error| self.segments.log_failure(&self.segments.dir, error));
        *lock(&self.gauges.failure) = failure.map(|error| (error.to_string(), Instant::now()));
        for (done, superseded) in waiting {
            // The caller may have given up waiting, which takes nothing from the write.
            _ = done.send(appended.as_ref().map_err(copy).and(superseded));
        }
        self.close_if(|_| false);
    }

    /// Sorts the records that are new to this node into write classes. Each is kept for at least as
    /// long as the version that it replaces.
    fn classify(
        &self,
        records: Vec<(Purpose, Record)>,
        now: u32,
        accepted: &mut HashMap<Bytes, Stamp>,
        classes: &mut BTreeMap<WriteClass, Vec<Record>>,
    ) -> io::Result<Superseded> {
        let classify = |(purpose, mut record): (Purpose, Record)| {
            let held = match accepted.get(&record.key) {
                Some(stamp) => Some(*stamp),
                None => newest_stamp(&self.segments, &record.key)?,
            };
            if let Some(held) = held {
                if held.version > record.stamp.version {
                    return Ok(Some(held.version));
                }
                if held.version == record.stamp.version && purpose != Purpose::Rewrite {
                    return Ok(None);
                }
                record.stamp.kept_until = longer(record.stamp.kept_until, held.kept_until);
            }
            accepted.insert(record.key.clone(), record.stamp);
            classes.entry(class(purpose, &record.stamp, now)).or_default().push(record);
            Ok(None)
        };
        records.into_iter().map(classify).collect()
    }

    fn append(&mut self, class: WriteClass, records: &[Record]) -> io::Result<()> {
        let mut open =
            self.active.remove(&class).map_or_else(|| ActiveSegment::create(&self.segments), Ok)?;
        let outcome = open.append(records, &mut self.staging);
        match outcome {
            Ok(()) => _ = self.active.insert(class, open),
            Err(_) => open.close(&self.segments),
        }
        outcome
    }
}

pub(super) fn check_room(dir: &Path) -> io::Result<()> {
    let volume = rustix::fs::statvfs(dir)?;
    let [free, total] = [volume.f_bavail, volume.f_blocks].map(|n| n * volume.f_frsize);
    match free < RESERVE_BYTES_MAX.min(total / 20) {
        true => Err(io::Error::new(io::ErrorKind::StorageFull, "the disk is full")),
        false => Ok(()),
    }
}

fn copy(error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), error.to_string())
}
