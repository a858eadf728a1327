//! Calls to the members of the ring, this node included.
//!
//! A [`PeerCall`] is only a message with a path and a reply. The layer that answers it implements
//! [`Handler`]. A call to this node goes straight to that handler, without the network.

use std::sync::Arc;
use std::time::Duration;

use epochring_protocol::placement::NodeIndex;
use epochring_protocol::wire::{self, Call};
use epochring_runtime::clock::timeout;
use epochring_runtime::transport::Transport;
use epochring_store::StoreError;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;

use super::{MemberStatus, Membership, Ring, View};
use crate::error::NodeError;

/// How long a node is waited for before it counts as suspect, and a fallback node is called.
pub(crate) const LAG_TIMEOUT: Duration = Duration::from_millis(900);

/// This is below a client's own timeout, so that the client learns which nodes failed.
pub(crate) const CALL_TIMEOUT: Duration = Duration::from_secs(8);

/// A call from one member to another, which may be itself.
pub(crate) trait PeerCall: Serialize + DeserializeOwned + Send + Sync + 'static {
    const PATH: &'static str;
    /// Whether a new ring waits for it to end.
    const IS_FENCED: bool = false;
    /// Whether a healthy node may be slow over it.
    const MAY_TAKE_LONG: bool = false;
    type Reply: Serialize + DeserializeOwned + Send + 'static;

    /// Whether no client waits for it, so that it may take the time that a slow link needs.
    fn is_background(&self) -> bool {
        false
    }
}

pub(crate) type Handled<C> = Result<<C as PeerCall>::Reply, NodeError>;

/// Answers one kind of call.
pub(crate) trait Handler<C: PeerCall>: Send + Sync + 'static {
    fn handle(
        self: &Arc<Self>,
        call: C,
        view: &Arc<View>,
    ) -> impl Future<Output = Handled<C>> + Send;
}

/// A call, with who it is meant for and the version of the members that the caller has.
#[derive(Serialize, Deserialize)]
pub(crate) struct Addressed<C> {
    cluster: u64,
    to: u64,
    layout: u64,
    call: C,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Outcome<R> {
    Done(R),
    /// The caller's members are out of date.
    Stale(Box<Ring>),
    /// The node is up, and cannot do this.
    Failed(NodeError),
}

impl<C: PeerCall> Addressed<C> {
    pub async fn answer(
        self,
        membership: &Membership,
        handler: &Arc<impl Handler<C>>,
    ) -> Result<Outcome<C::Reply>, NodeError> {
        let _fence = match C::IS_FENCED {
            true => Some(membership.hold_fence().await),
            false => None,
        };
        // The id is checked, since two members at one address would make one copy count as two.
        let view = match membership.status() {
            MemberStatus::Member(view)
                if (view.ring.cluster, view.own_peer().id) == (self.cluster, self.to) =>
            {
                view
            }
            MemberStatus::Left(ring)
                if ring.cluster == self.cluster && ring.layout > self.layout =>
            {
                return Ok(Outcome::Stale(Box::new(Ring::clone(&ring))));
            }
            _ => return Err(membership.misdirected()),
        };
        if view.ring.layout > self.layout {
            return Ok(Outcome::Stale(Box::new(view.ring.clone())));
        }
        Ok(handler.handle(self.call, &view).await.map_or_else(Outcome::Failed, Outcome::Done))
    }
}

pub(crate) struct Peers {
    pub membership: Arc<Membership>,
    pub transport: Arc<dyn Transport>,
    pub stop: CancellationToken,
}

impl Peers {
    /// Starts a call that runs to its end even if nobody waits for it.
    pub fn spawn<C: PeerCall, H: Handler<C>>(
        self: &Arc<Self>,
        local: &Arc<H>,
        view: &Arc<View>,
        to: NodeIndex,
        request: C,
    ) -> impl Future<Output = Handled<C>> + use<C, H> {
        let (peers, local, view) = (self.clone(), local.clone(), view.clone());
        let task = tokio::spawn(async move { peers.call(&local, &view, to, request).await });
        async { task.await? }
    }

    /// `local` answers if the call is to this node.
    pub async fn call<C: PeerCall>(
        &self,
        local: &Arc<impl Handler<C>>,
        view: &View,
        to: NodeIndex,
        call: C,
    ) -> Handled<C> {
        let (peer, unavailable) =
            (&view.peers[to], |cause: &str| NodeError::Unavailable(cause.into()));
        if view.is_dead(to) {
            return Err(unavailable("it has been declared dead"));
        }
        let slot =
            (peer.is_suspect() || !peer.is_writable()).then(|| peer.suspect_calls.try_acquire());
        let _slot =
            slot.transpose().map_err(|_| unavailable("earlier calls are still unanswered"))?;
        let call =
            Addressed { cluster: view.ring.cluster, to: peer.id, layout: view.ring.layout, call };
        let outcome = if to == view.own {
            let answer = timeout(CALL_TIMEOUT, call.answer(&self.membership, local)).await;
            answer.unwrap_or_else(|_| Err(unavailable("the disk timed out")))
        } else {
            let request = wire::request(&peer.url(), C::PATH, wire::to_body(&call));
            let is_background = call.call.is_background();
            drop(call);
            let outcome = match is_background {
                true => request.send_over(&*self.transport, &peer.link, CALL_TIMEOUT).await,
                false => request.send(&*self.transport, CALL_TIMEOUT).await,
            };
            wire::reply(C::PATH, outcome).map_err(|error| unavailable(&cause_of(&error)))
        };
        match &outcome {
            Ok(_) => peer.mark_healthy(),
            Err(_) if self.stop.is_cancelled() => {}
            Err(error) => peer.suspect(&error.to_string()),
        }
        match outcome? {
            Outcome::Done(reply) => Ok(reply),
            Outcome::Failed(error) => Err(error),
            Outcome::Stale(ring) => {
                self.membership.install(*ring).await;
                Err(unavailable("the ring has changed"))
            }
        }
    }

    /// Calls a node that need not be a member yet.
    pub(super) async fn call_url<C: Call>(
        &self,
        url: &str,
        call: &C,
        time: Duration,
    ) -> Result<C::Reply, String> {
        let request = wire::request(url, C::PATH, wire::to_body(call));
        let answer = request.send(&*self.transport, time).await;
        wire::reply(C::PATH, answer).map_err(|error| cause_of(&error))
    }
}

/// Why a call failed, without the advice that is meant for a client.
fn cause_of(error: &StoreError) -> String {
    match error {
        StoreError::Unreachable(cause) | StoreError::Unavailable(cause) => cause.clone(),
        other => other.to_string(),
    }
}
