//! What a node says of itself.

use std::sync::atomic::Ordering::Relaxed;

use epochring_service::metrics::{Metrics, Status};
use serde::{Deserialize, Serialize};

use crate::Member;
use crate::coordinator::Coordinator;

/// The route by which a node passes on its companion's status.
pub const COMPANION_STATUS_PATH: &str = "/v1/companion/status";

/// The answer of `/v1/status`. Counts start at zero with the process.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct NodeStatus {
    /// This node's name.
    pub name: String,
    /// Every node of its ring.
    pub ring: Vec<Member>,
    /// The nodes whose last call from this one failed or lagged.
    pub suspects: Vec<String>,
    /// Segment files.
    pub segments: u64,
    /// Keys, counted once in each segment that holds them.
    pub records: u64,
    /// The size of the segments.
    pub bytes: u64,
    /// Chunks that clients of this node got from its own disk.
    pub chunks_read_locally: u64,
    /// Chunks that it fetched for them from other nodes.
    pub chunks_read_remotely: u64,
    /// Writes whose chunks the hook has yet to hand to a companion.
    pub hooks_pending: u64,
    /// Chunks that the hook could not hand to a companion.
    pub chunks_unannounced: u64,
}

impl NodeStatus {
    pub(crate) fn of(coordinator: &Coordinator) -> Self {
        let peers = &coordinator.peers;
        let usage = peers.replica.disk.usage();
        let suspects = peers.members().enumerate().filter(|(node, _)| peers.is_suspect(*node));
        Self {
            name: peers.own_name().to_owned(),
            ring: peers.members().cloned().collect(),
            suspects: suspects.map(|(_, member)| member.name.clone()).collect(),
            segments: usage.segments,
            records: usage.records,
            bytes: usage.bytes,
            chunks_read_locally: coordinator.chunks_read_locally.load(Relaxed),
            chunks_read_remotely: coordinator.chunks_read_remotely.load(Relaxed),
            hooks_pending: coordinator.hook.pending(),
            chunks_unannounced: peers.replica.companion.missed.chunks.load(Relaxed),
        }
    }
}

impl Status for NodeStatus {
    fn report(&self, metrics: &mut Metrics) {
        metrics.gauge("node_suspects", "Nodes that fail or lag", self.suspects.len() as u64);
        metrics.gauge("node_segments", "Segment files", self.segments);
        metrics.gauge("node_records", "Records in the segments", self.records);
        metrics.gauge("node_disk_bytes", "Size of the segments", self.bytes);
        for (name, help, chunks) in [
            ("node_chunks_read_locally", "Chunks read from this disk", self.chunks_read_locally),
            (
                "node_chunks_read_remotely",
                "Chunks read from other nodes",
                self.chunks_read_remotely,
            ),
            (
                "node_chunks_unannounced",
                "Chunks that no companion heard of",
                self.chunks_unannounced,
            ),
        ] {
            metrics.counter(name, help, chunks);
        }
    }
}
