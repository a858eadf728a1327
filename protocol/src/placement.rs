//! Decides which nodes store a key, by consistent hashing.
//!
//! Each key has a *preference list* of up to five nodes. The first three are its owners. The others
//! are *fallback nodes*, which take writes while an owner is down. The read and write quorums
//! overlap, so every read reaches a node that took each acknowledged write.
//!
//! Placement is a stored format: a change here strands every value. So the hasher has a fixed
//! key and is fed only bytes, never Rust's own `Hash` of a string or a native-endian number.

use std::hash::{BuildHasherDefault, Hash, Hasher};

use consistent_hash_ring::{Ring, RingBuilder};
use serde::{Deserialize, Serialize};
use siphasher::sip::SipHasher13;

/// How many nodes own a key, in a ring that has as many.
pub const OWNERS: usize = 3;

/// The length of a preference list: the owners, then the fallback nodes.
pub const PREFERENCE_LIST_NODES: usize = 5;

/// With this many, the fullest of 30 nodes holds only a few percent more than the mean.
const VIRTUAL_NODES_PER_WEIGHT: usize = 1024;

/// A node's index in a list of members.
pub type NodeIndex = usize;

/// One node of a ring.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    /// Tells it from an earlier node of the same name.
    pub id: u64,
    pub name: String,
    /// The name that placement hashes: the node's own, or the seat of the node that it replaced.
    pub seat: String,
    pub url: String,
    /// Its share of the keys, against the other nodes' weights.
    pub weight: u8,
    /// The nodes that may fail with it have the same zone.
    pub zone: Option<String>,
}

/// A hash that is the same on every machine and in every release.
pub fn stable_hash(bytes: &[u8]) -> u64 {
    SipHasher13::new().hash(bytes)
}

#[derive(Default)]
struct StableHasher(SipHasher13);

impl Hasher for StableHasher {
    fn finish(&self) -> u64 {
        self.0.finish()
    }

    fn write(&mut self, bytes: &[u8]) {
        self.0.write(bytes);
    }

    fn write_u64(&mut self, number: u64) {
        self.write(&number.to_le_bytes());
    }
}

#[derive(Clone, PartialEq, Eq)]
struct Seat {
    hash: u64,
    node: NodeIndex,
}

impl Hash for Seat {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        hasher.write_u64(self.hash);
    }
}

struct Key<'a>(&'a [u8], &'a [u8]);

impl Hash for Key<'_> {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        for part in [self.0, b"\0", self.1] {
            hasher.write(part);
        }
    }
}

/// Computes preference lists for one list of members.
pub struct Placement {
    ring: Ring<Seat, BuildHasherDefault<StableHasher>>,
    /// Each node's zone, as the index of the zone's first node. A node with no zone is its own
    /// zone.
    zone_of: Vec<NodeIndex>,
    /// For each position in a preference list, how many earlier nodes share that node's zone.
    rounds: Vec<usize>,
}

impl Placement {
    /// The cost is quadratic in the total weight: a fraction of a second at 30.
    pub fn new(members: &[Member]) -> Self {
        let seats = members.iter().enumerate().map(|(node, member)| {
            let seat = Seat { hash: stable_hash(member.seat.as_bytes()), node };
            (seat, usize::from(member.weight.max(1)) * VIRTUAL_NODES_PER_WEIGHT)
        });
        let ring = RingBuilder::new(Default::default()).weighted_nodes_iter(seats).build();
        let zone = |(node, member): (NodeIndex, &Member)| {
            let shares_zone = |other: &Member| other.zone.is_some() && other.zone == member.zone;
            members.iter().position(shares_zone).unwrap_or(node)
        };
        let zone_of: Vec<_> = members.iter().enumerate().map(zone).collect();
        let earlier_in_zone =
            |node| zone_of[..node].iter().filter(|&&z| z == zone_of[node]).count();
        let mut rounds: Vec<_> = (0..members.len()).map(earlier_in_zone).collect();
        rounds.sort_unstable();
        rounds.truncate(PREFERENCE_LIST_NODES);
        Self { ring, zone_of, rounds }
    }

    /// The first `count` nodes of a key's preference list. They follow the ring's order, except
    /// that zones are used round-robin: none repeats while another has an unused node in this
    /// round.
    pub fn preference_list(&self, bucket: &[u8], key: &[u8], count: usize) -> Vec<NodeIndex> {
        let mut candidates = self.ring.replicas(Key(bucket, key)).map(|seat| seat.node);
        let (mut list, mut skipped) = (Vec::with_capacity(count), Vec::new());
        for &round in self.rounds.iter().take(count) {
            let fits_round = |node: NodeIndex| {
                let same_zone = list.iter().filter(|&&n| self.zone_of[n] == self.zone_of[node]);
                same_zone.count() == round
            };
            let next = match skipped.iter().position(|&node| fits_round(node)) {
                Some(place) => Some(skipped.remove(place)),
                None => candidates.find(|&node| {
                    fits_round(node) || {
                        skipped.push(node);
                        false
                    }
                }),
            };
            list.extend(next);
        }
        list
    }

    /// The distinct nodes that keep a key, in order of preference.
    pub fn owners(&self, bucket: &str, key: &str) -> Vec<NodeIndex> {
        self.preference_list(bucket.as_bytes(), key.as_bytes(), OWNERS)
    }

    /// How many copies a write needs before it is acknowledged.
    pub fn write_quorum(&self) -> usize {
        match self.rounds.len() {
            PREFERENCE_LIST_NODES => OWNERS,
            nodes => nodes.min(2),
        }
    }

    /// How many nodes of a preference list must answer to cover every acknowledged write.
    pub fn read_quorum(&self) -> usize {
        self.rounds.len() - self.write_quorum() + 1
    }

    /// Whether every preference list still has a read quorum without the nodes that are `silent`.
    pub fn can_spare(&self, silent: impl Fn(NodeIndex) -> bool) -> bool {
        let per_zone_max = self.rounds.last().map_or(0, |round| round + 1);
        let mut silent_in_zone = vec![0; self.zone_of.len()];
        for node in (0..self.zone_of.len()).filter(|&node| silent(node)) {
            silent_in_zone[self.zone_of[node]] += 1;
        }
        let worst: usize = silent_in_zone.iter().map(|&count| per_zone_max.min(count)).sum();
        worst < self.write_quorum()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn members(nodes: usize) -> Vec<Member> {
        let member = |number: usize| {
            let (name, url) = (format!("node-{number}"), String::new());
            Member { id: number as u64, seat: name.clone(), name, url, weight: 1, zone: None }
        };
        (1..=nodes).map(member).collect()
    }

    fn zoned(zones: &str) -> Vec<Member> {
        let zone = |(member, zone): (_, char)| Member { zone: Some(zone.into()), ..member };
        members(zones.len()).into_iter().zip(zones.chars()).map(zone).collect()
    }

    fn preference_lists(members: &[Member], keys: usize, count: usize) -> Vec<Vec<NodeIndex>> {
        let ring = Placement::new(members);
        let key = |n: usize| format!("{}:1:r-0000000abc:event::{n}", 1_700_000_000 + n / 10);
        (0..keys).map(|n| ring.preference_list(b"events", key(n).as_bytes(), count)).collect()
    }

    fn loads(preference_lists: &[Vec<NodeIndex>], nodes: usize) -> Vec<f64> {
        let mut held = vec![0.0; nodes];
        preference_lists.iter().flatten().for_each(|&node| held[node] += 1.0);
        held
    }

    #[test]
    fn known_keys_stay_where_they_were_stored() {
        let keys = [
            ("events", "1700000000:1:r-0000000abc:event::0"),
            ("events", "1700000000:1:r-0000000abc:event::1"),
            ("epochs", "1700000000-1"),
            ("registry", "substream:é"),
        ];
        let ring = Placement::new(&members(5));
        let owners = keys.map(|(bucket, key)| ring.owners(bucket, key));
        assert_eq!(owners, [[0, 2, 1], [3, 1, 2], [4, 0, 2], [2, 1, 4]]);

        let mut members = zoned("aaabbcc");
        members[1].weight = 3;
        let ring = Placement::new(&members);
        let lists = keys.map(|(bucket, key)| {
            ring.preference_list(bucket.as_ref(), key.as_ref(), PREFERENCE_LIST_NODES)
        });
        assert_eq!(lists, [[1, 5, 4, 0, 6], [3, 1, 6, 2, 5], [4, 0, 6, 1, 3], [2, 6, 3, 1, 5]]);
    }

    #[test]
    fn a_preference_list_has_distinct_nodes_and_the_quorums_overlap() {
        for nodes in 1..=9 {
            for list in preference_lists(&members(nodes), 2000, PREFERENCE_LIST_NODES) {
                assert_eq!(BTreeSet::from_iter(list).len(), nodes.min(PREFERENCE_LIST_NODES));
            }
            let ring = Placement::new(&members(nodes));
            assert!(ring.write_quorum() + ring.read_quorum() > nodes.min(PREFERENCE_LIST_NODES));
            assert!(ring.write_quorum() >= nodes.min(2) && ring.read_quorum() <= OWNERS);
        }
    }

    #[test]
    fn thirty_nodes_share_evenly_and_one_more_moves_little() {
        const KEYS: usize = 200_000;
        let [before, after] = [30, 31].map(|nodes| preference_lists(&members(nodes), KEYS, OWNERS));
        let copies = (KEYS * OWNERS) as f64;
        let fullest = loads(&before, 30).into_iter().fold(0.0, f64::max) / (copies / 30.0);
        let is_new = |(old, new): (&Vec<usize>, &Vec<usize>)| {
            new.iter().filter(|n| !old.contains(n)).count()
        };
        let moved = before.iter().zip(&after).map(is_new).sum::<usize>() as f64 / (copies / 31.0);
        println!("fullest {fullest:.3} times the mean; moved {moved:.3} times the least");
        assert!(fullest <= 1.10 && moved <= 1.2);
    }

    #[test]
    fn a_node_of_twice_the_weight_holds_about_twice_as_much() {
        let mut members = members(20);
        members[0].weight = 2;
        let held = loads(&preference_lists(&members, 50_000, OWNERS), 20);
        let ratio = held[0] / (held[1..].iter().sum::<f64>() / 19.0);
        assert!((1.75..2.15).contains(&ratio), "{ratio}");
    }

    #[test]
    fn owners_are_in_different_zones_where_there_are_enough() {
        for (zones, expected) in [("aaabbbccc", 3), ("aaaaabc", 3), ("aabbccdd", 3), ("aaab", 2)] {
            for list in preference_lists(&zoned(zones), 2000, PREFERENCE_LIST_NODES) {
                let distinct = BTreeSet::from_iter(&list).len();
                assert_eq!(distinct, zones.len().min(PREFERENCE_LIST_NODES));
                let of_owners = list[..OWNERS].iter().map(|&node| zones.as_bytes()[node]);
                assert_eq!(BTreeSet::from_iter(of_owners).len(), expected, "{zones}");
            }
        }
    }

    #[test]
    fn sparing_nodes_leaves_every_preference_list_a_read_quorum() {
        for members in [members(3), members(4), members(7), zoned("aaabbbccc"), zoned("aaaab")] {
            let ring = Placement::new(&members);
            let lists = BTreeSet::from_iter(preference_lists(&members, 500, PREFERENCE_LIST_NODES));
            for silent in 0..1u32 << members.len() {
                let is_silent = |node: NodeIndex| silent >> node & 1 == 1;
                let answers = |list: &Vec<_>| list.iter().filter(|&&n| !is_silent(n)).count();
                let fewest = lists.iter().map(answers).min().unwrap();
                assert!(!ring.can_spare(is_silent) || fewest >= ring.read_quorum());
            }
        }
        assert!(Placement::new(&members(7)).can_spare(|node| node < 2));
        assert!(Placement::new(&zoned("aaabbbccc")).can_spare(|node| node < 3));
    }
}
