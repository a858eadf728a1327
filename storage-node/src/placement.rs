//! Which nodes own a key.
//!
//! Placement is a stored format: a change here strands every value. So the hasher has a fixed
//! key and is fed only bytes, never Rust's own `Hash` of a string or a native-endian number.

use std::hash::{BuildHasherDefault, Hash, Hasher};

use consistent_hash_ring::{Ring, RingBuilder};
use siphasher::sip::SipHasher13;

const COPIES: usize = 3;

/// With this many, the fullest of 30 nodes holds only a few percent more than the mean.
const VIRTUAL_NODES: usize = 1024;

/// A node's place in the list of members.
pub(crate) type NodeIndex = usize;

/// A hash that is the same on every machine and in every release.
pub(crate) fn stable_hash(bytes: &[u8]) -> u64 {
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
struct Node {
    name_hash: u64,
    index: NodeIndex,
}

impl Hash for Node {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        hasher.write_u64(self.name_hash);
    }
}

struct Key<'a>(&'a str, &'a str);

impl Hash for Key<'_> {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        for part in [self.0.as_bytes(), b"\0", self.1.as_bytes()] {
            hasher.write(part);
        }
    }
}

pub(crate) struct Placement(Ring<Node, BuildHasherDefault<StableHasher>>);

impl Placement {
    pub fn new<'a>(names: impl Iterator<Item = &'a str>) -> Self {
        let nodes = names
            .enumerate()
            .map(|(index, name)| Node { name_hash: stable_hash(name.as_bytes()), index });
        Self(RingBuilder::new(Default::default()).vnodes(VIRTUAL_NODES).nodes_iter(nodes).build())
    }

    /// The distinct nodes that keep a key, in order of preference.
    pub fn owners(&self, bucket: &str, key: &str) -> Vec<NodeIndex> {
        self.0.replicas(Key(bucket, key)).take(COPIES).map(|node| node.index).collect()
    }

    /// How many copies a write needs before it is acknowledged.
    pub fn write_quorum(&self) -> usize {
        self.0.len().min(2)
    }

    /// How many owners must answer for one of them to have seen every acknowledged write.
    pub fn read_quorum(&self) -> usize {
        self.0.len().min(COPIES) - self.write_quorum() + 1
    }

    /// The same for a listing, which concerns every node.
    pub fn list_quorum(&self) -> usize {
        self.0.len() - self.write_quorum() + 1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ring(nodes: usize) -> Placement {
        let names: Vec<_> = (1..=nodes).map(|number| format!("node-{number}")).collect();
        Placement::new(names.iter().map(String::as_str))
    }

    #[test]
    fn known_keys_stay_where_they_were_stored() {
        let ring = ring(5);
        let owners = [
            ring.owners("events", "1700000000:1:r-0000000abc:event::0"),
            ring.owners("events", "1700000000:1:r-0000000abc:event::1"),
            ring.owners("epochs", "1700000000-1"),
            ring.owners("registry", "substream:é"),
        ];
        assert_eq!(owners, [[0, 2, 1], [3, 1, 2], [4, 0, 2], [2, 1, 4]]);
    }

    #[test]
    fn every_key_has_distinct_owners_and_nodes_share_evenly() {
        for nodes in [1, 2, 3, 5, 9] {
            let (ring, mut held) = (ring(nodes), vec![0; nodes]);
            for key in 0..20_000 {
                let mut owners = ring.owners("events", &key.to_string());
                owners.sort();
                owners.dedup();
                assert_eq!(owners.len(), nodes.min(3));
                owners.into_iter().for_each(|owner| held[owner] += 1);
            }
            let mean = 20_000 * nodes.min(3) / nodes;
            assert!(held.iter().all(|&keys| keys < mean * 11 / 10), "{held:?}");
        }
    }
}
