//! Nodes greet each other twice a second, and trade the ring, the low-water mark, their clocks,
//! and what they have heard of everyone's health and load.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use epochring_protocol::placement::NodeIndex;
use epochring_protocol::wire::{self, Call};
use epochring_runtime::{clock, lock};
use futures_util::future::join_all;
use serde::{Deserialize, Serialize};

use super::{Ring, Standing, View, founding};
use crate::error::NodeError;
use crate::node::Node;
use crate::peers::{PATIENCE, cause_of};

const PERIOD: Duration = Duration::from_millis(500);
const TIMEOUT: Duration = Duration::from_secs(3);

/// Healthy nodes that are greeted in one round.
const FAN_OUT: usize = 3;

/// A slower answer says too little about the other's clock.
const ROUND_TRIP_MAX: Duration = Duration::from_millis(500);

/// What a node must have sent to all others: everything that they own, as of these events.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Goal {
    pub layout: u64,
    pub repairs: u64,
    pub rebuilds: BTreeSet<u64>,
}

impl Goal {
    pub fn of(node: &Node, view: &View) -> Self {
        let others = view.others().filter_map(|other| view.peers[other].with_report(|r| r.rebuild));
        let own = node.membership.with(|saved| saved.rebuild);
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
    pub reached: Goal,
}

/// Both halves of a greeting.
#[derive(Serialize, Deserialize)]
pub(crate) struct News {
    ring_version: u64,
    /// Only for a node that may lack it.
    ring: Option<Ring>,
    reports: Vec<Report>,
    low_water: u64,
    clock_micros: u64,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Greet {
    cluster: u64,
    to: u64,
    to_name: String,
    news: News,
}

impl Call for Greet {
    const PATH: &'static str = "/v1/replica/greet";
    /// `None` asks for the ring.
    type Reply = Option<News>;
}

impl Greet {
    pub async fn answer(mut self, node: &Node) -> Result<Option<News>, NodeError> {
        let is_meant = || {
            let own = node.membership.with(|s| (s.ring.as_ref().map(|ring| ring.cluster), s.id));
            own == (Some(self.cluster), self.to)
        };
        if !is_meant() && self.to_name == node.config.name && founding::is_free(node) {
            let Some(ring) = self.news.ring.take() else { return Ok(None) };
            node.membership.adopt(ring, self.to, || founding::is_free(node)).await;
        }
        if !is_meant() {
            if self.to_name == node.config.name && founding::is_alone(node) {
                node.membership.note_claim();
            }
            return Err(node.stranger());
        }
        let its_version = self.news.ring_version;
        absorb(node, self.news).await;
        Ok(Some(news(node, its_version)))
    }
}

fn news(node: &Node, its_version: u64) -> News {
    let standing = node.membership.standing();
    let (ring, reports) = match &standing {
        Standing::Member(view) => {
            let others = view.others().filter_map(|n| view.peers[n].with_report(Report::clone));
            (Some(&view.ring), others.chain([own_report(node, view)]).collect())
        }
        Standing::Left(ring) => (Some(&**ring), Vec::new()),
        Standing::Blank => (None, Vec::new()),
    };
    News {
        ring_version: ring.map_or(0, |ring| ring.version),
        ring: ring.filter(|ring| ring.version > its_version).cloned(),
        reports,
        low_water: node.cutoff().low_water,
        clock_micros: clock::now().as_micros() as u64,
    }
}

fn own_report(node: &Node, view: &View) -> Report {
    node.report_sequence.fetch_max(clock::now().as_micros() as u64, Relaxed);
    Report {
        id: view.own_peer().id,
        sequence: node.report_sequence.fetch_add(1, Relaxed),
        url: node.membership.own_url.clone(),
        bytes: node.chores.bytes.load(Relaxed),
        holds_hints: node.chores.strays.load(Relaxed) > 0,
        is_writable: node.disk.write_failure().is_none(),
        rebuild: node.membership.with(|saved| saved.rebuild),
        reached: lock(&node.chores.reached).clone(),
    }
}

async fn absorb(node: &Node, news: News) {
    if let Some(ring) = news.ring {
        node.membership.install(ring).await;
    }
    let Ok(view) = node.membership.view() else { return };
    node.membership.with(|saved| saved.low_water = saved.low_water.max(news.low_water));
    for report in news.reports {
        match view.place_of(report.id) {
            // Our clock has gone back since an earlier run, whose reports would outrank ours.
            Some(place) if place == view.own => {
                node.report_sequence.fetch_max(report.sequence.saturating_add(1), Relaxed);
            }
            Some(place) => view.peers[place].hear(report),
            None => {}
        }
    }
}

async fn greet(node: &Node, view: &View, other: NodeIndex) {
    let peer = &view.peers[other];
    let exchange = async || loop {
        let its_version = peer.ring_version.load(Relaxed);
        let (news, sent) = (news(node, its_version), Instant::now());
        let call =
            Greet { cluster: view.ring.cluster, to: peer.id, to_name: peer.name.clone(), news };
        let request = wire::request(&peer.url(), Greet::PATH, wire::to_body(&call));
        match wire::reply::<Option<News>>(
            Greet::PATH,
            request.send(&*node.transport, TIMEOUT).await,
        ) {
            Ok(None) if its_version > 0 => peer.ring_version.store(0, Relaxed),
            Ok(None) => return Err("it does not take the ring".to_owned()),
            Ok(Some(news)) => return Ok((news, sent.elapsed())),
            Err(error) => return Err(cause_of(&error)),
        }
    };
    let mut exchange = std::pin::pin!(exchange());
    let outcome = match tokio::time::timeout(PATIENCE, &mut exchange).await {
        Ok(outcome) => outcome,
        Err(_) => {
            peer.suspect("it is slow to answer");
            exchange.await
        }
    };
    match outcome {
        Ok((news, round_trip)) => {
            if round_trip < ROUND_TRIP_MAX {
                *lock(&peer.clock_origin) = Some(node.clock.origin_of(news.clock_micros));
            }
            peer.ring_version.store(news.ring_version, Relaxed);
            absorb(node, news).await;
            peer.trust();
        }
        // Nodes that stop together would each warn of the others.
        Err(_) if node.stop.is_cancelled() => {}
        Err(cause) => peer.fall_silent(&cause),
    }
}

/// Tells everyone now, and waits a short while for those that are healthy.
pub(crate) async fn greet_all(node: &Arc<Node>) {
    let Ok(view) = node.membership.view() else { return };
    let mut awaited = Vec::new();
    for other in view.others() {
        let (node, its_view) = (node.clone(), view.clone());
        let task = tokio::spawn(async move { greet(&node, &its_view, other).await });
        awaited.extend((!view.peers[other].is_suspect()).then_some(task));
    }
    _ = tokio::time::timeout(PATIENCE, join_all(awaited)).await;
    agree_on_time(node, &view);
}

fn agree_on_time(node: &Node, view: &View) {
    let origins = view.others().filter_map(|other| *lock(&view.peers[other].clock_origin));
    let origins = Vec::from_iter(origins);
    if !origins.is_empty() || view.others().next().is_none() {
        node.clock.agree(origins);
    }
}

pub(crate) async fn gossip(node: Arc<Node>) {
    let node = &node;
    greet_all(node).await;
    let mut turn = 0;
    loop {
        tokio::time::sleep(PERIOD).await;
        let Ok(view) = node.membership.view() else { continue };
        agree_on_time(node, &view);
        if node.disk.write_failure().is_none() {
            view.own_peer().trust();
        }
        let (suspects, healthy): (Vec<_>, Vec<_>) =
            view.others().partition(|&other| view.peers[other].is_suspect());
        // Each node starts at its own place, so that they do not all greet the same few.
        turn += FAN_OUT;
        let due = healthy.iter().cycle().skip((turn + view.own) % healthy.len().max(1));
        for &other in due.take(FAN_OUT.min(healthy.len())).chain(&suspects) {
            let Ok(slot) = view.peers[other].greeting.clone().try_acquire_owned() else { continue };
            let (node, view) = (node.clone(), view.clone());
            tokio::spawn(async move {
                greet(&node, &view, other).await;
                drop(slot);
            });
        }
    }
}
