//! A node's background tasks, which keep its disk and the other nodes' copies right.
//!
//! `anti_entropy` sends each other node what it lacks, and `handoff` then drops what this node does
//! not own. `scrub` finds damaged records and `damage` replaces them. `expire` and `compact` free
//! space. Each task is a loop of small steps, under a rate limit.

mod anti_entropy;
mod compact;
mod damage;
mod digests;
mod expire;
mod handoff;
mod offer;
mod pass;
mod scrub;
mod summary;
mod throttle;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};

use epochring_protocol::status::Work;
use epochring_runtime::lock;
use tokio::sync::RwLock;
use tokio::task::JoinSet;

pub(crate) use self::digests::Digests;
pub(crate) use self::expire::first_segment_bytes;
pub(crate) use self::offer::Offer;
use self::summary::Summaries;
use self::throttle::Throttle;
use crate::config::NodeConfig;
use crate::disk::Disk;
use crate::membership::{Cluster, Membership, Peers, SyncGoal};
use crate::replica::Replica;
use crate::search::Search;

pub(crate) struct Repair {
    /// By the other node's id.
    pub sync_states: Mutex<BTreeMap<u64, SyncState>>,
    config: Arc<NodeConfig>,
    disk: Arc<Disk>,
    membership: Arc<Membership>,
    replica: Arc<Replica>,
    peers: Arc<Peers>,
    cluster: Arc<Cluster>,
    search: Arc<Search>,
    work: Mutex<Work>,
    summaries: Summaries,
    throttle: Throttle,
    /// Shared by passes that must see every record. A rewritten segment goes only between them.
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
    pub fn new(
        config: Arc<NodeConfig>,
        replica: Arc<Replica>,
        peers: Arc<Peers>,
        cluster: Arc<Cluster>,
        search: Arc<Search>,
    ) -> Self {
        let (disk, membership) = (replica.disk.clone(), replica.membership.clone());
        let (sync_states, work, summaries, full_passes) = Default::default();
        let throttle = Throttle::new(config.repair_rate);
        Self {
            sync_states,
            config,
            disk,
            membership,
            replica,
            peers,
            cluster,
            search,
            work,
            summaries,
            throttle,
            full_passes,
        }
    }

    pub fn start(self: &Arc<Self>, tasks: &mut JoinSet<()>) {
        tasks.spawn(anti_entropy::run(self.clone()));
        tasks.spawn(handoff::run(self.clone()));
        tasks.spawn(expire::run(self.clone()));
        tasks.spawn(compact::run(self.clone()));
        tasks.spawn(scrub::run(self.clone()));
        tasks.spawn(damage::run(self.clone()));
    }

    /// What has been done so far.
    pub fn work(&self) -> MutexGuard<'_, Work> {
        lock(&self.work)
    }

    fn with_sync_state<T>(&self, id: u64, work: impl FnOnce(&mut SyncState) -> T) -> T {
        work(lock(&self.sync_states).entry(id).or_default())
    }
}
