//! Reads, writes and deletes one key.

use std::sync::Arc;

use epochring_blob::bucket;
use epochring_protocol::placement::{OWNERS, stable_hash};
use epochring_protocol::wire::Keys;
use epochring_runtime::random;
use epochring_store::Lookup;
use epochring_store::blocks::Blocks;
use tokio::sync::{Mutex, MutexGuard};

use super::RiakError;
use crate::api::Api;
use crate::coordinator::{Coordinator, Found, Mutation, Quorum};
use crate::error::NodeError;
use crate::record::{Body, Stamp, check_name, key_of};

const GENERATED_KEY_CHARS: usize = 27;
const ALPHABET: &[u8; 62] = b"0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";

/// Conditional writes of one key that come through this node run one at a time.
static KEY_LOCKS: [Mutex<()>; 64] = [const { Mutex::const_new(()) }; 64];

pub(super) struct Object<'a> {
    coordinator: &'a Coordinator,
    blocks: &'a Arc<Blocks>,
    pub bucket: &'a str,
    pub key: &'a str,
}

/// A value, or else the stamp of its deletion if there was one.
pub(super) type Fetched = Result<(Stamp, Body), Option<Stamp>>;

/// What a write read beforehand. While this lives, no other such write of the key goes through this
/// node.
pub(super) struct KeyLock {
    pub found: Found,
    _guard: MutexGuard<'static, ()>,
}

/// A node that would take a write now, in the form that both APIs send.
#[derive(Clone, PartialEq, prost::Message, serde::Serialize)]
pub struct PreflistItem {
    /// The node's index among the members.
    #[prost(int64, required, tag = "1")]
    partition: i64,
    #[prost(string, required, tag = "2")]
    node: String,
    #[prost(bool, required, tag = "3")]
    primary: bool,
}

pub(super) fn generated_key() -> String {
    // A client may use such a key as a secret link.
    let character = |_| char::from(ALPHABET[random::unguessable() as usize % ALPHABET.len()]);
    (0..GENERATED_KEY_CHARS).map(character).collect()
}

/// The ETag without its quotes.
pub(super) fn vtag(stamp: &Stamp) -> String {
    format!("{:016x}", stamp.version)
}

pub(super) fn vclock(stamp: &Stamp) -> [u8; 8] {
    stamp.version.to_be_bytes()
}

impl<'a> Object<'a> {
    pub fn new(api: &'a Api, bucket: &'a str, key: &'a str) -> Self {
        Self { coordinator: &api.coordinator, blocks: &api.blocks, bucket, key }
    }

    async fn read(&self, quorum: Quorum) -> Result<Found, RiakError> {
        let wanted = Keys { bucket: self.bucket.to_owned(), keys: vec![self.key.to_owned()] };
        let found = self.coordinator.get(&wanted, quorum).await;
        let loose = found.map_err(|error| RiakError::of(error, ["R", "PR"]))?.remove(0);
        if !bucket::is_compacted(self.bucket) {
            return Ok(loose);
        }
        let whole =
            self.blocks.complete(self.bucket, &wanted.keys, vec![loose.clone().into()]).await;
        Ok(match (whole.map_err(NodeError::from)?.remove(0), loose) {
            (Lookup::Found(value), Found::Value(stamp, body)) if value.data == body.data => {
                Found::Value(stamp, body)
            }
            (Lookup::Found(value), _) => {
                let meta = if self.bucket == bucket::EPOCHS { "text/plain" } else { "" };
                Found::Value(Stamp::of(&value), Body { meta: meta.into(), data: value.data })
            }
            (Lookup::Missing, loose) => Found::Missing(loose.stamp()),
            (Lookup::Damaged, loose) => Found::Damaged(loose.stamp().unwrap_or(Stamp {
                version: 0,
                expires: 0,
                kept_until: 0,
            })),
        })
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
        let replaces = key_lock.as_ref().and_then(|it| it.found.stamp());
        let deleted = key_lock.as_ref().filter(|_| body.is_none()).and_then(|it| match &it.found {
            Found::Value(stamp, body) => Some(stamp.value_of(body.data.clone())),
            Found::Damaged(stamp) => Some(stamp.value_of(Default::default())),
            Found::Missing(_) => None,
        });
        let mutation = Mutation { bucket, key, body, replaces, keep: None };
        let stamps = self.coordinator.put(vec![mutation], quorum).await;
        let stamp = stamps.map_err(|error| RiakError::of(error, ["DW", "PW"]))?[0];
        let noted = self.blocks.note_change((self.bucket, self.key), deleted.as_ref()).await;
        noted.map_err(NodeError::from)?;
        Ok(stamp)
    }

    /// The value after a write. A write adds to a manifest, so a manifest is read back whole.
    pub async fn as_written(&self, stamp: Stamp, body: Body) -> Result<Fetched, RiakError> {
        match self.bucket {
            bucket::EPOCHS => self.fetch(Quorum::default()).await,
            _ => Ok(Ok((stamp, body))),
        }
    }

    pub fn preflist(&self) -> Result<Vec<PreflistItem>, RiakError> {
        check_name("a bucket's name", self.bucket)?;
        check_name("a key", self.key)?;
        let view = self.coordinator.membership.view()?;
        let nodes = view.layouts[0].preference_list(&key_of(self.bucket, self.key));
        let live = nodes.into_iter().enumerate().filter(|&(_, it)| !view.peers[it].is_suspect());
        let item = |(rank, node): (usize, usize)| PreflistItem {
            partition: node as i64,
            node: view.peers[node].name.clone(),
            primary: rank < OWNERS,
        };
        Ok(live.take(OWNERS).map(item).collect())
    }
}
