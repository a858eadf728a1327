//! Reads keys, and repairs the owners that turn out to lack them.
//!
//! The nearest owner is asked first. For a value that is written only once, its good copy is
//! enough. For anything else, absence included, a quorum is asked whether it has something newer.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use epochring_blob::bucket;
use epochring_protocol::placement::NodeIndex;
use epochring_protocol::wire::{BODY_BYTES_MAX, GetRanges, Keys, WAIT_MAX};
use epochring_runtime::clock::{Instant, sleep, timeout};
use epochring_store::{Lookup, ranges_of_whole};
use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;

use super::fan_out::{self, QuorumOperation, Reply};
use super::merge::{Found, Merge};
use super::{Coordinator, Quorum, check_count};
use crate::disk::{Disk, Reader, blocking};
use crate::error::{NodeError, Result};
use crate::membership::{LAG_TIMEOUT, Layout, View};
use crate::record::{Cutoff, Record, RecordCopy, check_name, key_of};
use crate::replica::{Read, Watch, Write};

/// A younger record is most likely still on its way to the owner that lacks it.
const REPAIR_AGE_MIN: Duration = Duration::from_secs(1);

/// The most that one read repairs. Anti-entropy sends the rest.
const REPAIR_BYTES_MAX: usize = 8 << 20;

fn record_keys(wanted: &Keys) -> Result<Vec<Bytes>> {
    check_count(wanted.keys.len())?;
    check_name("a bucket's name", &wanted.bucket)?;
    let key = |key: &String| check_name("a key", key).map(|()| key_of(&wanted.bucket, key).into());
    wanted.keys.iter().map(key).collect()
}

fn by_nearest(view: &View, keys: &[Bytes]) -> BTreeMap<NodeIndex, Vec<usize>> {
    let mut by_node = BTreeMap::<_, Vec<_>>::new();
    for (index, key) in keys.iter().enumerate() {
        by_node.entry(view.nearest(key)).or_default().push(index);
    }
    by_node
}

impl Coordinator {
    pub async fn get(&self, wanted: &Keys, quorum: Quorum) -> Result<Vec<Found>> {
        let (keys, started) = (&record_keys(wanted)?, Instant::now());
        let attempt = |view: Arc<View>| async move {
            let mut read = QuorumRead {
                coordinator: self,
                view: &view,
                wanted,
                keys,
                quorum,
                cutoff: self.membership.cutoff(),
                merges: keys.iter().map(|_| Merge::default()).collect(),
                versions_held: Vec::new(),
                nearest: vec![None; keys.len()],
                open: (0..keys.len()).collect(),
            };
            if wanted.bucket != bucket::EPOCHS {
                read.ask_nearest().await?;
            }
            let open = Vec::from_iter(read.open.iter().map(|&at| &keys[at][..]));
            fan_out::run(self, &view, &open, quorum.owners, &mut read).await?;
            read.repair();
            let merges = read.merges.iter().zip(keys);
            Ok(Vec::from_iter(merges.map(|(merge, key)| merge.found(key, &read.cutoff))))
        };
        let found = self.under_current_ring(attempt).await?;
        self.traffic.gets.add(keys.len());
        self.traffic.get_micros.add(started.elapsed().as_micros() as u64);
        if let Some(Found::Value(_, body)) = found.first() {
            self.traffic.got_bytes.add(body.data.len() as u64);
        }
        Ok(found)
    }

    /// Byte ranges of values. They come unverified from this node's disk if that has them.
    pub async fn get_ranges(&self, asked: GetRanges) -> Result<Vec<Lookup<Vec<Bytes>>>> {
        let (GetRanges { bucket, wanted }, cutoff) = (&asked, self.membership.cutoff());
        let keys = wanted.iter().map(|(key, _)| key.clone()).collect();
        let records = record_keys(&Keys { bucket: bucket.clone(), keys })?;
        let bytes: usize = wanted.iter().flat_map(|(_, ranges)| ranges).map(|it| it.len()).sum();
        if bytes > BODY_BYTES_MAX {
            return Err(NodeError::TooLarge(format!("the ranges exceed {BODY_BYTES_MAX} bytes")));
        } else if !bucket::is_written_once(bucket) {
            return Err(NodeError::Invalid(format!("the values of {bucket} are read only whole")));
        }
        let ranges = Vec::from_iter(wanted.iter().map(|(_, ranges)| ranges.clone()));
        let read_own = move |disk: &Disk| {
            let mut reader = Reader::default();
            let read = |(key, ranges): (&Bytes, Vec<_>)| {
                let found = disk.locate_one(key)?.filter(|(_, at)| cutoff.is_live(&at.stamp));
                Ok(found.and_then(|found| reader.ranges(&found, key, &ranges)))
            };
            records.iter().zip(ranges).map(read).collect::<std::io::Result<Vec<_>>>()
        };
        let own = blocking(&self.replica.disk, read_own).await?;
        let lacking = wanted.iter().zip(&own).filter(|(_, own)| own.is_none());
        let lacking = Vec::from_iter(lacking.map(|(wanted, _)| wanted.clone()));
        let get = |keys| async move {
            let found = self.get(&Keys { bucket: bucket.clone(), keys }, Quorum::default()).await?;
            Ok::<_, NodeError>(found.into_iter().map(Lookup::from).collect())
        };
        let mut others = ranges_of_whole(&lacking, get).await?.into_iter();
        Ok(own
            .into_iter()
            .filter_map(|own| own.map(Lookup::Found).or_else(|| others.next()))
            .collect())
    }

    /// A long poll, which watches one owner of each key. A failure just ends the wait, since the
    /// read that follows reports what is wrong.
    pub async fn wait(&self, wanted: &Keys, timeout: Duration) -> Result<()> {
        let (keys, view) = (record_keys(wanted)?, self.membership.view()?);
        let (timeout, mut watches) = (timeout.min(WAIT_MAX), FuturesUnordered::new());
        for (to, indexes) in by_nearest(&view, &keys) {
            let keys = indexes.iter().map(|&at| keys[at].clone()).collect();
            watches.push(self.peers.call(&self.replica, &view, to, Watch(keys, timeout)));
        }
        tokio::select! {
            Some(_) = watches.next() => {}
            () = sleep(timeout) => {}
        }
        Ok(())
    }
}

/// Records by key and version.
type Versions = Vec<(Bytes, u64)>;

struct QuorumRead<'a> {
    coordinator: &'a Coordinator,
    view: &'a Arc<View>,
    wanted: &'a Keys,
    keys: &'a [Bytes],
    quorum: Quorum,
    cutoff: Cutoff,
    merges: Vec<Merge>,
    /// What each node that was asked holds of the key at each index.
    versions_held: Vec<(NodeIndex, usize, Versions)>,
    /// For each key, the owner that was asked first, if it is authoritative.
    nearest: Vec<Option<NodeIndex>>,
    /// The indexes of the keys that need more answers. The fan-out's indexes point into this list.
    open: Vec<usize>,
}

impl QuorumRead<'_> {
    /// A key whose nearest owner fails or lags goes to its whole preference list afterwards.
    async fn ask_nearest(&mut self) -> Result<()> {
        let Coordinator { peers, replica, .. } = self.coordinator;
        let ask = |(to, indexes): (NodeIndex, Vec<usize>)| {
            let reply = peers.call(replica, self.view, to, self.call(&indexes));
            async move { (to, indexes, timeout(LAG_TIMEOUT, reply).await) }
        };
        let asked = Vec::from_iter(by_nearest(self.view, self.keys).into_iter().map(ask));
        for (from, indexes, reply) in join_all(asked).await {
            match reply {
                Ok(Ok(reply)) => {
                    let authority = self.on_reply(from, &indexes, reply).then_some(from);
                    indexes.iter().for_each(|&at| self.nearest[at] = authority);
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

    /// How many authoritative answers a key needs, if that is not the ring's quorum.
    fn nodes_needed(&self, at: usize) -> Option<usize> {
        if !self.merges[at].has_value(&self.keys[at], &self.cutoff) {
            let Quorum { nodes, trusts_misses, .. } = self.quorum;
            return nodes.filter(|_| trusts_misses).map(|nodes| nodes.max(1));
        }
        match self.quorum.nodes {
            // A smaller quorum could mistake part of a manifest for the whole.
            nodes if self.wanted.bucket == bucket::EPOCHS => nodes.filter(|&nodes| nodes > 2),
            None if bucket::is_written_once(&self.wanted.bucket) => Some(0),
            Some(0 | 1) => Some(0),
            nodes => nodes,
        }
    }

    fn repair(&self) {
        let Coordinator { peers, replica, traffic, read_repair_slots, .. } = self.coordinator;
        let (mut lacking, mut bytes) = (BTreeMap::<NodeIndex, Vec<Record>>::new(), 0);
        let settled = self.coordinator.membership.clock.now().saturating_sub(REPAIR_AGE_MIN);
        for (node, at, its) in &self.versions_held {
            let is_lacking = |copy: &&RecordCopy| {
                copy.stamp.written() < settled
                    && !self.cutoff.is_gone(&copy.stamp)
                    && !its.iter().any(|it| it.0 == copy.key && it.1 >= copy.stamp.version)
                    && self.view.owner_set(&copy.key).contains(node)
            };
            let copies = self.merges[*at].0.iter().filter(is_lacking).cloned();
            for record in copies.filter_map(RecordCopy::into_record) {
                bytes += record.bytes();
                if bytes <= REPAIR_BYTES_MAX {
                    lacking.entry(*node).or_default().push(record);
                }
            }
        }
        for (to, records) in lacking {
            let Ok(slot) = read_repair_slots.clone().try_acquire_owned() else { return };
            let (traffic, count) = (traffic.clone(), records.len());
            let write = peers.spawn(replica, self.view, to, Write { records, is_repair: true });
            tokio::spawn(async move {
                match write.await {
                    Ok(_) => traffic.read_repairs.add(count),
                    Err(error) => tracing::debug!("a repair is left to anti-entropy: {error}"),
                }
                drop(slot);
            });
        }
    }
}

impl QuorumOperation for QuorumRead<'_> {
    type Call = Read;
    const IS_WRITE: bool = false;

    fn call(&self, indexes: &[usize]) -> Read {
        let ask = |at: usize| {
            let whole = self.merges[at].0.first().filter(|copy| copy.body.is_some());
            let known = whole.filter(|_| self.wanted.bucket != bucket::EPOCHS);
            (self.keys[at].clone(), known.map(|copy| copy.stamp.version))
        };
        Read(indexes.iter().map(|&index| ask(self.open[index])).collect())
    }

    fn answered_by(&self, index: usize) -> Option<NodeIndex> {
        self.nearest[self.open[index]]
    }

    fn on_reply(&mut self, node: NodeIndex, indexes: &[usize], reply: Reply<Self>) -> bool {
        if [bucket::EVENTS, bucket::BLOCKS].contains(&&*self.wanted.bucket) {
            let traffic = &self.coordinator.traffic;
            let counter = match node == self.view.own {
                true => &traffic.chunks_read_locally,
                false => &traffic.chunks_read_remotely,
            };
            let chunks = reply.found.iter().flatten().filter(|copy| copy.body.is_some());
            counter.fetch_add(chunks.count() as u64, Relaxed);
        }
        let is_whole = reply.found.len() == indexes.len();
        for (&index, records) in indexes.iter().zip(reply.found) {
            let at = self.open[index];
            let versions = records.iter().map(|copy| (copy.key.clone(), copy.stamp.version));
            self.versions_held.push((node, at, versions.collect()));
            records.into_iter().for_each(|copy| self.merges[at].add(copy));
        }
        reply.is_authoritative && is_whole
    }

    fn needs(&self, index: usize, layout: &Layout) -> usize {
        self.nodes_needed(self.open[index]).unwrap_or(layout.placement.read_quorum())
    }

    fn wants_all_owners(&self, index: usize) -> bool {
        let at = self.open[index];
        [bucket::EPOCHS, bucket::REGISTRY].contains(&&*self.wanted.bucket)
            || !self.merges[at].has_value(&self.keys[at], &self.cutoff)
    }

    fn wants_more(&self, index: usize) -> bool {
        let at = self.open[index];
        self.merges[at].lacks_a_body(&self.keys[at], &self.cutoff)
    }

    fn explain(&self, index: usize, got: usize, needed: usize) -> String {
        let (bucket, key) = (&self.wanted.bucket, &self.wanted.keys[self.open[index]]);
        format!("{got} of the {needed} nodes needed to be sure of {bucket}/{key} answered")
    }
}
