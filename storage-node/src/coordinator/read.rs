//! Reads keys, and repairs the owners that turn out to lack them.
//!
//! The nearest owner is asked first. Its good copy settles a value that is written once. For
//! anything else, absence included, a quorum says whether it has something newer.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytes::Bytes;
use epochring_blob::bucket;
use epochring_protocol::placement::NodeIndex;
use epochring_protocol::wire::{Keys, WAIT_MAX};
use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;

use super::fan_out::{self, Errand};
use super::merge::{Found, Merge};
use super::{Failure, Quorum, check_count, under_current_ring};
use crate::error::NodeError;
use crate::node::Node;
use crate::peers::{self, PATIENCE};
use crate::record::{Cutoff, Held, Record, check_name, key_of};
use crate::replica::{Read, Vouched, Watch, Write};
use crate::ring::{Layout, View};

/// A younger record is most likely still on its way to the owner that lacks it.
const REPAIR_AGE_MIN: Duration = Duration::from_secs(1);

/// Anti-entropy sends the rest.
const REPAIR_BYTES_MAX: usize = 8 << 20;

fn record_keys(wanted: &Keys) -> Result<Vec<Bytes>, NodeError> {
    check_count(wanted.keys.len())?;
    check_name("a bucket's name", &wanted.bucket)?;
    let key = |key: &String| check_name("a key", key).map(|()| key_of(&wanted.bucket, key).into());
    wanted.keys.iter().map(key).collect()
}

fn by_nearest(view: &View, keys: &[Bytes]) -> BTreeMap<NodeIndex, Vec<usize>> {
    let mut shares = BTreeMap::<_, Vec<_>>::new();
    keys.iter()
        .enumerate()
        .for_each(|(at, key)| shares.entry(view.nearest(key)).or_default().push(at));
    shares
}

pub(crate) async fn get(
    node: &Arc<Node>,
    wanted: &Keys,
    quorum: Quorum,
) -> Result<Vec<Found>, Failure> {
    let (keys, started) = (&record_keys(wanted)?, Instant::now());
    let attempt = |view: Arc<View>| async move {
        let mut reading = Reading {
            node,
            view: &view,
            wanted,
            keys,
            quorum,
            cutoff: node.cutoff(),
            merges: keys.iter().map(|_| Merge::default()).collect(),
            heard: Vec::new(),
            nearest: vec![None; keys.len()],
            open: (0..keys.len()).collect(),
        };
        if wanted.bucket != bucket::EPOCHS {
            reading.ask_nearest().await?;
        }
        let open = Vec::from_iter(reading.open.iter().map(|&at| &keys[at][..]));
        fan_out::run(node, &view, open.into_iter(), quorum.owners, &mut reading).await?;
        reading.repair();
        let merges = reading.merges.iter().zip(keys);
        Ok(Vec::from_iter(merges.map(|(merge, key)| merge.found(key, &reading.cutoff))))
    };
    let found = under_current_ring(node, attempt).await?;
    node.traffic.gets.add(keys.len());
    node.traffic.get_micros.add(started.elapsed().as_micros() as u64);
    if let Some(Found::Value(_, body)) = found.first() {
        node.traffic.got_bytes.add(body.data.len() as u64);
    }
    Ok(found)
}

/// Records by key and version.
type Versions = Vec<(Bytes, u64)>;

struct Reading<'a> {
    node: &'a Arc<Node>,
    view: &'a Arc<View>,
    wanted: &'a Keys,
    keys: &'a [Bytes],
    quorum: Quorum,
    cutoff: Cutoff,
    merges: Vec<Merge>,
    /// What each node that was asked holds of the key at each place.
    heard: Vec<(NodeIndex, usize, Versions)>,
    /// For each key, the owner that was asked first, if it vouches.
    nearest: Vec<Option<NodeIndex>>,
    /// The places of the keys that are not settled. The errand's places count along this.
    open: Vec<usize>,
}

impl Reading<'_> {
    /// Whatever fails or lags here is put to the whole circle afterwards.
    async fn ask_nearest(&mut self) -> Result<(), NodeError> {
        let ask = |(to, places): (NodeIndex, Vec<usize>)| {
            let reply = peers::call(self.node, self.view, to, self.call(&places));
            async move { (to, places, tokio::time::timeout(PATIENCE, reply).await) }
        };
        let asked = Vec::from_iter(by_nearest(self.view, self.keys).into_iter().map(ask));
        for (from, places, reply) in join_all(asked).await {
            match reply {
                Ok(Ok(reply)) => {
                    let vouches = self.hear(from, &places, reply);
                    places.iter().for_each(|&at| self.nearest[at] = vouches.then_some(from));
                }
                Ok(Err(error @ NodeError::TooLarge(_))) => return Err(error),
                Ok(Err(_)) => {}
                Err(_) => self.view.peers[from].suspect("it is slow to answer"),
            }
        }
        let needs_no_more = |at: usize| self.quorum.owners == 0 && self.nodes_needed(at) == Some(0);
        self.open = (0..self.keys.len()).filter(|&at| !needs_no_more(at)).collect();
        Ok(())
    }

    /// How many nodes must vouch for what has been heard of a key, if not the ring's quorum.
    fn nodes_needed(&self, at: usize) -> Option<usize> {
        if !self.merges[at].has_value(&self.keys[at], &self.cutoff) {
            return self
                .quorum
                .nodes
                .filter(|_| self.quorum.trusts_misses)
                .map(|nodes| nodes.max(1));
        }
        match self.quorum.nodes {
            // Part of a manifest would pass for the whole.
            _ if self.wanted.bucket == bucket::EPOCHS => {
                self.quorum.nodes.filter(|&nodes| nodes > 2)
            }
            None if bucket::is_written_once(&self.wanted.bucket) => Some(0),
            Some(0 | 1) => Some(0),
            nodes => nodes,
        }
    }

    fn repair(&self) {
        let (mut lacking, mut bytes) = (BTreeMap::<NodeIndex, Vec<Record>>::new(), 0);
        let settled = self.node.clock.now().saturating_sub(REPAIR_AGE_MIN);
        for (node, at, its) in &self.heard {
            let is_lacking = |held: &&Held| {
                held.stamp.written() < settled
                    && !self.cutoff.is_gone(&held.stamp)
                    && !its
                        .iter()
                        .any(|(key, version)| *key == held.key && *version >= held.stamp.version)
                    && self.view.owner_set(&held.key).contains(node)
            };
            for record in
                self.merges[*at].0.iter().filter(is_lacking).cloned().filter_map(Held::into_record)
            {
                bytes += record.bytes();
                if bytes <= REPAIR_BYTES_MAX {
                    lacking.entry(*node).or_default().push(record);
                }
            }
        }
        for (to, records) in lacking {
            let Ok(slot) = self.node.chores.read_repair_slots.clone().try_acquire_owned() else {
                return;
            };
            let (node, count) = (self.node.clone(), records.len());
            let write = peers::spawn(self.node, self.view, to, Write { records, is_repair: true });
            tokio::spawn(async move {
                match write.await {
                    Ok(_) => node.traffic.read_repairs.add(count),
                    Err(error) => tracing::debug!("a repair is left to anti-entropy: {error}"),
                }
                drop(slot);
            });
        }
    }
}

impl Errand for Reading<'_> {
    type Call = Read;
    const IS_WRITE: bool = false;

    fn call(&self, places: &[usize]) -> Read {
        let ask = |at: usize| {
            let whole = self.merges[at].0.first().filter(|held| held.body.is_some());
            let known = whole.filter(|_| self.wanted.bucket != bucket::EPOCHS);
            (self.keys[at].clone(), known.map(|held| held.stamp.version))
        };
        Read(places.iter().map(|&place| ask(self.open[place])).collect())
    }

    fn has_heard(&self, place: usize) -> Option<NodeIndex> {
        self.nearest[self.open[place]]
    }

    fn hear(&mut self, node: NodeIndex, places: &[usize], reply: Vouched<Vec<Vec<Held>>>) -> bool {
        if self.wanted.bucket == bucket::EVENTS {
            let traffic = &self.node.traffic;
            let counter = match node == self.view.own {
                true => &traffic.chunks_read_locally,
                false => &traffic.chunks_read_remotely,
            };
            let chunks = reply.found.iter().flatten().filter(|held| held.body.is_some());
            counter.fetch_add(chunks.count() as u64, Relaxed);
        }
        let is_whole = reply.found.len() == places.len();
        for (&place, records) in places.iter().zip(reply.found) {
            let (at, versions) =
                (self.open[place], records.iter().map(|h| (h.key.clone(), h.stamp.version)));
            self.heard.push((node, at, versions.collect()));
            records.into_iter().for_each(|held| self.merges[at].add(held));
        }
        reply.vouches && is_whole
    }

    fn needs(&self, place: usize, layout: &Layout) -> usize {
        self.nodes_needed(self.open[place]).unwrap_or(layout.placement.read_quorum())
    }

    fn wants_all_owners(&self, place: usize) -> bool {
        let at = self.open[place];
        [bucket::EPOCHS, bucket::REGISTRY].contains(&&*self.wanted.bucket)
            || !self.merges[at].has_value(&self.keys[at], &self.cutoff)
    }

    fn wants_more(&self, place: usize) -> bool {
        let at = self.open[place];
        self.merges[at].lacks_a_body(&self.keys[at], &self.cutoff)
    }

    fn explain(&self, place: usize, got: usize, needed: usize) -> String {
        let (bucket, key) = (&self.wanted.bucket, &self.wanted.keys[self.open[place]]);
        format!("{got} of the {needed} nodes needed to be sure of {bucket}/{key} answered")
    }
}

/// Watches one owner of each key. A failure just ends the wait: the read that follows it reports
/// what is wrong.
pub(crate) async fn wait(
    node: &Arc<Node>,
    wanted: &Keys,
    timeout: Duration,
) -> Result<(), NodeError> {
    let (keys, view, timeout) =
        (record_keys(wanted)?, node.membership.view()?, timeout.min(WAIT_MAX));
    let mut watches = FuturesUnordered::new();
    for (to, places) in by_nearest(&view, &keys) {
        let keys = places.iter().map(|&at| keys[at].clone()).collect();
        watches.push(peers::call(node, &view, to, Watch(keys, timeout)));
    }
    tokio::select! {
        Some(_) = watches.next() => {}
        () = tokio::time::sleep(timeout) => {}
    }
    Ok(())
}
