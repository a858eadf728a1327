//! Sends each key to its owners, and to fallback nodes for those that fail, until it has a quorum.
//!
//! It waits for every healthy node that it has asked, and for suspects only while it needs them.
//! Writes that are not waited for still run to their end.

use std::collections::BTreeMap;
use std::sync::Arc;

use epochring_protocol::placement::{NodeIndex, OWNERS};
use epochring_runtime::clock::{Instant, sleep_until};
use futures_util::StreamExt;
use futures_util::future::Either;
use futures_util::stream::FuturesUnordered;

use super::Coordinator;
use crate::error::{NodeError, Result, Shortfall};
use crate::membership::{CALL_TIMEOUT, LAG_TIMEOUT, Layout, Peer, PeerCall, View};
use crate::replica::Replica;

/// How many nodes a request needs, where a client asks for other numbers than the ring's.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Quorum {
    pub nodes: Option<usize>,
    /// How many of those must be owners, and not fallback nodes.
    pub owners: usize,
    /// A read may report a key as absent once `nodes` say so, though the ring needs more to be
    /// sure.
    pub trusts_misses: bool,
}

/// A read or a write that needs a quorum. Keys are named by their index in the request.
pub(super) trait QuorumOperation {
    type Call: PeerCall<Server = Replica>;
    const IS_WRITE: bool;

    fn call(&self, indexes: &[usize]) -> Self::Call;

    /// A node that has already answered for this key, and counts towards its quorum.
    fn answered_by(&self, _index: usize) -> Option<NodeIndex> {
        None
    }

    /// Takes a reply, and says whether it counts towards a quorum.
    fn on_reply(&mut self, node: NodeIndex, indexes: &[usize], reply: Reply<Self>) -> bool;

    /// How many nodes of a preference list must count, given the replies so far.
    fn needs(&self, index: usize, layout: &Layout) -> usize;

    /// Whether to ask owners beyond those that a quorum needs.
    fn wants_all_owners(&self, _index: usize) -> bool {
        true
    }

    /// Whether more nodes should be asked, because every copy so far is damaged.
    fn wants_more(&self, _index: usize) -> bool {
        false
    }

    fn explain(&self, index: usize, got: usize, needed: usize) -> String;
}

pub(super) type Reply<E> = <<E as QuorumOperation>::Call as PeerCall>::Reply;

#[derive(Clone, Copy, PartialEq)]
enum State {
    Awaited,
    Counted,
    Failed,
}

struct Key {
    /// One for each layout.
    preference_lists: Vec<Vec<NodeIndex>>,
    asked: Vec<(NodeIndex, State)>,
}

impl Key {
    fn state(&self, node: NodeIndex) -> Option<State> {
        self.asked.iter().find(|asked| asked.0 == node).map(|asked| asked.1)
    }

    fn counted(&self, nodes: &[NodeIndex]) -> usize {
        nodes.iter().filter(|&&node| self.state(node) == Some(State::Counted)).count()
    }
}

/// What happened to a fan-out.
enum Event<R> {
    Start,
    Reply(Dispatch, Result<R>),
    /// The deadline of the last step has passed.
    Timeout,
}

/// A call to make: its number, its node, and the indexes of its keys.
type Dispatch = (usize, NodeIndex, Vec<usize>);

/// The calls to make, and until when to wait for a reply. With no deadline, the fan-out is over.
type Step = (Vec<Dispatch>, Option<Instant>);

#[derive(Clone, Copy)]
enum OnTimeout {
    Suspect(NodeIndex),
    GiveUp,
    Recheck,
}

/// The decisions of one fan-out. It does no I/O and reads no clock: [`run`] drives it.
struct FanOut<'a, E> {
    view: &'a View,
    operation: &'a mut E,
    owners_needed: usize,
    keys: Vec<Key>,
    started: Instant,
    calls: Calls,
    on_timeout: OnTimeout,
}

#[derive(Default)]
struct Calls {
    made: usize,
    /// For each call that is under way, its node and when it was made.
    awaited: BTreeMap<usize, (NodeIndex, Instant)>,
    lagging: Vec<NodeIndex>,
    failures: String,
}

pub(super) async fn run<E: QuorumOperation>(
    Coordinator { peers, replica, .. }: &Coordinator,
    view: &Arc<View>,
    keys: &[&[u8]],
    owners_needed: usize,
    operation: &mut E,
) -> Result<()> {
    let mut fan_out = FanOut::new(Instant::now(), view, keys, owners_needed, operation);
    let (mut event, mut running) = (Event::Start, FuturesUnordered::new());
    loop {
        let (calls, deadline) = fan_out.step(Instant::now(), event)?;
        for (number, to, indexes) in calls {
            let call = fan_out.operation.call(&indexes);
            let reply = match E::IS_WRITE {
                true => Either::Left(peers.spawn(replica, view, to, call)),
                false => Either::Right(peers.call(replica, view, to, call)),
            };
            running.push(async move { Event::Reply((number, to, indexes), reply.await) });
        }
        let Some(deadline) = deadline else { return fan_out.finish() };
        event = tokio::select! {
            biased;
            Some(reply) = running.next() => reply,
            () = sleep_until(deadline) => Event::Timeout,
        };
    }
}

impl<'a, E: QuorumOperation> FanOut<'a, E> {
    fn new(
        started: Instant,
        view: &'a View,
        keys: &[&[u8]],
        owners_needed: usize,
        operation: &'a mut E,
    ) -> Self {
        let key = |(index, key)| Key {
            preference_lists: view.layouts.iter().map(|l| l.preference_list(key)).collect(),
            asked: Vec::from_iter(operation.answered_by(index).map(|node| (node, State::Counted))),
        };
        let keys = keys.iter().copied().enumerate().map(key).collect();
        let (on_timeout, calls) = (OnTimeout::Recheck, Calls::default());
        Self { view, operation, owners_needed, keys, started, calls, on_timeout }
    }

    fn step(&mut self, now: Instant, event: Event<Reply<E>>) -> Result<Step> {
        let peers = &self.view.peers;
        match (event, self.on_timeout) {
            (Event::Reply(_, Err(error @ NodeError::TooLarge(_))), _) => return Err(error),
            (Event::Reply((number, from, indexes), reply), _) => {
                self.calls.awaited.remove(&number);
                let failure = match reply.map(|it| self.operation.on_reply(from, &indexes, it)) {
                    Ok(counts) => (!counts).then(|| "it is rebuilding".to_owned()),
                    Err(error) => Some(error.to_string()),
                };
                let state = if failure.is_none() { State::Counted } else { State::Failed };
                let name = &peers[from].name;
                self.calls.failures.extend(failure.map(|cause| format!("; {name}: {cause}")));
                for index in indexes {
                    let asked = self.keys[index].asked.iter_mut().filter(|asked| asked.0 == from);
                    asked.for_each(|asked| asked.1 = state);
                }
            }
            (Event::Timeout, OnTimeout::Suspect(slow)) => {
                peers[slow].suspect("it is slow to answer");
                self.calls.lagging.push(slow);
            }
            (Event::Timeout, OnTimeout::GiveUp) => return Ok((Vec::new(), None)),
            (Event::Start, _) | (Event::Timeout, OnTimeout::Recheck) => {}
        }
        let mut calls = Vec::new();
        for (to, indexes) in self.plan() {
            self.calls.made += 1;
            self.calls.awaited.insert(self.calls.made, (to, now));
            calls.push((self.calls.made, to, indexes));
        }
        let wait = self.wait(now);
        self.on_timeout = wait.map_or(OnTimeout::GiveUp, |(_, on_timeout)| on_timeout);
        Ok((calls, wait.map(|(deadline, _)| deadline)))
    }

    /// Until when to wait for the calls that are under way, if at all.
    fn wait(&self, now: Instant) -> Option<(Instant, OnTimeout)> {
        let (end, awaited) = (self.started + CALL_TIMEOUT, &self.calls.awaited);
        Some(match awaited.values().find(|(node, _)| self.is_healthy(*node)) {
            Some(&(node, since)) => (since + LAG_TIMEOUT, OnTimeout::Suspect(node)),
            None if self.is_satisfied() || awaited.is_empty() => return None,
            None if awaited.values().all(|(node, _)| self.view.peers[*node].is_unreachable()) => {
                (self.started + LAG_TIMEOUT, OnTimeout::GiveUp)
            }
            // It wakes now and then, since a slow node may turn out to be unreachable.
            None if now + LAG_TIMEOUT < end => (now + LAG_TIMEOUT, OnTimeout::Recheck),
            None => (end, OnTimeout::GiveUp),
        })
    }

    fn finish(mut self) -> Result<()> {
        for (node, _) in self.calls.awaited.values() {
            self.calls.failures += &format!("; {}: no answer", self.view.peers[*node].name);
        }
        let failures = &self.calls.failures;
        match self.first_short() {
            Some((index, of_owners, got, needed)) => {
                let explanation = self.operation.explain(index, got, needed) + failures;
                Err(NodeError::NoQuorum(Shortfall { of_owners, got, needed, explanation }))
            }
            // A node that did not answer may have the only good copy.
            None if !failures.is_empty() && !self.is_satisfied() => {
                Err(NodeError::Unavailable(format!("the copies at hand are damaged{failures}")))
            }
            None => Ok(()),
        }
    }

    fn is_healthy(&self, node: NodeIndex) -> bool {
        let peer = &self.view.peers[node];
        let is_slow = peer.is_suspect() || self.calls.lagging.contains(&node);
        !is_slow && (!E::IS_WRITE || peer.is_writable())
    }

    /// Which nodes to ask about which keys now: every owner, and fallback nodes while too few
    /// healthy ones have been asked.
    fn plan(&mut self) -> BTreeMap<NodeIndex, Vec<usize>> {
        let peers = &self.view.peers;
        let is_healthy = Vec::from_iter((0..peers.len()).map(|node| self.is_healthy(node)));
        let holds_hints = |peer: &Arc<Peer>| peer.with_report(|report| report.holds_hints);
        let is_asked_anyway =
            Vec::from_iter(peers.iter().map(|p| !E::IS_WRITE && holds_hints(p) == Some(true)));
        let mut calls = BTreeMap::<_, Vec<_>>::new();
        for (index, key) in self.keys.iter_mut().enumerate() {
            for (at, layout) in self.view.layouts.iter().enumerate() {
                let target = match E::IS_WRITE {
                    true => OWNERS,
                    false if self.operation.wants_more(index) => usize::MAX,
                    false => self.operation.needs(index, layout),
                };
                let wants_all = self.owners_needed > 0 || self.operation.wants_all_owners(index);
                let mut expected = key.counted(&key.preference_lists[at]);
                for rank in 0..key.preference_lists[at].len() {
                    let node = key.preference_lists[at][rank];
                    let is_due =
                        (wants_all && rank < OWNERS) || expected < target || is_asked_anyway[node];
                    if is_due && key.state(node).is_none() {
                        key.asked.push((node, State::Awaited));
                        calls.entry(node).or_default().push(index);
                    }
                    expected +=
                        usize::from(key.state(node) == Some(State::Awaited) && is_healthy[node]);
                }
            }
        }
        calls
    }

    fn is_satisfied(&self) -> bool {
        self.first_short().is_none()
            && !(0..self.keys.len()).any(|at| self.operation.wants_more(at))
    }

    /// The first key that lacks its quorum: its index, whether it lacks owners, and how many nodes
    /// it has and needs.
    fn first_short(&self) -> Option<(usize, bool, usize, usize)> {
        for (index, key) in self.keys.iter().enumerate() {
            for (preference_list, layout) in key.preference_lists.iter().zip(&self.view.layouts) {
                let owners = &preference_list[..preference_list.len().min(OWNERS)];
                let of_owners = (true, owners, self.owners_needed);
                let of_any = (false, &preference_list[..], self.operation.needs(index, layout));
                for (of_owners, nodes, needed) in [of_owners, of_any] {
                    let (got, needed) = (key.counted(nodes), needed.min(nodes.len()));
                    if got < needed {
                        return Some((index, of_owners, got, needed));
                    }
                }
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::replica::Watch;

    const KEY: &[u8] = b"bucket\0key";

    struct Write;

    impl QuorumOperation for Write {
        type Call = Watch;
        const IS_WRITE: bool = true;

        fn call(&self, _: &[usize]) -> Watch {
            unreachable!("only the driver makes calls")
        }

        fn on_reply(&mut self, _: NodeIndex, _: &[usize], (): ()) -> bool {
            true
        }

        fn needs(&self, _: usize, layout: &Layout) -> usize {
            layout.placement.write_quorum()
        }

        fn explain(&self, _: usize, got: usize, needed: usize) -> String {
            format!("{got} of {needed}")
        }
    }

    /// Writes one key. The nodes of its preference list answer (`+`), fail (`-`) or hang (`?`).
    /// Returns how many were called, the time that passed, and whether the write succeeded.
    fn write(view: &View, nodes: &str) -> (usize, std::time::Duration, bool) {
        let list = view.layouts[0].preference_list(KEY);
        let (started, write) = (Instant::now(), &mut Write);
        let mut fan_out = FanOut::new(started, view, &[KEY], 0, write);
        let behaviour =
            |call: &Dispatch| nodes.as_bytes()[list.iter().position(|it| *it == call.1).unwrap()];
        let (mut now, mut event, mut open) = (started, Event::Start, Vec::new());
        loop {
            let (calls, deadline) = fan_out.step(now, event).unwrap();
            open.extend(calls.into_iter().filter(|call| behaviour(call) != b'?'));
            let Some(deadline) = deadline else { break };
            (now, event) = match open.pop() {
                Some(call) if behaviour(&call) == b'+' => (now, Event::Reply(call, Ok(()))),
                Some(call) => (now, Event::Reply(call, Err(NodeError::Unavailable("down".into())))),
                None => (deadline, Event::Timeout),
            };
        }
        (fan_out.calls.made, now - started, fan_out.finish().is_ok())
    }

    #[test]
    fn a_fallback_node_is_called_only_for_an_owner_that_fails_or_lags() {
        let (write, at_once) = (|nodes| write(&View::of_nodes(5), nodes), Default::default());
        assert_eq!(write("+++++"), (3, at_once, true));
        assert_eq!(write("+-+++"), (4, at_once, true));
        assert_eq!(write("+?+++"), (4, LAG_TIMEOUT, true));
        assert_eq!(write("+--+-"), (5, at_once, false));
    }

    #[test]
    fn suspects_are_waited_for_while_they_are_needed_unless_they_are_unreachable() {
        let view = View::of_nodes(3);
        assert_eq!(write(&view, "++?"), (3, LAG_TIMEOUT, true));
        assert_eq!(write(&view, "++?"), (3, Default::default(), true));
        view.peers.iter().for_each(|peer| peer.suspect("a test"));
        assert_eq!(write(&view, "+??"), (3, CALL_TIMEOUT, false));
        view.peers.iter().for_each(|peer| peer.mark_unreachable("a test"));
        assert_eq!(write(&view, "+??"), (3, LAG_TIMEOUT, false));
    }
}
