//! What one node does with its own copies when a coordinator calls.
//!
//! On disk a key is `bucket NUL key`. Each addition to a manifest is a record of its own, under
//! `bucket NUL key NUL digest`, so adding never rewrites what is there and a retry adds nothing.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use epochring_blob::{ChunkKey, bucket};
use epochring_store::wire::{self, BODY_BYTES_MAX, Call, KEYS_MAX, Keys, WAIT_MAX};
use epochring_store::{KeyRange, Lookup};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::disk::{Disk, Object, Record};
use crate::error::NodeError;
use crate::hook::Companion;
use crate::merge;
use crate::placement::stable_hash;

/// Room for a chunk key whose three tags are all escapes, several times over.
const NAME_BYTES_MAX: usize = 4096;

/// Riak's own limit.
const VALUE_BYTES_MAX: usize = 50 << 20;

pub(crate) struct Replica {
    pub disk: Arc<Disk>,
    pub companion: Companion,
    written: watch::Sender<()>,
    stop: CancellationToken,
}

impl Replica {
    pub fn new(disk: Disk, companion: Companion, stop: CancellationToken) -> Self {
        Self { disk: Arc::new(disk), companion, written: watch::Sender::new(()), stop }
    }

    async fn on_disk<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Disk) -> Result<T, NodeError> + Send + 'static,
    ) -> Result<T, NodeError> {
        let disk = self.disk.clone();
        tokio::task::spawn_blocking(move || work(&disk)).await.map_err(io::Error::other)?
    }
}

/// A call from a coordinator, which may be this node itself.
pub(crate) trait ReplicaCall: Call {
    fn answer(
        self,
        replica: &Replica,
    ) -> impl Future<Output = Result<Self::Reply, NodeError>> + Send;
}

/// One versioned write.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub bucket: String,
    pub key: String,
    pub object: Object,
}

impl Entry {
    pub fn check(&self) -> Result<(), NodeError> {
        check_name("a bucket's name", &self.bucket)?;
        check_name("a key", &self.key)?;
        if self.object.content_type.len() > NAME_BYTES_MAX {
            return Err(NodeError::Invalid(format!(
                "a content type is at most {NAME_BYTES_MAX} bytes"
            )));
        }
        if self.object.data.len() > VALUE_BYTES_MAX {
            return Err(NodeError::TooLarge(format!("a value is at most {VALUE_BYTES_MAX} bytes")));
        }
        Ok(())
    }

    fn into_record(self) -> Record {
        let mut key = disk_key(&self.bucket, &self.key);
        if self.bucket == bucket::EPOCHS {
            key.push(0);
            key.extend(stable_hash(&self.object.data).to_be_bytes());
        }
        Record { key, object: self.object }
    }
}

pub(crate) fn check_name(what: &str, name: &str) -> Result<(), NodeError> {
    if (1..=NAME_BYTES_MAX).contains(&name.len()) && !name.contains('\0') {
        return Ok(());
    }
    Err(NodeError::Invalid(format!("{what} is 1 to {NAME_BYTES_MAX} bytes, none of them NUL")))
}

fn disk_key(bucket: &str, key: &str) -> Vec<u8> {
    [bucket.as_bytes(), b"\0", key.as_bytes()].concat()
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Write(pub Vec<Entry>);

impl Call for Write {
    const PATH: &'static str = "/v1/replica/write";
    type Reply = ();
}

impl ReplicaCall for Write {
    async fn answer(self, replica: &Replica) -> Result<(), NodeError> {
        self.0.iter().try_for_each(Entry::check)?;
        replica.disk.write(self.0.into_iter().map(Entry::into_record).collect()).await?;
        replica.written.send_replace(());
        Ok(())
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Read(pub Keys);

impl Call for Read {
    const PATH: &'static str = "/v1/replica/read";
    type Reply = Vec<Lookup<Object>>;
}

impl ReplicaCall for Read {
    async fn answer(self, replica: &Replica) -> Result<Self::Reply, NodeError> {
        let Keys { bucket, keys } = self.0;
        let mut bytes = 0;
        let mut read = move |disk: &Disk, key: &str| {
            let copy = read_copy(disk, &bucket, key)?;
            if let Lookup::Found(object) = &copy {
                bytes += object.data.len();
            }
            match bytes <= BODY_BYTES_MAX {
                true => Ok(copy),
                false => {
                    Err(NodeError::TooLarge(format!("the values exceed {BODY_BYTES_MAX} bytes")))
                }
            }
        };
        replica.on_disk(move |disk| keys.iter().map(|key| read(disk, key)).collect()).await
    }
}

fn read_copy(disk: &Disk, bucket: &str, key: &str) -> io::Result<Lookup<Object>> {
    let key = disk_key(bucket, key);
    if bucket != bucket::EPOCHS {
        return disk.get(&key);
    }
    let mut additions = Vec::new();
    for addition in
        disk.list([&key[..], b"\0"].concat()..[&key[..], b"\x01"].concat(), usize::MAX)?
    {
        match disk.get(&addition)? {
            Lookup::Found(object) => additions.push(object),
            Lookup::Missing | Lookup::Damaged => return Ok(Lookup::Damaged),
        }
    }
    Ok(merge::union(&additions).map_or(Lookup::Missing, Lookup::Found))
}

#[derive(Serialize, Deserialize)]
pub(crate) struct List(pub wire::List);

impl Call for List {
    const PATH: &'static str = "/v1/replica/list";
    type Reply = Vec<String>;
}

impl ReplicaCall for List {
    async fn answer(self, replica: &Replica) -> Result<Vec<String>, NodeError> {
        replica.on_disk(move |disk| Ok(list_page(disk, &self.0.bucket, self.0.range)?)).await
    }
}

fn list_page(disk: &Disk, bucket: &str, mut range: KeyRange) -> io::Result<Vec<String>> {
    let end = match &range.end {
        Some(end) => disk_key(bucket, end),
        None => [bucket.as_bytes(), b"\x01"].concat(),
    };
    let mut keys: Vec<String> = Vec::new();
    loop {
        let wanted = KEYS_MAX - keys.len();
        let found = disk.list(disk_key(bucket, &range.start)..end.clone(), wanted)?;
        let names = found.iter().filter_map(|key| key.split(|&byte| byte == 0).nth(1));
        keys.extend(names.map(|name| String::from_utf8_lossy(name).into_owned()));
        keys.dedup();
        match keys.last() {
            Some(last) if found.len() == wanted && keys.len() < KEYS_MAX => {
                range.resume_after(last)
            }
            _ => return Ok(keys),
        }
    }
}

/// Returns once this node holds one of the keys, or the time is up.
#[derive(Serialize, Deserialize)]
pub(crate) struct Watch(pub Keys, pub Duration);

impl Call for Watch {
    const PATH: &'static str = "/v1/replica/watch";
    type Reply = ();
}

impl ReplicaCall for Watch {
    async fn answer(self, replica: &Replica) -> Result<(), NodeError> {
        let deadline = tokio::time::Instant::now() + self.1.min(WAIT_MAX);
        let wanted = Arc::new(self.0);
        let mut written = replica.written.subscribe();
        loop {
            let wanted = wanted.clone();
            if replica.on_disk(move |disk| Ok(holds_any(disk, &wanted)?)).await? {
                return Ok(());
            }
            tokio::select! {
                Ok(()) = written.changed() => {}
                () = tokio::time::sleep_until(deadline) => return Ok(()),
                () = replica.stop.cancelled() => return Ok(()),
            }
        }
    }
}

fn holds_any(disk: &Disk, wanted: &Keys) -> io::Result<bool> {
    for key in &wanted.keys {
        if !matches!(read_copy(disk, &wanted.bucket, key)?, Lookup::Missing) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Hands newly committed chunks to this node's companion.
#[derive(Serialize, Deserialize)]
pub(crate) struct Announce(pub Vec<ChunkKey>);

impl Call for Announce {
    const PATH: &'static str = "/v1/replica/announce";
    type Reply = ();
}

impl ReplicaCall for Announce {
    async fn answer(self, replica: &Replica) -> Result<(), NodeError> {
        replica.companion.announce(self.0);
        Ok(())
    }
}
