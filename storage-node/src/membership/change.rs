//! The commands that change a ring, and the end of the move that one starts.

use std::sync::Arc;
use std::time::Duration;

use epochring_protocol::placement::Member;
use epochring_protocol::policy::{BucketPolicy, Change};
use epochring_runtime::clock::sleep;
use epochring_runtime::log::Failures;
use epochring_runtime::retry::Backoff;
use epochring_runtime::{lock, random};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

use super::founding::Identity;
use super::paxos::{Ballot, Proposer, Step, Vote, VoteReply};
use super::{Cluster, Membership, PeerCall, Ring, SyncGoal, View, check_weights, random_id};
use crate::config::{NodeConfig, parse_label};
use crate::error::{NodeError, Result};
use crate::record::check_name;

const ATTEMPTS_MAX: u32 = 8;
const BACKOFF: Backoff = Backoff::new(Duration::from_millis(50), Duration::from_millis(800));
const RETRY_PAUSE: Duration = Duration::from_millis(500);

impl Cluster {
    pub async fn apply(self: &Arc<Self>, change: Change) -> Result<u64> {
        let view = self.membership.view()?;
        match change {
            Change::Join { url, weight, zone } => {
                let newcomer = identify_newcomer(self, &view, &url, true).await?;
                let zone = zone.as_deref().map(parse_label).transpose();
                let zone = zone.map_err(NodeError::Invalid)?;
                self.change_ring(|ring| join(ring, &newcomer, weight, &zone)).await
            }
            Change::Leave { name, force } => {
                let (id, is_up) = find(self, &view, &name).await?;
                if !is_up && !force {
                    return Err(NodeError::Invalid(format!(
                        "{name} does not answer, so it cannot hand over its keys; start it, or if \
                         it is gone for good, add --force"
                    )));
                }
                self.change_ring(|ring| remove(ring, id, !is_up, None)).await
            }
            Change::Replace { name, url } => {
                let (id, is_up) = find(self, &view, &name).await?;
                let newcomer = identify_newcomer(self, &view, &url, false).await?;
                self.change_ring(|ring| remove(ring, id, !is_up, Some(&newcomer))).await
            }
            Change::Repair => {
                let count_repair = |ring: &mut Ring| {
                    ring.repairs += 1;
                    Ok(())
                };
                self.change_ring(count_repair).await
            }
            Change::Retain { retention, size_cap } => {
                let retain = |Ring { policy, .. }: &mut Ring| {
                    policy.retention = retention.unwrap_or(policy.retention);
                    policy.size_cap = size_cap.unwrap_or(policy.size_cap);
                    Ok(())
                };
                self.change_ring(retain).await
            }
            Change::RetainBucket { bucket, retention } => {
                check_name("a bucket's name", &bucket)?;
                let retain = |own: &mut BucketPolicy| own.retention = retention;
                self.change_ring(|ring| ring.policy.edit_bucket(&bucket, retain)).await
            }
        }?;
        Ok(self.membership.with(|saved| saved.ring.as_ref().map_or(0, |ring| ring.version)))
    }

    /// Changes the ring by `edit`, which is run again whenever another change comes first.
    pub async fn change_ring(
        self: &Arc<Self>,
        edit: impl Fn(&mut Ring) -> Result<(), String>,
    ) -> Result<()> {
        let (proposal, mut round) = (random_id(), 0);
        for attempt in 0..=ATTEMPTS_MAX {
            let ring = self.membership.with(|saved| saved.ring.clone());
            let view = self.membership.view();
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
            next.policy.note_era(self.membership.clock.second());

            round = round.max(self.membership.with(|saved| saved.ballots.promised.0)) + 1;
            match decide(self, &view, (round, proposal), next).await? {
                Ok(ring) => {
                    self.membership.install(ring).await;
                    self.broadcast().await;
                }
                Err((higher, _)) => {
                    round = higher;
                    sleep(BACKOFF.pause(attempt).mul_f64(random::fraction())).await;
                }
            }
        }
        Err(NodeError::Unavailable("other changes to the ring kept coming first".into()))
    }
}

/// Runs one ballot. Returns the next version of the ring, or else the ballot that outbid ours.
async fn decide(
    cluster: &Cluster,
    view: &Arc<View>,
    ballot: Ballot,
    next: Ring,
) -> Result<Result<Ring, Ballot>> {
    let voters = Vec::from_iter(view.others().chain([view.own]));
    let ids = voters.iter().map(|&voter| view.peers[voter].id).collect();
    let mut proposer = Proposer::new(view.ring.clone(), next, ballot, ids);
    let (mut step, mut asked, mut failures) = (Step::Send, FuturesUnordered::new(), String::new());
    let Cluster { peers, membership, .. } = cluster;
    let is_outdated = || membership.view().is_ok_and(|now| now.ring.version > view.ring.version);
    loop {
        match step {
            Step::Wait => {}
            Step::Send => {
                let ask = |&voter: &usize| {
                    let reply = peers.spawn(membership, view, voter, proposer.vote.clone());
                    let name = &view.peers[voter].name;
                    async move { reply.await.map_err(|error| format!("; {name}: {error}")) }
                };
                (asked, failures) = (voters.iter().map(ask).collect(), String::new());
            }
            Step::Decided(ring) => return Ok(Ok(ring)),
            Step::Outbid(higher) => return Ok(Err(higher)),
            // A voter that had a newer ring has sent it to us.
            Step::NoQuorum(_) if is_outdated() => return Ok(Err(ballot)),
            Step::NoQuorum(needed) => {
                let cause = format!("a change needs {needed} nodes to agree{failures}");
                return Err(NodeError::Unavailable(cause));
            }
        }
        let reply = asked.next().await;
        step = proposer.step(reply.and_then(|it| it.map_err(|cause| failures += &cause).ok()));
    }
}

impl PeerCall for Vote {
    const PATH: &'static str = "/v1/replica/vote";
    type Server = Membership;
    type Reply = VoteReply;

    async fn answer(self, membership: &Arc<Membership>, _: &Arc<View>) -> Result<Self::Reply> {
        membership.install(self.base.clone()).await;
        let reply = membership.with(|saved| saved.ballots.step(saved.ring.as_ref(), self));
        membership.save().await?;
        Ok(reply)
    }
}

/// The node at `url`, if it may enter the ring.
async fn identify_newcomer(
    cluster: &Cluster,
    view: &View,
    url: &str,
    may_be_member: bool,
) -> Result<Member> {
    let identity = cluster.identify(url).await;
    let identity = identity
        .map_err(|cause| NodeError::Invalid(format!("no node answers at {url}: {cause}")))?;
    let is_ours = identity.cluster == Some(view.ring.cluster);
    let obstacle = match identity.cluster {
        _ if is_ours && identity.has_left => "has left this ring; start it on an empty folder",
        _ if is_ours && may_be_member && view.peers.len() > 1 => return Ok(identity.member),
        _ if is_ours => "is in this ring already",
        _ if identity.is_free => return Ok(identity.member),
        Some(_) => "belongs to another cluster; to move it, start it on an empty folder",
        None => "holds data; start it on an empty folder",
    };
    Err(NodeError::Invalid(format!("{} at {url} {obstacle}", identity.member.name)))
}

/// A node's id, and whether it answers now.
async fn find(cluster: &Cluster, view: &View, name: &str) -> Result<(u64, bool)> {
    // During a replacement two nodes may have one name. The command means the one that is down.
    let named = view.others().chain([view.own]).map(|index| &view.peers[index]);
    let peer = named.filter(|peer| peer.name == name).min_by_key(|peer| !peer.is_suspect());
    let peer = peer.ok_or_else(|| NodeError::Invalid(format!("the ring has no node {name:?}")))?;
    let is_own = peer.id == view.own_peer().id;
    let is_peer = |identity: Identity| identity.member.id == peer.id;
    Ok((peer.id, is_own || cluster.identify(&peer.url()).await.is_ok_and(is_peer)))
}

fn check_no_move(ring: &Ring) -> Result<(), String> {
    let cause = "keys are still moving for the last change; `cluster status` shows how far";
    if ring.is_moving() { Err(cause.into()) } else { Ok(()) }
}

fn check_name_is_free(ring: &Ring, name: &str) -> Result<(), String> {
    let cause = format!("the ring has a node {name} already; start this one with another --name");
    if ring.members.iter().any(|member| member.name == name) { Err(cause) } else { Ok(()) }
}

fn join(
    ring: &mut Ring,
    newcomer: &Member,
    weight: Option<u8>,
    zone: &Option<String>,
) -> Result<(), String> {
    let mut members = ring.members.clone();
    let index = members.iter().position(|member| member.id == newcomer.id);
    if index.is_none() {
        check_name_is_free(ring, &newcomer.name)?;
        let mut seat = newcomer.seat.clone();
        // The seat is the name that places keys. A replacement keeps its predecessor's seat, so
        // this one may be taken.
        while members.iter().any(|member| member.seat == seat) {
            seat.push('\'');
        }
        members.push(Member { seat, ..newcomer.clone() });
    }
    let member = &mut members[index.unwrap_or(ring.members.len())];
    member.weight = weight.unwrap_or(member.weight);
    member.zone = zone.clone().or(member.zone.take());
    if members != ring.members {
        check_no_move(ring)?;
        check_weights(&members)?;
        ring.former = std::mem::replace(&mut ring.members, members);
    }
    Ok(())
}

/// Takes a node out, or gives its seat to a `successor`. During a move only a dead node may be
/// removed, since the move could otherwise never end.
fn remove(
    ring: &mut Ring,
    id: u64,
    is_dead: bool,
    successor: Option<&Member>,
) -> Result<(), String> {
    if !is_dead {
        check_no_move(ring)?;
    }
    if !ring.is_moving() {
        ring.former = ring.members.clone();
    }
    let index = ring.members.iter().position(|member| member.id == id);
    let gone = index.map(|index| (index, ring.members.remove(index)));
    match (successor, gone) {
        (Some(successor), Some((index, Member { seat, weight, zone, .. }))) => {
            check_name_is_free(ring, &successor.name)?;
            ring.members.insert(index, Member { seat, weight, zone, ..successor.clone() });
        }
        (Some(_), None) => return Err("that node is leaving; use `cluster leave --force`".into()),
        (None, _) if ring.members.is_empty() => return Err("the last node cannot leave".into()),
        (None, _) => {}
    }
    ring.dead.extend(is_dead.then_some(id));
    Ok(())
}

/// Makes `--retention` and `--size-cap` the cluster's, where they differ from the last start.
pub(super) async fn apply_flags(cluster: Arc<Cluster>) {
    let NodeConfig { retention, size_cap, .. } = *cluster.membership.config;
    let before = cluster.membership.with(|saved| (saved.retention, saved.size_cap));
    let change = Change::Retain {
        retention: retention.filter(|_| retention != before.0),
        size_cap: size_cap.filter(|_| size_cap != before.1),
    };
    let (has_changed, mut failures) = (before != (retention, size_cap), Failures::default());
    while has_changed && let failed @ Err(_) = cluster.apply(change.clone()).await {
        failures.note("the new retention has to wait", &failed);
        sleep(RETRY_PAUSE).await;
    }
    cluster.membership.with(|saved| (saved.retention, saved.size_cap) = (retention, size_cap));
}

/// Ends a move once every node has sent the new owners all that it has for them.
pub(super) async fn end_moves(cluster: Arc<Cluster>) {
    loop {
        sleep(RETRY_PAUSE).await;
        let Ok(view) = cluster.membership.view() else { continue };
        let layout = view.ring.layout;
        let is_done = |reached: &SyncGoal| reached.layout == layout;
        if !view.ring.is_moving()
            || view.first_live(&view.layouts[0].nodes) != view.own
            || !is_done(&lock(&cluster.membership.load.reached))
            || view.other_peers().any(|p| p.with_report(|it| is_done(&it.reached)) != Some(true))
        {
            continue;
        }
        let end = |ring: &mut Ring| {
            if ring.layout == layout {
                (ring.former, ring.dead) = Default::default();
            }
            Ok(())
        };
        match cluster.change_ring(end).await {
            Ok(()) => tracing::info!("every key has reached its new owners"),
            Err(error) => tracing::warn!("cannot end the move yet: {error}"),
        }
    }
}
