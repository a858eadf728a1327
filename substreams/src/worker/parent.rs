//! The parent's side of a worker: starts it, sends it jobs, and replaces it when a program kills
//! it.

use std::io;
use std::path::PathBuf;
use std::slice;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use epochring_blob::Tags;
use epochring_runtime::task::block_in_place;
use epochring_runtime::{clock, cores, lock};
use epochring_store::blocks::{Blocks, ChunkRef};
use epochring_store::{Lookup, StoreError};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::process::Process;
use super::{DECODING_TIME, Input, Job, Launch, Reply, Run, Usage};
use crate::{Outcome, Program, ShedReason};

/// With the largest input, a job stays under the size of a message.
const MODULE_BYTES_PER_JOB_MAX: usize = 32 << 20;

const POOL_WORKERS_MAX: usize = 4;

/// A chunk could not be run at all.
#[derive(Debug, thiserror::Error)]
pub enum WorkerError {
    /// The chunk passed its checksum, and is malformed all the same.
    #[error("{0}")]
    Damaged(String),
    /// The operating system would not start a worker.
    #[error("cannot start the worker {}: {cause}", program.display())]
    Start { program: PathBuf, cause: io::Error },
    /// Its block could not be fetched.
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// One worker process at a time.
#[derive(Debug)]
pub struct Worker {
    launch: Launch,
    idle: Option<Process>,
}

impl Worker {
    pub fn start(launch: Launch) -> Result<Self, WorkerError> {
        let mut worker = Self { launch, idle: None };
        worker.idle = Some(worker.spawn()?);
        Ok(worker)
    }

    pub async fn run_one(
        &mut self,
        tags: &Tags,
        input: &Input,
        run: &Run,
    ) -> Result<(Outcome, Usage), WorkerError> {
        let mut ended = None;
        let finished = |outcome, usage| ended = Some((outcome, usage));
        self.run(tags, input, slice::from_ref(run), finished).await?;
        Ok(ended.expect("each run gets an outcome"))
    }

    /// Runs the programs in order, and hands each outcome to `finished` at once. If this future is
    /// dropped, so is the process.
    ///
    /// Returns how often the input was decoded: once, and again after each program that killed its
    /// worker, and for each change of the stack's size.
    pub async fn run(
        &mut self,
        tags: &Tags,
        input: &Input,
        runs: &[Run],
        mut finished: impl FnMut(Outcome, Usage),
    ) -> Result<u64, WorkerError> {
        self.run_while(tags, input, runs, |outcome, usage| (finished(outcome, usage), true).1).await
    }

    /// The same, but it stops once `finished` returns false.
    pub(super) async fn run_while(
        &mut self,
        tags: &Tags,
        input: &Input,
        mut runs: &[Run],
        mut finished: impl FnMut(Outcome, Usage) -> bool,
    ) -> Result<u64, WorkerError> {
        let mut decodes = 0;
        while !runs.is_empty() {
            let mut left = one_job_of(runs);
            let job = Job { tags: tags.clone(), input: input.clone(), runs: runs[..left].to_vec() };
            let fit = self.idle.take().and_then(|mut idle| idle.is_fit().then_some(idle));
            let mut process = fit.map_or_else(|| self.spawn(), Ok)?;
            let mut limit = runs[0].limits.time().max(DECODING_TIME);
            let (mut no_reply, mut began) = (process.send(job, limit).await.err(), Instant::now());
            // A chunk that cannot even be decoded would kill the next worker too.
            let (mut at_risk, mut may_have_children) = (left, false);
            while no_reply.is_none() && left > 0 {
                match process.reply(limit).await {
                    Ok(Reply::Decoded) => (decodes, at_risk) = (decodes + 1, 1),
                    Ok(Reply::Finished(outcome, cpu)) => {
                        may_have_children |= matches!(
                            (&runs[0].program, &outcome),
                            (Program::Command(_), Outcome::Shed(shed)) if shed.reason != ShedReason::Absent
                        );
                        if !finished(outcome, Usage { cpu, time: began.elapsed().max(cpu) }) {
                            return Ok(decodes);
                        }
                        (runs, left) = (&runs[1..], left - 1);
                    }
                    Ok(Reply::Damaged(reason)) => {
                        self.idle = Some(process);
                        return Err(WorkerError::Damaged(reason));
                    }
                    Err(cause) => {
                        no_reply = Some(cause);
                        break;
                    }
                }
                (began, limit) =
                    (Instant::now(), runs.first().map_or(limit, |run| run.limits.time()));
            }
            let Some(no_reply) = no_reply else {
                self.idle = (!may_have_children).then_some(process);
                continue;
            };
            let (time, limits) = (began.elapsed(), &runs[0].limits);
            let shed = process.diagnose(no_reply, limits).await;
            // Only a command can spend time and no CPU.
            let has_idled =
                shed.reason == ShedReason::Time && matches!(runs[0].program, Program::Command(_));
            let cpu = if has_idled { Duration::ZERO } else { time.min(limits.cpu()) };
            if !(0..at_risk).all(|_| finished(Outcome::Shed(shed.clone()), Usage { cpu, time })) {
                break;
            }
            runs = &runs[at_risk..];
        }
        Ok(decodes)
    }

    fn spawn(&self) -> Result<Process, WorkerError> {
        Process::spawn(&self.launch)
            .map_err(|cause| WorkerError::Start { program: self.launch.program.clone(), cause })
    }
}

/// How many of the first runs can share a job.
fn one_job_of(runs: &[Run]) -> usize {
    let mut module_bytes = 0;
    let fits = |run: &&Run| {
        module_bytes += run.module.as_ref().map_or(0, |module| module.len());
        run.limits.stack_bytes == runs[0].limits.stack_bytes
            && module_bytes <= MODULE_BYTES_PER_JOB_MAX
    };
    runs.iter().take_while(fits).count().max(1)
}

/// A few workers that callers share. They start when first needed, and end with the pool.
pub struct Pool {
    launch: Box<dyn Fn() -> Launch + Send + Sync>,
    idle: Mutex<Vec<Worker>>,
    slots: Semaphore,
}

impl Pool {
    /// `launch` is asked each time that a worker is started.
    pub fn new(launch: impl Fn() -> Launch + Send + Sync + 'static) -> Self {
        let slots = Semaphore::new(cores().min(POOL_WORKERS_MAX));
        Self { launch: Box::new(launch), idle: Mutex::default(), slots }
    }

    /// Runs one program, once a worker is free.
    pub async fn run(
        &self,
        tags: &Tags,
        input: &Input,
        run: &Run,
    ) -> Result<(Outcome, Usage), WorkerError> {
        let (_slot, mut worker) = self.take().await?;
        let ended = worker.run_one(tags, input, run).await;
        lock(&self.idle).push(worker);
        ended
    }

    /// The same on chunks that are in blocks, with an outcome for each, or after `until` for the first.
    pub async fn run_in_blocks(
        &self,
        blocks: &Blocks,
        chunks: &[ChunkRef],
        run: &Run,
        until: Option<clock::Instant>,
    ) -> Result<Vec<Lookup<Outcome>>, WorkerError> {
        let (_slot, mut worker) = self.take().await?;
        let ended = worker.run_in_blocks(blocks, chunks, run, until).await;
        lock(&self.idle).push(worker);
        let each = |found| match found {
            Lookup::Found(Outcome::Done(output)) => {
                let damaged = vec![Lookup::Damaged; output.chunks()];
                let done = |it| Lookup::Found(Outcome::Done(it));
                output.split().map_or(damaged, |all| all.into_iter().map(done).collect())
            }
            other => vec![other],
        };
        ended.map(|all| block_in_place(|| all.into_iter().flat_map(each).collect()))
    }

    async fn take(&self) -> Result<(SemaphorePermit<'_>, Worker), WorkerError> {
        let slot = self.slots.acquire().await.expect("the semaphore is never closed");
        let idle = lock(&self.idle).pop();
        Ok((slot, idle.map_or_else(|| Worker::start((self.launch)()), Ok)?))
    }
}
