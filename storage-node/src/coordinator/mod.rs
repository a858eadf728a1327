//! Turns a client's request into calls to the preference lists of its keys, one call to each node.

mod fan_out;
mod list;
mod local;
mod merge;
mod read;
mod write;

use std::sync::Arc;

use epochring_protocol::wire::KEYS_MAX;
use tokio::sync::Semaphore;

pub(crate) use self::fan_out::Quorum;
pub(crate) use self::local::LocalStore;
pub(crate) use self::merge::{Found, Merge};
pub(crate) use self::write::Mutation;
use crate::error::{NodeError, Result};
use crate::hook::Hook;
use crate::membership::{Membership, Peers, View};
use crate::replica::Replica;
use crate::traffic::Traffic;

/// A move changes the members twice.
const RING_CHANGES_MAX: usize = 2;

const READ_REPAIRS_MAX: usize = 16;

pub(crate) struct Coordinator {
    pub membership: Arc<Membership>,
    pub traffic: Arc<Traffic>,
    pub replica: Arc<Replica>,
    peers: Arc<Peers>,
    hook: Arc<Hook>,
    read_repair_slots: Arc<Semaphore>,
}

impl Coordinator {
    pub fn new(replica: Arc<Replica>, peers: Arc<Peers>, hook: Arc<Hook>) -> Self {
        let read_repair_slots = Arc::new(Semaphore::new(READ_REPAIRS_MAX));
        let (membership, traffic) = (replica.membership.clone(), Arc::default());
        Self { membership, traffic, replica, peers, hook, read_repair_slots }
    }

    /// Runs `attempt` again if it failed while the members changed.
    async fn under_current_ring<T, F>(&self, attempt: impl Fn(Arc<View>) -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let mut changes = 0;
        loop {
            let view = self.membership.view()?;
            let layout = view.ring.layout;
            let outcome = attempt(view).await;
            let has_changed = || self.membership.view().is_ok_and(|now| now.ring.layout != layout);
            if outcome.is_ok() || changes == RING_CHANGES_MAX || !has_changed() {
                return outcome;
            }
            changes += 1;
        }
    }
}

pub(crate) fn check_count(keys: usize) -> Result<()> {
    match keys <= KEYS_MAX {
        true => Ok(()),
        false => Err(NodeError::TooLarge(format!("a request has at most {KEYS_MAX} keys"))),
    }
}
