//! Turns a client's request into calls to the owners of its keys, one call to each node.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use epochring_blob::bucket;
use epochring_service::clock;
use epochring_store::wire::{self, KEYS_MAX, Keys, WAIT_MAX};
use epochring_store::{Lookup, Put};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

use crate::config::MEMBERS_MAX;
use crate::disk::Object;
use crate::error::NodeError;
use crate::hook::Hook;
use crate::peers::Peers;
use crate::placement::NodeIndex;
use crate::replica::{Entry, List, Read, Watch, Write, check_name};
use crate::{buckets, merge};

/// A version is the microsecond of its write, with the coordinator below it to break ties.
const VERSIONS_PER_MICROSECOND: u64 = MEMBERS_MAX as u64;

/// When a version was written, as Unix time.
pub(crate) fn written_at(version: u64) -> Duration {
    Duration::from_micros(version / VERSIONS_PER_MICROSECOND)
}

pub(crate) struct Coordinator {
    pub peers: Arc<Peers>,
    pub hook: Hook,
    pub chunks_read_locally: AtomicU64,
    pub chunks_read_remotely: AtomicU64,
    last_microsecond: AtomicU64,
}

/// For each node, the places in a request of the keys that it is asked about.
type Shares = BTreeMap<NodeIndex, Vec<usize>>;

fn share_out<I: IntoIterator<Item = NodeIndex>>(nodes: impl Iterator<Item = (usize, I)>) -> Shares {
    let mut shares = Shares::new();
    for (place, nodes) in nodes {
        nodes.into_iter().for_each(|node| shares.entry(node).or_default().push(place));
    }
    shares
}

fn pick<T: Clone>(items: &[T], places: &[usize]) -> Vec<T> {
    places.iter().map(|&place| items[place].clone()).collect()
}

fn pick_keys(wanted: &Keys, places: &[usize]) -> Keys {
    Keys { bucket: wanted.bucket.clone(), keys: pick(&wanted.keys, places) }
}

fn check_count(keys: usize) -> Result<(), NodeError> {
    match keys <= KEYS_MAX {
        true => Ok(()),
        false => Err(NodeError::TooLarge(format!("a request has at most {KEYS_MAX} keys"))),
    }
}

impl Coordinator {
    pub fn new(peers: Arc<Peers>) -> Self {
        Self {
            hook: Hook::new(peers.clone()),
            peers,
            chunks_read_locally: 0.into(),
            chunks_read_remotely: 0.into(),
            last_microsecond: 0.into(),
        }
    }

    /// Stores each value on all of its owners that are up, and on a write quorum at least.
    pub async fn put(&self, puts: Vec<Put>, content_type: &str) -> Result<(), NodeError> {
        check_count(puts.len())?;
        let (mut entries, mut committed) = (Vec::with_capacity(puts.len()), Vec::new());
        for Put { bucket, key, data } in puts {
            let object =
                Object { version: self.next_version(), content_type: content_type.into(), data };
            let mut entry = Entry { bucket, key, object };
            entry.check()?;
            buckets::admit(&mut entry, &mut committed)?;
            entries.push(entry);
        }

        let placement = &self.peers.placement;
        let owners: Vec<_> =
            entries.iter().map(|entry| placement.owners(&entry.bucket, &entry.key)).collect();
        let fewest_copies = |acks: &[(NodeIndex, ())]| {
            let copies =
                |owners: &Vec<_>| acks.iter().filter(|ack| owners.contains(&ack.0)).count();
            owners.iter().map(copies).min().unwrap_or(usize::MAX)
        };
        let shares = share_out(owners.iter().cloned().enumerate());
        let calls: Vec<_> =
            shares.iter().map(|(&node, places)| (node, Write(pick(&entries, places)))).collect();
        let needed = placement.write_quorum();
        let answers = self.peers.ask(calls, |acks| fewest_copies(acks) >= needed).await;
        match fewest_copies(&answers.replies) {
            copies if copies < needed => {
                Err(answers
                    .into_error(format!("{copies} of the {needed} copies needed were stored")))
            }
            _ => {
                self.hook.fire(committed);
                Ok(())
            }
        }
    }

    pub async fn get(&self, wanted: &Keys) -> Result<Vec<Lookup<Object>>, NodeError> {
        let owners = self.owners_of(wanted)?;
        let mut lookups = vec![None; owners.len()];
        if bucket::is_written_once(&wanted.bucket) {
            let nearest = owners.iter().map(|owners| [self.peers.nearest(owners)]);
            // Whatever the nearest copies leave open is put to all the owners below.
            let shares = share_out(nearest.enumerate());
            if let Err(error @ NodeError::TooLarge(_)) =
                self.read(wanted, &owners, &shares, &mut lookups, false).await
            {
                return Err(error);
            }
        }
        let unsettled = owners.iter().cloned().enumerate().filter(|(at, _)| lookups[*at].is_none());
        self.read(wanted, &owners, &share_out(unsettled), &mut lookups, true).await?;
        Ok(lookups.into_iter().flatten().collect())
    }

    /// Fills in the lookups that the nodes in `shares` can settle, and fails if any stay open.
    async fn read(
        &self,
        wanted: &Keys,
        owners: &[Vec<NodeIndex>],
        shares: &Shares,
        lookups: &mut [Option<Lookup<Object>>],
        must_settle: bool,
    ) -> Result<(), NodeError> {
        let quorum = self.peers.placement.read_quorum();
        let settle = |replies: &[(NodeIndex, Vec<Lookup<Object>>)], place: usize| {
            let copies = replies
                .iter()
                .filter_map(|(node, copies)| copies.get(shares[node].binary_search(&place).ok()?));
            merge::verdict(&wanted.bucket, &Vec::from_iter(copies), owners[place].len(), quorum)
        };
        let open: Vec<usize> =
            (0..lookups.len()).filter(|&place| lookups[place].is_none()).collect();
        let calls: Vec<_> =
            shares.iter().map(|(&node, places)| (node, Read(pick_keys(wanted, places)))).collect();
        let is_enough = |replies: &[_]| {
            !must_settle || open.iter().all(|&place| settle(replies, place).is_some())
        };
        let answers = self.peers.ask(calls, is_enough).await;
        if wanted.bucket == bucket::EVENTS {
            self.count_chunk_reads(&answers.replies);
        }
        open.iter().for_each(|&place| lookups[place] = settle(&answers.replies, place));
        match lookups.iter().position(Option::is_none) {
            None => Ok(()),
            Some(place) => Err(answers.into_error(format!(
                "too few owners of {}/{} answered",
                wanted.bucket, wanted.keys[place]
            ))),
        }
    }

    pub async fn list(&self, request: wire::List) -> Result<Vec<String>, NodeError> {
        check_name("a bucket's name", &request.bucket)?;
        let nodes = 0..self.peers.members().len();
        let calls: Vec<_> = nodes.map(|node| (node, List(request.clone()))).collect();
        let needed = self.peers.placement.list_quorum();
        let answers = self.peers.ask(calls, |pages| pages.len() >= needed).await;
        if answers.replies.len() < needed {
            return Err(answers.into_error(format!(
                "too many nodes are down to be sure, since {needed} must answer"
            )));
        }
        let keys: BTreeSet<_> = answers.replies.into_iter().flat_map(|(_, page)| page).collect();
        Ok(keys.into_iter().take(KEYS_MAX).collect())
    }

    /// Watches one owner of each key. A failure just ends the wait: the read that follows it
    /// reports what is wrong.
    pub async fn wait(&self, wanted: Keys, timeout: Duration) -> Result<(), NodeError> {
        let timeout = timeout.min(WAIT_MAX);
        let owners = self.owners_of(&wanted)?;
        let nearest = owners.iter().map(|owners| [self.peers.nearest(owners)]);
        let mut watches = FuturesUnordered::new();
        for (node, places) in share_out(nearest.enumerate()) {
            watches.push(self.peers.call(node, Watch(pick_keys(&wanted, &places), timeout)));
        }
        tokio::select! {
            Some(_) = watches.next() => {}
            () = tokio::time::sleep(timeout) => {}
        }
        Ok(())
    }

    fn owners_of(&self, wanted: &Keys) -> Result<Vec<Vec<NodeIndex>>, NodeError> {
        check_count(wanted.keys.len())?;
        check_name("a bucket's name", &wanted.bucket)?;
        let owners = |key: &String| {
            check_name("a key", key)?;
            Ok(self.peers.placement.owners(&wanted.bucket, key))
        };
        wanted.keys.iter().map(owners).collect()
    }

    fn count_chunk_reads(&self, replies: &[(NodeIndex, Vec<Lookup<Object>>)]) {
        for (node, copies) in replies {
            let counter = match *node == self.peers.own_index {
                true => &self.chunks_read_locally,
                false => &self.chunks_read_remotely,
            };
            let found = copies.iter().filter(|copy| matches!(copy, Lookup::Found(_))).count();
            counter.fetch_add(found as u64, Relaxed);
        }
    }

    /// Rises with every call, even if the clock stands still or steps back.
    fn next_version(&self) -> u64 {
        self.last_microsecond.fetch_max(clock::now().as_micros() as u64, Relaxed);
        let microsecond = self.last_microsecond.fetch_add(1, Relaxed);
        microsecond * VERSIONS_PER_MICROSECOND + self.peers.own_index as u64
    }
}
