//! Nodes send each other heartbeats twice a second. Those carry the ring, the low-water mark, the
//! sender's clock, and what it has heard of everyone's health and load.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use epochring_protocol::placement::NodeIndex;
use epochring_protocol::wire;
use epochring_runtime::clock::{self, Instant, sleep, timeout};
use epochring_runtime::lock;
use futures_util::future::join_all;

use super::heartbeat::{self, Action, Gossip, Heartbeat, Receiver, Report};
use super::peers::cause_of;
use super::{Cluster, LAG_TIMEOUT, MemberStatus, View};
use crate::error::Result;

const PERIOD: Duration = Duration::from_millis(500);
const TIMEOUT: Duration = Duration::from_secs(3);

impl Cluster {
    pub async fn on_heartbeat(&self, mut heartbeat: Heartbeat) -> Result<Option<Gossip>> {
        let mut is_free = self.is_free();
        loop {
            let member = self.membership.with(|it| Some((it.ring.as_ref()?.cluster, it.id)));
            let (name, is_alone) = (&self.membership.config.name, self.membership.is_alone());
            match heartbeat.step(Receiver { member, name, is_free, is_alone }) {
                Action::Merge => {
                    let its_version = heartbeat.gossip.ring_version;
                    merge_gossip(self, heartbeat.gossip).await;
                    return Ok(Some(gossip(self, its_version)));
                }
                Action::Adopt(ring) => {
                    self.membership.adopt(ring, heartbeat.to, || self.is_free()).await;
                    is_free = false;
                }
                Action::AskForRing => return Ok(None),
                Action::RefuseAndStop => {
                    self.membership.note_claim();
                    return Err(self.membership.misdirected());
                }
                Action::Refuse => return Err(self.membership.misdirected()),
            }
        }
    }

    /// Sends every node a heartbeat now, and waits a short while for those that are healthy.
    pub async fn broadcast(self: &Arc<Self>) {
        let Ok(view) = self.membership.view() else { return };
        let mut awaited = Vec::new();
        for other in view.others() {
            let (cluster, its_view) = (self.clone(), view.clone());
            let task =
                tokio::spawn(async move { send_heartbeat(&cluster, &its_view, other).await });
            awaited.extend((!view.peers[other].is_suspect()).then_some(task));
        }
        _ = timeout(LAG_TIMEOUT, join_all(awaited)).await;
        agree_on_time(self, &view);
    }
}

fn gossip(cluster: &Cluster, its_version: u64) -> Gossip {
    let status = cluster.membership.status();
    let (ring, reports) = match &status {
        MemberStatus::Member(view) => {
            let others = view.other_peers().filter_map(|peer| peer.with_report(Report::clone));
            (Some(&view.ring), others.chain([own_report(cluster, view)]).collect())
        }
        MemberStatus::Left(ring) => (Some(&**ring), Vec::new()),
        MemberStatus::NoRing => (None, Vec::new()),
    };
    Gossip {
        ring_version: ring.map_or(0, |ring| ring.version),
        ring: ring.filter(|ring| ring.version > its_version).cloned(),
        reports,
        low_water: cluster.membership.cutoff().low_water,
        clock_micros: clock::now().as_micros() as u64,
    }
}

fn own_report(cluster: &Cluster, view: &View) -> Report {
    cluster.report_sequence.fetch_max(clock::now().as_micros() as u64, Relaxed);
    Report {
        id: view.own_peer().id,
        sequence: cluster.report_sequence.fetch_add(1, Relaxed),
        url: cluster.membership.own_url.clone(),
        bytes: cluster.membership.load.bytes.load(Relaxed),
        holds_hints: cluster.membership.load.handoff_records.load(Relaxed) > 0,
        is_writable: cluster.disk.write_failure().is_none(),
        rebuild: cluster.membership.with(|saved| saved.rebuild),
        reached: lock(&cluster.membership.load.reached).clone(),
    }
}

async fn merge_gossip(cluster: &Cluster, gossip: Gossip) {
    if let Some(ring) = gossip.ring {
        cluster.membership.install(ring).await;
    }
    let Ok(view) = cluster.membership.view() else { return };
    cluster.membership.with(|saved| saved.low_water = saved.low_water.max(gossip.low_water));
    heartbeat::merge_reports(&view, gossip.reports, &cluster.report_sequence);
}

async fn send_heartbeat(cluster: &Cluster, view: &View, other: NodeIndex) {
    let peer = &view.peers[other];
    let exchange = async || loop {
        let its_version = peer.ring_version.load(Relaxed);
        let (to, to_name, gossip) = (peer.id, peer.name.clone(), gossip(cluster, its_version));
        let call = Heartbeat { cluster: view.ring.cluster, to, to_name, gossip };
        let sent = Instant::now();
        match wire::call(&*cluster.peers.transport, &peer.url(), &call, TIMEOUT).await {
            Ok(None) if its_version > 0 => peer.ring_version.store(0, Relaxed),
            Ok(None) => return Err("it does not take the ring".to_owned()),
            Ok(Some(gossip)) => return Ok((gossip, sent.elapsed())),
            Err(error) => return Err(cause_of(error)),
        }
    };
    let mut exchange = std::pin::pin!(exchange());
    let outcome = match timeout(LAG_TIMEOUT, &mut exchange).await {
        Ok(outcome) => outcome,
        Err(_) => {
            peer.suspect("it is slow to answer");
            exchange.await
        }
    };
    match outcome {
        Ok((gossip, round_trip)) => {
            let origin = cluster.membership.clock.origin_of(gossip.clock_micros);
            heartbeat::note_reply(peer, gossip.ring_version, origin, round_trip);
            merge_gossip(cluster, gossip).await;
            peer.mark_healthy();
        }
        // Nodes that stop together would each warn of the others.
        Err(_) if cluster.peers.stop.is_cancelled() => {}
        Err(cause) => peer.mark_unreachable(&cause),
    }
}

fn agree_on_time(cluster: &Cluster, view: &View) {
    let origins = Vec::from_iter(view.other_peers().filter_map(|peer| *lock(&peer.clock_origin)));
    if !origins.is_empty() || view.others().next().is_none() {
        cluster.membership.clock.agree(origins);
    }
}

pub(super) async fn run(cluster: Arc<Cluster>) {
    cluster.broadcast().await;
    for round in 1.. {
        sleep(PERIOD).await;
        let Ok(view) = cluster.membership.view() else { continue };
        agree_on_time(&cluster, &view);
        if cluster.disk.write_failure().is_none() {
            view.own_peer().mark_healthy();
        }
        for other in heartbeat::targets(&view, round) {
            let (cluster, view) = (cluster.clone(), view.clone());
            tokio::spawn(async move {
                if let Ok(_slot) = view.peers[other].heartbeat_slot.try_acquire() {
                    send_heartbeat(&cluster, &view, other).await;
                }
            });
        }
    }
}
