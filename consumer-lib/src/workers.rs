//! The worker processes in which a consumer computes missing results.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use epochring_blob::{ChunkKey, bucket};
use epochring_store::Lookup;
use epochring_store::blocks::{Blocks, ChunkRef};
use epochring_substreams::{
    Input, Launch, Limits, Outcome, Output, Pool, Priority, Run, ShedReason, WorkerError,
};

use crate::{Error, Gap};

static IS_HOST: AtomicBool = AtomicBool::new(false);

/// Lets this program be its own worker. Call it first in `main`, before any runtime starts.
///
/// A substream may loop or overflow its stack, so a missing result is computed in a process that
/// can be killed. That process is this program, started again; in it, this call never returns.
/// Without the call, the worker is the `epochring` beside this program or on the `PATH`.
#[cfg(feature = "engines")]
pub fn host_workers() {
    epochring_substreams::serve_if_worker();
    IS_HOST.store(true, Relaxed);
}

/// How a consumer computes a missing result. The limits are for one substream on one chunk, and
/// by default above a companion's, so that what was shed there has a chance here.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct WorkerSettings {
    /// An `epochring` executable to use as the worker: found as [`host_workers`] says.
    pub program: Option<PathBuf>,
    /// Processor time: 5 s.
    pub cpu: Duration,
    /// Time in all: 30 s.
    pub time: Duration,
    /// The worker's memory: 1 GiB.
    pub memory_bytes: u64,
    /// The stack of a jq program or a module: 256 MiB.
    pub stack_bytes: u64,
    /// The folder of the programs that substreams may run: `EPOCHRING_COMMANDS`. Without the
    /// program, a missing result of such a substream is a gap.
    pub commands: Option<PathBuf>,
}

impl Default for WorkerSettings {
    fn default() -> Self {
        Self {
            program: None,
            cpu: Limits::CEILING.cpu(),
            time: Duration::from_secs(30),
            memory_bytes: Limits::CEILING.memory_bytes,
            stack_bytes: Limits::CEILING.stack_bytes,
            commands: std::env::var_os("EPOCHRING_COMMANDS").map(PathBuf::from),
        }
    }
}

/// Workers start when first needed, and end with the last clone of their client.
pub(crate) struct Workers {
    pub limits: Limits,
    pool: Pool,
}

impl Workers {
    pub fn new(settings: WorkerSettings) -> Self {
        let millis = |time: Duration| time.as_millis().min(u32::MAX.into()) as u64;
        let limits = Limits {
            cpu_millis: millis(settings.cpu),
            time_millis: millis(settings.time),
            memory_bytes: settings.memory_bytes,
            stack_bytes: settings.stack_bytes,
            result_bytes: u64::MAX,
            ..Limits::DEFAULT
        };
        let pool = Pool::new(move || Launch {
            program: settings.program.clone().unwrap_or_else(find_program),
            commands: settings.commands.clone(),
            priority: Priority::Live,
        });
        Self { limits: limits.at_least(Limits::FLOOR), pool }
    }

    /// Computes the result that `bucket` lacks for a chunk.
    pub async fn run(
        &self,
        bucket: &str,
        key: &ChunkKey,
        chunk: Bytes,
        run: &Run,
    ) -> Result<Output, Error> {
        match self.pool.run(key.tags(), &Input::Chunk(chunk), run).await {
            Err(WorkerError::Damaged(reason)) => {
                Err(Gap::damaged(bucket::EVENTS, key.as_str(), reason).into())
            }
            ended => Ok(output_of(ended.map_err(failed)?.0, bucket, || key.clone())?),
        }
    }

    /// The same for chunks in blocks.
    pub async fn run_in_blocks(
        &self,
        bucket: &str,
        blocks: &Blocks,
        chunks: &[ChunkRef],
        run: &Run,
    ) -> Result<Vec<Lookup<Result<Output, Gap>>>, Error> {
        let outcomes = self.pool.run_in_blocks(blocks, chunks, run, None).await.map_err(failed)?;
        let output = |(chunk, found): (&ChunkRef, Lookup<_>)| {
            found.map(|it| output_of(it, bucket, || chunk.key()))
        };
        Ok(chunks.iter().zip(outcomes).map(output).collect())
    }
}

fn failed(error: WorkerError) -> Error {
    match error {
        WorkerError::Store(error) => Error::from_store(error),
        WorkerError::Damaged(reason) => Error::Other(reason),
        WorkerError::Start { .. } => Error::Other(format!(
            "{error}; call epochring_consumer_lib::host_workers() first in main, or put epochring on \
             the PATH"
        )),
    }
}

fn output_of(
    outcome: Outcome,
    bucket: &str,
    key: impl FnOnce() -> ChunkKey,
) -> Result<Output, Gap> {
    let shed = match outcome {
        Outcome::Done(output) => return Ok(output),
        Outcome::Shed(shed) => shed,
    };
    let why = match shed.reason {
        ShedReason::Absent => "no companion's result is there, and here",
        _ => "computing it here failed, as",
    };
    Err(Gap::new(bucket, key().as_str(), format_args!("{why} {shed}")))
}

fn find_program() -> PathBuf {
    const NAME: &str = "epochring";
    let own = std::env::current_exe().ok();
    if let Some(own) = own.clone().filter(|_| IS_HOST.load(Relaxed)) {
        return own;
    }
    // Searched here, since a worker is started with an empty environment.
    let beside = own.iter().filter_map(|own| Some(own.parent()?.to_owned()));
    let path = std::env::var_os("PATH").unwrap_or_default();
    let mut candidates = beside.chain(std::env::split_paths(&path)).map(|dir| dir.join(NAME));
    candidates.find(|candidate| candidate.is_file()).unwrap_or(NAME.into())
}
