//! Sorts a stretch of a file by time, since events of one second that arrive far apart each
//! cost a chunk of their own.

use epochring_blob::REJECTED_TYPE;
use epochring_intake::Place;
use epochring_intake::batch::Label;

/// A file that is in order, either way round, is sent in stretches of the smaller size.
const IN_ORDER_BYTES: usize = 4 << 20;
const BYTES_MAX: usize = 64 << 20;
const ITEMS_MAX: usize = 1 << 19;

/// Logs are out of order by about this much, and that costs little.
const JUMP_SECONDS: u64 = 60;

#[derive(Debug, Clone, Copy)]
pub(super) struct Held {
    second: Option<u64>,
    pub place: Place,
    pub is_rejection: bool,
    start: u32,
    end: u32,
}

#[derive(Debug, Default)]
pub(super) struct Window {
    bytes: Vec<u8>,
    items: Vec<Held>,
    last_second: Option<u64>,
    /// How often the time has jumped back, and forward.
    jumps: [usize; 2],
}

impl Window {
    pub fn push(&mut self, event: &[u8], second: Option<u64>, place: Place, is_rejection: bool) {
        let start = self.bytes.len() as u32;
        self.bytes.extend_from_slice(event);
        self.items.push(Held { second, place, is_rejection, start, end: self.bytes.len() as u32 });
        if let Some((now, before)) = second
            .zip(self.last_second)
            .filter(|(now, before)| now.abs_diff(*before) > JUMP_SECONDS)
        {
            self.jumps[usize::from(now > before)] += 1;
        }
        self.last_second = second.or(self.last_second);
    }

    pub fn len(&self) -> u64 {
        self.items.len() as u64
    }

    pub fn is_full(&self) -> bool {
        let is_in_order = self.jumps[0].min(self.jumps[1]) <= self.items.len() / 100;
        self.bytes.len() >= if is_in_order { IN_ORDER_BYTES } else { BYTES_MAX }
            || self.items.len() >= ITEMS_MAX
    }

    /// By time, and within a second as in the file.
    pub fn sorted(&mut self) -> impl Iterator<Item = (Held, Label<'static>, &[u8])> {
        self.items.sort_unstable_by_key(|held| (held.second, held.start));
        self.items.iter().map(|held| {
            let label =
                Label { epoch: held.second, kind: held.is_rejection.then_some(REJECTED_TYPE) };
            (*held, label, &self.bytes[held.start as usize..held.end as usize])
        })
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.items.clear();
        self.jumps = [0; 2];
    }
}
