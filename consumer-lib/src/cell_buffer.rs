//! One cell's commit records that a follower has read and not yet delivered. No I/O.

use std::collections::VecDeque;
use std::time::Duration;

use epochring_blob::{COMMITS_PER_WRITE_MAX, Commit, bucket};
use epochring_runtime::clock::{self, Instant};
use epochring_store::Lookup;

use crate::Gap;
use crate::poll::read_commit;

/// The most records that are read in one go, while catching up or looking past a hole.
const READ_AHEAD_MAX: u64 = 128;

/// After this many reads in a row that gave nothing, the next one looks for a hole.
const EMPTY_READS_BEFORE_PROBE: u64 = 8;

/// The keys of one read are not looked up at the same moment. So a later record proves that an
/// earlier one is lost only once it is this old.
const HOLE_AGE: Duration = Duration::from_secs(30);

#[derive(Debug)]
pub(crate) struct Pending {
    pub commit: Commit,
    pub gap: Option<Gap>,
    pub written: Duration,
}

#[derive(Debug, Default)]
pub(crate) struct CellBuffer {
    /// From the cursor's next second on.
    pub pending: VecDeque<Pending>,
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
        match (self.empty_reads + 1) % EMPTY_READS_BEFORE_PROBE {
            0 => READ_AHEAD_MAX,
            _ => (2 * self.last_read_count).clamp(2, READ_AHEAD_MAX),
        }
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
        for ((key, lookup), index) in keys.iter().zip(lookups).zip(0..) {
            let lost = || {
                (Commit::default(), Some(Gap::new(bucket::COMMITS, key, "the store has lost it")))
            };
            let Some((commit, gap)) =
                read_commit(key, lookup.clone()).or((index < overdue).then(lost))
            else {
                break;
            };
            let written = lookup.written().unwrap_or_default();
            self.pending.push_back(Pending { commit, gap, written });
        }
        self.is_caught_up = self.pending.len() < keys.len();
        self.last_read_count = self.pending.len() as u64;
        self.empty_reads = if self.pending.is_empty() { self.empty_reads + 1 } else { 0 };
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
            Lookup::Found(Value { data: Commit::default().encode().into(), written })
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
