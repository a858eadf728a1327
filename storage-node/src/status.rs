//! What a node says of itself.

use std::fmt;
use std::sync::atomic::Ordering::Relaxed;

use epochring_service::lock;
use epochring_service::metrics::{Metrics, Status};
use epochring_store::Horizon;
use epochring_store::placement::Member;
use serde::{Deserialize, Serialize};

use crate::node::Node;
use crate::ring::{Goal, Policy, Standing, View};

/// The route by which a node passes on its companion's status.
pub const COMPANION_STATUS_PATH: &str = "/v1/companion/status";

/// A node's place in its ring.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Phase {
    /// It has no ring yet.
    #[default]
    Waiting,
    /// Keys are moving to it.
    Joining,
    /// It holds its keys.
    Member,
    /// It may have lost records, and the others are refilling it.
    Rebuilding,
    /// Its keys are moving to others.
    Leaving,
    /// It is no longer in the ring.
    Left,
}

impl fmt::Display for Phase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

/// What the chores have done since the process started.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Work {
    /// Keys that other nodes were asked about, because a digest differed or a hint was due.
    pub keys_offered: u64,
    /// Records that other nodes lacked and were sent.
    pub copies_sent: u64,
    /// Their size.
    pub bytes_sent: u64,
    /// Records that a read found an owner to lack, and sent it.
    pub read_repairs: u64,
    /// Hints and moved keys that were dropped once their owners had them.
    pub strays_released: u64,
    /// What the scrub has read.
    pub bytes_scrubbed: u64,
    /// Damaged records that were replaced by a good copy.
    pub copies_mended: u64,
    /// Segments that were unlinked whole.
    pub segments_expired: u64,
    /// Segments whose live records were copied out.
    pub segments_rewritten: u64,
}

/// A long piece of background work that is under way.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Task {
    /// What it is, such as `sending to node-4`.
    pub what: String,
    /// How far it has come.
    pub percent: u64,
    /// What keeps it from going on.
    pub blocker: Option<String>,
}

/// The ring as one node has it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct RingStatus {
    /// The cluster's id.
    pub cluster: u64,
    /// Rises with each change.
    pub version: u64,
    /// The members, at their present addresses.
    pub members: Vec<Member>,
    /// The former members that a move is taking out.
    pub leaving: Vec<Member>,
    /// Keys are moving because the members have changed.
    pub is_moving: bool,
    /// Retention, and the properties of buckets.
    pub policy: Policy,
    /// How far expiry has come.
    pub horizon: Horizon,
}

/// The answer of `/v1/status`. Counts start at zero with the process.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct NodeStatus {
    /// This node's name.
    pub name: String,
    /// Its place in the ring.
    pub phase: Phase,
    /// Its ring, while it is in one.
    pub ring: Option<RingStatus>,
    /// The nodes whose last call from this one failed or lagged.
    pub suspects: Vec<String>,
    /// Segment files.
    pub segments: u64,
    /// Keys and tombstones, counted once in each segment that holds them.
    pub records: u64,
    /// The size of the segments.
    pub bytes: u64,
    /// What its stripes take of `--stripe-cache`.
    #[serde(default)]
    pub stripe_bytes: u64,
    /// Records that it holds for other nodes: hints, and keys that have moved.
    pub strays: u64,
    /// Records that fail their checksum and wait for a good copy.
    pub damaged: u64,
    /// Why its disk is refusing writes, if it is.
    pub write_failure: Option<String>,
    /// What it has yet to finish for a move, a repair, a scrub or a rebuild.
    pub tasks: Vec<Task>,
    /// What it has done in the background.
    pub work: Work,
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
    pub(crate) fn of(node: &Node) -> Self {
        let parts = node.disk.parts();
        let work = node.chores.work().clone();
        let damaged = node.disk.damaged().len() as u64;
        let status = Self {
            name: node.config.name.clone(),
            segments: parts.len() as u64,
            records: parts.iter().map(|part| part.extent().keys).sum(),
            bytes: parts.iter().map(|part| part.extent().bytes).sum(),
            stripe_bytes: node.search.stripes.bytes.load(Relaxed),
            strays: node.chores.strays.load(Relaxed),
            damaged,
            write_failure: node.disk.write_failure(),
            work: Work { read_repairs: node.traffic.read_repairs.total(), ..work },
            chunks_read_locally: node.traffic.chunks_read_locally.load(Relaxed),
            chunks_read_remotely: node.traffic.chunks_read_remotely.load(Relaxed),
            hooks_pending: node.hook.pending(),
            chunks_unannounced: node.hook.companion.missed.chunks.load(Relaxed),
            ..Self::default()
        };
        match node.membership.standing() {
            Standing::Blank => {
                let blocker =
                    lock(&node.awaited).as_ref().map(|cause| format!("waits for {cause}"));
                let tasks = vec![Task { what: "entering a ring".into(), percent: 0, blocker }];
                Self { tasks, ..status }
            }
            Standing::Left(_) => Self { phase: Phase::Left, ..status },
            Standing::Member(view) => {
                let suspects =
                    view.others().map(|n| &view.peers[n]).filter(|peer| peer.is_suspect());
                Self {
                    phase: phase(node, &view),
                    ring: Some(ring_status(node, &view)),
                    suspects: suspects.map(|peer| peer.name.clone()).collect(),
                    tasks: tasks(node, &view),
                    ..status
                }
            }
        }
    }
}

fn phase(node: &Node, view: &View) -> Phase {
    let is_new = view.ring.former.iter().all(|member| member.id != view.own_peer().id);
    match view.is_member(view.own) {
        false => Phase::Leaving,
        true if !node.vouches() => Phase::Rebuilding,
        true if view.ring.is_moving() && is_new => Phase::Joining,
        true => Phase::Member,
    }
}

fn ring_status(node: &Node, view: &View) -> RingStatus {
    let (ring, mut members) = (&view.ring, Vec::from_iter(view.addressed()));
    let mut leaving = members.split_off(ring.members.len());
    leaving.retain(|member| !ring.dead.contains(&member.id));
    RingStatus {
        cluster: ring.cluster,
        version: ring.version,
        members,
        leaving,
        is_moving: ring.is_moving(),
        policy: ring.policy.clone(),
        horizon: ring.policy.horizon(&node.cutoff()),
    }
}

fn percent(done: u64, all: u64) -> u64 {
    (done * 100).checked_div(all).unwrap_or(0).min(99)
}

fn tasks(node: &Node, view: &View) -> Vec<Task> {
    let (goal, links) = (Goal::of(node, view), lock(&node.chores.links).clone());
    let mut tasks = Vec::new();
    for peer in view.others().map(|other| &view.peers[other]) {
        let link = links.get(&peer.id).cloned().unwrap_or_default();
        if !link.reached.covers(&goal) {
            let is_down = peer.is_suspect().then(|| format!("{} does not answer", peer.name));
            tasks.push(Task {
                what: format!("sending to {}", peer.name),
                percent: percent(link.progress.0, link.progress.1),
                blocker: is_down.or(link.error),
            });
        }
    }

    let (rebuild, scrub) = node.membership.with(|saved| (saved.rebuild, saved.scrub));
    if let Some(rebuild) = rebuild {
        let others = Vec::from_iter(view.others().map(|other| &view.peers[other]));
        let done = others.iter().filter(|peer| peer.has_refilled(view.ring.layout, rebuild));
        let down = others.iter().find(|peer| peer.is_suspect());
        tasks.push(Task {
            what: "rebuilding".into(),
            percent: percent(done.count() as u64, others.len() as u64),
            blocker: down.map(|peer| format!("{} does not answer", peer.name)),
        });
    }
    if let Some(next) = (view.ring.repairs > scrub.repairs).then_some(0).or(scrub.next) {
        let parts = node.disk.parts();
        let done = parts.iter().filter(|part| part.number() < next).count();
        let percent = percent(done as u64, parts.len() as u64);
        tasks.push(Task { what: "scrubbing".into(), percent, blocker: None });
    }
    tasks
}

impl Status for NodeStatus {
    fn report(&self, metrics: &mut Metrics) {
        let (work, is_moving) = (&self.work, self.ring.as_ref().is_some_and(|ring| ring.is_moving));
        for (name, help, value) in [
            ("suspects", "Nodes that fail or lag", self.suspects.len() as u64),
            ("segments", "Segment files", self.segments),
            ("records", "Records in the segments", self.records),
            ("disk_bytes", "Size of the segments", self.bytes),
            ("stripe_bytes", "What stripes take of --stripe-cache", self.stripe_bytes),
            ("strays", "Hints and moved keys held for other nodes", self.strays),
            ("damaged", "Records that wait for a good copy", self.damaged),
            ("unwritable", "1 while the disk refuses writes", self.write_failure.is_some().into()),
            ("rebuilding", "1 while it is refilled", (self.phase == Phase::Rebuilding).into()),
            ("moving", "1 while keys move between members", is_moving.into()),
        ] {
            metrics.gauge(&format!("node_{name}"), help, value);
        }
        for (name, help, count) in [
            ("chunks_read_locally", "Chunks read from this disk", self.chunks_read_locally),
            ("chunks_read_remotely", "Chunks read from other nodes", self.chunks_read_remotely),
            ("chunks_unannounced", "Chunks that no companion heard of", self.chunks_unannounced),
            ("keys_offered", "Keys that other nodes were asked about", work.keys_offered),
            ("copies_sent", "Records sent to nodes that lacked them", work.copies_sent),
            ("sent_bytes", "Size of the records sent", work.bytes_sent),
            ("read_repairs", "Records sent because of a read", work.read_repairs),
            ("strays_released", "Hints and moved keys dropped", work.strays_released),
            ("scrubbed_bytes", "Bytes read by the scrub", work.bytes_scrubbed),
            ("copies_mended", "Damaged records replaced", work.copies_mended),
            ("segments_expired", "Segments unlinked whole", work.segments_expired),
            ("segments_rewritten", "Segments compacted", work.segments_rewritten),
        ] {
            metrics.counter(&format!("node_{name}"), help, count);
        }
    }
}
