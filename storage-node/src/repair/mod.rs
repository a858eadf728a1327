//! A node's background tasks, which keep its disk and the other nodes' copies right.
//!
//! `anti_entropy` sends each other node what it lacks, and `handoff` then drops what this node does
//! not own. `damage` finds damaged records and replaces them. `expire`, `retire` and `compact`
//! free space. Each task is a loop of small steps, under a rate limit.

mod anti_entropy;
mod compact;
mod damage;
mod expire;
mod handoff;
mod offer;
mod pass;
mod retire;
mod summary;
mod throttle;

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, MutexGuard};

use epochring_protocol::placement::NodeIndex;
use epochring_protocol::status::Work;
use epochring_runtime::clock::Instant;
use epochring_runtime::lock;
use tokio::sync::RwLock;
use tokio::task::JoinSet;

pub(crate) use self::expire::first_segment_bytes;
pub(crate) use self::offer::Offer;
pub(crate) use self::pass::Digests;
use self::summary::Summary;
use self::throttle::Throttle;
use crate::disk::Disk;
use crate::error::Result;
use crate::membership::{Cluster, Membership, PeerCall, SyncGoal, View};
use crate::replica::Replica;
use crate::search::Search;

pub(crate) struct Repair {
    /// By the other node's id.
    pub sync_states: Mutex<BTreeMap<u64, SyncState>>,
    disk: Arc<Disk>,
    membership: Arc<Membership>,
    cluster: Arc<Cluster>,
    search: Arc<Search>,
    work: Mutex<Work>,
    /// By the edition of their parts.
    summaries: Mutex<HashMap<u64, Arc<Mutex<Summary>>>>,
    throttle: Throttle,
    /// Until then, someone waits for the space of what has been retired.
    reclaim_until: Mutex<Option<Instant>>,
    /// Held for reading by each pass that must see every record. Compaction takes it for writing
    /// to discard a segment, or a pass could miss the records that have moved.
    full_passes: RwLock<()>,
}

/// How far anti-entropy has come with one other node.
#[derive(Clone, Default)]
pub(crate) struct SyncState {
    pub reached: SyncGoal,
    /// The segments' bytes that the pass towards the next goal has been through, and their total.
    pub progress: (u64, u64),
    /// Why the last such pass failed.
    pub error: Option<String>,
    /// Rises with each new goal.
    generation: u64,
}

impl Repair {
    pub fn new(cluster: Arc<Cluster>, search: Arc<Search>) -> Self {
        let (disk, membership) = (search.replica.disk.clone(), search.replica.membership.clone());
        let (sync_states, work, summaries, reclaim_until, full_passes) = Default::default();
        let throttle = Throttle::new(membership.config.repair_rate);
        Self {
            sync_states,
            disk,
            membership,
            cluster,
            search,
            work,
            summaries,
            throttle,
            reclaim_until,
            full_passes,
        }
    }

    pub fn start(self: &Arc<Self>, tasks: &mut JoinSet<()>) {
        tasks.spawn(anti_entropy::run(self.clone()));
        tasks.spawn(handoff::run(self.clone()));
        tasks.spawn(expire::run(self.clone()));
        tasks.spawn(compact::run(self.clone()));
        tasks.spawn(damage::scrub(self.clone()));
        tasks.spawn(damage::replace_all(self.clone()));
    }

    /// What has been done so far.
    pub fn work(&self) -> MutexGuard<'_, Work> {
        lock(&self.work)
    }

    /// Nothing may be dropped for its age until this node's clock has been checked.
    fn view_for_expiry(&self) -> Option<Arc<View>> {
        self.membership.view().ok().filter(|_| self.membership.clock.is_agreed())
    }

    async fn call<C>(&self, view: &View, to: NodeIndex, call: C) -> Result<C::Reply>
    where
        C: PeerCall<Server = Replica>,
    {
        self.cluster.peers.call(&self.search.replica, view, to, call).await
    }

    fn with_sync_state<T>(&self, id: u64, work: impl FnOnce(&mut SyncState) -> T) -> T {
        work(lock(&self.sync_states).entry(id).or_default())
    }
}
