//! Stamps writes, and stores each on three nodes, or on a quorum if no more are up.

use std::sync::Arc;
use std::time::Duration;

use epochring_blob::{Cell, ChunkKey, bucket, manifest};
use epochring_protocol::placement::{NodeIndex, stable_hash};
use epochring_protocol::wire::ENTRIES_MAX;
use epochring_runtime::clock::Instant;
use epochring_store::{Keep, Put};

use super::fan_out::{self, QuorumOperation};
use super::{Coordinator, Quorum, check_count};
use crate::disk::Superseded;
use crate::error::{NodeError, Result};
use crate::membership::{LAG_TIMEOUT, Layout, View};
use crate::record::{
    Body, NEVER, Record, Stamp, VERSIONS_PER_MICROSECOND, check_name, key_of, longer, second_of,
    spared_until, written_at,
};
use crate::replica::Write;

/// A node that hung may write a cell's open record after the cell has closed. So the record of an
/// open cell has the lowest version, and replaces nothing.
const OPEN_CELL: Stamp = Stamp { version: 0, expires: NEVER, kept_until: NEVER };

/// A write as a client gives it.
pub(crate) struct Mutation {
    pub bucket: String,
    pub key: String,
    /// `None` deletes the key.
    pub body: Option<Body>,
    /// The stamp of what the client is known to replace.
    pub replaces: Option<Stamp>,
    pub keep: Option<Keep>,
}

impl From<Put> for Mutation {
    fn from(Put { bucket, key, data, keep }: Put) -> Self {
        Self { bucket, key, body: Some(Body { data, ..Body::default() }), replaces: None, keep }
    }
}

impl Coordinator {
    /// Returns the writes' stamps.
    pub async fn put(&self, mutations: Vec<Mutation>, quorum: Quorum) -> Result<Vec<Stamp>> {
        check_count(mutations.len())?;
        let (view, started, mut committed) = (self.membership.view()?, Instant::now(), Vec::new());
        let records = mutations.into_iter().map(|it| stamp(self, &view, it, &mut committed));
        let mut records = records.collect::<Result<Vec<_>, _>>()?;

        let superseded = self.store(&records, quorum).await?;
        // If a newer version is stored, it came from a clock that is ahead of ours, so this write
        // is stamped again. A write that was held up for long is not, since it may really have been
        // overtaken.
        if started.elapsed() < 2 * LAG_TIMEOUT {
            let mut again = Vec::new();
            for (record, newer) in records.iter_mut().zip(superseded) {
                if let Some(newer) = newer.filter(|_| record.stamp != OPEN_CELL) {
                    record.stamp.version = version_after(newer, &view);
                    again.push(record.clone());
                }
            }
            self.store(&again, quorum).await?;
        }
        self.traffic.puts.add(records.len());
        self.traffic.put_micros.add(started.elapsed().as_micros() as u64);
        self.hook.fire(committed);
        records.iter().for_each(|record| self.hook.fire_if_pack(record));
        Ok(records.iter().map(|record| record.stamp).collect())
    }

    async fn store(&self, records: &[Record], quorum: Quorum) -> Result<Superseded> {
        let attempt = |view: Arc<View>| async move {
            let mut write = QuorumWrite { records, quorum, superseded: vec![None; records.len()] };
            let keys = Vec::from_iter(records.iter().map(|record| &record.key[..]));
            fan_out::run(self, &view, &keys, quorum.owners, &mut write).await?;
            Ok(write.superseded)
        };
        self.under_current_ring(attempt).await
    }
}

fn version_after(version: u64, view: &View) -> u64 {
    (version | (VERSIONS_PER_MICROSECOND - 1)).saturating_add(1 + view.own as u64)
}

/// Checks a write, and adds the chunks that it commits to `committed`. A malformed manifest entry
/// or cell would break every reader, so both are refused here.
fn stamp(
    coordinator: &Coordinator,
    view: &View,
    Mutation { bucket, key: name, body, replaces, keep }: Mutation,
    committed: &mut Vec<ChunkKey>,
) -> Result<Record> {
    check_name("a bucket's name", &bucket)?;
    check_name("a key", &name)?;
    let mut version = coordinator.membership.clock.next_version(view.own);
    if let Some(second) = keep.and_then(|keep| keep.written) {
        // The end of that second, so that the size cap takes a block no sooner than its contents.
        let end = Duration::from_secs(second.min(NEVER.into()) + 1).as_micros() as u64 - 1;
        version = version.min(end * VERSIONS_PER_MICROSECOND + view.own as u64);
    }
    let written = second_of(written_at(version));
    let expires = match keep {
        Some(keep) => written.saturating_add(keep.seconds).saturating_add(1),
        None => view.ring.policy.retention_of(&bucket).expiry(written),
    };
    // Roll-ups are small, and are there to outlast the events.
    let is_roll_up = [bucket::GRAPH_MINUTES, bucket::GRAPH_HOURS].contains(&&*bucket);
    let kept_until = if is_roll_up { spared_until(expires) } else { expires };
    let mut stamp = Stamp { version, expires, kept_until };
    if let Some(old) = replaces {
        stamp.version = stamp.version.max(version_after(old.version, view));
        stamp.kept_until = longer(stamp.kept_until, old.kept_until);
    }
    let mut key = key_of(&bucket, &name);
    let body = match body {
        None => {
            stamp.expires = 0;
            Body::default()
        }
        Some(Body { data, .. }) if bucket == bucket::EPOCHS => {
            manifest::parse_key(&name)?;
            let data = data.slice_ref(data.trim_ascii());
            for listed in manifest::entries(&data)? {
                if committed.len() == ENTRIES_MAX {
                    let limit = format!("a request adds at most {ENTRIES_MAX} entries");
                    return Err(NodeError::TooLarge(limit));
                }
                committed.push(manifest::chunk_key(&name, listed)?);
            }
            key.push(0);
            key.extend(stable_hash(&data).to_be_bytes());
            Body { data, ..Body::default() }
        }
        Some(body) => {
            if bucket == bucket::CELLS && Cell::decode(&body.data)?.last.is_none() {
                stamp = OPEN_CELL;
            }
            body
        }
    };
    let record = Record { key: key.into(), stamp, body };
    record.check().map(|()| record)
}

struct QuorumWrite<'a> {
    records: &'a [Record],
    quorum: Quorum,
    superseded: Superseded,
}

impl QuorumOperation for QuorumWrite<'_> {
    type Call = Write;
    const IS_WRITE: bool = true;

    fn call(&self, indexes: &[usize]) -> Write {
        let records = indexes.iter().map(|&at| self.records[at].clone()).collect();
        Write { records, is_repair: false }
    }

    fn on_reply(&mut self, _: NodeIndex, indexes: &[usize], superseded: Superseded) -> bool {
        for (&index, newer) in indexes.iter().zip(superseded) {
            self.superseded[index] = self.superseded[index].max(newer);
        }
        true
    }

    fn needs(&self, _: usize, layout: &Layout) -> usize {
        self.quorum.nodes.map_or(layout.placement.write_quorum(), |nodes| nodes.max(1))
    }

    fn explain(&self, _: usize, got: usize, needed: usize) -> String {
        format!("{got} of the {needed} copies needed were stored")
    }
}
