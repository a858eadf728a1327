//! This node's ring and its status in it, in memory and on disk.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};

use anyhow::ensure;
use epochring_protocol::placement::Member;
use epochring_runtime::log::Sampler;
use epochring_runtime::task::block_in_place;
use epochring_runtime::{files, lock};
use tokio::sync::{RwLock, RwLockReadGuard};

use super::clock::RingClock;
use super::saved::SavedState;
use super::{Ring, SyncGoal, View, random_id};
use crate::config::NodeConfig;
use crate::error::{NodeError, Result};
use crate::record::{Cutoff, second_of};

/// An empty file, which says that another ring has this node as a member.
const CLAIM_FILE: &str = "claimed";

#[derive(Clone)]
pub(crate) enum MemberStatus {
    NoRing,
    Member(Arc<View>),
    /// It has left this ring, or has been replaced.
    Left(Arc<Ring>),
}

/// What repair has found out about this node, which heartbeats tell the others.
#[derive(Default)]
pub(crate) struct Load {
    /// The size of the segments, as of the last second.
    pub bytes: AtomicU64,
    /// Records that this node holds and does not own, as far as it has looked.
    pub handoff_records: AtomicU64,
    /// The latest goal that it has reached towards every other node.
    pub reached: Mutex<SyncGoal>,
}

pub(crate) struct Membership {
    pub config: Arc<NodeConfig>,
    pub clock: RingClock,
    pub load: Load,
    /// The id that this process takes if it enters a ring. If the ring has it under another id,
    /// that id was an earlier folder's, so the node lacks those writes and must be rebuilt.
    pub incarnation: u64,
    pub own_url: Option<String>,
    /// The disk's count of losses when a rebuild was last started for them.
    pub losses_seen: AtomicU64,
    is_claimed: AtomicBool,
    status: Mutex<MemberStatus>,
    saved: Mutex<SavedState>,
    /// What the files hold.
    written: tokio::sync::Mutex<SavedState>,
    /// A new ring waits for the writes that were accepted under the old one. Otherwise a move could
    /// miss a record that is still being written.
    fence: RwLock<()>,
    /// Many calls bring the same new ring at once, and one should build its placement.
    installing: tokio::sync::Mutex<()>,
    log_sampler: Sampler,
}

impl Membership {
    /// Reads the saved state, and fails if the folder belongs to another node. Blocks.
    pub fn read(config: &NodeConfig) -> anyhow::Result<SavedState> {
        let saved = SavedState::read(&config.dir)?.filter(|saved| saved.ring.is_some());
        let saved = saved.unwrap_or_else(|| SavedState {
            name: config.name.clone(),
            founders: config.ring.len().max(1),
            retention: config.retention,
            size_cap: config.size_cap,
            ..SavedState::default()
        });
        ensure!(
            saved.name == config.name,
            "the folder {} belongs to {}; start it with that --name, or pick another \
             folder with --dir",
            config.dir.display(),
            saved.name
        );
        Ok(saved)
    }

    /// Blocks.
    pub fn new(config: &Arc<NodeConfig>, saved: SavedState, own_url: Option<String>) -> Self {
        let membership = Self {
            config: config.clone(),
            clock: RingClock::new(),
            load: Load::default(),
            incarnation: random_id(),
            own_url,
            losses_seen: 0.into(),
            is_claimed: config.dir.join(CLAIM_FILE).exists().into(),
            status: Mutex::new(MemberStatus::NoRing),
            saved: Mutex::new(saved.clone()),
            // Both copies are written anew, which repairs one that is damaged.
            written: SavedState::default().into(),
            fence: RwLock::new(()),
            installing: Default::default(),
            log_sampler: Sampler::default(),
        };
        if let Some(ring) = saved.ring {
            *lock(&membership.status) = membership.status_in(ring, saved.id, None);
        }
        membership
    }

    pub fn status(&self) -> MemberStatus {
        lock(&self.status).clone()
    }

    pub fn view(&self) -> Result<Arc<View>> {
        let cause = match self.status() {
            MemberStatus::Member(_) if self.is_claimed.load(Relaxed) => &self.explain_claim(),
            MemberStatus::Member(view) => return Ok(view),
            MemberStatus::NoRing => "is in no ring yet",
            MemberStatus::Left(_) => "has left its ring",
        };
        Err(NodeError::Unavailable(format!("{} {cause}", self.config.name)))
    }

    pub fn has_no_ring(&self) -> bool {
        matches!(self.status(), MemberStatus::NoRing)
    }

    /// Whether this node has founded a ring of one, which has never had other members.
    pub fn is_alone(&self) -> bool {
        let MemberStatus::Member(view) = self.status() else { return false };
        view.peers.len() == 1 && view.ring.layout == 1
    }

    pub fn cutoff(&self) -> Cutoff {
        let now = second_of(self.clock.earliest());
        Cutoff { now, low_water: self.with(|saved| saved.low_water) }
    }

    /// The answer to a call that is meant for another node or cluster.
    pub fn misdirected(&self) -> NodeError {
        let name = &self.config.name;
        NodeError::Misdirected(match self.view() {
            Ok(_) => format!("the node there is {name}, of another cluster or place"),
            Err(error) => error.to_string(),
        })
    }

    /// Notes that another ring has this node as a member. The node stops serving its own ring of
    /// one, since its clients may mean the other ring.
    pub fn note_claim(&self) {
        let is_new = !self.is_claimed.swap(true, Relaxed);
        let dir = &self.config.dir;
        if is_new && let Err(error) = block_in_place(|| files::touch(&dir.join(CLAIM_FILE))) {
            tracing::error!("cannot write {CLAIM_FILE} in {}: {error}", dir.display());
        }
        if self.log_sampler.is_due() {
            tracing::error!("this node {}", self.explain_claim());
        }
    }

    fn explain_claim(&self) -> String {
        format!(
            "serves nothing, since it founded a ring of its own and another ring has it as a \
             member; to return it to that one, start it with --join on an empty folder, and to \
             read what it holds, delete the file {CLAIM_FILE} in its folder and start it on \
             another port"
        )
    }

    /// No new ring is installed while the guard lives.
    pub async fn hold_fence(&self) -> RwLockReadGuard<'_, ()> {
        self.fence.read().await
    }

    /// Reads or changes the state in memory. A change is stored by the next `save`.
    pub fn with<T>(&self, work: impl FnOnce(&mut SavedState) -> T) -> T {
        work(&mut lock(&self.saved))
    }

    pub async fn save(&self) -> io::Result<()> {
        let mut written = self.written.lock().await;
        let addresses = self.view().map(|view| view.addressed().map(|m| (m.id, m.url)).collect());
        let current = self.with(|saved| {
            addresses.into_iter().for_each(|addresses| saved.addresses = addresses);
            (*saved != *written).then(|| saved.clone())
        });
        if let Some(current) = current {
            block_in_place(|| current.write(&self.config.dir))?;
            *written = current;
        }
        Ok(())
    }

    /// For state that is still of use in memory while the disk is full. Returns whether it was
    /// saved.
    pub async fn save_or_warn(&self) -> bool {
        let outcome = self.save().await;
        if let Some(error) = outcome.as_ref().err().filter(|_| self.log_sampler.is_due()) {
            let dir = self.config.dir.display();
            tracing::error!("cannot save this node's state in {dir}: {error}");
        }
        outcome.is_ok()
    }

    /// Installs a newer version of this node's ring.
    pub async fn install(&self, ring: Ring) {
        let is_newer = |saved: &mut SavedState| {
            let own = saved.ring.as_ref();
            own.is_some_and(|own| own.cluster == ring.cluster && own.version < ring.version)
        };
        if !self.with(is_newer) {
            return;
        }
        let _guard = self.installing.lock().await;
        if !self.with(is_newer) {
            return;
        }
        // Built outside the fence, since a placement takes a while and writes would wait.
        let (id, before) = (self.with(|saved| saved.id), self.view().ok());
        let status = block_in_place(|| self.status_in(ring.clone(), id, before.as_deref()));
        let _fence = self.fence.write().await;
        if self.with(is_newer) {
            self.enter(ring, id, status).await;
        }
    }

    /// Enters a ring as the member `id`, if `is_free` still holds once no write is under way.
    pub async fn adopt(&self, ring: Ring, id: u64, is_free: impl FnOnce() -> bool) {
        let status = block_in_place(|| self.status_in(ring.clone(), id, None));
        let _fence = self.fence.write().await;
        if is_free() {
            let needs_rebuild = id != self.incarnation;
            self.with(|saved| {
                (saved.rebuild, saved.low_water) = (needs_rebuild.then(random_id), 0);
                saved.scrub.repairs = ring.repairs;
            });
            self.enter(ring, id, status).await;
        }
    }

    async fn enter(&self, ring: Ring, id: u64, status: MemberStatus) {
        if matches!(status, MemberStatus::Left(_)) {
            tracing::warn!("this node is no longer in the ring; stop it, and delete its folder");
        }
        self.with(|it| (it.id, it.ring, it.ballots) = (id, Some(ring), Default::default()));
        *lock(&self.status) = status;
        self.save_or_warn().await;
    }

    /// Starts a rebuild if the disk has new losses, and returns whether it has. The node is not
    /// authoritative until every other node has sent what it should hold.
    pub fn note_losses(&self, losses: u64) -> bool {
        let are_new = self.losses_seen.load(Relaxed) != losses;
        if are_new {
            self.with(|saved| saved.rebuild = saved.ring.as_ref().map(|_| random_id()));
            self.losses_seen.store(losses, Relaxed);
        }
        are_new
    }

    fn status_in(&self, ring: Ring, id: u64, before: Option<&View>) -> MemberStatus {
        let remembered = self.with(|saved| saved.addresses.clone());
        let address = |member: &Member| {
            // `--ring` counts only at the start. If it is out of date, the other node's heartbeat
            // corrects it.
            let listed =
                self.config.ring.iter().find(|l| before.is_none() && l.name == member.name);
            let own = self.own_url.as_ref().filter(|_| member.id == id);
            let url = own.or(listed.map(|listed| &listed.url)).or(remembered.get(&member.id));
            url.unwrap_or(&member.url).clone()
        };
        match View::new(ring.clone(), id, before, address) {
            Some(view) => MemberStatus::Member(Arc::new(view)),
            None => MemberStatus::Left(Arc::new(ring)),
        }
    }
}
