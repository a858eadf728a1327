//! Makes a majority agree on each next version of the ring, by one round of Paxos.
//!
//! So two commands that reach different nodes at once, or both sides of a partition, can never
//! leave two rings with one version.
//!
//! [`Ballots`] is the acceptor and [`Proposer`] the proposer. Neither does I/O or reads a clock:
//! `change` drives them.

use serde::{Deserialize, Serialize};

use super::Ring;

/// A round, and a random number that tells its proposers apart.
pub(super) type Ballot = (u64, u64);

/// What a node has promised and accepted for the next version of the ring.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Ballots {
    pub promised: Ballot,
    accepted: Option<(Ballot, Ring)>,
}

/// Asks for a promise, or with a `proposal` for its acceptance.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Vote {
    pub base: Ring,
    pub ballot: Ballot,
    pub proposal: Option<Ring>,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum VoteReply {
    /// It carries the proposal that the voter last accepted.
    Yes(Option<(Ballot, Ring)>),
    Outbid(Ballot),
    Decided(Ring),
}

impl Ballots {
    /// The acceptor's step, on a node that has the ring `current`. The driver must save the
    /// ballots before it sends the reply.
    pub fn step(&mut self, current: Option<&Ring>, vote: Vote) -> VoteReply {
        match current {
            Some(ring) if ring.version > vote.base.version => VoteReply::Decided(ring.clone()),
            _ if vote.ballot < self.promised => VoteReply::Outbid(self.promised),
            _ => {
                self.promised = vote.ballot;
                self.accepted =
                    vote.proposal.map(|ring| (vote.ballot, ring)).or(self.accepted.take());
                VoteReply::Yes(self.accepted.clone())
            }
        }
    }
}

/// One ballot's attempt to decide the next version of the ring.
pub(super) struct Proposer {
    /// What every voter is asked in the current phase.
    pub vote: Vote,
    /// The ring to propose: our own, until a voter names one that it has accepted.
    next: Ring,
    /// The voters' ids.
    voters: Vec<u64>,
    replies: usize,
    /// For each voter that said yes in this phase, what it had accepted.
    accepted: Vec<Option<(Ballot, Ring)>>,
}

/// What a proposer's driver does next.
pub(super) enum Step {
    Wait,
    /// Send [`Proposer::vote`] to every voter, and pass on no more replies to the earlier vote.
    Send,
    /// This is the next version of the ring, which may be another proposer's.
    Decided(Ring),
    Outbid(Ballot),
    /// Fewer than this many voters said yes.
    NoQuorum(usize),
}

impl Proposer {
    /// The driver starts as for [`Step::Send`].
    pub fn new(base: Ring, next: Ring, ballot: Ballot, voters: Vec<u64>) -> Self {
        let vote = Vote { base, ballot, proposal: None };
        Self { vote, next, voters, replies: 0, accepted: Vec::new() }
    }

    /// Takes one voter's reply, or `None` if the call failed. A phase ends at a majority or at the
    /// first objection.
    pub fn step(&mut self, reply: Option<VoteReply>) -> Step {
        self.replies += 1;
        match reply {
            Some(VoteReply::Yes(earlier)) => self.accepted.push(earlier),
            Some(VoteReply::Outbid(higher)) => return Step::Outbid(higher),
            Some(VoteReply::Decided(ring)) => return Step::Decided(ring),
            None => {}
        }
        // With two voters, one suffices to declare the other dead, or it could never be removed.
        let is_one_dead = self.voters.iter().any(|id| self.next.dead.contains(id));
        let needed =
            if self.voters.len() == 2 && is_one_dead { 1 } else { self.voters.len() / 2 + 1 };
        if self.accepted.len() < needed {
            let is_pending = self.replies < self.voters.len();
            return if is_pending { Step::Wait } else { Step::NoQuorum(needed) };
        }
        if self.vote.proposal.is_some() {
            return Step::Decided(self.next.clone());
        }
        if let Some((_, earlier)) = self.accepted.drain(..).flatten().max_by_key(|it| it.0) {
            self.next = earlier;
        }
        (self.vote.proposal, self.replies) = (Some(self.next.clone()), 0);
        Step::Send
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::membership::View;

    /// Runs three rivals against five acceptors, with messages that are reordered and lost on the
    /// way there or back. Returns the proposals that the rivals saw decided.
    fn decisions(base: &Ring, seed: u64) -> BTreeSet<u64> {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut acceptors = vec![Ballots::default(); 5];
        let propose = |id: usize, round| {
            let next = Ring { version: 2, proposal: id as u64, ..base.clone() };
            Proposer::new(base.clone(), next, (round, id as u64), (0..5).collect())
        };
        let to_all = |id, vote: &Vote| [0, 1, 2, 3, 4].map(|to: usize| (id, to, vote.clone()));
        let mut rivals = [0, 1, 2].map(|id| Some(propose(id, 1)));
        let mut network = Vec::from_iter((0..3).flat_map(|id| to_all(id, &propose(id, 1).vote)));
        let mut decided = BTreeSet::new();
        while !network.is_empty() {
            let (id, to, vote) = network.swap_remove(rng.usize(..network.len()));
            let phase = |vote: &Vote| (vote.ballot, vote.proposal.is_some());
            let sent = phase(&vote);
            let reply = (rng.u8(..5) > 0).then(|| acceptors[to].step(Some(base), vote));
            let Some(rival) = rivals[id].as_mut().filter(|it| phase(&it.vote) == sent) else {
                continue;
            };
            match rival.step(reply.filter(|_| rng.u8(..5) > 0)) {
                Step::Wait => continue,
                Step::Send => {}
                Step::Decided(ring) => {
                    decided.insert(ring.proposal);
                    rivals[id] = None;
                    continue;
                }
                Step::Outbid((round, _)) => *rival = propose(id, round + 1),
                Step::NoQuorum(_) => *rival = propose(id, rival.vote.ballot.0 + 1),
            }
            network.extend(to_all(id, &rival.vote));
        }
        decided
    }

    #[test]
    fn rival_proposers_all_decide_the_same_ring_though_messages_are_lost() {
        let (base, mut winners) = (View::of_nodes(1).ring, BTreeSet::new());
        for seed in 0..200 {
            let decided = decisions(&base, seed);
            assert_eq!(decided.len(), 1, "seed {seed}");
            winners.extend(decided);
        }
        assert_eq!(winners.len(), 3);
    }

    #[test]
    fn one_of_two_voters_suffices_only_to_declare_the_other_dead() {
        for dead in [vec![], vec![1]] {
            let base = View::of_nodes(2).ring;
            let next = Ring { dead: dead.clone(), ..base.clone() };
            let step =
                Proposer::new(base, next, (1, 0), vec![0, 1]).step(Some(VoteReply::Yes(None)));
            assert_eq!(matches!(step, Step::Send), !dead.is_empty());
        }
    }
}
