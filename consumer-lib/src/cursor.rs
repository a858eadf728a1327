//! A follower's position in the stream.
//!
//! Each run of a relocator is a cell that commits one record a second, so a position is an offset
//! for each cell, like a Kafka consumer's offset for each partition.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use epochring_blob::{Cell, CellId};
use epochring_runtime::clock;
use epochring_store::Store;
use serde::{Deserialize, Serialize};

use crate::Error;

/// How far a follower has come with each relocator.
///
/// It is a plain value. Store it with your output, in one transaction, and following from it
/// again gives each event exactly once. It goes through serde in a format that names its fields,
/// such as JSON, or as one word of text that is safe in a URL, by `to_string` and `parse`.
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
    /// The cursor knows of every cell that started before this second.
    #[serde(rename = "met_until")]
    pub(crate) discovered_until: u64,
    #[serde(skip)]
    local_time: LocalTime,
}

/// When [`Cursor::now`] was called, by this machine's clock. It is no part of the cursor's value,
/// so that a cursor equals its own text read back.
#[derive(Debug, Clone, Copy, Default, Eq)]
struct LocalTime(Option<Duration>);

impl PartialEq for LocalTime {
    fn eq(&self, _: &Self) -> bool {
        true
    }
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
        let (open, closed, local_time) = Default::default();
        let [start, frontier, discovered_until] = [second; 3];
        Self { format: Format::First, start, frontier, open, closed, discovered_until, local_time }
    }

    /// A cursor after all that is stored, and before all that is sent from now on.
    ///
    /// If this machine's clock differs from the cluster's, the cursor is corrected when it is first
    /// followed or given a name. One that you serialize before then stays as it is.
    pub fn now() -> Self {
        let now = clock::now();
        Self { local_time: LocalTime(Some(now)), ..Self::at(clock::open_seal_at(now)) }
    }

    /// Moves a cursor that [`now`](Self::now) made to the same moment by the store's clock. With a
    /// fast clock here, a follower would otherwise skip events.
    pub(crate) async fn correct_for_clock_skew(&mut self, store: &dyn Store) -> Result<(), Error> {
        let Some(made) = self.local_time.0 else { return Ok(()) };
        let before = clock::now();
        let theirs = store.now().await.map_err(Error::from_store)?;
        let after = clock::now();
        // The store read its clock at some time during the call, so a time in between shows no skew.
        let skew_is_seen = !(before..=after).contains(&theirs);
        let made = if skew_is_seen { (made + theirs).saturating_sub(after) } else { made };
        *self = Self::at(clock::open_seal_at(made));
        Ok(())
    }

    /// The second after the newest that it has passed. A relocator that is behind may still
    /// deliver earlier ones.
    pub fn second(&self) -> u64 {
        self.frontier
    }

    /// Starts tracking a new cell, and stops tracking one that has no more records to deliver.
    pub(crate) fn track(&mut self, id: &CellId, cell: &Cell) {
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

    /// Whether the cursor has passed a cell's commit record of that second.
    pub(crate) fn has_passed(&self, id: &CellId, second: u64) -> bool {
        self.closed.contains_key(id) || second < self.open.get(id).copied().unwrap_or(self.start)
    }

    /// Merges two cursors into one that has passed everything that either has passed.
    pub(crate) fn later(mut self, other: &Self) -> Self {
        let mut other = other.clone();
        match self.discovered_until < other.discovered_until {
            true => self.drop_expired_cells(&other),
            false => other.drop_expired_cells(&self),
        }
        self.start = self.start.max(other.start);
        self.frontier = self.frontier.max(other.frontier);
        self.discovered_until = self.discovered_until.max(other.discovered_until);
        self.closed.append(&mut other.closed);
        for (id, &theirs) in &other.open {
            let next = self.open.entry(id.clone()).or_insert(theirs);
            *next = theirs.max(*next);
        }
        self.open.retain(|id, _| !self.closed.contains_key(id));
        self
    }

    /// Drops the cells that a newer cursor has tracked and has since seen close and expire.
    fn drop_expired_cells(&mut self, newer: &Self) {
        let is_kept = |id: &CellId, next: &mut u64| {
            *next >= newer.discovered_until
                || newer.open.contains_key(id)
                || newer.closed.contains_key(id)
        };
        self.open.retain(is_kept);
        self.closed.retain(is_kept);
    }

    /// Merges two cursors into one that has passed only what both have passed.
    pub(crate) fn earlier(self, other: &Self) -> Self {
        let next = |cursor: &Self, id| cursor.open.get(id).or(cursor.closed.get(id)).copied();
        let mut closed = self.closed.clone();
        closed.retain(|id, _| other.closed.contains_key(id));
        // A cursor that does not know a cell reads it from its own `start`.
        let earliest = |id| Some((Clone::clone(id), next(&self, id)?.min(next(other, id)?)));
        let open = self.open.keys().chain(other.open.keys()).filter_map(earliest).collect();
        let (start, frontier) = (self.start.min(other.start), self.frontier.min(other.frontier));
        let discovered_until = self.discovered_until.min(other.discovered_until);
        Self { start, frontier, discovered_until, open, closed, ..self }
    }
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let json = serde_json::to_vec(self).map_err(|_| fmt::Error)?;
        f.write_str(&BASE64_URL_SAFE_NO_PAD.encode(json))
    }
}

impl FromStr for Cursor {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let json = BASE64_URL_SAFE_NO_PAD.decode(text.trim()).ok();
        json.and_then(|json| serde_json::from_slice(&json).ok()).ok_or_else(|| {
            Error::Other("that is no cursor's value: it is altered, or of a later release".into())
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each cell has the seconds 0 to 9, and the cursor is anywhere in it, or does not know it.
    fn any_cursor(rng: &mut fastrand::Rng, cells: &[CellId]) -> Cursor {
        let mut cursor = Cursor::at(3);
        for id in cells {
            let second = rng.u64(2..10);
            if second > 2 {
                cursor.advance(id, second, second == 9);
            }
        }
        cursor
    }

    #[test]
    fn the_earlier_has_passed_what_both_have_and_the_later_what_either_has() {
        let cells = ["a", "b", "c"].map(|name| CellId::from_key(name.into()));
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let (one, two) = (any_cursor(&mut rng, &cells), any_cursor(&mut rng, &cells));
            let (earlier, later) = (one.clone().earlier(&two), one.clone().later(&two));
            for (id, second) in cells.iter().flat_map(|id| (0..10).map(move |at| (id, at))) {
                let passed = |cursor: &Cursor| cursor.has_passed(id, second);
                assert_eq!(passed(&earlier), passed(&one) && passed(&two), "{one:?} {two:?}");
                assert_eq!(passed(&later), passed(&one) || passed(&two), "{one:?} {two:?}");
            }
            assert_eq!(one.to_string().parse::<Cursor>().unwrap(), one);
        }
        assert!(Cursor::at(3).to_string()[1..].parse::<Cursor>().is_err());
    }

    #[test]
    fn a_stored_cursor_of_the_first_format_loads() {
        let stored = r#"{"format":"1","start":3,"frontier":8,"open":{"a":6},"closed":{"b":8},
            "met_until":3}"#;
        let mut cursor = Cursor::at(3);
        cursor.advance(&CellId::from_key("a".into()), 5, false);
        cursor.advance(&CellId::from_key("b".into()), 7, true);
        assert_eq!(serde_json::from_str::<Cursor>(stored).unwrap(), cursor);
        assert_eq!(BASE64_URL_SAFE_NO_PAD.encode(stored).parse::<Cursor>().unwrap(), cursor);
    }

    #[test]
    fn a_cell_that_has_expired_does_not_come_back_from_an_old_cursor() {
        let (mut old, mut new) = (Cursor::at(3), Cursor::at(3));
        old.advance(&CellId::from_key("gone".into()), 5, false);
        new.discovered_until = 1000;
        assert!(old.clone().later(&new).open.is_empty() && new.later(&old).open.is_empty());
    }
}
