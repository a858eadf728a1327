//! The set of segments, and every change to it.
//!
//! A reader takes the list of parts as it is, and keeps it while the set changes. So a discarded
//! segment is unlinked only once no reader holds it.

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard};

use bytes::Bytes;
use epochring_runtime::append_log::HEAD_BYTES;
use epochring_runtime::log::Sampler;
use epochring_runtime::{files, lock};

use super::entry::Entry;
use super::key_table::KeyTable;
use super::open;
use super::part::{Index, Part};
use super::retire::RecentlyRetired;
use super::segment::{self, INDEX_FOLDER, Segment, TABLE_EXTENSION};

/// Damaged keys beyond this many are found again by the next read or scrub.
const DAMAGED_KEYS_MAX: usize = 100_000;

/// Writes stop short of a full disk by this much, or by a twentieth of a smaller disk. That leaves
/// room for key tables, the node's state, and the rewriting that frees space.
const RESERVE_BYTES_MAX: u64 = 512 << 20;

/// This file is created before the evidence of a loss is removed, and stays until the node has
/// saved that it needs a rebuild.
const LOSS_FILE: &str = "records-lost";

type Parts = Arc<Vec<Arc<Part>>>;
type Replacement = io::Result<Option<Arc<Part>>>;

pub(crate) struct SegmentSet {
    pub dir: PathBuf,
    losses: AtomicU64,
    damaged: Mutex<BTreeSet<Bytes>>,
    pub(super) retired: Mutex<RecentlyRetired>,
    next_number: AtomicU64,
    parts: Mutex<Parts>,
    discarded: Mutex<Vec<Arc<Segment>>>,
    /// A part is replaced by one thread at a time.
    editing: Mutex<()>,
    log_sampler: Sampler,
}

impl SegmentSet {
    /// Loads the segments of a folder, and closes those that a crash left open.
    pub(super) fn load(dir: &Path) -> io::Result<Self> {
        let (segments_dir, index_dir) = (dir.join(segment::FOLDER), dir.join(INDEX_FOLDER));
        if !segments_dir.is_dir() {
            files::touch(&dir.join(LOSS_FILE))?;
        }
        files::create_folder(&segments_dir)?;
        files::create_folder(&index_dir)?;
        for (_, stale) in files::numbered(&index_dir, open::EXTENSION)? {
            // sled removes its own folder on a thread of its own, which may get there first.
            files::remove_folder(&stale)?;
        }
        let numbered = files::numbered(&segments_dir, segment::EXTENSION)?;
        let segments = Self {
            dir: dir.to_owned(),
            losses: AtomicU64::new(dir.join(LOSS_FILE).exists().into()),
            damaged: Mutex::default(),
            retired: Mutex::default(),
            next_number: AtomicU64::new(numbered.last().map_or(1, |(number, _)| number + 1)),
            parts: Mutex::default(),
            discarded: Mutex::default(),
            editing: Mutex::default(),
            log_sampler: Sampler::default(),
        };
        numbered.iter().try_for_each(|(number, _)| Segment::new(dir, *number).check_version())?;
        for (number, table) in files::numbered(&index_dir, TABLE_EXTENSION)? {
            if numbered.binary_search_by_key(&number, |(number, _)| *number).is_err() {
                segments.report_loss(&Segment::new(dir, number), "is gone");
                files::remove(&table)?;
            }
        }
        let parts = numbered.iter().map(|&(it, _)| segments.load_part(Segment::new(dir, it)));
        *lock(&segments.parts) = Arc::new(parts.collect::<io::Result<_>>()?);
        Ok(segments)
    }

    fn load_part(&self, segment: Segment) -> io::Result<Arc<Part>> {
        match KeyTable::load(&segment.table_path) {
            Ok(table) if table.extent.bytes <= segment.file_bytes()? => {
                return Ok(Part::new(Arc::new(segment), Index::Closed(table)));
            }
            Ok(_) => self.report_loss(&segment, "has been cut short"),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => tracing::warn!("rebuilding {}: {error}", segment.table_path.display()),
        }
        self.rescan(Arc::new(segment))
    }

    fn rescan(&self, segment: Arc<Segment>) -> io::Result<Arc<Part>> {
        let scan = segment.scan()?;
        if scan.has_losses {
            self.report_loss(&segment, "has records that are damaged beyond recognition");
        }
        scan.damaged.into_iter().for_each(|(key, _)| self.report_damage(key, &segment));
        let tail = segment.file_bytes().unwrap_or(0).saturating_sub(scan.end);
        if tail != 0 && tail != HEAD_BYTES as u64 {
            tracing::warn!("dropping {tail} torn bytes from the end of {}", segment.path.display());
        }
        Ok(self.finish(segment, scan.entries, scan.end))
    }

    /// A part for a segment that ends at `end`. It serves reads even if nothing can be written.
    fn finish(&self, segment: Arc<Segment>, entries: Vec<Entry>, end: u64) -> Arc<Part> {
        let finished = segment.finish(end).inspect_err(|it| self.log_failure(&segment.path, it));
        let bytes = end + finished.map_or(0, |()| HEAD_BYTES as u64);
        self.with_table(segment, entries, bytes)
    }

    fn with_table(&self, segment: Arc<Segment>, entries: Vec<Entry>, bytes: u64) -> Arc<Part> {
        let mut table = KeyTable::build(entries, bytes);
        if let Err(error) = table.save(&segment.table_path) {
            self.log_failure(&segment.table_path, &error);
        }
        Part::new(segment, Index::Closed(table))
    }

    pub(super) fn log_failure(&self, path: &Path, error: &io::Error) {
        if self.log_sampler.is_due() {
            tracing::error!("cannot write {}: {error}", path.display());
        }
    }

    fn report_loss(&self, segment: &Segment, how: &str) {
        tracing::error!("{} {how}; the other nodes will refill this one", segment.path.display());
        self.losses.fetch_add(1, Relaxed);
        let path = self.dir.join(LOSS_FILE);
        files::touch(&path).unwrap_or_else(|error| self.log_failure(&path, &error));
    }

    /// Rises whenever records are lost whose keys are not known. A new folder starts at one.
    pub fn losses(&self) -> u64 {
        self.losses.load(Relaxed)
    }

    /// Until this is called with their current count, losses are reported again at each start.
    pub fn acknowledge_losses(&self, losses: u64) -> io::Result<()> {
        let _guard = lock(&self.editing);
        match self.losses() == losses {
            true => files::remove_if_present(&self.dir.join(LOSS_FILE)),
            false => Ok(()),
        }
    }

    /// The keys whose newest record fails its checksum. Does not block.
    pub fn damaged(&self) -> MutexGuard<'_, BTreeSet<Bytes>> {
        lock(&self.damaged)
    }

    pub(super) fn report_damage(&self, key: Bytes, segment: &Segment) {
        let mut damaged = lock(&self.damaged);
        // A copy, since the key may share a large buffer.
        if damaged.len() < DAMAGED_KEYS_MAX && damaged.insert(Bytes::copy_from_slice(&key)) {
            let (key, path) = (key.escape_ascii(), segment.path.display());
            tracing::warn!("the copy of {key} in {path} is damaged");
        }
    }

    /// The segments as they are now, oldest first. None is unlinked while its part is held, so a
    /// long walk keeps only numbers, and asks for each [`part`](Self::part) in turn.
    pub fn parts(&self) -> Parts {
        lock(&self.parts).clone()
    }

    pub fn part(&self, number: u64) -> Option<Arc<Part>> {
        let parts = self.parts();
        Some(parts[parts.binary_search_by_key(&number, |part| part.number()).ok()?].clone())
    }

    pub fn is_empty(&self) -> bool {
        self.parts().iter().all(|part| part.extent().keys == 0)
    }

    /// Fails if the disk is too full for writes.
    pub fn check_room(&self) -> io::Result<()> {
        let volume = rustix::fs::statvfs(&self.dir)?;
        let [free, total] = [volume.f_bavail, volume.f_blocks].map(|n| n * volume.f_frsize);
        match free < RESERVE_BYTES_MAX.min(total / 20) {
            true => Err(io::Error::new(io::ErrorKind::StorageFull, "the disk is full")),
            false => Ok(()),
        }
    }

    pub(super) fn new_segment(&self) -> Segment {
        Segment::new(&self.dir, self.next_number.fetch_add(1, Relaxed))
    }

    /// Replaces a segment's part, or with `None` removes the segment from the set.
    pub(super) fn set(&self, number: u64, part: Option<Arc<Part>>) {
        let mut current = lock(&self.parts);
        let mut parts = Vec::clone(&current);
        let start = parts.partition_point(|other| other.number() < number);
        let end = parts.partition_point(|other| other.number() <= number);
        parts.splice(start..end, part);
        let before = std::mem::replace(&mut *current, Arc::new(parts));
        // Closing sled takes a while, and readers need the lock.
        drop(current);
        drop(before);
    }

    /// Gives an open segment its key table. Only the writer calls this.
    pub(super) fn close(&self, segment: Arc<Segment>, entries: Vec<Entry>, end: u64) {
        let _guard = lock(&self.editing);
        self.set(segment.number, Some(self.finish(segment, entries, end)));
    }

    /// Replaces a closed part by what `edit` makes of it, unless another thread was first.
    fn edit(&self, part: &Part, edit: impl FnOnce() -> Replacement) -> io::Result<()> {
        let _guard = lock(&self.editing);
        let is_current = self.part(part.number()).is_some_and(|now| now.edition == part.edition);
        if is_current && part.open_for().is_none() {
            self.set(part.number(), edit()?);
        }
        Ok(())
    }

    /// Builds a table anew from its segment.
    pub(super) fn reindex(&self, part: &Part, cause: &io::Error) -> io::Result<()> {
        self.edit(part, || {
            tracing::warn!("rebuilding {}: {cause}", part.segment.table_path.display());
            if part.segment.file_bytes().is_ok_and(|bytes| bytes < part.extent().bytes) {
                self.report_loss(&part.segment, "has been cut short");
            }
            self.rescan(part.segment.clone()).map(Some)
        })
    }

    /// Makes a closed part list only `entries`. The others' bytes stay until it is rewritten.
    pub fn relist(&self, part: &Part, entries: Vec<Entry>) -> io::Result<()> {
        let bytes = part.extent().bytes;
        self.edit(part, || Ok(Some(self.with_table(part.segment.clone(), entries, bytes))))
    }

    /// Forgets a closed part. Its files go with a later [`clean_up`](super::Disk::clean_up).
    pub fn discard(&self, part: &Part) -> io::Result<()> {
        self.edit(part, || {
            lock(&self.discarded).push(part.segment.clone());
            Ok(None)
        })
    }

    /// Whether a segment that has been discarded still has its files.
    pub fn has_discarded(&self) -> bool {
        !lock(&self.discarded).is_empty()
    }

    /// Unlinks the segments that have been discarded and that no reader holds.
    pub(super) fn unlink_unused(&self) {
        lock(&self.discarded).retain(|segment| {
            Arc::strong_count(segment) > 1
                || segment.unlink().inspect_err(|e| self.log_failure(&segment.path, e)).is_err()
        });
    }
}
