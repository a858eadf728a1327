//! The one thread that appends to a node's segments, with one fsync for all waiting writes.
//!
//! Records that will be dropped at about the same time share a *write class*, and each class has
//! its own open segment. So expiry, and the end of a handoff, only have to unlink files.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use epochring_blob::block::BlockName;
use epochring_blob::bucket;
use epochring_runtime::append_log::{self, HEAD_BYTES};
use epochring_runtime::clock::Instant;
use epochring_runtime::files::File;
use epochring_runtime::lock;
use epochring_runtime::task::Vital;
use tokio::sync::{mpsc, oneshot};

use super::JOBS_QUEUED_MAX;
use super::direct::{BLOCK_BYTES, LARGE_BYTES, Staging};
use super::entry::{Entry, Location, frame};
use super::open::{self, OpenIndex};
use super::part::{Index, Part};
use super::segment::{HEADER_BYTES, Segment};
use super::segment_set::SegmentSet;
use crate::record::{NEVER, Record, Stamp, end_of, is_spared, longer, names_in};

/// With the largest segment and request, this keeps every offset within 32 bits.
const GROUP_BYTES_MAX: usize = 256 << 20;

/// These bound the index's memory, the pause to write a key table, and the work of a restart.
const SEGMENT_KEYS_MAX: u64 = 100_000;
const SEGMENT_KEY_BYTES_MAX: usize = 16 << 20;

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

/// A purpose, the remaining lifetime in powers of four, and whether compaction will soon retire it.
type WriteClass = (Purpose, u32, bool);

fn class(purpose: Purpose, Record { key, stamp, .. }: &Record, now: u32) -> WriteClass {
    let (bucket, name) = names_in(key);
    let is_pack =
        || str::from_utf8(name).ok()?.parse::<BlockName>().ok().filter(|it| it.generation == 0);
    let is_passing = bucket == bucket::COMMITS.as_bytes() || is_pack().is_some();
    let life = match stamp.kept_until {
        NEVER => NEVER,
        // Spared records get their own classes, or they would keep the size cap from dropping whole
        // segments.
        until if is_spared(until) => NEVER - 1 - end_of(until).saturating_sub(now).max(1).ilog(4),
        until => until.saturating_sub(now).max(1).ilog(4),
    };
    match purpose {
        Purpose::Fresh => (purpose, life, is_passing),
        Purpose::Hint => (purpose, 0, false),
        Purpose::Backfill | Purpose::Rewrite => (Purpose::Backfill, life, is_passing),
    }
}

/// What other threads set for the writer, and see of it.
#[derive(Default)]
pub(super) struct Gauges {
    pub segment_bytes: AtomicU64,
    pub records_written: AtomicU64,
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
        let (active, mut commands) = (BTreeMap::new(), Vec::new());
        let mut writer = Self { segments, gauges, active, staging: Staging::new() };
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
                        let marked = writer.active.values_mut().try_for_each(ActiveSegment::mark);
                        marked.unwrap_or_else(|error| writer.log_failure(&error));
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

    fn log_failure(&self, error: &io::Error) {
        self.segments.log_failure(&self.segments.dir, error);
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
        let room = self.segments.check_room();
        let (mut classes, mut accepted) = (BTreeMap::new(), HashMap::new());
        let (mut waiting, mut refusal) = (Vec::new(), None);
        for Job { records, now, done } in group {
            let superseded = match &room {
                Err(full) if records.iter().any(|it| it.0 != Purpose::Rewrite) => Err(copy(full)),
                _ => self.classify(records, now, &mut accepted, &mut classes),
            };
            refusal = refusal.or(superseded.as_ref().err().map(copy));
            waiting.push((done, superseded));
        }
        let appended = classes.into_iter().try_for_each(|(class, it)| self.append(class, &it));
        let failure = appended.as_ref().err().or(refusal.as_ref());
        failure.inspect(|error| self.log_failure(error));
        *lock(&self.gauges.failure) = failure.map(|error| (error.to_string(), Instant::now()));
        for (done, superseded) in waiting {
            // The caller may have stopped waiting. The write stands all the same.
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
            let is_copy = matches!(purpose, Purpose::Backfill | Purpose::Rewrite);
            if is_copy && self.segments.was_retired(&record.key, record.stamp.version) {
                return Ok(None);
            }
            let held = match accepted.get(&record.key) {
                Some(stamp) => Some(*stamp),
                None => self.segments.stamp(&record.key)?,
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
            classes.entry(class(purpose, &record, now)).or_default().push(record);
            Ok(None)
        };
        records.into_iter().map(classify).collect()
    }

    fn append(&mut self, class: WriteClass, records: &[Record]) -> io::Result<()> {
        let mut open =
            self.active.remove(&class).map_or_else(|| ActiveSegment::create(&self.segments), Ok)?;
        let outcome = open.append(records, &mut self.staging);
        self.gauges.records_written.fetch_add(records.len() as u64, Relaxed);
        match outcome {
            Ok(()) => _ = self.active.insert(class, open),
            Err(_) => open.close(&self.segments),
        }
        outcome
    }
}

fn copy(error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), error.to_string())
}

/// An open segment, which records are appended to.
struct ActiveSegment {
    segment: Arc<Segment>,
    index: Arc<OpenIndex>,
    file: File,
    /// Where the fsynced records end.
    end: u64,
    key_bytes: usize,
    is_marked: bool,
}

impl ActiveSegment {
    fn create(segments: &SegmentSet) -> io::Result<Self> {
        let segment = Arc::new(segments.new_segment());
        let index =
            Arc::new(OpenIndex::create(&segment.table_path.with_extension(open::EXTENSION))?);
        let file = segment.create()?;
        segments.set(segment.number, Some(Part::new(segment.clone(), Index::Open(index.clone()))));
        Ok(Self { segment, index, file, end: HEADER_BYTES, key_bytes: 0, is_marked: true })
    }

    fn should_close(&self, segment_bytes: u64) -> bool {
        self.end >= segment_bytes
            || self.key_bytes >= SEGMENT_KEY_BYTES_MAX
            || self.index.extent().keys >= SEGMENT_KEYS_MAX
            || self.index.has_failed()
    }

    /// Also cuts off whatever a failed append left behind.
    fn close(self, segments: &SegmentSet) {
        segments.close(self.segment, self.index.entries(0), self.end);
    }

    /// Writes, fsyncs, and only then shows the records to readers. After an error the page cache
    /// cannot be trusted, so the segment must be closed.
    fn append(&mut self, records: &[Record], staging: &mut Staging) -> io::Result<()> {
        let mut entries = Vec::<Entry>::with_capacity(records.len());
        let (mut prefixes, mut offset) = (Vec::new(), self.end);
        // Copied, since a record's key may share a buffer with its data.
        let mut keys = Bytes::from(Vec::from_iter(records.iter().map(|r| &r.key[..])).concat());
        self.key_bytes += keys.len();
        for record in records {
            let position = (self.segment.number, offset);
            frame(record).encode_prefix(position, offset == self.end, &mut prefixes);
            let length = (HEAD_BYTES + record.bytes()) as u32;
            let at = Location { offset: offset as u32, length, stamp: record.stamp };
            entries.push((keys.split_to(record.key.len()), at));
            offset += u64::from(length);
        }
        let is_large = records.iter().any(|record| record.bytes() >= LARGE_BYTES);
        // Large records are padded to whole blocks and get their end mark later, so that a run of
        // them never touches the page cache.
        let pad = || append_log::padding((self.segment.number, offset), BLOCK_BYTES as u64);
        let padding = is_large.then(pad).unwrap_or_default();
        let mut prefixes = &prefixes[..];
        let pieces = records.iter().flat_map(|record| {
            let data = &record.body.data[..];
            let prefix = prefixes.split_off(..HEAD_BYTES + record.bytes() - data.len());
            [prefix.unwrap_or_default(), data]
        });
        let direct = is_large.then_some(self.segment.path.as_path());
        staging.write(&self.file, direct, self.end, pieces.chain([&padding[..]]))?;
        self.file.sync_data()?;
        (self.end, self.is_marked) = (offset + padding.len() as u64, false);
        self.index.insert(entries, self.end);
        if is_large { Ok(()) } else { self.mark() }
    }

    /// Puts the end mark after the last record. The next one takes its place.
    fn mark(&mut self) -> io::Result<()> {
        if std::mem::replace(&mut self.is_marked, true) {
            return Ok(());
        }
        let mark = append_log::end_marker((self.segment.number, self.end), Default::default());
        self.file.write_all_at(&mark, self.end)
    }
}
