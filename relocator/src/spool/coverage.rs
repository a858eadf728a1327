//! How much of the journal has reached the spool, and how much the store.

use std::io;
use std::ops::Range;
use std::path::Path;

use epochring_blob::envelope;
use epochring_runtime::state_file;
use serde::{Deserialize, Serialize};
use tracing::warn;

use super::read_state;

const FILE: &str = "covered.json";
const FORMAT: u64 = 1;

/// The events of the journal that a seal holds, together with the seals before it. A later seal's
/// is never less.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Coverage {
    /// It covers the records below this number,
    pub below: u64,
    /// except that from this one on,
    pub whole_below: u64,
    /// the events of this epoch wait for the next seal.
    pub open_epoch: u64,
}

impl Coverage {
    pub fn holds(&self, record: u64, epoch: u64) -> bool {
        record < self.whole_below || (record < self.below && epoch != self.open_epoch)
    }

    /// Loads the coverage that was saved when the last cell was deleted.
    pub(super) fn load(dir: &Path) -> io::Result<Self> {
        let warn = |error: &_| {
            warn!("the spool's {FILE} is damaged, so some events may be stored twice: {error}");
        };
        Ok(read_state(&dir.join(FILE), FORMAT, warn)?.unwrap_or_default())
    }

    pub(super) fn save(&self, dir: &Path) -> io::Result<()> {
        if self.below == 0 {
            return Ok(());
        }
        state_file::write(&dir.join(FILE), &envelope::to_json(FORMAT, self))
    }
}

/// Which records of the journal at least one cluster has.
#[derive(Debug, Clone, Default)]
pub(crate) struct Stored {
    pub below: u64,
    /// The records that may have had events in the last damaged seal.
    pub damaged: Range<u64>,
    /// That seal's coverage was lost with it, so the next seal's coverage ends the range.
    is_damage_open: bool,
}

impl Stored {
    pub fn advance(&mut self, seal: Coverage, is_whole: bool) {
        if !is_whole && !self.is_damage_open {
            self.damaged = self.below..self.below;
        }
        if !is_whole || self.is_damage_open {
            self.damaged.end = self.damaged.end.max(seal.below);
        }
        self.is_damage_open = !is_whole && seal.below == 0;
        self.below = self.below.max(seal.whole_below);
    }
}
