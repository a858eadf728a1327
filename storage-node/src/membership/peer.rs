//! What this node knows of one member's address and health.
//!
//! A node that failed or lagged is *suspect*: it is still called, so that its return is noticed at
//! once, but it is not waited for while the others suffice. One that fails even a heartbeat is
//! *unreachable*, and is not waited for long at all.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};

use epochring_protocol::placement::Member;
use epochring_runtime::lock;
use epochring_runtime::transport::Link;
use tokio::sync::Semaphore;

use super::Report;

/// Bounds the memory that calls to a hung node can hold.
const CALLS_TO_SUSPECT_MAX: usize = 16;

pub(crate) struct Peer {
    pub id: u64,
    pub name: String,
    /// The version of the ring that it last had.
    pub ring_version: AtomicU64,
    /// Its clock, as `RingClock::origin_of` gives it.
    pub clock_origin: Mutex<Option<i64>>,
    /// Keeps heartbeats to a slow node from piling up.
    pub heartbeat_slot: Arc<Semaphore>,
    /// It may have missed writes since anti-entropy last took note.
    pub may_lack_writes: AtomicBool,
    url: Mutex<String>,
    report: Mutex<Option<Report>>,
    is_suspect: AtomicBool,
    is_unreachable: AtomicBool,
    pub(super) suspect_calls: Semaphore,
    pub(super) link: Link,
}

impl Peer {
    pub fn new(member: &Member, url: String) -> Arc<Self> {
        Arc::new(Self {
            id: member.id,
            name: member.name.clone(),
            ring_version: 0.into(),
            clock_origin: Mutex::default(),
            heartbeat_slot: Arc::new(Semaphore::new(1)),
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
