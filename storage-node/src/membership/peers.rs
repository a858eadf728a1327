//! Calls to the members of the ring, this node included.
//!
//! A [`PeerCall`] names its path, its reply and the layer that answers it. A call to this node goes
//! straight to that layer, without the network.
//!
//! A node that failed or lagged is *suspect*: it is still called, so that its return is noticed at
//! once, but it is not waited for while the others suffice. One that fails even a heartbeat is
//! *unreachable*, and is not waited for long at all.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use epochring_protocol::placement::{Member, NodeIndex};
use epochring_protocol::wire;
use epochring_runtime::clock::timeout;
use epochring_runtime::lock;
use epochring_runtime::transport::{Link, Transport};
use epochring_store::StoreError;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use super::{MemberStatus, Membership, Report, Ring, SyncGoal, View};
use crate::error::{NodeError, Result};

/// How long a node is waited for before it counts as suspect, and a fallback node is called.
pub(crate) const LAG_TIMEOUT: Duration = Duration::from_millis(900);

/// This is below a client's own timeout, so that the client learns which nodes failed.
pub(crate) const CALL_TIMEOUT: Duration = Duration::from_secs(8);

/// Bounds the memory that calls to a hung node can hold.
const CALLS_TO_SUSPECT_MAX: usize = 16;

/// A call from one member to another, which may be itself.
pub(crate) trait PeerCall:
    Clone + Serialize + DeserializeOwned + Send + Sync + 'static
{
    const PATH: &'static str;
    /// Whether a new ring waits for it to end.
    const IS_FENCED: bool = false;
    /// Whether a healthy node may be slow over it.
    const MAY_TAKE_LONG: bool = false;
    /// The layer that answers it.
    type Server: Send + Sync + 'static;
    type Reply: Serialize + DeserializeOwned + Send + 'static;

    /// Whether no client waits for it, so that it may take the time that a slow link needs.
    fn is_background(&self) -> bool {
        false
    }

    fn answer(
        self,
        server: &Arc<Self::Server>,
        view: &Arc<View>,
    ) -> impl Future<Output = Result<Self::Reply>> + Send;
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
        server: &Arc<C::Server>,
    ) -> Result<Outcome<C::Reply>> {
        let _fence = if C::IS_FENCED { Some(membership.hold_fence().await) } else { None };
        // The id is checked, since two members at one address would make one copy count as two.
        let is_meant = |it: &View| it.ring.cluster == self.cluster && it.own_peer().id == self.to;
        let is_newer = |ring: &Ring| ring.cluster == self.cluster && ring.layout > self.layout;
        let stale = |ring: &Ring| Ok(Outcome::Stale(Box::new(ring.clone())));
        let view = match membership.status() {
            MemberStatus::Member(view) if is_meant(&view) => view,
            MemberStatus::Left(ring) if is_newer(&ring) => return stale(&ring),
            _ => return Err(membership.misdirected()),
        };
        if is_newer(&view.ring) {
            return stale(&view.ring);
        }
        Ok(self.call.answer(server, &view).await.map_or_else(Outcome::Failed, Outcome::Done))
    }
}

pub(crate) struct Peers {
    pub membership: Arc<Membership>,
    pub transport: Arc<dyn Transport>,
    pub stop: CancellationToken,
}

impl Peers {
    /// Starts a call that runs to its end even if nobody waits for it.
    pub fn spawn<C: PeerCall>(
        self: &Arc<Self>,
        local: &Arc<C::Server>,
        view: &Arc<View>,
        to: NodeIndex,
        request: C,
    ) -> impl Future<Output = Result<C::Reply>> + use<C> {
        let (peers, local, view) = (self.clone(), local.clone(), view.clone());
        let task = tokio::spawn(async move { peers.call(&local, &view, to, request).await });
        async { task.await? }
    }

    /// `local` answers if the call is to this node.
    pub async fn call<C: PeerCall>(
        &self,
        local: &Arc<C::Server>,
        view: &View,
        to: NodeIndex,
        call: C,
    ) -> Result<C::Reply> {
        let peer = &view.peers[to];
        let unavailable = |cause: &str| NodeError::Unavailable(cause.into());
        if view.is_dead(to) {
            return Err(unavailable("it has been declared dead"));
        }
        let is_limited = peer.is_suspect() || !peer.is_writable();
        let slot = is_limited.then(|| peer.suspect_calls.try_acquire()).transpose();
        let _slot = slot.map_err(|_| unavailable("earlier calls are still unanswered"))?;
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
            wire::reply(C::PATH, outcome).map_err(|error| unavailable(&cause_of(error)))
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
}

/// Why a call failed, without the advice that is meant for a client.
pub(super) fn cause_of(error: StoreError) -> String {
    match error {
        StoreError::Unreachable(cause) | StoreError::Unavailable(cause) => cause,
        other => other.to_string(),
    }
}

/// What this node knows of one member's address and health.
pub(crate) struct Peer {
    pub id: u64,
    pub name: String,
    /// The version of the ring that it last had.
    pub ring_version: AtomicU64,
    /// Its clock, as `RingClock::origin_of` gives it.
    pub clock_origin: Mutex<Option<i64>>,
    /// Keeps heartbeats to a slow node from piling up.
    pub heartbeat_slot: Semaphore,
    /// It may have missed writes since anti-entropy last took note.
    pub may_lack_writes: AtomicBool,
    url: Mutex<String>,
    report: Mutex<Option<Report>>,
    is_suspect: AtomicBool,
    is_unreachable: AtomicBool,
    suspect_calls: Semaphore,
    link: Link,
}

impl Peer {
    pub fn new(member: &Member, url: String) -> Arc<Self> {
        Arc::new(Self {
            id: member.id,
            name: member.name.clone(),
            ring_version: 0.into(),
            clock_origin: Mutex::default(),
            heartbeat_slot: Semaphore::new(1),
            may_lack_writes: true.into(),
            url: Mutex::new(url),
            report: Mutex::default(),
            is_suspect: false.into(),
            is_unreachable: false.into(),
            suspect_calls: Semaphore::new(CALLS_TO_SUSPECT_MAX),
            link: Link::default(),
        })
    }

    pub fn url(&self) -> String {
        lock(&self.url).clone()
    }

    pub fn with_report<T>(&self, read: impl FnOnce(&Report) -> T) -> Option<T> {
        lock(&self.report).as_ref().map(read)
    }

    pub fn note_report(&self, report: Report) {
        let mut known = lock(&self.report);
        if known.as_ref().is_none_or(|known| known.sequence < report.sequence) {
            // The first report may be an old one, which must not undo what `--ring` says.
            if let Some(url) = report.url.as_ref().filter(|_| known.is_some()) {
                url.clone_into(&mut lock(&self.url));
            }
            *known = Some(report);
        }
    }

    pub fn is_suspect(&self) -> bool {
        self.is_suspect.load(Relaxed)
    }

    pub fn is_unreachable(&self) -> bool {
        self.is_unreachable.load(Relaxed)
    }

    pub fn is_writable(&self) -> bool {
        self.with_report(|report| report.is_writable).unwrap_or(true)
    }

    /// Whether the node has sent every other node all that it owns, since it heard of this rebuild.
    pub fn has_refilled(&self, layout: u64, rebuild: u64) -> bool {
        let has = |goal: &SyncGoal| goal.layout == layout && goal.rebuilds.contains(&rebuild);
        self.with_report(|report| has(&report.reached)).unwrap_or(false)
    }

    pub fn suspect(&self, cause: &str) {
        // One that has never answered is most likely still starting.
        if !self.is_suspect.swap(true, Relaxed) && self.ring_version.load(Relaxed) > 0 {
            tracing::warn!("going on without {}: {cause}", self.name);
        }
    }

    pub fn mark_unreachable(&self, cause: &str) {
        self.suspect(cause);
        self.is_unreachable.store(true, Relaxed);
        self.may_lack_writes.store(true, Relaxed);
    }

    pub fn mark_healthy(&self) {
        self.is_unreachable.store(false, Relaxed);
        if self.is_suspect.swap(false, Relaxed) {
            tracing::info!("{} answers", self.name);
        }
    }
}
