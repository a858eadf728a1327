//! A substream is a transform that runs on every matching chunk.
//!
//! Companions and consumers both compute results through [`Worker`], from the same versioned
//! [`Definition`], so a result reads the same whoever made it.

mod command;
mod command_file;
mod definition;
mod history;
mod jq;
mod limits;
mod lines;
mod modules;
mod registry;
mod result;
mod sketch;
mod summary;
mod wasm;
mod worker;

pub use command_file::CommandFile;
pub use definition::{Definition, Per, Program};
pub use history::{Backfill, History, Version, VersionId};
pub use jq::Plan;
pub use limits::{Asked, Limits};
pub use modules::{Module, Modules};
pub use registry::{Registry, RegistryError};
pub use result::{ChunkResult, ErrorSample, LINES_BYTES_MAX, Outcome, Output, Shed, ShedReason};
pub use summary::{Detail, Summarize, Summary, Totals};
pub use worker::{Input, Launch, Pool, Priority, Run, Usage, Worker, WorkerError, serve_if_worker};
