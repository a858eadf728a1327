//! The spool is a queue on disk. It keeps each second's seal until every cluster has it.
//!
//! Each cell has a folder with its record, `cell.json`, and a file `<second>.seal` for each seal
//! that waits. A run of empty seconds shares one file. Each cluster has an empty marker file,
//! `<second>.next-<cluster>`, whose name gives the first second that the cluster lacks.

mod backlog;
mod coverage;
mod recovery;
mod seal_file;
mod skipped;
mod span;
#[cfg(test)]
mod tests;
mod version_1;

use std::collections::{BTreeSet, VecDeque};
use std::io;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use epochring_blob::{Cell, CellId, FormatError, envelope};
use epochring_runtime::files::{self, File};
use epochring_runtime::{lock, state_file};
use serde::de::DeserializeOwned;
use tokio::sync::watch;

use self::backlog::Backlog;
pub(crate) use self::coverage::{Coverage, Stored};
use self::seal_file::Head;
pub(crate) use self::seal_file::{Contents, SealedChunk};
pub(crate) use self::span::Span;

const CELL_FILE: &str = "cell.json";
const SEAL_EXTENSION: &str = "seal";

/// A closed cell's folder is renamed to this before it is deleted, so that a crash cannot leave
/// half of it. No cell has this name.
const DISCARDED: &str = "%discarded";

/// Bounds the commit records that one file stands for.
const SECONDS_PER_FILE_MAX: u64 = 3600;

#[derive(Debug)]
pub(crate) struct SpooledCell {
    pub id: CellId,
    pub record: Cell,
    /// An earlier run opened it.
    pub is_recovered: bool,
    dir: PathBuf,
}

/// A seal on disk. Its chunks belong to the last of its seconds, and the others are empty.
#[derive(Debug, Clone)]
pub(crate) struct Seal {
    pub cell: Arc<SpooledCell>,
    pub seconds: RangeInclusive<u64>,
    pub last: bool,
    pub events: u64,
    pub journal: Coverage,
    bytes: u64,
    /// The epochs of its chunks, other than its own last second.
    other_epochs: Arc<[u64]>,
    /// Known to have no chunks.
    is_empty: bool,
}

impl Seal {
    fn of(cell: &Arc<SpooledCell>, seconds: RangeInclusive<u64>, head: &Head) -> Self {
        let mut epochs = BTreeSet::from_iter(head.chunks.iter().map(|it| it.key.tags().epoch));
        epochs.remove(seconds.end());
        Self {
            other_epochs: epochs.into_iter().collect(),
            cell: cell.clone(),
            seconds,
            last: head.last,
            journal: head.journal,
            events: head.chunks.iter().map(|chunk| u64::from(chunk.events)).sum(),
            bytes: head.chunks.iter().map(|chunk| u64::from(chunk.bytes)).sum(),
            is_empty: head.chunks.is_empty(),
        }
    }

    /// Seconds whose file is gone or cannot be read, which are committed as a gap.
    fn lost(cell: &Arc<SpooledCell>, seconds: RangeInclusive<u64>) -> Self {
        Self { is_empty: false, ..Self::of(cell, seconds, &Head::default()) }
    }

    fn path(&self) -> PathBuf {
        self.cell.dir.join(format!("{}.{SEAL_EXTENSION}", self.seconds.end()))
    }

    /// Reads and verifies its chunks. Blocks.
    pub fn read(&self) -> io::Result<Contents> {
        // The file of an empty seal may have given way to a longer one.
        if self.is_empty {
            return Ok(Contents::default());
        }
        seal_file::read(&self.path(), *self.seconds.end())
    }
}

/// What a cluster needs next.
#[derive(Debug)]
pub(crate) enum Work {
    Register(Arc<SpooledCell>),
    /// Epochs that need a gap, since late events of this cell were shed.
    Gaps(Arc<SpooledCell>, Vec<u64>),
    /// Consecutive seals of one cell.
    Push(Vec<Seal>),
}

/// A cluster is identified by its index in `clusters`.
pub(crate) struct Spool {
    dir: PathBuf,
    pub clusters: Vec<String>,
    /// Oldest first.
    backlogs: Mutex<VecDeque<Backlog>>,
    /// Held while a folder has the name [`DISCARDED`], which only one can have at a time.
    discarding: Mutex<()>,
    pub grown: watch::Sender<()>,
    /// The coverage of the newest seal.
    covered: Mutex<Coverage>,
    pub stored: watch::Sender<Stored>,
}

impl Spool {
    /// Opens a spool, and closes the cells that earlier runs left in it.
    pub fn recover(dir: &Path, clusters: Vec<String>) -> io::Result<Self> {
        let (backlogs, discarding, grown, stored) = Default::default();
        let covered = Mutex::new(Coverage::load(dir)?);
        let spool =
            Self { dir: dir.to_owned(), clusters, backlogs, discarding, grown, covered, stored };
        files::create_folder(dir)?;
        recovery::recover(&spool)?;
        spool.delete_finished();
        Ok(spool)
    }

    /// The size of the seals that some cluster lacks.
    pub fn bytes(&self) -> u64 {
        lock(&self.backlogs).iter().map(|backlog| backlog.load_from(backlog.lag().0).bytes).sum()
    }

    /// The events that no cluster has.
    pub fn unstored_events(&self) -> u64 {
        lock(&self.backlogs).iter().map(|backlog| backlog.load_from(backlog.lag().1).events).sum()
    }

    /// The part of the journal that is in the spool, or has been.
    pub fn coverage(&self) -> Coverage {
        *lock(&self.covered)
    }

    fn cover(&self, coverage: Coverage) {
        let mut covered = lock(&self.covered);
        *covered = coverage.max(*covered);
    }

    /// The events that one cluster lacks.
    pub fn waiting_for(&self, cluster: usize) -> u64 {
        lock(&self.backlogs).iter().map(|it| it.load_from(it.next[cluster]).events).sum()
    }

    fn with_backlog<T>(
        &self,
        cell: &Arc<SpooledCell>,
        work: impl FnOnce(&mut Backlog) -> T,
    ) -> Option<T> {
        lock(&self.backlogs).iter_mut().find(|backlog| Arc::ptr_eq(&backlog.cell, cell)).map(work)
    }

    fn marker(&self, dir: &Path, cluster: usize, next: u64) -> PathBuf {
        dir.join(format!("{next}.{}", marker_extension(&self.clusters[cluster])))
    }

    fn skipped_path(&self, cell: &SpooledCell, cluster: usize) -> PathBuf {
        cell.dir.join(format!("skipped-{}.json", self.clusters[cluster]))
    }

    pub fn open_cell(&self, id: CellId, record: Cell) -> io::Result<Arc<SpooledCell>> {
        let (dir, next) = (self.dir.join(id.as_str()), vec![record.first; self.clusters.len()]);
        files::create_folder(&dir)?;
        for cluster in 0..self.clusters.len() {
            File::create(self.marker(&dir, cluster, record.first))?;
        }
        state_file::write(&dir.join(CELL_FILE), &record.encode())?;
        let cell = Arc::new(SpooledCell { id, record, is_recovered: false, dir });
        lock(&self.backlogs).push_back(Backlog::new(cell.clone(), next));
        self.grown.send_replace(());
        Ok(cell)
    }

    /// Returns once the seal is fsynced.
    pub fn append(
        &self,
        cell: &Arc<SpooledCell>,
        seconds: RangeInclusive<u64>,
        last: bool,
        chunks: &[SealedChunk],
        journal: Coverage,
    ) -> io::Result<()> {
        let before = self.with_backlog(cell, |backlog| backlog.newest().cloned()).flatten();
        let absorbed = before.filter(|before| {
            before.is_empty
                && before.seconds.end() + 1 == *seconds.start()
                && seconds.end() - before.seconds.start() < SECONDS_PER_FILE_MAX
        });
        let first = *absorbed.as_ref().map_or(&seconds, |before| &before.seconds).start();
        let head = Head::new(first, last, chunks, journal);
        let seal = Seal::of(cell, first..=*seconds.end(), &head);
        // If the write fails, this second will be committed as empty, so no file may remain for it.
        head.write(&seal.path(), *seconds.end(), chunks).inspect_err(|_| remove(&seal))?;
        self.cover(journal);
        self.with_backlog(cell, |backlog| backlog.push(seal)).flatten().inspect(remove);
        self.grown.send_replace(());
        self.delete_finished();
        Ok(())
    }

    /// What a cluster needs next. The same work is returned until it is finished. Cells are
    /// registered before any seal is pushed, so that readers wait for a new cell while an old one
    /// drains.
    pub fn work_for(&self, cluster: usize, bytes_max: u64) -> Option<Work> {
        let mut backlogs = lock(&self.backlogs);
        if let Some(backlog) = backlogs.iter().find(|backlog| !backlog.is_registered[cluster]) {
            return Some(Work::Register(backlog.cell.clone()));
        }
        backlogs.iter_mut().find_map(|backlog| match backlog.gaps(cluster) {
            epochs if !epochs.is_empty() => Some(Work::Gaps(backlog.cell.clone(), epochs)),
            _ => {
                Some(backlog.batch(cluster, bytes_max)).filter(|it| !it.is_empty()).map(Work::Push)
            }
        })
    }

    /// The gaps stay in their file, since it does no harm to write a gap twice.
    pub fn finish_gaps(&self, cluster: usize, cell: &Arc<SpooledCell>) {
        self.with_backlog(cell, |backlog| backlog.skipped[cluster].1.clear());
    }

    pub fn finish_registering(&self, cluster: usize, cell: &Arc<SpooledCell>) {
        self.with_backlog(cell, |backlog| backlog.is_registered[cluster] = true);
    }

    /// Records that a cluster has a batch. Returns the first second that no cluster had before.
    /// Blocks.
    pub fn finish(&self, cluster: usize, batch: &[Seal]) -> u64 {
        let (Some(oldest), Some(newest)) = (batch.first(), batch.last()) else { return 0 };
        let (cell, next) = (&newest.cell, newest.seconds.end() + 1);
        let [old, new] =
            [*oldest.seconds.start(), next].map(|at| self.marker(&cell.dir, cluster, at));
        // If the marker is lost, the next run pushes the batch again, which is safe.
        if let Err(error) = files::rename(old, &new).or_else(|_| File::create(&new).map(drop)) {
            tracing::warn!("cannot write {}: {error}", new.display());
        }
        let unstored_from = self.with_backlog(cell, |backlog| {
            let unstored_from = backlog.lag().1;
            backlog.next[cluster] = next;
            unstored_from
        });
        self.delete_finished();
        unstored_from.unwrap_or(next)
    }

    /// Deletes what every cluster has.
    fn delete_finished(&self) {
        let (mut seals, mut cells) = (Vec::new(), Vec::new());
        lock(&self.backlogs).retain_mut(|backlog| {
            seals.extend(std::iter::from_fn(|| backlog.pop_before(backlog.lag().0)));
            cells.extend(backlog.is_finished().then(|| backlog.cell.clone()));
            !backlog.is_finished()
        });
        seals.iter().for_each(remove);
        for cell in cells {
            let (_guard, discarded) = (lock(&self.discarding), self.dir.join(DISCARDED));
            // The cell's last seal may be the only record of how much of the journal is covered.
            let removed = self
                .coverage()
                .save(&self.dir)
                .and_then(|()| files::rename(&cell.dir, &discarded))
                .and_then(|()| files::remove_folder(&discarded));
            if let Err(error) = removed {
                tracing::warn!("cannot remove {}: {error}", cell.dir.display());
            }
        }
    }

    /// Frees `bytes` if it can, by deleting the oldest seals that at least one cluster has.
    /// Returns how many events each cluster will never get because of that.
    pub fn shed(&self, mut bytes: u64) -> Vec<u64> {
        let (mut seals, mut skipped) = (Vec::new(), vec![0; self.clusters.len()]);
        let mut unsaved = Vec::new();
        for backlog in lock(&self.backlogs).iter_mut() {
            let mut with_gaps = BTreeSet::new();
            while bytes > 0
                && let Some(seal) = backlog.pop_before(backlog.lag().1)
            {
                let end = *seal.seconds.end();
                for cluster in (0..skipped.len()).filter(|it| backlog.next[*it] <= end) {
                    skipped[cluster] += seal.events;
                    seal.other_epochs.iter().for_each(|it| backlog.skipped[cluster].0.add(*it));
                    with_gaps.extend((!seal.other_epochs.is_empty()).then_some(cluster));
                }
                bytes = bytes.saturating_sub(seal.bytes);
                seals.push(seal);
            }
            for cluster in with_gaps {
                let (mut all, in_flight) = backlog.skipped[cluster].clone();
                in_flight.into_iter().for_each(|epoch| all.add(epoch));
                unsaved.push((self.skipped_path(&backlog.cell, cluster), all));
            }
        }
        for (path, epochs) in unsaved {
            if let Err(error) = epochs.save(&path) {
                tracing::error!("cannot write {}: {error}", path.display());
            }
        }
        seals.iter().for_each(remove);
        skipped
    }
}

/// Reads a JSON state file that the relocator can do without. A damaged one is passed to
/// `on_damage` and counts as missing. One that a newer release wrote is an error.
pub(crate) fn read_state<T: DeserializeOwned>(
    path: &Path,
    format: u64,
    on_damage: impl FnOnce(&FormatError),
) -> io::Result<Option<T>> {
    let Some(json) = state_file::read(path)? else { return Ok(None) };
    match envelope::from_json(format, &json) {
        Err(error @ FormatError::Unknown { .. }) => Err(too_new(path, &error)),
        read => Ok(read.inspect_err(on_damage).ok()),
    }
}

fn too_new(path: &Path, error: &FormatError) -> io::Error {
    io::Error::other(format!("{}: {error}", path.display()))
}

fn marker_extension(cluster: &str) -> String {
    format!("next-{cluster}")
}

/// A failure is only logged, since a leftover file just wastes space.
fn remove(seal: &Seal) {
    if let Err(error) = files::remove_if_present(&seal.path()) {
        tracing::warn!("cannot remove {}: {error}", seal.path().display());
    }
}
