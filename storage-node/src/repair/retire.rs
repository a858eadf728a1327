//! Drops the values that blocks have replaced, from every node, and frees their space on request.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use epochring_blob::bucket;
use epochring_protocol::wire::{ENTRIES_MAX, Reclaim, Retire};
use epochring_runtime::clock::Instant;
use epochring_runtime::lock;
use epochring_store::Retired;
use futures_util::future::join_all;

use super::Repair;
use super::compact::has_unlisted;
use crate::disk::{Disk, Part, Versions, blocking};
use crate::error::{NodeError, Result};
use crate::membership::{PeerCall, View};
use crate::record::{Cutoff, VERSIONS_PER_MICROSECOND, key_of};
use crate::replica::records_of;

/// How long one request for space keeps the rewriting of segments in a hurry.
const RECLAIM_TIME: Duration = Duration::from_secs(5);

impl Repair {
    /// A value that may have been rewritten is retired only while all nodes are up. An older version
    /// could otherwise come back, and would outrank the block.
    pub async fn retire(self: &Arc<Self>, call: Retire) -> Result<()> {
        if call.0.len() > ENTRIES_MAX {
            return Err(NodeError::TooLarge(format!(
                "a request retires at most {ENTRIES_MAX} values"
            )));
        }
        let view = self.membership.view()?;
        let needs_all =
            call.0.iter().any(|it| it.written.is_some() && it.bucket != bucket::COMMITS);
        if let Some(down) = view.other_peers().find(|peer| needs_all && peer.is_suspect()) {
            return Err(NodeError::Unavailable(format!("{} does not answer", down.name)));
        }
        self.call_all(&view, call).await.map(drop)
    }

    /// Says whether all nodes that are up have freed the space.
    pub async fn reclaim(self: &Arc<Self>) -> Result<bool> {
        Ok(self
            .call_all(&self.membership.view()?, Reclaim)
            .await?
            .into_iter()
            .all(|is_done| is_done))
    }

    async fn call_all<C: PeerCall<Server = Self>>(
        self: &Arc<Self>,
        view: &Arc<View>,
        call: C,
    ) -> Result<Vec<C::Reply>> {
        let up = view.others().filter(|&node| !view.peers[node].is_suspect()).chain([view.own]);
        let calls =
            Vec::from_iter(up.map(|to| self.cluster.peers.spawn(self, view, to, call.clone())));
        join_all(calls).await.into_iter().collect()
    }
}

impl PeerCall for Retire {
    const PATH: &'static str = "/v1/replica/retire";
    const MAY_TAKE_LONG: bool = true;
    type Server = Repair;
    type Reply = ();

    async fn answer(self, repair: &Arc<Repair>, _: &Arc<View>) -> Result<Self::Reply> {
        let cutoff = repair.membership.cutoff();
        let records =
            blocking(&repair.disk, move |disk| records_for(disk, &cutoff, self.0)).await?;
        repair.disk.retire(records).await
    }
}

fn records_for(disk: &Disk, cutoff: &Cutoff, values: Vec<Retired>) -> io::Result<Versions> {
    let mut records = Versions::new();
    for value in values {
        let key = Bytes::from(key_of(&value.bucket, &value.key));
        let last_version = |at: Duration| {
            (at.as_micros() as u64).saturating_mul(VERSIONS_PER_MICROSECOND)
                | (VERSIONS_PER_MICROSECOND - 1)
        };
        let version = value.written.map_or(u64::MAX, last_version);
        if value.bucket != bucket::EPOCHS {
            records.insert(key, version);
            continue;
        }
        // A manifest's own record is a tombstone, and stays.
        for copy in records_of(disk, &key, cutoff, |_| true)? {
            if copy.key != key && copy.body.is_some_and(|body| value.covers(&body.data)) {
                records.insert(copy.key, version);
            }
        }
    }
    Ok(records)
}

impl PeerCall for Reclaim {
    const PATH: &'static str = "/v1/replica/reclaim";
    const MAY_TAKE_LONG: bool = true;
    type Server = Repair;
    type Reply = bool;

    async fn answer(self, repair: &Arc<Repair>, _: &Arc<View>) -> Result<Self::Reply> {
        *lock(&repair.reclaim_until) = Some(Instant::now() + RECLAIM_TIME);
        let is_wasteful =
            |part: &Arc<Part>| part.open_for().is_none() && has_unlisted(&part.extent());
        if repair.disk.parts().iter().any(is_wasteful) {
            return Ok(false);
        }
        // The index of an open segment takes far more space than its key table will.
        let open = Vec::from_iter(
            repair.disk.parts().iter().filter(|it| it.open_for().is_some()).map(|it| it.number()),
        );
        repair.disk.close(open).await?;
        blocking(&repair.disk, |disk| disk.clean_up().map(|()| !disk.has_discarded())).await
    }
}
