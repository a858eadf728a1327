//! Reads, writes and deletes one key.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use epochring_blob::bucket;
use epochring_protocol::placement::{OWNERS, stable_hash};
use epochring_protocol::wire::Keys;
use tokio::sync::{Mutex, MutexGuard};

use super::Denial;
use crate::coordinator::{self, Found, Order, Quorum};
use crate::node::Node;
use crate::record::{Body, Stamp, check_name, key_of};

const GENERATED_KEY_CHARS: usize = 27;

/// Conditional writes of one key that come through this node take turns.
static TURNS: [Mutex<()>; 64] = [const { Mutex::const_new(()) }; 64];

pub(super) struct Object<'a> {
    pub node: &'a Arc<Node>,
    pub bucket: &'a str,
    pub key: &'a str,
}

/// A value, or else the stamp of its deletion if there was one.
pub(super) type Fetched = Result<(Stamp, Body), Option<Stamp>>;

/// What a write found before it. While this lives, no other such write goes through this node.
pub(super) struct Turn {
    found: Found,
    _guard: MutexGuard<'static, ()>,
}

/// A node that would take a write now.
pub(super) struct Preference {
    /// Its place in the ring's list.
    pub partition: usize,
    pub node: String,
    pub is_primary: bool,
}

pub(super) fn generated_key() -> String {
    // Each state has its own secret keys, where a seeded generator would have 64 bits in all.
    let character = |_| fastrand::Rng::with_seed(RandomState::new().hash_one(0)).alphanumeric();
    (0..GENERATED_KEY_CHARS).map(character).collect()
}

/// The ETag without its quotes.
pub(super) fn vtag(stamp: &Stamp) -> String {
    format!("{:016x}", stamp.version)
}

pub(super) fn vclock(stamp: &Stamp) -> [u8; 8] {
    stamp.version.to_be_bytes()
}

impl Turn {
    /// That of the value, if there is one.
    pub fn current(&self) -> Option<&Stamp> {
        match &self.found {
            Found::Value(stamp, _) | Found::Damaged(stamp) => Some(stamp),
            Found::Missing(_) => None,
        }
    }

    /// That of the value or of its deletion.
    pub fn stamp(&self) -> Option<Stamp> {
        self.found.stamp()
    }
}

impl Object<'_> {
    async fn read(&self, quorum: Quorum) -> Result<Found, Denial> {
        let wanted = Keys { bucket: self.bucket.to_owned(), keys: vec![self.key.to_owned()] };
        let found = coordinator::get(self.node, &wanted, quorum).await;
        Ok(found.map_err(|failure| Denial::of(failure, ["R", "PR"]))?.remove(0))
    }

    pub async fn fetch(&self, quorum: Quorum) -> Result<Fetched, Denial> {
        match self.read(quorum).await? {
            Found::Value(stamp, body) => Ok(Ok((stamp, body))),
            Found::Missing(tombstone) => Ok(Err(tombstone)),
            Found::Damaged(_) => Err(Denial::Damaged(format!("{}/{}", self.bucket, self.key))),
        }
    }

    /// Reads for a write that has a condition, or that deletes.
    pub async fn take_turn(&self, quorum: Quorum) -> Result<Turn, Denial> {
        let place = stable_hash(&key_of(self.bucket, self.key)) as usize % TURNS.len();
        let _guard = TURNS[place].lock().await;
        // One copy of a chunk would not show that another node holds a newer one.
        let nodes = quorum.nodes.or(bucket::is_written_once(self.bucket).then_some(2));
        Ok(Turn { found: self.read(Quorum { nodes, ..quorum }).await?, _guard })
    }

    /// With no body, it deletes.
    pub async fn write(
        &self,
        body: Option<Body>,
        turn: Option<Turn>,
        quorum: Quorum,
    ) -> Result<Stamp, Denial> {
        let (bucket, key) = (self.bucket.to_owned(), self.key.to_owned());
        let order = Order { bucket, key, body, replaces: turn.as_ref().and_then(Turn::stamp) };
        let stamps = coordinator::put(self.node, vec![order], quorum).await;
        Ok(stamps.map_err(|failure| Denial::of(failure, ["DW", "PW"]))?[0])
    }

    /// What a write has left. For a manifest that is more than was written.
    pub async fn as_written(&self, stamp: Stamp, body: Body) -> Result<Fetched, Denial> {
        match self.bucket {
            bucket::EPOCHS => self.fetch(Quorum::default()).await,
            _ => Ok(Ok((stamp, body))),
        }
    }

    pub fn preflist(&self) -> Result<Vec<Preference>, Denial> {
        check_name("a bucket's name", self.bucket)?;
        check_name("a key", self.key)?;
        let view = self.node.membership.view()?;
        let circle = view.layouts[0].preference_list(&key_of(self.bucket, self.key));
        let live = circle.iter().enumerate().filter(|(_, node)| !view.peers[**node].is_suspect());
        let preference = |(rank, &partition): (usize, &usize)| Preference {
            partition,
            node: view.peers[partition].name.clone(),
            is_primary: rank < OWNERS,
        };
        Ok(live.take(OWNERS).map(preference).collect())
    }
}
