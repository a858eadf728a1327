//! How a new ring is founded.
//!
//! The first name of `--ring` founds it, once every listed node has said that it is empty and in no
//! ring. So a founder that lost its folder never starts a second cluster: it waits for a heartbeat
//! from the others.
//!
//! A node with no `--ring` founds a ring of one, and cannot know whether it once was a member of
//! another. So while it is alone it refuses clients that expect several nodes, and it stops serving
//! when it gets a heartbeat from another ring that has it as a member.

use std::sync::Arc;
use std::time::Duration;

use epochring_protocol::placement::Member;
use epochring_protocol::policy::Policy;
use epochring_protocol::wire::{self, Call};
use epochring_runtime::clock::{Instant, sleep};
use epochring_runtime::lock;
use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};

use super::peers::cause_of;
use super::{Cluster, MemberStatus, Ring, check_weights};
use crate::config::Founder;

const RETRY_PAUSE: Duration = Duration::from_millis(50);

/// A node with no `--ring` may be a member that has lost its folder. It waits this long for one of
/// its ring's heartbeats, which come twice a second.
const LONE_WAIT: Duration = Duration::from_millis(1200);

/// How long a request waits for a ring that is just being founded.
const REQUEST_WAIT: Duration = Duration::from_secs(2);

const ASK_TIMEOUT: Duration = Duration::from_secs(3);

/// Asks a node who it is, whatever ring it is in.
#[derive(Serialize, Deserialize)]
pub(crate) struct Identify;

impl Call for Identify {
    const PATH: &'static str = "/v1/replica/identify";
    type Reply = Identity;
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Identity {
    /// The member that the node is or would be, without its address.
    pub member: Member,
    pub cluster: Option<u64>,
    pub is_free: bool,
    pub has_left: bool,
}

impl Cluster {
    pub fn identity(&self) -> Identity {
        let (id, cluster) = self.membership.with(|s| (s.id, s.ring.as_ref().map(|r| r.cluster)));
        let (config, is_free) = (&self.membership.config, self.is_free() && self.disk.is_empty());
        let member = Member {
            id: if is_free { self.membership.incarnation } else { id },
            name: config.name.clone(),
            seat: config.name.clone(),
            url: String::new(),
            weight: config.weight,
            zone: config.zone.clone(),
        };
        let has_left = matches!(self.membership.status(), MemberStatus::Left(_));
        Identity { member, cluster, is_free, has_left }
    }

    pub(super) async fn identify(&self, url: &str) -> Result<Identity, String> {
        let reply = wire::call(&*self.peers.transport, url, &Identify, ASK_TIMEOUT).await;
        let mut identity = reply.map_err(cause_of)?;
        url.clone_into(&mut identity.member.url);
        Ok(identity)
    }

    /// Whether a ring may take this node in: it has none, or one of its own that holds nothing.
    pub(super) fn is_free(&self) -> bool {
        self.membership.has_no_ring() || self.membership.is_alone() && self.disk.is_empty()
    }

    /// Returns once the node has a ring, or soon if it does not get one.
    pub async fn await_founding(&self) {
        let (membership, end) = (&self.membership, Instant::now() + REQUEST_WAIT);
        while membership.has_no_ring() && !membership.config.join && Instant::now() < end {
            sleep(RETRY_PAUSE / 5).await;
        }
    }

    fn wait_for(&self, cause: String) {
        *lock(&self.waiting_for) = Some(cause);
    }
}

/// Founds the ring if this node is the first of `--ring`. Any other node only notes what it waits
/// for.
pub(super) async fn found(cluster: Arc<Cluster>, fallback_url: String) {
    let (membership, config) = (&cluster.membership, &cluster.membership.config);
    let mut listed = config.ring.clone();
    listed.sort_by(|a, b| a.name.cmp(&b.name));
    if config.join {
        return cluster.wait_for("`epochring cluster join` or `replace`".into());
    }
    if let Some(first) = listed.first().filter(|first| first.name != config.name) {
        return cluster.wait_for(format!("{} to found the ring, or a member to call", first.name));
    }
    if listed.is_empty() && membership.has_no_ring() {
        sleep(LONE_WAIT).await;
    }
    while membership.has_no_ring() {
        match collect_founders(&cluster, listed.get(1..).unwrap_or_default(), &fallback_url).await {
            Ok(members) => {
                let now = membership.clock.second();
                let ring = Ring::new(members, Policy::new(config.retention, config.size_cap, now));
                membership.adopt(ring, membership.incarnation, || membership.has_no_ring()).await;
                cluster.broadcast().await;
            }
            Err(obstacle) => {
                cluster.wait_for(obstacle);
                sleep(RETRY_PAUSE).await;
            }
        }
    }
}

async fn collect_founders(
    cluster: &Cluster,
    others: &[Founder],
    fallback_url: &str,
) -> Result<Vec<Member>, String> {
    let ask = async |Founder { name, url }: &Founder| match cluster.identify(url).await {
        Ok(other) if other.member.name != *name => {
            Err(format!("{name}, since the node at {url} is called {}", other.member.name))
        }
        Ok(other) if other.is_free => Ok(other.member),
        Ok(_) => Err(format!("a call from the ring that {name} is in")),
        Err(cause) => Err(format!("{name} at {url} ({cause})")),
    };
    let own = Member {
        id: cluster.membership.incarnation,
        url: cluster.membership.own_url.as_deref().unwrap_or(fallback_url).to_owned(),
        ..cluster.identity().member
    };
    let members = [vec![own], try_join_all(Vec::from_iter(others.iter().map(ask))).await?].concat();
    check_weights(&members).map_err(|rule| format!("other weights, since {rule}"))?;
    Ok(members)
}
