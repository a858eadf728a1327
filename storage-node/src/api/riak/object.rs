//! Reads, writes and deletes one key.

use epochring_blob::bucket;
use epochring_protocol::placement::{OWNERS, stable_hash};
use epochring_protocol::wire::Keys;
use epochring_runtime::{clock, random};
use tokio::sync::{Mutex, MutexGuard};

use super::RiakError;
use crate::coordinator::{Coordinator, Found, Mutation, Quorum};
use crate::record::{Body, Stamp, check_name, key_of};

const GENERATED_KEY_CHARS: usize = 27;
const ALPHABET: &[u8; 62] = b"0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";

/// Conditional writes of one key that come through this node run one at a time.
static KEY_LOCKS: [Mutex<()>; 64] = [const { Mutex::const_new(()) }; 64];

pub(super) struct Object<'a> {
    pub coordinator: &'a Coordinator,
    pub bucket: &'a str,
    pub key: &'a str,
}

/// A value, or else the stamp of its deletion if there was one.
pub(super) type Fetched = Result<(Stamp, Body), Option<Stamp>>;

/// What a write read beforehand. While this lives, no other such write of the key goes through this
/// node.
pub(super) struct KeyLock {
    found: Found,
    _guard: MutexGuard<'static, ()>,
}

/// A node that would take a write now.
pub(super) struct Preference {
    /// The node's index among the members.
    pub partition: usize,
    pub node: String,
    pub is_primary: bool,
}

pub(super) fn generated_key() -> String {
    // The generator has only 64 bits of state. With the time mixed in, two nodes whose generators
    // meet still make different keys.
    let nanos = clock::now().as_nanos().to_le_bytes();
    let character = |at: usize| {
        let drawn = random::u64(..ALPHABET.len() as u64) as usize + usize::from(nanos[at % 8]);
        char::from(ALPHABET[drawn % ALPHABET.len()])
    };
    (0..GENERATED_KEY_CHARS).map(character).collect()
}

/// The ETag without its quotes.
pub(super) fn vtag(stamp: &Stamp) -> String {
    format!("{:016x}", stamp.version)
}

pub(super) fn vclock(stamp: &Stamp) -> [u8; 8] {
    stamp.version.to_be_bytes()
}

impl KeyLock {
    /// The stamp of the value, if there is one.
    pub fn current(&self) -> Option<&Stamp> {
        match &self.found {
            Found::Value(stamp, _) | Found::Damaged(stamp) => Some(stamp),
            Found::Missing(_) => None,
        }
    }

    /// The stamp of the value or of its deletion.
    pub fn stamp(&self) -> Option<Stamp> {
        self.found.stamp()
    }
}

impl Object<'_> {
    async fn read(&self, quorum: Quorum) -> Result<Found, RiakError> {
        let wanted = Keys { bucket: self.bucket.to_owned(), keys: vec![self.key.to_owned()] };
        let found = self.coordinator.get(&wanted, quorum).await;
        Ok(found.map_err(|failure| RiakError::of(failure, ["R", "PR"]))?.remove(0))
    }

    pub async fn fetch(&self, quorum: Quorum) -> Result<Fetched, RiakError> {
        match self.read(quorum).await? {
            Found::Value(stamp, body) => Ok(Ok((stamp, body))),
            Found::Missing(tombstone) => Ok(Err(tombstone)),
            Found::Damaged(_) => Err(RiakError::Damaged(format!("{}/{}", self.bucket, self.key))),
        }
    }

    /// Reads for a write that has a condition, or that deletes.
    pub async fn lock_and_read(&self, quorum: Quorum) -> Result<KeyLock, RiakError> {
        let index = stable_hash(&key_of(self.bucket, self.key)) as usize % KEY_LOCKS.len();
        let _guard = KEY_LOCKS[index].lock().await;
        // One copy of a chunk would not show that another node holds a newer one.
        let nodes = quorum.nodes.or(bucket::is_written_once(self.bucket).then_some(2));
        Ok(KeyLock { found: self.read(Quorum { nodes, ..quorum }).await?, _guard })
    }

    /// With no body, it deletes.
    pub async fn write(
        &self,
        body: Option<Body>,
        key_lock: Option<KeyLock>,
        quorum: Quorum,
    ) -> Result<Stamp, RiakError> {
        let (bucket, key) = (self.bucket.to_owned(), self.key.to_owned());
        let mutation =
            Mutation { bucket, key, body, replaces: key_lock.as_ref().and_then(KeyLock::stamp) };
        let stamps = self.coordinator.put(vec![mutation], quorum).await;
        Ok(stamps.map_err(|failure| RiakError::of(failure, ["DW", "PW"]))?[0])
    }

    /// The value after a write. For a manifest that is more than was written.
    pub async fn as_written(&self, stamp: Stamp, body: Body) -> Result<Fetched, RiakError> {
        match self.bucket {
            bucket::EPOCHS => self.fetch(Quorum::default()).await,
            _ => Ok(Ok((stamp, body))),
        }
    }

    pub fn preflist(&self) -> Result<Vec<Preference>, RiakError> {
        check_name("a bucket's name", self.bucket)?;
        check_name("a key", self.key)?;
        let view = self.coordinator.membership.view()?;
        let preference_list = view.layouts[0].preference_list(&key_of(self.bucket, self.key));
        let live =
            preference_list.iter().enumerate().filter(|(_, node)| !view.peers[**node].is_suspect());
        let preference = |(rank, &partition): (usize, &usize)| Preference {
            partition,
            node: view.peers[partition].name.clone(),
            is_primary: rank < OWNERS,
        };
        Ok(live.take(OWNERS).map(preference).collect())
    }
}
