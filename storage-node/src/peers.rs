//! Calls to the nodes of the ring, this one included, and what is known of their health.
//!
//! A node that failed or lagged is *suspect*: it is still called, so that its return is noticed at
//! once, but it is not waited for while the others suffice. One that fails even a greeting is
//! *silent*, and is not waited for long at all.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use epochring_protocol::placement::{Member, NodeIndex};
use epochring_protocol::wire;
use epochring_runtime::lock;
use epochring_runtime::transport::Link;
use epochring_store::StoreError;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;

use crate::error::NodeError;
use crate::node::Node;
use crate::ring::{Report, Ring, Standing, View};

/// How long a node is waited for before another takes its place.
pub(crate) const PATIENCE: Duration = Duration::from_millis(900);

/// Below a client's own timeout, so that it hears which nodes failed.
pub(crate) const CALL_TIMEOUT: Duration = Duration::from_secs(8);

/// Bounds the memory that calls to a hung node can hold.
const CALLS_TO_SUSPECT_MAX: usize = 16;

pub(crate) struct Peer {
    pub id: u64,
    pub name: String,
    /// The version of the ring that it last had.
    pub ring_version: AtomicU64,
    /// Its clock, as [`RingClock::origin_of`](crate::ring::RingClock::origin_of) gives it.
    pub clock_origin: Mutex<Option<i64>>,
    /// Keeps greetings from piling up.
    pub greeting: Arc<Semaphore>,
    /// It may have missed writes since anti-entropy last took note.
    pub was_away: AtomicBool,
    url: Mutex<String>,
    report: Mutex<Option<Report>>,
    is_suspect: AtomicBool,
    is_silent: AtomicBool,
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
            greeting: Arc::new(Semaphore::new(1)),
            was_away: true.into(),
            url: Mutex::new(url),
            report: Mutex::default(),
            is_suspect: false.into(),
            is_silent: false.into(),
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

    pub fn hear(&self, report: Report) {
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

    pub fn is_silent(&self) -> bool {
        self.is_silent.load(Relaxed)
    }

    pub fn is_writable(&self) -> bool {
        self.with_report(|report| report.is_writable).unwrap_or(true)
    }

    /// Whether it has sent everyone all that they own, since it heard of this rebuild.
    pub fn has_refilled(&self, layout: u64, rebuild: u64) -> bool {
        let has = |Report { reached, .. }: &Report| {
            reached.layout == layout && reached.rebuilds.contains(&rebuild)
        };
        self.with_report(has).unwrap_or(false)
    }

    pub fn suspect(&self, cause: &str) {
        // One that has never answered is most likely still starting.
        if !self.is_suspect.swap(true, Relaxed) && self.ring_version.load(Relaxed) > 0 {
            tracing::warn!("going on without {}: {cause}", self.name);
        }
    }

    pub fn fall_silent(&self, cause: &str) {
        self.suspect(cause);
        self.is_silent.store(true, Relaxed);
        self.was_away.store(true, Relaxed);
    }

    pub fn trust(&self) {
        self.is_silent.store(false, Relaxed);
        if self.is_suspect.swap(false, Relaxed) {
            tracing::info!("{} answers", self.name);
        }
    }
}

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

    fn answer(
        self,
        node: &Arc<Node>,
        view: &Arc<View>,
    ) -> impl Future<Output = Result<Self::Reply, NodeError>> + Send;
}

/// A call, with who it is meant for and the members that the caller goes by.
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
    pub async fn answer(self, node: &Arc<Node>) -> Result<Outcome<C::Reply>, NodeError> {
        let _fence = match C::IS_FENCED {
            true => Some(node.membership.hold().await),
            false => None,
        };
        // Two members at one address would pass one copy off as two.
        let view = match node.membership.standing() {
            Standing::Member(view)
                if (view.ring.cluster, view.own_peer().id) == (self.cluster, self.to) =>
            {
                view
            }
            Standing::Left(ring) if ring.cluster == self.cluster && ring.layout > self.layout => {
                return Ok(Outcome::Stale(Box::new(Ring::clone(&ring))));
            }
            _ => return Err(node.stranger()),
        };
        if view.ring.layout > self.layout {
            return Ok(Outcome::Stale(Box::new(view.ring.clone())));
        }
        Ok(self.call.answer(node, &view).await.map_or_else(Outcome::Failed, Outcome::Done))
    }
}

/// Starts a call that runs to its end even if nobody waits for it.
pub(crate) fn spawn<C: PeerCall>(
    node: &Arc<Node>,
    view: &Arc<View>,
    to: NodeIndex,
    request: C,
) -> impl Future<Output = Result<C::Reply, NodeError>> + use<C> {
    let (node, view) = (node.clone(), view.clone());
    let task = tokio::spawn(async move { call(&node, &view, to, request).await });
    async { task.await? }
}

pub(crate) async fn call<C: PeerCall>(
    node: &Arc<Node>,
    view: &View,
    to: NodeIndex,
    call: C,
) -> Result<C::Reply, NodeError> {
    let (peer, unavailable) = (&view.peers[to], |cause: &str| NodeError::Unavailable(cause.into()));
    if view.is_dead(to) {
        return Err(unavailable("it has been declared dead"));
    }
    let slot = (peer.is_suspect() || !peer.is_writable()).then(|| peer.suspect_calls.try_acquire());
    let _slot = slot.transpose().map_err(|_| unavailable("earlier calls are still unanswered"))?;
    let call =
        Addressed { cluster: view.ring.cluster, to: peer.id, layout: view.ring.layout, call };
    let outcome = if to == view.own {
        let answer = tokio::time::timeout(CALL_TIMEOUT, call.answer(node)).await;
        answer.unwrap_or_else(|_| Err(unavailable("the disk timed out")))
    } else {
        let request = wire::request(&peer.url(), C::PATH, wire::to_body(&call));
        let is_background = call.call.is_background();
        drop(call);
        let outcome = match is_background {
            true => request.send_over(&*node.transport, &peer.link, CALL_TIMEOUT).await,
            false => request.send(&*node.transport, CALL_TIMEOUT).await,
        };
        wire::reply(C::PATH, outcome).map_err(|error| unavailable(&cause_of(&error)))
    };
    match &outcome {
        Ok(_) => peer.trust(),
        Err(_) if node.stop.is_cancelled() => {}
        Err(error) => peer.suspect(&error.to_string()),
    }
    match outcome? {
        Outcome::Done(reply) => Ok(reply),
        Outcome::Failed(error) => Err(error),
        Outcome::Stale(ring) => {
            node.membership.install(*ring).await;
            Err(unavailable("the ring has changed"))
        }
    }
}

/// Why a call failed, without the advice that is meant for a client.
pub(crate) fn cause_of(error: &StoreError) -> String {
    match error {
        StoreError::Unreachable(cause) | StoreError::Unavailable(cause) => cause.clone(),
        other => other.to_string(),
    }
}
