//! A substream is a transform that runs on every matching chunk.
//!
//! Companions and consumers both compute results through [`Worker`], from the same versioned
//! [`Definition`], so a result reads the same whoever made it.

mod definition;
mod jq;
mod registry;
mod result;
mod worker;

pub use definition::{Definition, History, Per, Version, VersionId};
pub use registry::{Registry, RegistryError};
pub use result::{ChunkResult, Outcome, Output, Shed, ShedReason};
pub use worker::{Limits, Worker, WorkerError, serve_if_worker};
