//! Which nodes are in the cluster, what they have agreed on, and how to call them.
//!
//! The [`Ring`] changes only by a command, through a round of `paxos`, and spreads by `gossip`. A
//! change of members starts a *move*. Until it ends, every request needs its quorum among both the
//! former members and the new ones, while each node sends the new owners what they lack.
//!
//! [`Membership`] is the state that every later layer reads, [`Peers`] calls the members, and
//! [`Cluster`] runs the protocols that change the state.

mod change;
mod clock;
mod founding;
mod gossip;
mod heartbeat;
mod paxos;
mod peers;
mod saved;
mod state;
mod view;

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use epochring_protocol::placement::Member;
use epochring_protocol::policy::Policy;
use epochring_runtime::random;
use serde::{Deserialize, Serialize};
use tokio::task::JoinSet;

pub(crate) use self::founding::Identify;
pub(crate) use self::heartbeat::{Heartbeat, Report, SyncGoal};
pub(crate) use self::paxos::Vote;
pub(crate) use self::peers::{Addressed, CALL_TIMEOUT, LAG_TIMEOUT, Peer, PeerCall, Peers};
pub(crate) use self::saved::ScrubProgress;
pub use self::saved::StoredRing;
pub(crate) use self::state::{MemberStatus, Membership};
pub(crate) use self::view::{Layout, View};
use crate::config::WEIGHT_MAX;
use crate::disk::{Disk, blocking};

/// Building a placement takes time with the square of this, and every client builds one.
const TOTAL_WEIGHT_MAX: usize = 128;

/// This node's side of founding a ring, gossip and changes to the ring.
pub(crate) struct Cluster {
    /// What a node with no ring is waiting for.
    pub waiting_for: Mutex<Option<String>>,
    pub peers: Arc<Peers>,
    disk: Arc<Disk>,
    membership: Arc<Membership>,
    report_sequence: AtomicU64,
}

impl Cluster {
    pub fn new(disk: Arc<Disk>, peers: Arc<Peers>) -> Self {
        let membership = peers.membership.clone();
        Self { waiting_for: Mutex::default(), peers, disk, membership, report_sequence: 0.into() }
    }

    /// `fallback_url` is this node's address if its settings give none.
    pub fn start(self: &Arc<Self>, fallback_url: String, tasks: &mut JoinSet<()>) {
        tasks.spawn(founding::found(self.clone(), fallback_url));
        tasks.spawn(gossip::run(self.clone()));
        tasks.spawn(change::apply_flags(self.clone()));
        tasks.spawn(change::end_moves(self.clone()));
    }

    /// Saves the node's state, and with it any rebuild that the disk's losses call for.
    pub async fn save(&self) {
        let losses = self.membership.losses_seen.load(Relaxed);
        if self.membership.save_or_warn().await
            && let Err(error) =
                blocking(&self.disk, move |disk| disk.acknowledge_losses(losses)).await
        {
            tracing::warn!("the next start will rebuild this node once more: {error}");
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Ring {
    pub cluster: u64,
    /// Rises by one with each change.
    pub version: u64,
    /// The version at which the members last changed. A call from before that is refused.
    pub layout: u64,
    /// A random id, by which a proposer recognises its change when another node completed the vote.
    pub proposal: u64,
    pub members: Vec<Member>,
    /// During a move, the members before it.
    pub former: Vec<Member>,
    /// The ids of former members that the move goes on without.
    pub dead: Vec<u64>,
    /// How often `cluster repair` has been run.
    pub repairs: u64,
    pub policy: Policy,
}

impl Ring {
    /// The first version of a new cluster's ring.
    fn new(members: Vec<Member>, policy: Policy) -> Self {
        let (cluster, version, layout) = (random_id(), 1, 1);
        let (proposal, former, dead, repairs) = Default::default();
        Self { cluster, version, layout, proposal, members, former, dead, repairs, policy }
    }

    pub fn is_moving(&self) -> bool {
        !self.former.is_empty()
    }

    /// The members, and then those that are on their way out.
    pub fn everyone(&self) -> impl Iterator<Item = &Member> {
        let is_leaving = |old: &&Member| self.members.iter().all(|member| member.id != old.id);
        self.members.iter().chain(self.former.iter().filter(is_leaving))
    }
}

/// Small enough for a JSON number to hold exactly.
pub(crate) fn random_id() -> u64 {
    random::u64(..) >> 12
}

fn check_weights(members: &[Member]) -> Result<(), String> {
    let total: usize = members.iter().map(|member| usize::from(member.weight)).sum();
    let are_in_range = members.iter().all(|member| (1..=WEIGHT_MAX).contains(&member.weight));
    match are_in_range && total <= TOTAL_WEIGHT_MAX {
        true => Ok(()),
        false => Err(format!(
            "a weight is 1 to {WEIGHT_MAX}, and a ring's weights add up to at most {TOTAL_WEIGHT_MAX}"
        )),
    }
}
