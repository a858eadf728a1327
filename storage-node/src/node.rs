//! What all parts of a running node share.

use std::io;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use epochring_protocol::client;
use epochring_runtime::lock;
use epochring_runtime::transport::Transport;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::NodeConfig;
use crate::chores::Chores;
use crate::coordinator::Traffic;
use crate::disk::Disk;
use crate::error::NodeError;
use crate::hook::Hook;
use crate::record::{Cutoff, second_of};
use crate::ring::{Membership, RingClock};
use crate::search::Search;

pub(crate) struct Node {
    pub config: NodeConfig,
    pub disk: Disk,
    pub membership: Membership,
    pub clock: RingClock,
    pub hook: Hook,
    pub chores: Chores,
    pub search: Search,
    pub traffic: Traffic,
    pub transport: Arc<dyn Transport>,
    pub report_sequence: AtomicU64,
    /// Fires after each write to this node's disk.
    pub written: watch::Sender<()>,
    pub stop: CancellationToken,
    /// What a node with no ring is waiting for.
    pub awaited: Mutex<Option<String>>,
}

impl Node {
    pub fn new(
        config: NodeConfig,
        disk: Disk,
        search: Search,
        membership: Membership,
        stop: CancellationToken,
    ) -> Arc<Self> {
        Arc::new(Self {
            disk,
            membership,
            clock: RingClock::new(),
            hook: Hook::start(config.companion.clone()),
            chores: Chores::new(&config),
            search,
            traffic: Traffic::default(),
            transport: client::transport(),
            report_sequence: 0.into(),
            written: watch::Sender::new(()),
            stop,
            awaited: Mutex::default(),
            config,
        })
    }

    pub fn cutoff(&self) -> Cutoff {
        Cutoff {
            now: second_of(self.clock.earliest()),
            low_water: self.membership.with(|saved| saved.low_water),
        }
    }

    /// Whether a key that this node lacks is one that it never acknowledged.
    pub fn vouches(&self) -> bool {
        self.membership.losses_seen.load(Relaxed) == self.disk.losses()
            && self.membership.with(|saved| saved.rebuild.is_none())
    }

    pub fn is_empty(&self) -> bool {
        self.disk.parts().iter().all(|part| part.extent().keys == 0)
    }

    /// Runs work that blocks.
    pub async fn on_disk<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> io::Result<T> + Send + 'static,
    ) -> Result<T, NodeError> {
        let node = self.clone();
        Ok(tokio::task::spawn_blocking(move || work(&node)).await??)
    }

    /// Saves the node's state, and with it any rebuild that the disk's losses call for.
    pub async fn save(self: &Arc<Self>) {
        let losses = self.membership.losses_seen.load(Relaxed);
        if self.membership.save_or_warn().await
            && let Err(error) = self.on_disk(move |node| node.disk.settle_losses(losses)).await
        {
            tracing::warn!("the next start will rebuild this node once more: {error}");
        }
    }

    pub fn wait_for(&self, cause: String) {
        *lock(&self.awaited) = Some(cause);
    }

    /// The answer to a call that is meant for another node or cluster.
    pub fn stranger(&self) -> NodeError {
        NodeError::Misdirected(match self.membership.view() {
            Ok(_) => format!("the node there is {}, of another cluster or place", self.config.name),
            Err(error) => error.to_string(),
        })
    }
}
