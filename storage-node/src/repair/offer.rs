//! The one way that records move between nodes: one offers their stamps, the other says which it
//! lacks, and those are sent.

use std::sync::Arc;

use bytes::Bytes;
use epochring_protocol::placement::NodeIndex;
use epochring_protocol::wire::KEYS_MAX;
use serde::{Deserialize, Serialize};

use super::Repair;
use crate::disk::{Entry, blocking};
use crate::error::{NodeError, Result};
use crate::membership::{PeerCall, View};
use crate::record::{Record, RecordCopy, Stamp};
use crate::replica::{self, Replica, Write};

/// What the rate limit charges for an offered stamp, besides its key.
const STAMP_BYTES: usize = 64;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Offer(Vec<(Bytes, u64, u32)>);

impl PeerCall for Offer {
    const PATH: &'static str = "/v1/replica/offer";
    type Server = Replica;
    /// For each record, whether the callee wants it. It wants none that has expired by its clock.
    type Reply = Vec<bool>;

    async fn answer(self, replica: &Arc<Replica>, _: &Arc<View>) -> Result<Self::Reply> {
        blocking(replica, move |replica| {
            let cutoff = replica.membership.cutoff();
            let is_wanted = |(key, version, kept_until): (Bytes, u64, u32)| {
                let is_gone = cutoff.is_gone(&Stamp { version, expires: 0, kept_until })
                    || replica.disk.was_retired(&key, version);
                Ok(!is_gone && replica.disk.stamp(&key)?.is_none_or(|copy| copy.version < version))
            };
            self.0.into_iter().map(is_wanted).collect()
        })
        .await
    }
}

/// Sends another node those of the records that it lacks, and returns them.
pub(super) async fn offer(
    repair: &Arc<Repair>,
    view: &View,
    to: NodeIndex,
    entries: &[Entry],
    mut on_sent: impl FnMut(u64),
) -> Result<Vec<Entry>> {
    let mut lacked = Vec::new();
    for entries in entries.chunks(KEYS_MAX) {
        repair.throttle.take(entries.iter().map(|(key, _)| key.len() + STAMP_BYTES).sum()).await;
        let stamps =
            entries.iter().map(|(key, at)| (key.clone(), at.stamp.version, at.stamp.kept_until));
        let wanted = repair.call(view, to, Offer(stamps.collect())).await?;
        if wanted.len() != entries.len() {
            return Err(NodeError::Unavailable("its answer skips keys".into()));
        }
        repair.work().keys_offered += entries.len() as u64;
        let first = lacked.len();
        lacked.extend(entries.iter().zip(wanted).filter(|it| it.1).map(|(entry, _)| entry.clone()));

        let mut unsent = &lacked[first..];
        while let Some(batch) = repair.throttle.next_batch(&mut unsent).await {
            let bytes = batch.iter().map(|(_, at)| u64::from(at.length)).sum();
            let records = blocking(repair, move |repair| read(repair, &batch)).await?;
            let count = records.len() as u64;
            repair.call(view, to, Write { records, is_repair: true }).await?;
            on_sent(bytes);
            let mut work = repair.work();
            work.copies_sent += count;
            work.bytes_sent += bytes;
        }
    }
    Ok(lacked)
}

/// The records of these entries, less those that have been replaced, are gone, or are damaged.
fn read(repair: &Repair, entries: &[Entry]) -> std::io::Result<Vec<Record>> {
    let (cutoff, mut records) = (repair.membership.cutoff(), Vec::new());
    for (key, at) in entries {
        // A newer record has an entry of its own, and may be far larger than this batch allows for.
        let is_this = |stamp: &Stamp| stamp.version == at.stamp.version;
        let copy = replica::read_record(&repair.disk, key, &cutoff, is_this)?;
        records.extend(copy.and_then(RecordCopy::into_record));
    }
    Ok(records)
}
