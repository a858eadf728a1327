//! Deals the chunks of a scan into stretches, so that the next scan of them asks the same nodes for
//! the same sets. A node can then answer for a set with the stripe that it has kept.

/// Counting starts anew this often, so a late chunk or another start of the range shifts no more.
const WINDOW_SECONDS: u64 = 128;

/// The most chunks in a stretch.
pub const STRETCH_KEYS_MAX: usize = 32;

/// So many go to one node, before it is the next one's turn.
const STRETCHES_PER_TURN: u64 = 4;

/// Equal for the chunks that are asked for together.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Stretch {
    window: u64,
    /// The place of its first chunk in that.
    first: u64,
}

impl Stretch {
    /// Which node comes first for it.
    pub(crate) fn turn(self) -> u64 {
        self.window + self.first / (STRETCH_KEYS_MAX as u64 * STRETCHES_PER_TURN)
    }
}

/// Is told of a scan's chunks in their order.
#[derive(Debug, Default)]
pub struct Stretches {
    window: u64,
    keys: u64,
}

impl Stretches {
    /// That of the next chunk.
    pub fn next(&mut self, epoch: u64) -> Stretch {
        let Stretch { window, first } = self.next_alone(epoch);
        Stretch { window, first: first - first % STRETCH_KEYS_MAX as u64 }
    }

    /// The same for chunks that few other scans would pick, and that are not worth a stripe.
    pub fn next_alone(&mut self, epoch: u64) -> Stretch {
        let window = epoch / WINDOW_SECONDS;
        let first = if window == self.window { self.keys } else { 0 };
        *self = Self { window, keys: first + 1 };
        Stretch { window, first }
    }
}
