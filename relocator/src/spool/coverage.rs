//! How much of the journal has reached the spool, and how much the store.

use std::io;
use std::ops::Range;
use std::path::Path;

use epochring_blob::{FormatError, envelope};
use epochring_runtime::state_file;
use serde::{Deserialize, Serialize};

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

    /// What cells that have been deleted had covered.
    pub(super) fn load(dir: &Path) -> io::Result<Self> {
        let Some(json) = state_file::read(&dir.join(FILE))? else {
            return Ok(Self::default());
        };
        match envelope::from_json(FORMAT, &json) {
            Err(error @ FormatError::Unknown { .. }) => {
                Err(io::Error::other(format!("{FILE}: {error}")))
            }
            read => Ok(read.unwrap_or_else(|error| {
                tracing::warn!(
                    "the spool's {FILE} is damaged, so some events may be stored twice: {error}"
                );
                Self::default()
            })),
        }
    }

    pub(super) fn save(&self, dir: &Path) -> io::Result<()> {
        if self.below == 0 {
            return Ok(());
        }
        state_file::write(&dir.join(FILE), &envelope::to_json(FORMAT, self))
    }
}

/// The records of the journal that some cluster has.
#[derive(Debug, Clone, Default)]
pub(crate) struct Stored {
    pub below: u64,
    /// Those that may have had events in the last seal that was damaged.
    pub damaged: Range<u64>,
    /// That seal's own coverage was lost with it, so the next one's ends the range.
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
