//! Turns a client's request into calls to the preference lists of its keys, one call to each node.

mod fan_out;
mod list;
mod merge;
mod read;
mod write;

use std::sync::Arc;

use epochring_protocol::wire::KEYS_MAX;
use tokio::sync::Semaphore;

pub(crate) use self::fan_out::{Quorum, Shortfall};
pub(crate) use self::merge::{Found, Merge};
pub(crate) use self::write::Mutation;
use crate::error::NodeError;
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
    replica: Arc<Replica>,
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
}

/// Why a request failed.
#[derive(Debug)]
pub(crate) enum Failure {
    Error(NodeError),
    Short(Shortfall),
}

impl From<NodeError> for Failure {
    fn from(error: NodeError) -> Self {
        Self::Error(error)
    }
}

impl From<Failure> for NodeError {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Error(error) => error,
            Failure::Short(shortfall) => Self::Unavailable(shortfall.explanation),
        }
    }
}

/// Runs `attempt` again if it failed while the members changed.
async fn under_current_ring<T, F: Future<Output = Result<T, Failure>>>(
    coordinator: &Coordinator,
    attempt: impl Fn(Arc<View>) -> F,
) -> Result<T, Failure> {
    let mut changes = 0;
    loop {
        let view = coordinator.membership.view()?;
        let layout = view.ring.layout;
        let outcome = attempt(view).await;
        let has_changed =
            || coordinator.membership.view().is_ok_and(|view| view.ring.layout != layout);
        if outcome.is_ok() || changes == RING_CHANGES_MAX || !has_changed() {
            return outcome;
        }
        changes += 1;
    }
}

pub(crate) fn check_count(keys: usize) -> Result<(), NodeError> {
    match keys <= KEYS_MAX {
        true => Ok(()),
        false => Err(NodeError::TooLarge(format!("a request has at most {KEYS_MAX} keys"))),
    }
}
