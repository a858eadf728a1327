//! Transforms run in worker processes, since a loop or a stack overflow in an interpreter can
//! only be ended by killing it.
//!
//! The parent sends a job on the worker's standard input. The worker opens the chunk, says so,
//! and then answers once for each program. Each message is a length (4) and MessagePack.

#[cfg(feature = "engines")]
mod child;
#[cfg(feature = "engines")]
mod engines;
mod group;
mod parent;
mod process;
#[cfg(feature = "engines")]
pub(crate) mod rlimits;

use std::ops::Range;
use std::path::PathBuf;
use std::time::Duration;

use bytes::Bytes;
use epochring_blob::Tags;
use epochring_blob::query::Query;
use epochring_store::blocks::ranges_of;
use serde::{Deserialize, Serialize};

use crate::{Definition, Limits, Outcome, Per, Program, Summarize};
#[cfg(feature = "engines")]
pub use child::serve_if_worker;
pub use group::{GroupInput, slices};
pub use parent::{Pool, Worker, WorkerError};

/// The first argument of a worker. Then come `PROTOCOL`, its niceness, and any folder of commands.
const FLAG: &str = "--epochring-worker";
/// The library may start a program of another release. A worker refuses any version but its own.
const PROTOCOL: &str = "4";

/// The largest result, with room for what zstd adds to incompressible text.
const MESSAGE_BYTES_MAX: usize = 2 * crate::LINES_BYTES_MAX;

/// Decoding is no program's doing, so it has at least this long.
const DECODING_TIME: Duration = Duration::from_secs(5);

/// How workers are started.
#[derive(Debug, Clone)]
pub struct Launch {
    /// An executable whose `main` begins with [`serve_if_worker`].
    pub program: PathBuf,
    /// The folder of the commands that may run.
    pub commands: Option<PathBuf>,
    pub priority: Priority,
}

/// A worker's niceness. All are lower in priority than the storage node.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Priority {
    /// Cheap substreams on new chunks.
    Live = 10,
    /// Substreams that are isolated from the others.
    Isolated = 14,
    /// Backfills and other work on past chunks.
    Background = 19,
}

/// What programs run on.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Input {
    /// A stored chunk.
    Chunk(Bytes),
    /// Any JSON values, one to a line.
    Lines(Bytes),
    /// Chunks of one row group, for jq programs. Each run gives one output with a part for each.
    Group(GroupInput),
}

/// One program under its limits.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Run {
    program: Program,
    search: Query,
    command_sha256: Option<String>,
    per: Per,
    limits: Limits,
    module: Option<Bytes>,
    summarize: Option<Summarize>,
    /// Of a row group, the indexes of the chunks that it is for, unless it is for all.
    only: Option<Vec<Range<u32>>>,
}

impl Run {
    /// `module` holds the bytes of the module that the definition names, if it names one.
    pub fn new(definition: &Definition, limits: Limits, module: Option<Bytes>) -> Self {
        let Definition { program, search, command_sha256, per, summarize, .. } = definition.clone();
        Self { program, search, command_sha256, per, limits, module, summarize, only: None }
    }

    /// The same for only some chunks of a row group.
    #[must_use]
    pub fn only(self, chunks: Option<Vec<u32>>) -> Self {
        Self { only: chunks.map(ranges_of), ..self }
    }
}

/// What one run took.
#[derive(Debug, Clone, Copy, Default)]
pub struct Usage {
    /// Processor time. Of a run that ended its worker, it is an estimate.
    pub cpu: Duration,
    /// Wall-clock time.
    pub time: Duration,
}

/// Its runs all have the same stack.
#[derive(Serialize, Deserialize)]
struct Job {
    tags: Tags,
    input: Input,
    runs: Vec<Run>,
}

#[derive(Serialize, Deserialize)]
enum Reply {
    Decoded,
    Damaged(String),
    Finished(Outcome, Duration),
}

fn frame(message: &impl Serialize) -> Vec<u8> {
    let body = epochring_protocol::wire::encode(message);
    [&(body.len() as u32).to_le_bytes()[..], &body].concat()
}

fn buffer_for(length: [u8; 4]) -> std::io::Result<Vec<u8>> {
    match u32::from_le_bytes(length) as usize {
        length @ ..=MESSAGE_BYTES_MAX => Ok(vec![0; length]),
        _ => Err(std::io::Error::other("the other end is not an epochring worker")),
    }
}
