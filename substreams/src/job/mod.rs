//! Jobs ask a companion to run a program on past chunks. They reach it through its storage node.

mod remote;

use std::ops::Range;

use epochring_blob::ChunkKey;
use epochring_blob::block::BlockName;
use epochring_protocol::wire::{COMPANION_JOB_PATH, Call};
use serde::{Deserialize, Serialize};

pub use self::remote::Remote;
use crate::{Output, Per, VersionId};

/// Each loose chunk may be 500 KB, and all are read at once.
pub const CHUNKS_PER_JOB_MAX: usize = 64;

/// What to do with each chunk.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Work {
    /// Store the result of a substream, which must have this version, unless it is there.
    Backfill(String, VersionId),
    /// Send back what a jq program gives.
    Run(Per, String),
}

/// What became of one chunk, or of some in a row.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Answer {
    /// The program gave this for so many. Of a backfill, only the counts are sent.
    Computed(Output, usize),
    /// The results of so many were there already.
    Kept(usize),
    /// Their block has been merged into another.
    Moved,
    /// The chunk cannot be read, for this reason.
    Unreadable(String),
    /// The program met a limit, for this reason.
    Shed(String),
}

impl Answer {
    /// How many chunks it is for.
    pub fn chunks(&self) -> usize {
        if let Self::Computed(_, count) | Self::Kept(count) = self { *count } else { 1 }
    }
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Chunks {
    Keys(Vec<ChunkKey>),
    /// A block, one of its row groups, and places among that group's entries.
    Group(BlockName, u32, Vec<Range<u32>>),
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Job {
    pub work: Work,
    pub chunks: Chunks,
}

impl Call for Job {
    const PATH: &'static str = COMPANION_JOB_PATH;
    /// For the first chunks, and at least one. The caller asks again for the rest.
    type Reply = Vec<Answer>;
}
