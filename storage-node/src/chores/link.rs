//! What the passes towards one other node share, and status shows.

use epochring_runtime::lock;

use crate::node::Node;
use crate::ring::Goal;

/// How things stand towards one other node.
#[derive(Clone, Default)]
pub(crate) struct Link {
    pub reached: Goal,
    /// Of the segments' bytes, how many the pass towards the next goal has been through.
    pub progress: (u64, u64),
    /// Why the last such pass failed.
    pub error: Option<String>,
    /// Rises with each new goal.
    pub(super) generation: u64,
}

pub(super) fn with_link<T>(node: &Node, id: u64, work: impl FnOnce(&mut Link) -> T) -> T {
    work(lock(&node.chores.links).entry(id).or_default())
}
