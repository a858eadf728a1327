//! Seals wait on disk, in order, until the store has them.
//!
//! Each cell has a folder with its record, `cell.json`, and a file `<second>.seal` for each seal
//! that waits. The seal that was pushed last stays as `<second>.done`, so that the next run knows
//! where a crashed cell ended. A run of empty seconds shares one file.

mod recovery;
mod seal_file;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::fs;
use std::io;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use epochring_blob::{Cell, CellId};
use epochring_service::{files, lock};
use tokio::sync::Notify;

use self::seal_file::Head;
pub(crate) use self::seal_file::{Contents, SealedChunk};

const CELL_FILE: &str = "cell.json";
const WAITING: &str = "seal";
const PUSHED: &str = "done";

/// A closed cell's folder is renamed to this before it is deleted, so that a crash cannot leave
/// half of it. No cell has this name.
const DISCARDED: &str = "%discarded";

/// Bounds the commit records that one file stands for.
const SECONDS_PER_FILE_MAX: u64 = 3600;

/// A backlog drains this many bytes and seconds to a batch, and one seal more.
const BATCH_BYTES: u64 = 16 << 20;
const BATCH_SECONDS: u64 = 1024;

#[derive(Debug)]
pub(crate) struct SpooledCell {
    pub id: CellId,
    pub record: Cell,
    /// It is of an earlier run.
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
    bytes: u64,
    /// Known to have no chunks.
    is_empty: bool,
}

impl Seal {
    fn of(cell: &Arc<SpooledCell>, seconds: RangeInclusive<u64>, head: &Head) -> Self {
        Self {
            cell: cell.clone(),
            seconds,
            last: head.last,
            events: head.chunks.iter().map(|chunk| u64::from(chunk.events)).sum(),
            bytes: head.chunks.iter().map(|chunk| u64::from(chunk.bytes)).sum(),
            is_empty: head.chunks.is_empty(),
        }
    }

    fn path(&self, extension: &str) -> PathBuf {
        self.cell.dir.join(format!("{}.{extension}", self.seconds.end()))
    }

    /// Reads and verifies its chunks. Blocks.
    pub fn read(&self) -> io::Result<Contents> {
        seal_file::read(&self.path(WAITING))
    }
}

/// What the store needs next.
#[derive(Debug)]
pub(crate) enum Work {
    Announce(Arc<SpooledCell>),
    /// Consecutive seals of one cell.
    Push(Vec<Seal>),
}

#[derive(Default)]
struct Queue {
    /// Cells go before seals, so that readers wait for a new cell while an old one drains.
    cells: VecDeque<Arc<SpooledCell>>,
    seals: VecDeque<Seal>,
}

pub(crate) struct Spool {
    dir: PathBuf,
    queue: Mutex<Queue>,
    bytes: AtomicU64,
    pub grown: Notify,
}

impl Spool {
    /// Opens a spool, and closes the cells that earlier runs left in it.
    pub fn recover(dir: &Path) -> io::Result<Self> {
        let spool = Self {
            dir: dir.to_owned(),
            queue: Mutex::default(),
            bytes: 0.into(),
            grown: Notify::new(),
        };
        files::create_folder(dir)?;
        recovery::recover(&spool)?;
        Ok(spool)
    }

    /// The size of the seals that the store does not have yet.
    pub fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    pub fn queued_events(&self) -> u64 {
        lock(&self.queue).seals.iter().map(|seal| seal.events).sum()
    }

    pub fn open_cell(&self, id: CellId, record: Cell) -> io::Result<Arc<SpooledCell>> {
        let dir = self.dir.join(id.as_str());
        files::create_folder(&dir)?;
        files::replace(&dir.join(CELL_FILE), &record.encode())?;
        let cell = Arc::new(SpooledCell { id, record, is_recovered: false, dir });
        lock(&self.queue).cells.push_back(cell.clone());
        self.grown.notify_one();
        Ok(cell)
    }

    /// Returns once the seal is fsynced.
    pub fn append(
        &self,
        cell: &Arc<SpooledCell>,
        seconds: RangeInclusive<u64>,
        last: bool,
        chunks: &[SealedChunk],
    ) -> io::Result<()> {
        let absorbed = lock(&self.queue).seals.pop_back_if(|before| {
            let is_short = || seconds.end() - before.seconds.start() < SECONDS_PER_FILE_MAX;
            Arc::ptr_eq(&before.cell, cell) && before.is_empty && is_short()
        });
        let first = *absorbed.as_ref().map_or(&seconds, |before| &before.seconds).start();
        let head = Head::new(first, last, chunks);
        let seal = Seal::of(cell, first..=*seconds.end(), &head);
        if let Err(error) = files::replace(&seal.path(WAITING), &head.encode_with(chunks)) {
            // This second will be committed as empty, so no file may say otherwise.
            remove_or_warn(&seal.path(WAITING));
            absorbed.into_iter().for_each(|before| self.enqueue(before));
            return Err(error);
        }
        absorbed.inspect(|before| remove_or_warn(&before.path(WAITING)));
        self.enqueue(seal);
        Ok(())
    }

    fn enqueue(&self, seal: Seal) {
        self.bytes.fetch_add(seal.bytes, Relaxed);
        lock(&self.queue).seals.push_back(seal);
        self.grown.notify_one();
    }

    /// Takes the next work. It stays on disk until it is finished.
    pub fn take(&self) -> Option<Work> {
        let mut queue = lock(&self.queue);
        if let Some(cell) = queue.cells.pop_front() {
            return Some(Work::Announce(cell));
        }
        let first = queue.seals.front()?.clone();
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while let Some(seal) = queue.seals.pop_front_if(|seal| {
            let is_near = seal.seconds.start().abs_diff(*first.seconds.start()) < BATCH_SECONDS;
            Arc::ptr_eq(&seal.cell, &first.cell) && is_near && bytes < BATCH_BYTES
        }) {
            bytes += seal.bytes;
            batch.push(seal);
        }
        Some(Work::Push(batch))
    }

    /// Forgets a batch that the store has. If this fails, the next run pushes it again. Blocks.
    pub fn finish(&self, batch: &[Seal]) -> io::Result<()> {
        self.bytes.fetch_sub(batch.iter().map(|seal| seal.bytes).sum(), Relaxed);
        let Some((newest, older)) = batch.split_last() else { return Ok(()) };
        let cell = &newest.cell;
        if newest.last {
            fs::rename(&cell.dir, self.dir.join(DISCARDED))?;
            return fs::remove_dir_all(self.dir.join(DISCARDED));
        }
        fs::rename(newest.path(WAITING), newest.path(PUSHED))?;
        older.iter().for_each(|seal| remove_or_warn(&seal.path(WAITING)));
        let previous = batch[0].seconds.start().saturating_sub(1);
        remove_or_warn(&cell.dir.join(format!("{previous}.{PUSHED}")));
        Ok(())
    }
}

/// For a file that is only in the way, and may not exist.
fn remove_or_warn(path: &Path) {
    match fs::remove_file(path) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => {
            tracing::warn!("cannot remove {}: {error}", path.display());
        }
        _ => {}
    }
}
