//! What graphs, alerts and sinks have in common. Each is a job: a definition in the store, and a
//! task that one console runs for it.
//!
//! The [`catalog`] stores the definitions. The [`runner`] holds the lease, and keeps a [`task`]
//! running for each. A job reads a [`source`], or else the points of the [`live_graphs`], and may
//! post to an [`endpoint`].

pub(crate) mod catalog;
pub(crate) mod endpoint;
pub(crate) mod live_graphs;
pub(crate) mod runner;
pub(crate) mod source;
pub(crate) mod task;
