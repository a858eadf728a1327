//! Makes a majority agree on each next version of the ring, by one round of Paxos.
//!
//! So two commands that reach different nodes at once, or both sides of a partition, can never
//! leave two rings with one version.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use serde::{Deserialize, Serialize};

use super::{Ring, View, greet_all, random_id};
use crate::error::NodeError;
use crate::node::Node;
use crate::peers::{self, PeerCall};

const ATTEMPTS_MAX: u64 = 8;
const BACK_OFF_MILLIS_MAX: u64 = 50;

/// A round, and a random number that tells its proposers apart.
type Ballot = (u64, u64);

/// What a node has said about the version after the one that it has.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Ballots {
    promised: Ballot,
    accepted: Option<(Ballot, Ring)>,
}

/// Asks for a promise, or with a `proposal` for its acceptance.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Vote {
    base: Ring,
    ballot: Ballot,
    proposal: Option<Ring>,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Verdict {
    /// With the proposal that the voter has last accepted.
    Yes(Option<(Ballot, Ring)>),
    Outbid(Ballot),
    Decided(Ring),
}

impl PeerCall for Vote {
    const PATH: &'static str = "/v1/replica/vote";
    type Reply = Verdict;

    async fn answer(self, node: &Arc<Node>, _: &Arc<View>) -> Result<Verdict, NodeError> {
        let version = self.base.version;
        node.membership.install(self.base).await;
        let verdict = node.membership.with(|saved| match &saved.ring {
            Some(ring) if ring.version > version => Verdict::Decided(ring.clone()),
            _ if self.ballot < saved.ballots.promised => Verdict::Outbid(saved.ballots.promised),
            _ => {
                let ballots = &mut saved.ballots;
                ballots.promised = self.ballot;
                ballots.accepted =
                    self.proposal.map(|ring| (self.ballot, ring)).or(ballots.accepted.take());
                Verdict::Yes(ballots.accepted.clone())
            }
        });
        node.membership.save().await?;
        Ok(verdict)
    }
}

/// Changes the ring by `edit`, which is run again whenever another change comes first.
pub(crate) async fn amend(
    node: &Arc<Node>,
    edit: impl Fn(&mut Ring) -> Result<(), String>,
) -> Result<(), NodeError> {
    let (proposal, mut round) = (random_id(), 0);
    for attempt in 0..=ATTEMPTS_MAX {
        let (ring, view) =
            (node.membership.with(|saved| saved.ring.clone()), node.membership.view());
        if ring.is_some_and(|ring| ring.proposal == proposal) {
            return Ok(());
        }
        if attempt == ATTEMPTS_MAX {
            break;
        }
        let view = view?;
        let mut next = view.ring.clone();
        edit(&mut next).map_err(NodeError::Invalid)?;
        if next == view.ring {
            return Ok(());
        }
        (next.version, next.proposal) = (next.version + 1, proposal);
        if (&next.members, &next.former) != (&view.ring.members, &view.ring.former) {
            next.layout = next.version;
        }
        next.policy.note_era(node.clock.second());

        round = round.max(node.membership.with(|saved| saved.ballots.promised.0)) + 1;
        match decide(node, &view, (round, proposal), next).await? {
            Verdict::Decided(ring) => {
                node.membership.install(ring).await;
                greet_all(node).await;
            }
            Verdict::Outbid((higher, _)) => {
                round = higher;
                let pause = fastrand::u64(..BACK_OFF_MILLIS_MAX << attempt.min(4));
                tokio::time::sleep(Duration::from_millis(pause)).await;
            }
            Verdict::Yes(_) => {}
        }
    }
    Err(NodeError::Unavailable("other changes to the ring kept coming first".into()))
}

/// The next version of the ring, which may be another node's, or the ballot that outbid ours.
async fn decide(
    node: &Arc<Node>,
    view: &Arc<View>,
    ballot: Ballot,
    next: Ring,
) -> Result<Verdict, NodeError> {
    let mut vote = Vote { base: view.ring.clone(), ballot, proposal: None };
    let chosen = match poll(node, view, &vote, &next).await? {
        Verdict::Yes(accepted) => accepted.map_or(next, |(_, earlier)| earlier),
        other => return Ok(other),
    };
    vote.proposal = Some(chosen.clone());
    Ok(match poll(node, view, &vote, &chosen).await? {
        Verdict::Yes(_) => Verdict::Decided(chosen),
        other => other,
    })
}

/// Asks every voter, and stops at a majority or at the first that objects.
async fn poll(
    node: &Arc<Node>,
    view: &Arc<View>,
    vote: &Vote,
    next: &Ring,
) -> Result<Verdict, NodeError> {
    let voters = Vec::from_iter(view.others().chain([view.own]));
    // Of two voters, one that the change declares dead has no say, or it could never be removed.
    let is_buried = |&voter: &usize| next.dead.contains(&view.peers[voter].id);
    let needed =
        if voters.len() == 2 && voters.iter().any(is_buried) { 1 } else { voters.len() / 2 + 1 };
    let ask = |&voter| {
        let task = peers::spawn(node, view, voter, vote.clone());
        async move { (voter, task.await) }
    };
    let mut asked: FuturesUnordered<_> = voters.iter().map(ask).collect();
    let (mut accepted, mut failures) = (Vec::new(), String::new());
    while let Some((voter, verdict)) = asked.next().await {
        match verdict {
            Ok(Verdict::Yes(earlier)) => accepted.push(earlier),
            Ok(objection) => return Ok(objection),
            Err(error) => failures += &format!("; {}: {error}", view.peers[voter].name),
        }
        if accepted.len() == needed {
            return Ok(Verdict::Yes(
                accepted.into_iter().flatten().max_by_key(|(ballot, _)| *ballot),
            ));
        }
    }
    // A voter that had a newer ring has corrected us.
    if node.membership.view().is_ok_and(|now| now.ring.version > view.ring.version) {
        return Ok(Verdict::Outbid(vote.ballot));
    }
    Err(NodeError::Unavailable(format!("a change needs {needed} nodes to agree{failures}")))
}
