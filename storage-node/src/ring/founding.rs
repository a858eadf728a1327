//! How a ring comes to be.
//!
//! The first name of `--ring` founds it, once every listed node has said that it is empty and in
//! no ring. So a founder that lost its folder never starts a second cluster: it waits until the
//! others greet it.
//!
//! A node with no `--ring` founds a ring of one, and cannot know whether it once was a member of
//! another. So while it is alone it refuses clients that expect several nodes, and it stops serving
//! when another ring greets it as a member.

use std::sync::Arc;
use std::time::{Duration, Instant};

use epochring_protocol::placement::Member;
use epochring_protocol::policy::Policy;
use epochring_protocol::wire::{self, Call};
use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};

use super::{Ring, Standing, check_weights, greet_all, random_id};
use crate::config::Founder;
use crate::node::Node;

const RETRY_PAUSE: Duration = Duration::from_millis(50);

/// A node that was given no ring may be a member that has lost its folder. Its ring greets it
/// twice a second, and gets this long to do so.
const LONE_WAIT: Duration = Duration::from_millis(1200);

/// How long a request waits for a ring that is just being founded.
const REQUEST_WAIT: Duration = Duration::from_secs(2);

const ASK_TIMEOUT: Duration = Duration::from_secs(3);

/// Asks a node who it is, whatever ring it is in.
#[derive(Serialize, Deserialize)]
pub(crate) struct Introduce;

impl Call for Introduce {
    const PATH: &'static str = "/v1/replica/introduce";
    type Reply = Introduction;
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Introduction {
    /// The member that it is or would be, less its address.
    pub member: Member,
    pub cluster: Option<u64>,
    pub is_free: bool,
    pub has_left: bool,
}

impl Introduce {
    pub fn answer(node: &Node) -> Introduction {
        let (id, cluster) = node.membership.with(|s| (s.id, s.ring.as_ref().map(|r| r.cluster)));
        let (config, is_free) = (&node.config, is_free(node) && node.is_empty());
        let member = Member {
            id: if is_free { node.membership.run } else { id },
            name: config.name.clone(),
            seat: config.name.clone(),
            url: String::new(),
            weight: config.weight,
            zone: config.zone.clone(),
        };
        let has_left = matches!(node.membership.standing(), Standing::Left(_));
        Introduction { member, cluster, is_free, has_left }
    }

    pub async fn ask(node: &Node, url: &str) -> Result<Introduction, String> {
        let request = wire::request(url, Self::PATH, wire::to_body(&Self));
        let answer = wire::reply::<Introduction>(
            Self::PATH,
            request.send(&*node.transport, ASK_TIMEOUT).await,
        );
        let mut answer = answer.map_err(|error| crate::peers::cause_of(&error))?;
        url.clone_into(&mut answer.member.url);
        Ok(answer)
    }
}

/// Whether it has founded a ring of one, which has never had other members.
pub(crate) fn is_alone(node: &Node) -> bool {
    let standing = node.membership.standing();
    matches!(standing, Standing::Member(view) if view.peers.len() == 1 && view.ring.layout == 1)
}

/// Whether a ring may take this node in: it has none, or one of its own that holds nothing.
pub(super) fn is_free(node: &Node) -> bool {
    matches!(node.membership.standing(), Standing::Blank) || is_alone(node) && node.is_empty()
}

/// Returns once the node has a ring, or soon if it does not get one.
pub(crate) async fn await_founding(node: &Node) {
    let started = Instant::now();
    while matches!(node.membership.standing(), Standing::Blank)
        && !node.config.join
        && started.elapsed() < REQUEST_WAIT
    {
        tokio::time::sleep(RETRY_PAUSE / 5).await;
    }
}

/// Founds the ring if that falls to this node, and returns once it has one or only has to wait.
pub(crate) async fn found(node: Arc<Node>, fallback_url: String) {
    let (node, config) = (&node, &node.config);
    let mut listed = config.ring.clone();
    listed.sort_by(|a, b| a.name.cmp(&b.name));
    if config.join || listed.first().is_some_and(|first| first.name != config.name) {
        let cause = match config.join {
            true => "`epochring cluster join` or `replace`".to_owned(),
            false => format!("{} to found the ring, or a member to call", listed[0].name),
        };
        return node.wait_for(cause);
    }
    let is_blank = || matches!(node.membership.standing(), Standing::Blank);
    if listed.is_empty() && is_blank() {
        tokio::time::sleep(LONE_WAIT).await;
    }
    while is_blank() {
        match gather(node, listed.get(1..).unwrap_or_default(), &fallback_url).await {
            Ok(members) => {
                let ring = Ring {
                    cluster: random_id(),
                    version: 1,
                    layout: 1,
                    proposal: 0,
                    members,
                    former: Vec::new(),
                    dead: Vec::new(),
                    repairs: 0,
                    policy: Policy::new(config.retention, config.size_cap, node.clock.second()),
                };
                node.membership.adopt(ring, node.membership.run, is_blank).await;
                greet_all(node).await;
            }
            Err(obstacle) => {
                node.wait_for(obstacle);
                tokio::time::sleep(RETRY_PAUSE).await;
            }
        }
    }
}

async fn gather(
    node: &Node,
    others: &[Founder],
    fallback_url: &str,
) -> Result<Vec<Member>, String> {
    let ask = async |Founder { name, url }: &Founder| match Introduce::ask(node, url).await {
        Ok(other) if other.member.name != *name => {
            Err(format!("{name}, since the node at {url} is called {}", other.member.name))
        }
        Ok(other) if other.is_free => Ok(other.member),
        Ok(_) => Err(format!("a call from the ring that {name} is in")),
        Err(cause) => Err(format!("{name} at {url} ({cause})")),
    };
    let own = Member {
        id: node.membership.run,
        url: node.membership.own_url.as_deref().unwrap_or(fallback_url).to_owned(),
        ..Introduce::answer(node).member
    };
    let members = [vec![own], try_join_all(Vec::from_iter(others.iter().map(ask))).await?].concat();
    check_weights(&members).map_err(|rule| format!("other weights, since {rule}"))?;
    Ok(members)
}
