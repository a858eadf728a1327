//! Puts keys to their owners, and to stand-ins for those that fail, until each has its quorum.
//!
//! It waits for every healthy node that it has asked, and for suspects only while it needs them.
//! Writes that are not waited for still run to their end.

use std::collections::BTreeMap;
use std::sync::Arc;

use epochring_protocol::placement::{NodeIndex, OWNERS};
use futures_util::StreamExt;
use futures_util::future::Either;
use futures_util::stream::FuturesUnordered;
use tokio::time::Instant;

use super::Failure;
use crate::error::NodeError;
use crate::node::Node;
use crate::peers::{self, CALL_TIMEOUT, PATIENCE, PeerCall};
use crate::ring::{Layout, View};

/// How many nodes a request needs, where a client asks for other numbers than the ring's.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Quorum {
    pub nodes: Option<usize>,
    /// So many of them must be owners.
    pub owners: usize,
    /// A read may call a key absent on the word of `nodes`, though the ring needs more to be sure.
    pub trusts_misses: bool,
}

/// Too few nodes answered.
#[derive(Debug)]
pub(crate) struct Shortfall {
    pub of_owners: bool,
    pub got: usize,
    pub needed: usize,
    pub explanation: String,
}

/// One kind of request. A key goes by its place in the request.
pub(super) trait Errand {
    type Call: PeerCall;
    const IS_WRITE: bool;

    fn call(&self, places: &[usize]) -> Self::Call;

    /// A node whose answer for this key is at hand from before, and counts.
    fn has_heard(&self, _place: usize) -> Option<NodeIndex> {
        None
    }

    /// Takes a reply, and says whether it counts towards a quorum.
    fn hear(
        &mut self,
        node: NodeIndex,
        places: &[usize],
        reply: <Self::Call as PeerCall>::Reply,
    ) -> bool;

    /// How many nodes of a circle must count, given what has been heard.
    fn needs(&self, place: usize, layout: &Layout) -> usize;

    /// Whether to ask owners beyond those that a quorum needs.
    fn wants_all_owners(&self, _place: usize) -> bool {
        true
    }

    /// Whether what has been heard would be better for another answer.
    fn wants_more(&self, _place: usize) -> bool {
        false
    }

    fn explain(&self, place: usize, got: usize, needed: usize) -> String;
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Awaited,
    Counts,
    Spent,
}

struct Key {
    /// One for each layout.
    circles: Vec<Vec<NodeIndex>>,
    asked: Vec<(NodeIndex, State)>,
}

impl Key {
    fn state(&self, node: NodeIndex) -> Option<State> {
        self.asked.iter().find(|asked| asked.0 == node).map(|asked| asked.1)
    }

    fn counted(&self, nodes: &[NodeIndex]) -> usize {
        nodes.iter().filter(|&&node| self.state(node) == Some(State::Counts)).count()
    }
}

struct FanOut<'a, E> {
    view: &'a View,
    errand: &'a mut E,
    owners_needed: usize,
    keys: Vec<Key>,
}

pub(super) async fn run<'k, E: Errand>(
    node: &Arc<Node>,
    view: &Arc<View>,
    keys: impl Iterator<Item = &'k [u8]>,
    owners_needed: usize,
    errand: &mut E,
) -> Result<(), Failure> {
    let key = |(place, key)| Key {
        circles: view.layouts.iter().map(|l| l.preference_list(key)).collect(),
        asked: Vec::from_iter(errand.has_heard(place).map(|node| (node, State::Counts))),
    };
    let keys = keys.enumerate().map(key).collect();
    let mut fan_out = FanOut { view, errand, owners_needed, keys };
    let (started, mut running) = (Instant::now(), FuturesUnordered::new());
    // For each call that is under way, its node and since when it has been waited for.
    let (mut awaited, mut calls) = (BTreeMap::<usize, (NodeIndex, Instant)>::new(), 0..);
    let (mut failures, mut lagging) = (String::new(), Vec::new());
    loop {
        let is_healthy = |node: NodeIndex| {
            let peer = &view.peers[node];
            !peer.is_suspect() && !lagging.contains(&node) && (!E::IS_WRITE || peer.is_writable())
        };
        for ((to, places), number) in fan_out.plan(is_healthy).into_iter().zip(&mut calls) {
            let reply = match (E::IS_WRITE, fan_out.errand.call(&places)) {
                (true, call) => Either::Left(peers::spawn(node, view, to, call)),
                (false, call) => Either::Right(peers::call(node, view, to, call)),
            };
            running.push(async move { (number, to, places, reply.await) });
            awaited.insert(number, (to, Instant::now()));
        }
        let first_healthy = awaited.values().find(|(node, _)| is_healthy(*node)).copied();
        let deadline = match first_healthy {
            Some((_, since)) => since + PATIENCE,
            None if fan_out.is_content() || awaited.is_empty() => break,
            None if awaited.values().all(|(node, _)| view.peers[*node].is_silent()) => {
                started + PATIENCE
            }
            // Woken now and then, since a slow node may turn out to be silent.
            None => (Instant::now() + PATIENCE).min(started + CALL_TIMEOUT),
        };
        tokio::select! {
            biased;
            Some((number, from, places, reply)) = running.next() => {
                awaited.remove(&number);
                let counts = match reply {
                    Ok(reply) => fan_out.errand.hear(from, &places, reply),
                    Err(error @ NodeError::TooLarge(_)) => return Err(error.into()),
                    Err(error) => {
                        failures += &format!("; {}: {error}", view.peers[from].name);
                        fan_out.note(from, &places, State::Spent);
                        continue;
                    }
                };
                if !counts {
                    failures += &format!("; {}: it is rebuilding", view.peers[from].name);
                }
                fan_out.note(from, &places, if counts { State::Counts } else { State::Spent });
            }
            () = tokio::time::sleep_until(deadline) => match first_healthy {
                Some((slow, _)) => {
                    view.peers[slow].suspect("it is slow to answer");
                    lagging.push(slow);
                }
                None if deadline == started + PATIENCE || deadline == started + CALL_TIMEOUT => break,
                None => {}
            }
        }
    }
    for (node, _) in awaited.values() {
        failures += &format!("; {}: no answer", view.peers[*node].name);
    }
    match fan_out.shortfall() {
        Some(short) => {
            Err(Failure::Short(Shortfall { explanation: short.explanation + &failures, ..short }))
        }
        // The copy that might have settled it has not been heard.
        None if !failures.is_empty() && !fan_out.is_content() => {
            Err(NodeError::Unavailable(format!("the copies at hand are damaged{failures}")).into())
        }
        None => Ok(()),
    }
}

impl<E: Errand> FanOut<'_, E> {
    /// Whom to ask about which keys now: every owner, and stand-ins while too few are in sight.
    fn plan(&mut self, is_healthy: impl Fn(NodeIndex) -> bool) -> BTreeMap<NodeIndex, Vec<usize>> {
        let peers = &self.view.peers;
        let is_healthy = Vec::from_iter((0..peers.len()).map(is_healthy));
        let holds_hints = |peer: &Arc<peers::Peer>| peer.with_report(|report| report.holds_hints);
        let is_asked_anyway =
            Vec::from_iter(peers.iter().map(|p| !E::IS_WRITE && holds_hints(p) == Some(true)));
        let mut calls = BTreeMap::<_, Vec<_>>::new();
        for (place, key) in self.keys.iter_mut().enumerate() {
            for (at, layout) in self.view.layouts.iter().enumerate() {
                let aim = match E::IS_WRITE {
                    true => OWNERS,
                    false if self.errand.wants_more(place) => usize::MAX,
                    false => self.errand.needs(place, layout),
                };
                let wants_all = self.owners_needed > 0 || self.errand.wants_all_owners(place);
                let mut in_sight = key.counted(&key.circles[at]);
                for rank in 0..key.circles[at].len() {
                    let node = key.circles[at][rank];
                    let is_due =
                        (wants_all && rank < OWNERS) || in_sight < aim || is_asked_anyway[node];
                    if is_due && key.state(node).is_none() {
                        key.asked.push((node, State::Awaited));
                        calls.entry(node).or_default().push(place);
                    }
                    in_sight +=
                        usize::from(key.state(node) == Some(State::Awaited) && is_healthy[node]);
                }
            }
        }
        calls
    }

    fn note(&mut self, node: NodeIndex, places: &[usize], state: State) {
        for &place in places {
            let asked = self.keys[place].asked.iter_mut().filter(|asked| asked.0 == node);
            asked.for_each(|asked| asked.1 = state);
        }
    }

    fn is_content(&self) -> bool {
        self.first_short().is_none() && !(0..self.keys.len()).any(|at| self.errand.wants_more(at))
    }

    /// A key's place, whether it is owners that it lacks, and how many it has and needs.
    fn first_short(&self) -> Option<(usize, bool, usize, usize)> {
        for (place, key) in self.keys.iter().enumerate() {
            for (circle, layout) in key.circles.iter().zip(&self.view.layouts) {
                let owners = &circle[..circle.len().min(OWNERS)];
                let needs =
                    [(owners, self.owners_needed), (circle, self.errand.needs(place, layout))];
                for ((nodes, needed), of_owners) in needs.into_iter().zip([true, false]) {
                    let (got, needed) = (key.counted(nodes), needed.min(nodes.len()));
                    if got < needed {
                        return Some((place, of_owners, got, needed));
                    }
                }
            }
        }
        None
    }

    fn shortfall(&self) -> Option<Shortfall> {
        let (place, of_owners, got, needed) = self.first_short()?;
        Some(Shortfall {
            of_owners,
            got,
            needed,
            explanation: self.errand.explain(place, got, needed),
        })
    }
}
