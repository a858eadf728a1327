//! What an agent reports.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::{Books, Flow, Tally};

/// The route at which a relocator takes agents' reports, and lists them.
pub const AGENTS_PATH: &str = "/v1/agents";

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct AgentStatus {
    /// Where every event is. One is stored once a relocator has acknowledged it.
    pub books: Books,
    /// Pending events that a relocator has taken, and has yet to store.
    pub handed_over: u64,
    pub flow: Flow,
    /// The size of the batches on disk.
    pub buffer_bytes: u64,
    /// The relocators that it shares its load among now.
    pub relocators: Vec<String>,
    /// The events that each relocator has acknowledged.
    pub forwarded: Tally,
    /// Events that were sent again because they rotted on a relocator, which may have stored some.
    pub maybe_doubled: u64,
    /// Times that a file was truncated or vanished, so that lines may never have been read.
    pub possible_gaps: u64,
    pub files: Vec<FileStatus>,
    /// Why its batches are not being taken, if they are not.
    pub error: Option<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct FileStatus {
    /// The name that it was last found under.
    pub path: PathBuf,
    /// The bytes that have been read.
    pub offset: u64,
    pub bytes: u64,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct AgentReport {
    /// Its `--name`, or its host's.
    pub name: String,
    /// Tells it from every other run of an agent.
    pub run: u64,
    /// Rises with each of its reports, which may have gone to different relocators.
    pub number: u64,
    pub flow: Flow,
}
