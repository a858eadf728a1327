//! Turns a client's request into calls to the circles of its keys, one call to each node.

mod fan_out;
mod list;
mod merge;
mod read;
mod traffic;
mod write;

use std::sync::Arc;

use epochring_protocol::wire::KEYS_MAX;

pub(crate) use self::fan_out::{Quorum, Shortfall};
pub(crate) use self::list::{ask_enough, ask_everyone, buckets, list};
pub(crate) use self::merge::{Found, Merge};
pub(crate) use self::read::{get, wait};
pub(crate) use self::traffic::{Meter, Samples, Traffic};
pub(crate) use self::write::{Order, put};
use crate::error::NodeError;
use crate::node::Node;
use crate::ring::View;

/// A move changes the members twice.
const RING_CHANGES_MAX: usize = 2;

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
    node: &Node,
    attempt: impl Fn(Arc<View>) -> F,
) -> Result<T, Failure> {
    let mut changes = 0;
    loop {
        let view = node.membership.view()?;
        let layout = view.ring.layout;
        let outcome = attempt(view).await;
        let has_changed = || node.membership.view().is_ok_and(|view| view.ring.layout != layout);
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
