//! Groups the chunks of a scan into *stretches*: runs of chunks that are requested together.
//!
//! The grouping is repeatable, so the next scan asks the same nodes for the same groups, and a node
//! can answer from its stripe cache.

/// Grouping restarts this often, so a late chunk or a different range shifts only one window.
const WINDOW_SECONDS: u64 = 128;

/// The most chunks in a stretch.
pub const STRETCH_KEYS_MAX: usize = 32;

/// This many consecutive stretches go to one node.
const STRETCHES_PER_TURN: u64 = 4;

/// Identifies a stretch. It is equal for chunks that are requested together.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Stretch {
    window: u64,
    /// The position of its first chunk in the window.
    first: u64,
}

impl Stretch {
    /// The offset that picks its node.
    pub(crate) fn turn(self) -> u64 {
        self.window + self.first / (STRETCH_KEYS_MAX as u64 * STRETCHES_PER_TURN)
    }
}

/// Assigns a scan's chunks to stretches. It must see the chunks in order.
#[derive(Debug, Default)]
pub struct Stretches {
    window: u64,
    keys: u64,
}

impl Stretches {
    /// The stretch of the next chunk.
    pub fn next(&mut self, epoch: u64) -> Stretch {
        let Stretch { window, first } = self.next_alone(epoch);
        Stretch { window, first: first - first % STRETCH_KEYS_MAX as u64 }
    }

    /// As [`next`](Self::next), for chunks that few scans pick and that are not worth a stripe.
    pub fn next_alone(&mut self, epoch: u64) -> Stretch {
        let window = epoch / WINDOW_SECONDS;
        let first = if window == self.window { self.keys } else { 0 };
        *self = Self { window, keys: first + 1 };
        Stretch { window, first }
    }
}
