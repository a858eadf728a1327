//! This node's standing in its ring, in memory and on disk.

use std::io;
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};

use anyhow::ensure;
use epochring_protocol::placement::Member;
use epochring_runtime::log::Sampler;
use epochring_runtime::{files, lock};
use tokio::sync::{RwLock, RwLockReadGuard};
use tokio::task::block_in_place;

use super::saved::Saved;
use super::{Ring, View, random_id};
use crate::NodeConfig;
use crate::config::Founder;
use crate::error::NodeError;

/// An empty file, which says that another ring has this node as a member.
const CLAIM_FILE: &str = "claimed";

#[derive(Clone)]
pub(crate) enum Standing {
    /// It has no ring yet.
    Blank,
    Member(Arc<View>),
    /// It has left this ring, or has been replaced.
    Left(Arc<Ring>),
}

pub(crate) struct Membership {
    /// The id that this process takes if it enters a ring. A member with another id has had an
    /// earlier folder, whose writes this one lacks.
    pub run: u64,
    pub own_url: Option<String>,
    /// The disk's count of losses that `Saved::rebuild` has taken in.
    pub losses_seen: AtomicU64,
    dir: PathBuf,
    listed: Vec<Founder>,
    is_claimed: AtomicBool,
    standing: Mutex<Standing>,
    saved: Mutex<Saved>,
    /// What the files hold.
    written: tokio::sync::Mutex<Saved>,
    /// A new ring waits for the writes that were let in under the old one. Otherwise a move
    /// could pass a record by before it lands.
    fence: RwLock<()>,
    /// Many calls bring the same new ring at once, and one should build its placement.
    installing: tokio::sync::Mutex<()>,
    complaints: Sampler,
}

impl Membership {
    /// What the folder says of this node, unless it is another's. Blocks.
    pub fn read(config: &NodeConfig) -> anyhow::Result<Saved> {
        let saved = Saved::read(&config.dir)?.filter(|saved| saved.ring.is_some());
        let saved = saved.unwrap_or_else(|| Saved {
            name: config.name.clone(),
            founders: config.ring.len().max(1),
            retention: config.retention,
            size_cap: config.size_cap,
            ..Saved::default()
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
    pub fn new(config: &NodeConfig, saved: Saved, own_url: Option<String>) -> Self {
        let membership = Self {
            run: random_id(),
            own_url,
            losses_seen: 0.into(),
            dir: config.dir.clone(),
            listed: config.ring.clone(),
            is_claimed: config.dir.join(CLAIM_FILE).exists().into(),
            standing: Mutex::new(Standing::Blank),
            saved: Mutex::new(saved.clone()),
            // Both copies are written anew, which mends one that is damaged.
            written: Saved::default().into(),
            fence: RwLock::new(()),
            installing: Default::default(),
            complaints: Sampler::default(),
        };
        if let Some(ring) = saved.ring {
            *lock(&membership.standing) = membership.standing_in(ring, saved.id, None);
        }
        membership
    }

    pub fn standing(&self) -> Standing {
        lock(&self.standing).clone()
    }

    pub fn view(&self) -> Result<Arc<View>, NodeError> {
        let cause = match self.standing() {
            Standing::Member(_) if self.is_claimed.load(Relaxed) => &self.explain_claim(),
            Standing::Member(view) => return Ok(view),
            Standing::Blank => "is in no ring yet",
            Standing::Left(_) => "has left its ring",
        };
        Err(NodeError::Unavailable(format!("{} {cause}", self.with(|saved| saved.name.clone()))))
    }

    /// Stops serving a ring of one that has data, since its clients may mean the other ring.
    pub fn note_claim(&self) {
        let is_new = !self.is_claimed.swap(true, Relaxed);
        if is_new && let Err(error) = block_in_place(|| files::touch(&self.dir.join(CLAIM_FILE))) {
            tracing::error!("cannot write {CLAIM_FILE} in {}: {error}", self.dir.display());
        }
        if self.complaints.is_due() {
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

    /// Holds off a new ring.
    pub async fn hold(&self) -> RwLockReadGuard<'_, ()> {
        self.fence.read().await
    }

    /// Reads or changes the state in memory. A change is stored by the next `save`.
    pub fn with<T>(&self, work: impl FnOnce(&mut Saved) -> T) -> T {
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
            block_in_place(|| current.write(&self.dir))?;
            *written = current;
        }
        Ok(())
    }

    /// For state that serves from memory while the disk is full. Says whether it was saved.
    pub async fn save_or_warn(&self) -> bool {
        let outcome = self.save().await;
        if let Some(error) = outcome.as_ref().err().filter(|_| self.complaints.is_due()) {
            tracing::error!("cannot save this node's state in {}: {error}", self.dir.display());
        }
        outcome.is_ok()
    }

    /// Takes on a newer version of this node's ring.
    pub async fn install(&self, ring: Ring) {
        let is_news = |saved: &mut Saved| {
            let own = saved.ring.as_ref();
            own.is_some_and(|own| own.cluster == ring.cluster && own.version < ring.version)
        };
        if !self.with(is_news) {
            return;
        }
        let _turn = self.installing.lock().await;
        if !self.with(is_news) {
            return;
        }
        // Built outside the fence, since a placement takes a while and writes would wait.
        let (id, before) = (self.with(|saved| saved.id), self.view().ok());
        let draft = block_in_place(|| self.standing_in(ring.clone(), id, before.as_deref()));
        let _fence = self.fence.write().await;
        if self.with(is_news) {
            self.enter(ring, id, draft).await;
        }
    }

    /// Enters a ring as the member `id`, if `is_free` still holds once no write is under way.
    pub async fn adopt(&self, ring: Ring, id: u64, is_free: impl FnOnce() -> bool) {
        let draft = block_in_place(|| self.standing_in(ring.clone(), id, None));
        let _fence = self.fence.write().await;
        if is_free() {
            let is_whole = id == self.run;
            self.with(|saved| {
                (saved.rebuild, saved.low_water) = ((!is_whole).then(random_id), 0);
                saved.scrub.repairs = ring.repairs;
            });
            self.enter(ring, id, draft).await;
        }
    }

    async fn enter(&self, ring: Ring, id: u64, standing: Standing) {
        if matches!(standing, Standing::Left(_)) {
            tracing::warn!("this node is no longer in the ring; stop it, and delete its folder");
        }
        self.with(|saved| {
            (saved.id, saved.ring, saved.ballots) = (id, Some(ring), Default::default())
        });
        *lock(&self.standing) = standing;
        self.save_or_warn().await;
    }

    /// After new losses on its disk, a node stops vouching for absence until every other has sent
    /// what it should hold. Says whether there were any.
    pub fn note_losses(&self, losses: u64) -> bool {
        let are_new = self.losses_seen.load(Relaxed) != losses;
        if are_new {
            self.with(|saved| saved.rebuild = saved.ring.as_ref().map(|_| random_id()));
            self.losses_seen.store(losses, Relaxed);
        }
        are_new
    }

    fn standing_in(&self, ring: Ring, id: u64, before: Option<&View>) -> Standing {
        let remembered = self.with(|saved| saved.addresses.clone());
        let address = |member: &Member| {
            // `--ring` speaks of the start. Should it be out of date, the node's own word corrects it.
            let listed = self.listed.iter().find(|l| before.is_none() && l.name == member.name);
            let own = self.own_url.as_ref().filter(|_| member.id == id);
            let url = own.or(listed.map(|listed| &listed.url)).or(remembered.get(&member.id));
            url.unwrap_or(&member.url).clone()
        };
        match View::new(ring.clone(), id, before, address) {
            Some(view) => Standing::Member(Arc::new(view)),
            None => Standing::Left(Arc::new(ring)),
        }
    }
}
