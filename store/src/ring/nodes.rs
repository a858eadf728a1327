//! What a client knows of a ring's nodes, and the order in which it tries them.
//!
//! It starts from the addresses that it was given, and learns the others in the background.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use epochring_protocol::placement::{Member, OWNERS, Placement};
use epochring_protocol::wire::{
    self, CLUSTER_HEADER, Call, Describe, SEVERAL_NODES_HEADER, Topology,
};
use epochring_runtime::clock::{self, Instant};
use epochring_runtime::transport::{Body, Link, Request, Transport};
use epochring_runtime::{lock, task};
use futures_util::future::join_all;
use tokio::sync::SetOnce;

use crate::StoreError;

const RELEARN_AFTER: Duration = Duration::from_secs(5);
const LEARN_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone)]
struct Learned {
    topology: Arc<Topology>,
    placement: Arc<Placement>,
}

#[derive(Default)]
struct Knowledge {
    learned: Option<Learned>,
    /// The given addresses that proved to be members. These are known to work from here.
    given_for: BTreeMap<u64, String>,
    /// The nodes that failed this client, until they answer a probe.
    avoided: BTreeSet<String>,
    asked_at: Option<Instant>,
    is_learning: bool,
    expects_several: bool,
}

impl Knowledge {
    fn url_of<'a>(&'a self, member: &'a Member) -> &'a String {
        self.given_for.get(&member.id).unwrap_or(&member.url)
    }

    fn is_healthy(&self, url: &String) -> bool {
        let is_down = |Learned { topology, .. }: &Learned| {
            let mut down = topology.members.iter().filter(|m| topology.down.contains(&m.id));
            down.any(|member| self.url_of(member) == url)
        };
        !self.avoided.contains(url) && !self.learned.as_ref().is_some_and(is_down)
    }
}

pub(super) struct Nodes {
    pub transport: Arc<dyn Transport>,
    pub link: Link,
    given: Vec<String>,
    known: Mutex<Knowledge>,
    /// Set by the first answer, or by the first round that brings none.
    has_asked: SetOnce<()>,
}

impl Nodes {
    pub fn new(given: Vec<String>, transport: Arc<dyn Transport>) -> Arc<Self> {
        let (link, known, has_asked) = Default::default();
        Arc::new(Self { transport, link, given, known, has_asked })
    }

    /// Every address, the healthy ones first, and among those the given ones first.
    pub fn in_order(self: &Arc<Self>) -> Vec<String> {
        let mut known = lock(&self.known);
        if !known.is_learning && known.asked_at.is_none_or(|at| at.elapsed() > RELEARN_AFTER) {
            known.is_learning = true;
            let nodes = self.clone();
            tokio::spawn(task::supervised("learning the ring", move || nodes.clone().learn()));
        }
        let mut urls = self.given.clone();
        for member in known.learned.iter().flat_map(|learned| &learned.topology.members) {
            if !urls.contains(known.url_of(member)) {
                urls.push(known.url_of(member).clone());
            }
        }
        urls.sort_by_cached_key(|url| !known.is_healthy(url));
        urls
    }

    /// As [`in_order`](Self::in_order), after a bounded wait to learn the members.
    pub async fn all_in_order(self: &Arc<Self>) -> Vec<String> {
        let so_far = self.in_order();
        if self.has_asked.initialized() {
            return so_far;
        }
        // Without them, the given nodes serve as well, only more slowly.
        _ = clock::timeout(LEARN_TIMEOUT, self.has_asked.wait()).await;
        self.in_order()
    }

    /// For each key, the index in `order` of the node to send it to: the first node if that owns
    /// the key, and otherwise the key's first healthy owner.
    pub fn route<'a>(
        &self,
        order: &[String],
        keys: impl Iterator<Item = (&'a str, &'a str)>,
    ) -> Vec<usize> {
        let first_owns_all = |places: &[_]| places.len() <= OWNERS && places.contains(&Some(0));
        let known = self.healthy_indexes(order).filter(|(places, _)| !first_owns_all(places));
        let Some((places, placement)) = known else { return keys.map(|_| 0).collect() };
        let route = |(bucket, key)| {
            let owners = placement.owners(bucket, key);
            let healthy = || owners.iter().filter_map(|&owner| places[owner]);
            healthy().find(|&place| place == 0).or(healthy().next()).unwrap_or(0)
        };
        keys.map(route).collect()
    }

    /// Routes long work so that it is spread out: each key goes to the first of its healthy owners,
    /// counting through the members from an offset given with the key. Every client picks the same.
    pub fn route_spread<'a>(
        &self,
        order: &[String],
        keys: impl Iterator<Item = (&'a str, &'a str, u64)>,
    ) -> Vec<usize> {
        let Some((places, placement)) = self.healthy_indexes(order) else {
            return keys.map(|_| 0).collect();
        };
        let route = |(bucket, key, turn)| {
            let owners = (places.len() > OWNERS).then(|| placement.owners(bucket, key));
            let first = (turn % places.len().max(1) as u64) as usize;
            let members = (first..places.len()).chain(0..first);
            let owning = members.filter(|it| owners.as_ref().is_none_or(|all| all.contains(it)));
            owning.flat_map(|member| places[member]).next().unwrap_or(0)
        };
        keys.map(route).collect()
    }

    /// For each member, its index in `order` if it is healthy.
    fn healthy_indexes(&self, order: &[String]) -> Option<(Vec<Option<usize>>, Arc<Placement>)> {
        let known = lock(&self.known);
        let Learned { topology, placement } = known.learned.as_ref()?;
        let place = |member| {
            let url = known.url_of(member);
            order.iter().position(|other| other == url).filter(|_| known.is_healthy(url))
        };
        Some((topology.members.iter().map(place).collect(), placement.clone()))
    }

    /// A request that only a node of the same cluster will take.
    pub fn request(&self, url: &str, path: &str, body: Body) -> Request {
        let request = self.post(url, path, body);
        match &lock(&self.known).learned {
            Some(learned) => request.header(CLUSTER_HEADER, learned.topology.cluster),
            None => request,
        }
    }

    /// A node that lost its folder may have founded a ring of one. It takes no request that is
    /// meant for a ring of several.
    fn post(&self, url: &str, path: &str, body: Body) -> Request {
        let request = wire::request(url, path, body);
        if self.are_several() { request.header(SEVERAL_NODES_HEADER, 1) } else { request }
    }

    pub fn are_several(&self) -> bool {
        let known = lock(&self.known);
        let members = known.learned.as_ref().map_or(0, |it| it.topology.members.len());
        known.expects_several || members.max(self.given.len()) > 1
    }

    pub fn expect_several(&self) {
        lock(&self.known).expects_several = true;
    }

    pub fn avoid(&self, url: &str) {
        lock(&self.known).avoided.insert(url.to_owned());
    }

    async fn describe(&self, url: &str) -> Result<Topology, StoreError> {
        let request = self.post(url, Describe::PATH, wire::to_body(&Describe));
        wire::reply(Describe::PATH, request.send(&*self.transport, LEARN_TIMEOUT).await)
    }

    /// Asks the given nodes and the avoided ones, and the others only if none of those answers.
    async fn learn(self: Arc<Self>) {
        let (order, avoided) = (self.in_order(), lock(&self.known).avoided.clone());
        let (first, rest): (Vec<_>, Vec<_>) =
            order.into_iter().partition(|url| self.given.contains(url) || avoided.contains(url));
        let cluster = lock(&self.known).learned.as_ref().map(|learned| learned.topology.cluster);
        let mut answers = Vec::new();
        for urls in [first, rest] {
            let described = join_all(urls.into_iter().map(async |url| {
                let topology = self.describe(&url).await.ok()?;
                // At once, since a node that hangs keeps the others' answers waiting.
                self.note(&url, &topology, false).await;
                _ = self.has_asked.set(());
                Some((url, topology))
            }));
            answers.extend(described.await.into_iter().flatten());
            if answers.iter().any(|(_, topology)| cluster.is_none_or(|id| id == topology.cluster)) {
                answers.clear();
                break;
            }
        }
        // No node of the cluster is left, and a given address has a new one.
        if let Some((url, topology)) = answers.iter().find(|(url, _)| self.given.contains(url)) {
            self.note(url, topology, true).await;
        }
        let mut known = lock(&self.known);
        (known.asked_at, known.is_learning) = (Some(Instant::now()), false);
        _ = self.has_asked.set(());
    }

    async fn note(&self, url: &String, topology: &Topology, starts_over: bool) {
        let before = lock(&self.known).learned.clone().filter(|_| !starts_over);
        let placement = match before {
            Some(before) if before.topology.cluster != topology.cluster => return self.avoid(url),
            Some(before) if before.topology.layout > topology.layout => return,
            Some(before) if before.topology.layout == topology.layout => before.placement,
            _ => {
                let members = topology.members.clone();
                let built = tokio::task::spawn_blocking(move || Placement::new(&members)).await;
                let Ok(placement) = built else { return };
                Arc::new(placement)
            }
        };
        let mut known = lock(&self.known);
        let is_other = |other: &Learned| other.topology.cluster != topology.cluster;
        if !starts_over && known.learned.as_ref().is_some_and(is_other) {
            return;
        }
        known.learned = Some(Learned { topology: Arc::new(topology.clone()), placement });
        if self.given.contains(url) {
            known.given_for.retain(|_, given| given != url);
            known.given_for.insert(topology.answered_by, url.clone());
        }
        let is_listed = |other: &String| {
            self.given.contains(other) || topology.members.iter().any(|member| member.url == *other)
        };
        known.avoided.retain(|other| other != url && is_listed(other));
    }
}
