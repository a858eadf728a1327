//! The one way that records move between nodes: one offers their stamps, the other says which it
//! lacks, and those are sent.

use std::sync::Arc;

use bytes::Bytes;
use epochring_protocol::placement::NodeIndex;
use epochring_protocol::wire::KEYS_MAX;
use serde::{Deserialize, Serialize};

use crate::disk::Entry;
use crate::error::NodeError;
use crate::node::Node;
use crate::peers::{self, PeerCall};
use crate::record::{Held, Record, Stamp};
use crate::replica::{self, Write};
use crate::ring::View;

/// What a stamp costs beside its key, for the rate limit.
const STAMP_BYTES: usize = 64;

#[derive(Serialize, Deserialize)]
pub(crate) struct Offer(Vec<(Bytes, u64, u32)>);

impl PeerCall for Offer {
    const PATH: &'static str = "/v1/replica/offer";
    /// For each, whether it is wanted. What has expired by the callee's clock is not.
    type Reply = Vec<bool>;

    async fn answer(self, node: &Arc<Node>, _: &Arc<View>) -> Result<Vec<bool>, NodeError> {
        node.on_disk(move |node| {
            let cutoff = node.cutoff();
            let is_wanted = |(key, version, kept_until): (Bytes, u64, u32)| {
                let is_gone = cutoff.is_gone(&Stamp { version, expires: 0, kept_until });
                Ok(!is_gone && node.disk.stamp(&key)?.is_none_or(|held| held.version < version))
            };
            self.0.into_iter().map(is_wanted).collect()
        })
        .await
    }
}

/// Sends another node those of the records that it lacks, and returns them.
pub(super) async fn offer(
    node: &Arc<Node>,
    view: &View,
    to: NodeIndex,
    entries: &[Entry],
    mut on_sent: impl FnMut(u64),
) -> Result<Vec<Entry>, NodeError> {
    let mut lacked = Vec::new();
    for entries in entries.chunks(KEYS_MAX) {
        node.chores
            .throttle
            .take(entries.iter().map(|(key, _)| key.len() + STAMP_BYTES).sum())
            .await;
        let stamps =
            entries.iter().map(|(key, at)| (key.clone(), at.stamp.version, at.stamp.kept_until));
        let wanted = peers::call(node, view, to, Offer(stamps.collect())).await?;
        if wanted.len() != entries.len() {
            return Err(NodeError::Unavailable("its answer skips keys".into()));
        }
        node.chores.work().keys_offered += entries.len() as u64;
        let first = lacked.len();
        lacked.extend(
            entries.iter().zip(wanted).filter(|(_, wanted)| *wanted).map(|(e, _)| e.clone()),
        );

        let mut unsent = &lacked[first..];
        while let Some(batch) = node.chores.throttle.next_batch(&mut unsent).await {
            let bytes = batch.iter().map(|(_, at)| u64::from(at.length)).sum();
            let records = node.on_disk(move |node| read(node, &batch)).await?;
            let count = records.len() as u64;
            peers::call(node, view, to, Write { records, is_repair: true }).await?;
            on_sent(bytes);
            let mut work = node.chores.work();
            (work.copies_sent, work.bytes_sent) =
                (work.copies_sent + count, work.bytes_sent + bytes);
        }
    }
    Ok(lacked)
}

/// The records of these entries, less those that have been replaced, are gone, or are damaged.
fn read(node: &Node, entries: &[Entry]) -> std::io::Result<Vec<Record>> {
    let (cutoff, mut records) = (node.cutoff(), Vec::new());
    for (key, at) in entries {
        // A newer record has an entry of its own, and may be far larger than this batch allows for.
        let is_this = |stamp: &Stamp| stamp.version == at.stamp.version;
        let held = replica::held(&node.disk, key, &cutoff, is_this)?;
        records.extend(held.and_then(Held::into_record));
    }
    Ok(records)
}
