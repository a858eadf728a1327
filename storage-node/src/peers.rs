//! Calls to the nodes of the ring, this one included, and what those calls say of their health.
//!
//! There is no separate probe. A node that failed or lagged is *suspect*: it is still called, so
//! that its return is noticed at once, but it is not waited for while the others suffice.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use epochring_service::http;
use epochring_store::{StoreError, wire};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::sync::Semaphore;

use crate::Member;
use crate::error::NodeError;
use crate::placement::{NodeIndex, Placement, stable_hash};
use crate::replica::{Replica, ReplicaCall};

/// Says which node of which ring a call is meant for.
pub(crate) const ADDRESSEE_HEADER: &str = "x-epochring-addressee";

/// How long a node that is not needed for a quorum is waited for.
const PATIENCE: Duration = Duration::from_secs(2);

/// Below a client's own timeout, so that it hears which nodes failed.
const CALL_TIMEOUT: Duration = Duration::from_secs(8);

/// Bounds the memory that calls to a hung node can hold.
const CALLS_TO_SUSPECT_MAX: usize = 16;

struct Peer {
    member: Member,
    addressee: String,
    is_suspect: AtomicBool,
    suspect_calls: Semaphore,
}

pub(crate) struct Peers {
    pub own_index: NodeIndex,
    pub placement: Placement,
    pub replica: Replica,
    peers: Vec<Peer>,
    http: reqwest::Client,
}

/// What the nodes that were asked said.
pub(crate) struct Answers<R> {
    pub replies: Vec<(NodeIndex, R)>,
    failures: Vec<(String, NodeError)>,
}

impl<R> Answers<R> {
    /// The error for a request that these answers do not settle.
    pub fn into_error(self, summary: String) -> NodeError {
        let mut message = summary;
        for (name, failure) in self.failures {
            match failure {
                NodeError::TooLarge(_) => return failure,
                _ => message += &format!("; {name}: {failure}"),
            }
        }
        NodeError::Unavailable(message)
    }
}

impl Peers {
    pub fn new(own_name: &str, members: Vec<Member>, replica: Replica) -> Arc<Self> {
        let names: Vec<&str> = members.iter().map(|member| member.name.as_str()).collect();
        let ring = names.join("\0");
        let peer = |member: &Member| Peer {
            member: member.clone(),
            addressee: stable_hash(format!("{ring}\0{}", member.name).as_bytes()).to_string(),
            is_suspect: AtomicBool::new(false),
            suspect_calls: Semaphore::new(CALLS_TO_SUSPECT_MAX),
        };
        Arc::new(Self {
            own_index: names.iter().position(|name| *name == own_name).expect("checked in config"),
            placement: Placement::new(names.iter().copied()),
            replica,
            peers: members.iter().map(peer).collect(),
            http: http::client(CALL_TIMEOUT),
        })
    }

    pub fn members(&self) -> impl ExactSizeIterator<Item = &Member> {
        self.peers.iter().map(|peer| &peer.member)
    }

    pub fn own_name(&self) -> &str {
        &self.peers[self.own_index].member.name
    }

    pub fn is_own_addressee(&self, addressee: &[u8]) -> bool {
        self.peers[self.own_index].addressee.as_bytes() == addressee
    }

    pub fn is_suspect(&self, node: NodeIndex) -> bool {
        self.peers[node].is_suspect.load(Relaxed)
    }

    pub fn first_live(&self, owners: &[NodeIndex]) -> NodeIndex {
        owners.iter().copied().find(|&owner| !self.is_suspect(owner)).unwrap_or(owners[0])
    }

    /// The owner that is cheapest to ask.
    pub fn nearest(&self, owners: &[NodeIndex]) -> NodeIndex {
        if owners.contains(&self.own_index) { self.own_index } else { self.first_live(owners) }
    }

    /// Makes the calls at once. Returns when all have ended, or when `is_enough` holds and only
    /// suspects are left. Calls that are not waited for still run to their end.
    pub async fn ask<C: ReplicaCall>(
        self: &Arc<Self>,
        calls: impl IntoIterator<Item = (NodeIndex, C)>,
        is_enough: impl Fn(&[(NodeIndex, C::Reply)]) -> bool,
    ) -> Answers<C::Reply> {
        let (mut awaited, mut running) = (Vec::new(), FuturesUnordered::new());
        for (node, call) in calls {
            let peers = self.clone();
            let task = tokio::spawn(async move { peers.call(node, call).await });
            let crashed = |error| Err(NodeError::Unavailable(format!("{error}")));
            running.push(async move { (node, task.await.unwrap_or_else(crashed)) });
            awaited.push(node);
        }
        let mut answers = Answers { replies: Vec::new(), failures: Vec::new() };
        let mut patience = std::pin::pin!(tokio::time::sleep(PATIENCE));
        let mut is_patient = true;
        while !awaited.is_empty() {
            let may_leave = !is_patient || awaited.iter().all(|&node| self.is_suspect(node));
            if may_leave && is_enough(&answers.replies) {
                break;
            }
            tokio::select! {
                Some((node, outcome)) = running.next() => {
                    awaited.retain(|&other| other != node);
                    match outcome {
                        Ok(reply) => answers.replies.push((node, reply)),
                        Err(error) => {
                            answers.failures.push((self.peers[node].member.name.clone(), error));
                        }
                    }
                }
                () = &mut patience, if is_patient => {
                    is_patient = false;
                    awaited.iter().for_each(|&node| self.suspect(node, "it is slow to answer"));
                }
            }
        }
        answers
    }

    pub async fn call<C: ReplicaCall>(
        &self,
        node: NodeIndex,
        call: C,
    ) -> Result<C::Reply, NodeError> {
        let peer = &self.peers[node];
        let slot = self.is_suspect(node).then(|| peer.suspect_calls.try_acquire()).transpose();
        if slot.is_err() {
            return Err(NodeError::Unavailable("earlier calls are still unanswered".into()));
        }
        let outcome = if node == self.own_index {
            let timed_out = |_| Err(NodeError::Unavailable("the disk timed out".into()));
            let answer = tokio::time::timeout(CALL_TIMEOUT, call.answer(&self.replica));
            answer.await.unwrap_or_else(timed_out)
        } else {
            self.call_remote(peer, call).await
        };
        match &outcome {
            Err(NodeError::Unavailable(cause)) => self.suspect(node, cause),
            _ if peer.is_suspect.swap(false, Relaxed) => {
                tracing::info!("{} answers again", peer.member.name);
            }
            _ => {}
        }
        outcome
    }

    async fn call_remote<C: ReplicaCall>(
        &self,
        peer: &Peer,
        call: C,
    ) -> Result<C::Reply, NodeError> {
        let request = self.http.post(format!("{}{}", peer.member.url, C::PATH));
        let request = request.header(ADDRESSEE_HEADER, &peer.addressee).body(wire::encode(&call));
        wire::exchange(request).await.map_err(|error| match error {
            StoreError::TooLarge(cause) => NodeError::TooLarge(cause),
            StoreError::Refused(cause) => NodeError::Invalid(cause),
            StoreError::Unreachable(cause) | StoreError::Unavailable(cause) => {
                NodeError::Unavailable(cause)
            }
            other => NodeError::Unavailable(other.to_string()),
        })
    }

    fn suspect(&self, node: NodeIndex, cause: &str) {
        if !self.peers[node].is_suspect.swap(true, Relaxed) {
            tracing::warn!("going on without {}: {cause}", self.peers[node].member.name);
        }
    }
}
