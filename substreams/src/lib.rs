//! A substream is a transform that runs on every matching chunk.
//!
//! Companions and consumers both compute results through [`Worker`], from the same versioned
//! [`Definition`], so a result reads the same whoever made it.

#![cfg_attr(not(feature = "engines"), allow(dead_code, reason = "only the engines use some of it"))]

#[cfg(feature = "engines")]
mod command;
mod command_file;
mod definition;
mod history;
pub mod job;
#[cfg(feature = "engines")]
mod jq;
mod lines;
mod modules;
mod registry;
mod shed;
mod summary;
#[cfg(feature = "engines")]
mod wasm;
mod worker;

pub use command_file::CommandFile;
pub use definition::{Definition, Per, Program};
pub use epochring_blob::result::{
    ChunkResult, ErrorSample, LINES_BYTES_MAX, Outcome, Output, Shed, ShedReason, VersionId,
};
pub use epochring_protocol::limits::{LimitOverrides, Limits};
pub use history::{Backfill, History, Version};
#[cfg(feature = "engines")]
pub use jq::Plan;
pub use modules::{Module, Modules};
pub use registry::{Registry, RegistryError};
pub use summary::{Detail, Summarize, Summary, Totals};
#[cfg(feature = "engines")]
pub use worker::serve_if_worker;
pub use worker::{
    GroupInput, Input, Launch, Pool, Priority, Run, Usage, Worker, WorkerError, slices,
};
