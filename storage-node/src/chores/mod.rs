//! A node's work in the background. Each chore is a loop of small steps, under a rate limit.

mod compact;
mod digests;
mod expire;
mod link;
mod mend;
mod offer;
mod pass;
mod release;
mod scrub;
mod summary;
mod sync;
mod throttle;

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Mutex};

use epochring_protocol::status::Work;
use epochring_runtime::lock;
use tokio::sync::{RwLock, Semaphore};
use tokio::task::JoinSet;

pub(crate) use self::digests::Digests;
pub(crate) use self::expire::{first_segment_bytes, size_cap};
use self::link::Link;
pub(crate) use self::offer::Offer;
use self::summary::Summaries;
use self::throttle::Throttle;
use crate::NodeConfig;
use crate::node::Node;
use crate::ring::Goal;

const READ_REPAIRS_MAX: usize = 16;

pub(crate) struct Chores {
    /// The size of the segments, as of the last second.
    pub bytes: AtomicU64,
    /// Records that this node holds and does not own, as far as it has looked.
    pub strays: AtomicU64,
    /// The latest goal that it has met towards every other node.
    pub reached: Mutex<Goal>,
    /// By the other node's id.
    pub links: Mutex<BTreeMap<u64, Link>>,
    pub read_repair_slots: Arc<Semaphore>,
    work: Mutex<Work>,
    summaries: Summaries,
    throttle: Throttle,
    /// Shared by walks that must see every record. A rewritten segment goes only between them.
    walking: RwLock<()>,
}

impl Chores {
    pub fn new(config: &NodeConfig) -> Self {
        Self {
            bytes: 0.into(),
            strays: 0.into(),
            reached: Mutex::default(),
            links: Mutex::default(),
            read_repair_slots: Arc::new(Semaphore::new(READ_REPAIRS_MAX)),
            work: Mutex::default(),
            summaries: Summaries::default(),
            throttle: Throttle::new(config.repair_rate),
            walking: RwLock::new(()),
        }
    }

    /// What has been done so far.
    pub fn work(&self) -> std::sync::MutexGuard<'_, Work> {
        lock(&self.work)
    }
}

pub(crate) fn start(node: &Arc<Node>, tasks: &mut JoinSet<()>) {
    tasks.spawn(sync::run(node.clone()));
    tasks.spawn(release::run(node.clone()));
    tasks.spawn(expire::run(node.clone()));
    tasks.spawn(compact::run(node.clone()));
    tasks.spawn(scrub::run(node.clone()));
    tasks.spawn(mend::run(node.clone()));
}

/// The numbers of the segments as they are now. Holding their parts would keep them from expiry.
fn segment_numbers(node: &Node) -> Vec<u64> {
    node.disk.parts().iter().map(|part| part.number()).collect()
}
