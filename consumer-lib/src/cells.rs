//! The commit records that a follower has read ahead in each cell, and the search for those that
//! expired before it got to them.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use epochring_blob::{COMMITS_PER_WRITE_MAX, CellId, Commit, bucket};
use epochring_runtime::clock::{self, Instant};
use epochring_store::blocks::{Blocks, Stored};
use epochring_store::{CellDirectory, KeyRange, Lookup, StoreError, Watermark};
use tokio::sync::OnceCell;

use crate::poll::read_commit;
use crate::{Cursor, Gap};

/// The most records that are read in one go, while catching up or looking past a hole.
const READ_AHEAD_MAX: u64 = 128;

/// After this many reads in a row that gave nothing, the next one looks for a hole.
const EMPTY_READS_BEFORE_PROBE: u64 = 8;

/// The keys of one read are not looked up at the same moment. So a later record proves that an
/// earlier one is lost only once it is this old.
const HOLE_AGE: Duration = Duration::from_secs(30);

/// An open cell with no records may only be disconnected, so it is searched again this often.
const SEARCH_PAUSE: Duration = Duration::from_secs(10);

/// The search goes this far past the retention watermark, which keeps moving meanwhile.
const SEARCH_BEYOND_SECONDS: u64 = 128;

#[derive(Debug)]
pub(crate) struct Pending {
    pub read_at: Instant,
    /// Its chunks and how many more are lost, once a follower has needed them.
    pub chunks: OnceCell<(Vec<Stored>, u64)>,
    pub commit: Commit,
    pub gap: Option<Gap>,
    pub written: Duration,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct CellBuffer {
    /// The records that are not yet delivered, from the cursor's next second on.
    pub pending: VecDeque<Arc<Pending>>,
    /// Since when other cells have been waiting for this one.
    pub awaited_since: Option<Instant>,
    /// When the cell was last searched, without success, for a record that has not expired.
    pub searched_at: Option<Instant>,
    /// The last read went beyond what the cell had committed.
    is_caught_up: bool,
    last_read_count: u64,
    empty_reads: u64,
}

impl CellBuffer {
    /// How many records to ask for. It doubles while the cell has more to give.
    pub fn read_ahead(&self) -> u64 {
        if self.is_probing() {
            READ_AHEAD_MAX
        } else {
            (2 * self.last_read_count).clamp(2, READ_AHEAD_MAX)
        }
    }

    /// Whether the next read looks for a hole.
    pub fn is_probing(&self) -> bool {
        (self.empty_reads + 1).is_multiple_of(EMPTY_READS_BEFORE_PROBE)
    }

    /// Whether all that the cell had committed has been delivered. True only once for each read.
    pub fn take_caught_up(&mut self) -> bool {
        self.pending.is_empty() && std::mem::take(&mut self.is_caught_up)
    }

    /// Takes the records of consecutive seconds, up to the first that is still to come.
    /// The first `promised` of them are known to have been written.
    pub fn fill(&mut self, keys: &[String], lookups: &[Lookup], promised: u64) {
        let is_old = |lookup: &Lookup| {
            lookup.written().is_some_and(|at| clock::now().saturating_sub(at) > HOLE_AGE)
        };
        let settled = lookups.iter().rposition(is_old).map_or(0, |at| at + 1);
        let overdue = promised.max(settled.saturating_sub(COMMITS_PER_WRITE_MAX) as u64);
        let read_at = Instant::now();
        let lost = |key| Gap::new(bucket::COMMITS, key, "the store has lost it");
        for ((key, lookup), index) in keys.iter().zip(lookups).zip(0..) {
            let (commit, gap) = match read_commit(key, lookup.clone()) {
                Some(found) => found,
                None if index < overdue => (Commit::default(), Some(lost(key))),
                None => break,
            };
            let written = lookup.written().unwrap_or_default();
            self.pending.push_back(Arc::new(Pending {
                read_at,
                chunks: OnceCell::new(),
                commit,
                gap,
                written,
            }));
        }
        self.is_caught_up = self.pending.len() < keys.len();
        self.last_read_count = self.pending.len() as u64;
        self.empty_reads = if self.pending.is_empty() { self.empty_reads + 1 } else { 0 };
    }
}

/// A jump of a cursor over the commit records that have expired.
#[derive(Debug, Clone)]
pub(crate) struct Skip {
    pub from: u64,
    until: u64,
    watermark: Watermark,
    /// The second at which a cell resumes, or `None` if it has ended.
    cells: Vec<(CellId, Option<u64>)>,
}

impl Skip {
    pub fn apply(self, cursor: &mut Cursor) -> Gap {
        for (id, next) in self.cells {
            match next {
                Some(next) => _ = cursor.open.insert(id, next),
                None => cursor.close(&id),
            }
        }
        cursor.discovered_until =
            cursor.discovered_until.max(clock::second()).max(self.watermark.listings + 1);
        Gap::beyond(&self.watermark, bucket::COMMITS, self.from, self.until)
    }
}

/// What a follower knows of all cells.
#[derive(Debug, Clone, Default)]
pub(crate) struct Cells {
    pub directory: CellDirectory,
    pub buffers: BTreeMap<CellId, CellBuffer>,
    /// As in the cursor, into which it is copied only when the cursor moves.
    pub discovered_until: u64,
}

impl Cells {
    /// Finds what expired before the cursor got to it, and the second at which each cell resumes.
    pub async fn find_expired(
        &mut self,
        blocks: &Arc<Blocks>,
        watermark: Watermark,
        cursor: &Cursor,
    ) -> Result<Option<Skip>, StoreError> {
        let (end, seen) = (watermark.listings, self.discovered_until);
        // A cell may have started, ended and expired while the follower was not looking.
        let mut lost = Vec::from_iter((seen < end).then_some(seen..end));
        let mut cells = Vec::new();
        for (id, &next) in cursor.open.iter().filter(|(_, next)| **next < end) {
            let (buffer, cell) =
                (self.buffers.entry(id.clone()).or_default(), self.directory.get(id));
            let is_open = cell.is_some_and(|cell| cell.last.is_none());
            let was_searched = buffer.searched_at.is_some_and(|at| at.elapsed() < SEARCH_PAUSE);
            if !buffer.pending.is_empty() || (is_open && was_searched) {
                continue;
            }
            match first_record(blocks, id, next..end + SEARCH_BEYOND_SECONDS).await? {
                Some(second) if second == next => {}
                None if is_open => buffer.searched_at = Some(Instant::now()),
                resumes => {
                    let last = cell.and_then(|cell| cell.last);
                    lost.push(next..resumes.or(last.map(|last| last + 1)).unwrap_or(end));
                    cells.push((id.clone(), resumes));
                }
            }
        }
        let whole = lost.into_iter().reduce(|a, b| a.start.min(b.start)..a.end.max(b.end));
        Ok(whole.map(|lost| Skip { from: lost.start, until: lost.end, watermark, cells }))
    }
}

async fn first_record(
    blocks: &Arc<Blocks>,
    cell: &CellId,
    Range { start, end }: Range<u64>,
) -> Result<Option<u64>, StoreError> {
    let mut range = KeyRange { start: start.to_string(), end: Some(end.to_string()) };
    let suffix = format!(":{}", cell.as_str());
    loop {
        let keys = blocks.list_page(bucket::COMMITS, &range).await?;
        let second_of = |key: &String| key.strip_suffix(&suffix)?.parse().ok();
        let first = keys.iter().filter_map(second_of).find(|second| (start..end).contains(second));
        if first.is_some() || !range.advance(&keys) {
            return Ok(first);
        }
    }
}

#[cfg(test)]
mod tests {
    use epochring_store::Value;

    use super::*;

    /// Which records a buffer treats as gaps. Each is missing, or so many seconds old.
    fn gaps(ages: &[Option<u64>], promised: u64) -> Vec<bool> {
        let found = |age| {
            let written = clock::now() - Duration::from_secs(age);
            Lookup::Found(Value::new(Commit::default().encode(), written))
        };
        let lookups: Vec<_> = ages.iter().map(|age| age.map_or(Lookup::Missing, found)).collect();
        let mut buffer = CellBuffer::default();
        buffer.fill(&vec![String::new(); ages.len()], &lookups, promised);
        buffer.pending.iter().map(|pending| pending.gap.is_some()).collect()
    }

    #[test]
    fn a_missing_record_is_a_gap_only_once_it_cannot_come() {
        let hole_and_then = |count, age| [vec![None], vec![Some(age); count]].concat();
        assert_eq!(gaps(&hole_and_then(COMMITS_PER_WRITE_MAX, 0), 0).len(), 0);
        assert_eq!(gaps(&hole_and_then(COMMITS_PER_WRITE_MAX - 1, 600), 0).len(), 0);
        assert_eq!(gaps(&hole_and_then(COMMITS_PER_WRITE_MAX, 600), 0)[..2], [true, false]);
        assert_eq!(gaps(&[Some(0), None, None], 2), [false, true]);
    }
}
