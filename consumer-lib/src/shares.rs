//! A group divides a stream into shares by chunk key, and the shares among its members. No I/O.
//!
//! How keys map to shares is a stored format, since each share has its own stored position.

use std::collections::BTreeMap;

use epochring_blob::{CellId, ChunkKey, Commit};
use epochring_protocol::placement::stable_hash;
use epochring_store::blocks::Stored;

use crate::Cursor;

/// A set of shares, with a bit for each.
pub(crate) type Shares = u32;

pub(crate) const SHARES: u32 = Shares::BITS;

pub(crate) fn share_of(key: &ChunkKey) -> u32 {
    share_of_text(key.as_str())
}

fn share_of_text(key: &str) -> u32 {
    (stable_hash(key.as_bytes()) % u64::from(SHARES)) as u32
}

pub(crate) fn each(shares: Shares) -> impl Iterator<Item = u32> {
    (0..SHARES).filter(move |share| shares & (1 << share) != 0)
}

/// The shares that are assigned to one of the members, by rendezvous hashing. Each share goes to
/// the member that hashes highest with it and has room, so the counts differ by one at most, and
/// few shares move when a member joins or leaves.
pub(crate) fn assigned(member: &str, members: &[&str]) -> Shares {
    let score = |name: &str, share| stable_hash(format!("{name}:{share}").as_bytes());
    let pairs = members.iter().flat_map(|&name| (0..SHARES).map(move |share| (name, share)));
    let mut pairs = Vec::from_iter(pairs);
    pairs.sort_by_cached_key(|&(name, share)| (score(name, share), name));
    let (mut parts, mut taken) = (BTreeMap::<_, Shares>::new(), 0);
    let even = SHARES / members.len().max(1) as u32;
    for room in [even, even + 1] {
        for &(name, share) in pairs.iter().rev() {
            let part = parts.entry(name).or_default();
            if taken & (1 << share) == 0 && part.count_ones() < room {
                (*part, taken) = (*part | (1 << share), taken | (1 << share));
            }
        }
    }
    parts.get(member).copied().unwrap_or(0)
}

/// The position of each of a member's shares when the member took it over. One follower reads them
/// all: it starts at the earliest, and skips what a share has already delivered.
#[derive(Debug, Clone)]
pub(crate) struct Positions(pub BTreeMap<u32, Cursor>, pub Sharing);

/// What a group keeps together.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Sharing {
    Chunks,
    /// All that a commit has in packs goes to one member. That is for the companions, each of which
    /// would otherwise fetch every pack and write results for it.
    Packs,
}

impl Positions {
    pub fn earliest(&self) -> Option<Cursor> {
        self.0.values().cloned().reduce(|earliest, next| earliest.earlier(&next))
    }

    /// Whether a chunk of that cell's commit record is still to be delivered here.
    pub fn wants(&self, cell: &CellId, second: u64, chunk: &Stored) -> bool {
        let share = match (chunk, self.1) {
            (Stored::InBlock(_), Sharing::Packs) => share_of_text(&Commit::key(second, cell)),
            _ => share_of(&chunk.key()),
        };
        self.0.get(&share).is_some_and(|position| !position.has_passed(cell, second))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_share_has_one_member_and_the_parts_are_even() {
        let names = Vec::from_iter((0..40).map(|n| format!("member-{n}")));
        for count in [1, 2, 3, 7, 32, 40] {
            let members = Vec::from_iter(names[..count].iter().map(String::as_str));
            let parts = Vec::from_iter(members.iter().map(|member| assigned(member, &members)));
            let sizes = || parts.iter().map(|part| part.count_ones());
            assert_eq!(parts.iter().fold(0, |all, part| all | part), Shares::MAX);
            assert_eq!(sizes().sum::<u32>(), SHARES);
            assert!(sizes().max().unwrap() - sizes().min().unwrap() <= 1, "{count}");
        }
    }

    #[test]
    fn a_key_keeps_its_share_from_release_to_release() {
        let share =
            |number| share_of(&format!("1700000000:1:r-1:event::{number}").parse().unwrap());
        assert_eq!([0, 1, 2, 3].map(share), [17, 8, 31, 4]);
    }
}
