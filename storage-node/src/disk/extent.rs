//! What a segment holds, in the few numbers that expiry and the size cap need.

use serde::{Deserialize, Serialize};

use super::record::{Entry, Location};
use crate::record::{Cutoff, Stamp, is_spared, longer};

const AGE_SLICES: usize = 16;

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Extent {
    pub keys: u64,
    /// The size of the file.
    pub bytes: u64,
    /// The size of the records that the index lists.
    pub listed_bytes: u64,
    /// The lowest and the highest version.
    pub oldest: u64,
    pub newest: u64,
    /// The second from which none of it is needed.
    pub kept_until: u32,
}

impl Extent {
    pub(super) fn add(&mut self, Location { length, stamp, .. }: Location) {
        self.oldest = if self.keys == 0 { stamp.version } else { self.oldest.min(stamp.version) };
        self.newest = self.newest.max(stamp.version);
        self.kept_until = longer(self.kept_until, stamp.kept_until);
        self.keys += 1;
        self.listed_bytes += u64::from(length);
    }

    pub fn is_gone(&self, cutoff: &Cutoff) -> bool {
        cutoff.is_gone(&Stamp { version: self.newest, expires: 0, kept_until: self.kept_until })
    }
}

/// So many bytes would be gone if the low-water mark passed this version.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct AgeSlice {
    pub version: u64,
    pub bytes: u64,
}

/// The records that the size cap can take, oldest first, in a few slices. A segment that repair filled
/// mixes all ages, and by its newest version alone the size cap would take far too much.
pub(super) fn age_slices(entries: &[Entry]) -> Vec<AgeSlice> {
    let expiring = entries.iter().map(|(_, at)| at).filter(|at| !is_spared(at.stamp.kept_until));
    let mut ages: Vec<_> = expiring.map(|at| (at.stamp.version, u64::from(at.length))).collect();
    ages.sort_unstable();
    let slice = |ages: &[(u64, u64)]| AgeSlice {
        version: ages[ages.len() - 1].0,
        bytes: ages.iter().map(|(_, bytes)| bytes).sum(),
    };
    ages.chunks(ages.len().div_ceil(AGE_SLICES).max(1)).map(slice).collect()
}
