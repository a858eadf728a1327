//! A follower's place in the stream.

use std::collections::BTreeMap;

use epochring_blob::{Cell, CellId};
use epochring_service::clock;
use serde::{Deserialize, Serialize};

/// How far a follower has come with each relocator.
///
/// It is a plain value. Store it with your output, in one transaction, and following from it
/// again gives each event exactly once.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cursor {
    format: Format,
    /// Where a cell that was never seen before is read from.
    start: u64,
    /// The second after the newest that was delivered. An earlier one is late.
    pub(crate) frontier: u64,
    /// The next second of each open cell.
    pub(crate) open: BTreeMap<CellId, u64>,
    /// The second after the last of each closed cell, until the cell expires.
    pub(crate) closed: BTreeMap<CellId, u64>,
    /// It has met every cell that started before this second.
    pub(crate) met_until: u64,
}

/// Makes a cursor of a later release fail to load, where it might otherwise be misread.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
enum Format {
    #[serde(rename = "1")]
    First,
}

impl Cursor {
    /// A cursor at the start of a second.
    pub fn at(second: u64) -> Self {
        let (open, closed) = Default::default();
        Self {
            format: Format::First,
            start: second,
            frontier: second,
            open,
            closed,
            met_until: second,
        }
    }

    /// A cursor at the start of the current second.
    pub fn now() -> Self {
        Self::at(clock::second())
    }

    /// Takes on a cell that is new to it, and lets go of one that has nothing more to give.
    pub(crate) fn meet(&mut self, id: &CellId, cell: &Cell) {
        if self.closed.contains_key(id) || cell.last.is_some_and(|last| last < self.start) {
            self.open.remove(id);
            return;
        }
        let next = *self.open.entry(id.clone()).or_insert(cell.first.max(self.start));
        if cell.last.is_some_and(|last| last < next) {
            self.close(id);
        }
    }

    /// Moves past one cell's commit record.
    pub(crate) fn advance(&mut self, id: &CellId, second: u64, is_last: bool) {
        self.frontier = self.frontier.max(second + 1);
        self.open.insert(id.clone(), second + 1);
        if is_last {
            self.close(id);
        }
    }

    pub(crate) fn close(&mut self, id: &CellId) {
        self.closed.extend(self.open.remove_entry(id));
    }
}
