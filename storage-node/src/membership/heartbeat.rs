//! The messages of gossip, and the steps that handle them. No I/O and no clock: `gossip` drives it.

use std::collections::BTreeSet;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use epochring_protocol::placement::NodeIndex;
use epochring_protocol::wire::Call;
use epochring_runtime::lock;
use serde::{Deserialize, Serialize};

use super::{Membership, Peer, Ring, View};

/// The healthy nodes that get a heartbeat in one round.
const FAN_OUT: usize = 3;

/// A slower answer says too little about the other node's clock.
const ROUND_TRIP_MAX: Duration = Duration::from_millis(500);

/// The events after which a node must send every other node all that it owns: a change of members,
/// `cluster repair`, and a rebuild. The goal is reached once it has done so.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SyncGoal {
    pub layout: u64,
    pub repairs: u64,
    pub rebuilds: BTreeSet<u64>,
}

impl SyncGoal {
    pub fn of(membership: &Membership, view: &View) -> Self {
        let others = view.other_peers().filter_map(|peer| peer.with_report(|it| it.rebuild));
        let own = membership.with(|saved| saved.rebuild);
        let rebuilds = others.flatten().chain(own).collect();
        Self { layout: view.ring.layout, repairs: view.ring.repairs, rebuilds }
    }

    pub fn covers(&self, other: &Self) -> bool {
        self.layout >= other.layout
            && self.repairs >= other.repairs
            && self.rebuilds.is_superset(&other.rebuilds)
    }
}

/// What a node says of itself, and others pass on.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Report {
    pub id: u64,
    /// Of two reports of one node, the higher is the newer.
    pub sequence: u64,
    pub url: Option<String>,
    pub bytes: u64,
    pub holds_hints: bool,
    pub is_writable: bool,
    pub rebuild: Option<u64>,
    pub reached: SyncGoal,
}

/// What a heartbeat and its reply both carry.
#[derive(Serialize, Deserialize)]
pub(crate) struct Gossip {
    pub ring_version: u64,
    /// The ring is sent only to a node that may lack this version.
    pub ring: Option<Ring>,
    pub reports: Vec<Report>,
    pub low_water: u64,
    pub clock_micros: u64,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Heartbeat {
    pub cluster: u64,
    pub to: u64,
    pub to_name: String,
    pub gossip: Gossip,
}

impl Call for Heartbeat {
    const PATH: &'static str = "/v1/replica/heartbeat";
    /// `None` asks for the ring.
    type Reply = Option<Gossip>;
}

/// The node that a heartbeat has reached.
#[derive(Clone, Copy)]
pub(super) struct Receiver<'a> {
    /// Its cluster and its id in that, if it has a ring.
    pub member: Option<(u64, u64)>,
    pub name: &'a str,
    /// Whether a ring may take it in.
    pub is_free: bool,
    /// Whether it has founded a ring of one.
    pub is_alone: bool,
}

/// What to do about a heartbeat.
#[derive(Debug, PartialEq)]
pub(super) enum Action {
    /// Merge its gossip, and reply with ours.
    Merge,
    /// Enter the sender's ring, and then take the step again.
    Adopt(Ring),
    AskForRing,
    /// Refuse it, and stop serving, since this node's clients may mean the sender's ring.
    RefuseAndStop,
    Refuse,
}

impl Heartbeat {
    pub(super) fn step(&mut self, receiver: Receiver<'_>) -> Action {
        match receiver {
            _ if receiver.member == Some((self.cluster, self.to)) => Action::Merge,
            _ if receiver.name != self.to_name => Action::Refuse,
            Receiver { is_free: true, .. } => {
                self.gossip.ring.take().map_or(Action::AskForRing, Action::Adopt)
            }
            Receiver { is_alone: true, .. } => Action::RefuseAndStop,
            _ => Action::Refuse,
        }
    }
}

/// Notes a reply that took `round_trip`, from a node whose clock has this origin.
pub(super) fn note_reply(peer: &Peer, ring_version: u64, clock_origin: i64, round_trip: Duration) {
    if round_trip < ROUND_TRIP_MAX {
        *lock(&peer.clock_origin) = Some(clock_origin);
    }
    peer.ring_version.store(ring_version, Relaxed);
}

/// Keeps the newest report of each node.
pub(super) fn merge_reports(view: &View, reports: Vec<Report>, own_sequence: &AtomicU64) {
    for report in reports {
        match view.index_of(report.id) {
            // Our clock has gone back since an earlier run, whose reports would win over ours.
            Some(index) if index == view.own => {
                own_sequence.fetch_max(report.sequence.saturating_add(1), Relaxed);
            }
            Some(index) => view.peers[index].note_report(report),
            None => {}
        }
    }
}

/// The nodes that get a heartbeat in a round: a few healthy ones in rotation, and all suspects.
pub(super) fn targets(view: &View, round: usize) -> Vec<NodeIndex> {
    let (suspects, healthy): (Vec<_>, Vec<_>) =
        view.others().partition(|&other| view.peers[other].is_suspect());
    // Each node starts at its own index, so that they do not all call the same few.
    let due = healthy.iter().cycle().skip((round * FAN_OUT + view.own) % healthy.len().max(1));
    due.take(FAN_OUT.min(healthy.len())).copied().chain(suspects).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_enters_only_a_ring_that_has_its_name_and_only_while_it_is_free() {
        let ring = View::of_nodes(2).ring;
        let step = |ring: Option<&Ring>, member, name, is_free, is_alone| {
            let (ring, reports) = (ring.cloned(), Vec::new());
            let gossip = Gossip { ring_version: 1, ring, reports, low_water: 0, clock_micros: 0 };
            let mut heartbeat = Heartbeat { cluster: 7, to: 1, to_name: "b".into(), gossip };
            heartbeat.step(Receiver { member, name, is_free, is_alone })
        };
        assert_eq!(step(None, Some((7, 1)), "b", false, false), Action::Merge);
        assert_eq!(step(None, None, "b", true, false), Action::AskForRing);
        assert_eq!(step(Some(&ring), None, "b", true, false), Action::Adopt(ring.clone()));
        assert_eq!(step(Some(&ring), None, "c", true, false), Action::Refuse);
        assert_eq!(step(Some(&ring), Some((7, 2)), "b", false, false), Action::Refuse);
        assert_eq!(step(Some(&ring), Some((8, 1)), "b", false, true), Action::RefuseAndStop);
    }

    #[test]
    fn the_newest_report_wins_and_a_slow_reply_does_not_set_the_clock() {
        let report = |(id, sequence)| {
            let (url, bytes, holds_hints, is_writable, rebuild, reached) = Default::default();
            Report { id, sequence, url, bytes, holds_hints, is_writable, rebuild, reached }
        };
        let (view, own) = (View::of_nodes(2), AtomicU64::new(5));
        merge_reports(&view, [(1, 9), (1, 8), (0, 20), (99, 1)].map(report).into(), &own);
        assert_eq!((view.peers[1].with_report(|it| it.sequence), own.into_inner()), (Some(9), 21));
        note_reply(&view.peers[1], 1, 100, ROUND_TRIP_MAX / 2);
        note_reply(&view.peers[1], 1, 200, ROUND_TRIP_MAX);
        assert_eq!(*lock(&view.peers[1].clock_origin), Some(100));
    }

    #[test]
    fn a_suspect_is_called_in_every_round_and_the_healthy_in_rotation() {
        let view = View::of_nodes(8);
        view.peers[4].suspect("a test");
        let rounds = [1, 2].map(|round| targets(&view, round));
        assert_eq!(rounds, [[5, 6, 7, 4], [1, 2, 3, 4]]);
    }
}
