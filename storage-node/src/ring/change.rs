//! The commands that change a ring, and the end of the move that one starts.

use std::sync::Arc;
use std::time::Duration;

use epochring_protocol::placement::Member;
use epochring_protocol::policy::Change;
use epochring_runtime::lock;
use epochring_runtime::log::Failures;

use super::{Goal, Introduce, Ring, View, amend, check_weights, parse_label};
use crate::error::NodeError;
use crate::node::Node;

const RETRY_PAUSE: Duration = Duration::from_millis(500);

pub(crate) async fn apply(node: &Arc<Node>, change: Change) -> Result<u64, NodeError> {
    let view = node.membership.view()?;
    match change {
        Change::Join { url, weight, zone } => {
            let newcomer = meet(node, &view, &url, true).await?;
            let zone =
                zone.map(|zone| parse_label(&zone)).transpose().map_err(NodeError::Invalid)?;
            amend(node, |ring| join(ring, &newcomer, weight, &zone)).await
        }
        Change::Leave { name, force } => {
            let (id, is_up) = find(node, &view, &name).await?;
            if !is_up && !force {
                return Err(NodeError::Invalid(format!(
                    "{name} does not answer, so it cannot hand over its keys; start it, or if it \
                     is gone for good, add --force"
                )));
            }
            amend(node, |ring| remove(ring, id, !is_up, None)).await
        }
        Change::Replace { name, url } => {
            let (id, is_up) = find(node, &view, &name).await?;
            let newcomer = meet(node, &view, &url, false).await?;
            amend(node, |ring| remove(ring, id, !is_up, Some(&newcomer))).await
        }
        Change::Repair => {
            let order = |ring: &mut Ring| {
                ring.repairs += 1;
                Ok(())
            };
            amend(node, order).await
        }
        Change::Retain { retention, size_cap } => {
            let retain = |Ring { policy, .. }: &mut Ring| {
                policy.retention = retention.unwrap_or(policy.retention);
                policy.size_cap = size_cap.unwrap_or(policy.size_cap);
                Ok(())
            };
            amend(node, retain).await
        }
        Change::RetainBucket { bucket, retention } => {
            crate::record::check_name("a bucket's name", &bucket)?;
            amend(node, |ring| ring.policy.edit_bucket(&bucket, |own| own.retention = retention))
                .await
        }
    }?;
    Ok(node.membership.with(|saved| saved.ring.as_ref().map_or(0, |ring| ring.version)))
}

/// The node at `url`, if it is fit to enter.
async fn meet(
    node: &Node,
    view: &View,
    url: &str,
    may_be_member: bool,
) -> Result<Member, NodeError> {
    let met = Introduce::ask(node, url).await;
    let met =
        met.map_err(|cause| NodeError::Invalid(format!("no node answers at {url}: {cause}")))?;
    let is_ours = met.cluster == Some(view.ring.cluster);
    let obstacle = match met.cluster {
        _ if is_ours && met.has_left => "has left this ring; start it on an empty folder",
        _ if is_ours && may_be_member && view.peers.len() > 1 => return Ok(met.member),
        _ if is_ours => "is in this ring already",
        _ if met.is_free => return Ok(met.member),
        Some(_) => "belongs to another cluster; to move it, start it on an empty folder",
        None => "holds data; start it on an empty folder",
    };
    Err(NodeError::Invalid(format!("{} at {url} {obstacle}", met.member.name)))
}

/// A node's id, and whether it answers now.
async fn find(node: &Node, view: &View, name: &str) -> Result<(u64, bool), NodeError> {
    // During a replacement two may have one name, and then the one that is down is meant.
    let named = view.others().chain([view.own]).map(|place| &view.peers[place]);
    let peer = named.filter(|peer| peer.name == name).min_by_key(|peer| !peer.is_suspect());
    let peer = peer.ok_or_else(|| NodeError::Invalid(format!("the ring has no node {name:?}")))?;
    let is_own = peer.id == view.own_peer().id;
    let answers =
        async { Introduce::ask(node, &peer.url()).await.is_ok_and(|met| met.member.id == peer.id) };
    Ok((peer.id, is_own || answers.await))
}

fn check_still(ring: &Ring) -> Result<(), String> {
    match ring.is_moving() {
        true => {
            Err("keys are still moving for the last change; `cluster status` shows how far".into())
        }
        false => Ok(()),
    }
}

fn check_name_is_free(ring: &Ring, name: &str) -> Result<(), String> {
    match ring.members.iter().any(|member| member.name == name) {
        true => {
            Err(format!("the ring has a node {name} already; start this one with another --name"))
        }
        false => Ok(()),
    }
}

fn join(
    ring: &mut Ring,
    newcomer: &Member,
    weight: Option<u8>,
    zone: &Option<String>,
) -> Result<(), String> {
    let mut members = ring.members.clone();
    let place = members.iter().position(|member| member.id == newcomer.id);
    if place.is_none() {
        check_name_is_free(ring, &newcomer.name)?;
        let mut seat = newcomer.seat.clone();
        // A node that replaced one of this name still has its seat.
        while members.iter().any(|member| member.seat == seat) {
            seat.push('\'');
        }
        members.push(Member { seat, ..newcomer.clone() });
    }
    let member = &mut members[place.unwrap_or(ring.members.len())];
    member.weight = weight.unwrap_or(member.weight);
    member.zone = zone.clone().or(member.zone.take());
    if members != ring.members {
        check_still(ring)?;
        check_weights(&members)?;
        ring.former = std::mem::replace(&mut ring.members, members);
    }
    Ok(())
}

/// Takes a node out, or gives its seat to an `heir`. Only a dead node may go during a move, which
/// could otherwise never end.
fn remove(ring: &mut Ring, id: u64, is_dead: bool, heir: Option<&Member>) -> Result<(), String> {
    if !is_dead {
        check_still(ring)?;
    }
    if !ring.is_moving() {
        ring.former = ring.members.clone();
    }
    let place = ring.members.iter().position(|member| member.id == id);
    let gone = place.map(|place| (place, ring.members.remove(place)));
    match (heir, gone) {
        (Some(heir), Some((place, Member { seat, weight, zone, .. }))) => {
            check_name_is_free(ring, &heir.name)?;
            ring.members.insert(place, Member { seat, weight, zone, ..heir.clone() });
        }
        (Some(_), None) => return Err("that node is leaving; use `cluster leave --force`".into()),
        (None, _) if ring.members.is_empty() => return Err("the last node cannot leave".into()),
        (None, _) => {}
    }
    ring.dead.extend(is_dead.then_some(id));
    Ok(())
}

/// Makes `--retention` and `--size-cap` the cluster's, where they differ from the last start.
pub(crate) async fn apply_flags(node: Arc<Node>) {
    let (retention, size_cap) = (node.config.retention, node.config.size_cap);
    let before = node.membership.with(|saved| (saved.retention, saved.size_cap));
    let change = Change::Retain {
        retention: retention.filter(|_| retention != before.0),
        size_cap: size_cap.filter(|_| size_cap != before.1),
    };
    let (mut is_applied, mut failures) = (before == (retention, size_cap), Failures::default());
    while !is_applied {
        let applied = apply(&node, change.clone()).await;
        failures.note("the new retention has to wait", &applied);
        is_applied = applied.is_ok();
        if !is_applied {
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    }
    node.membership.with(|saved| (saved.retention, saved.size_cap) = (retention, size_cap));
}

/// Ends a move once every node has sent the new owners all that it has for them.
pub(crate) async fn end_moves(node: Arc<Node>) {
    loop {
        tokio::time::sleep(RETRY_PAUSE).await;
        let Ok(view) = node.membership.view() else { continue };
        let layout = view.ring.layout;
        let is_done = |reached: &Goal| reached.layout == layout;
        let reports =
            |other: usize| view.peers[other].with_report(|report| is_done(&report.reached));
        if !view.ring.is_moving()
            || view.first_live(&view.layouts[0].nodes) != view.own
            || !is_done(&lock(&node.chores.reached))
            || view.others().any(|other| reports(other) != Some(true))
        {
            continue;
        }
        let end = |ring: &mut Ring| {
            if ring.layout == layout {
                (ring.former, ring.dead) = Default::default();
            }
            Ok(())
        };
        match amend(&node, end).await {
            Ok(()) => tracing::info!("every key has reached its new owners"),
            Err(error) => tracing::warn!("cannot end the move yet: {error}"),
        }
    }
}
