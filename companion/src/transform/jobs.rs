//! Runs jobs on stored chunks: backfills, and the programs of `epochring run`. Its workers have the
//! lowest priority, and give way to new chunks.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, ensure};
use axum::extract::State;
use axum::http::StatusCode;
use bytes::Bytes;
use epochring_blob::{ChunkKey, TagFilter, bucket};
use epochring_protocol::wire::{self, Call};
use epochring_runtime::clock::{Instant, sleep, timeout};
use epochring_runtime::lock;
use epochring_service::access::Role;
use epochring_service::http::Routes;
use epochring_store::Lookup;
use epochring_substreams::job::{Answer, CHUNKS_PER_JOB_MAX, Job, Work};
use epochring_substreams::{
    ChunkResult, Definition, History, Input, Limits, Outcome, Output, Priority, Worker,
};
use tokio::sync::Semaphore;

use super::shared::{Shared, Verified, record};

/// A job stops at either limit, and answers for the chunks that it has done.
const JOB_TIME: Duration = Duration::from_secs(2);
const ANSWER_BYTES: usize = 4 << 20;

const WORKER_WAIT: Duration = Duration::from_secs(45);
const JOBS_WAITING_MAX: usize = 64;

/// How long a job's chunk gives way to new ones. Without a bound it would starve.
const YIELD_MAX: Duration = Duration::from_secs(1);
const YIELD_POLL: Duration = Duration::from_millis(20);

type QueueLength = Box<dyn Fn() -> u64 + Send + Sync>;

pub(crate) struct JobRunner {
    shared: Arc<Shared>,
    /// How many new chunks are queued.
    pub live_waiting: QueueLength,
    queue_slots: Semaphore,
    free_workers: Semaphore,
    idle: Mutex<Vec<Worker>>,
}

pub(crate) fn routes(jobs: Arc<JobRunner>) -> Routes {
    Routes::default().post(Job::PATH, Role::Develop, serve).with_state(jobs)
}

async fn serve(
    State(jobs): State<Arc<JobRunner>>,
    body: Bytes,
) -> Result<Vec<u8>, (StatusCode, String)> {
    let job = rmp_serde::from_slice::<Job>(&body).map_err(|error| error.to_string());
    let mut job = job.map_err(|cause| (StatusCode::UNPROCESSABLE_ENTITY, cause))?;
    job.chunks.truncate(CHUNKS_PER_JOB_MAX);
    let answers = jobs.answer(job).await;
    let unavailable = |error| (StatusCode::SERVICE_UNAVAILABLE, format!("{error:#}"));
    answers.map(|answers| wire::encode(&answers)).map_err(unavailable)
}

impl JobRunner {
    pub fn new(shared: Arc<Shared>, workers: usize, live_waiting: QueueLength) -> Self {
        let queue_slots = Semaphore::new(workers + JOBS_WAITING_MAX);
        let (free_workers, idle) = (Semaphore::new(workers), Mutex::default());
        Self { shared, live_waiting, queue_slots, free_workers, idle }
    }

    pub async fn answer(&self, Job { work, chunks }: Job) -> anyhow::Result<Vec<Answer>> {
        const BUSY: &str = "its companion is busy with other backfills and runs";
        let _slot = self.queue_slots.try_acquire().ok().context(BUSY)?;
        let _permit =
            timeout(WORKER_WAIT, self.free_workers.acquire()).await.ok().context(BUSY)??;
        let idle = lock(&self.idle).pop();
        let mut worker = idle.map_or_else(|| self.shared.start_worker(Priority::Background), Ok)?;
        let answers = match work {
            Work::Run(per, code) => {
                let definition = Definition::jq(TagFilter::default(), per, &code);
                self.run(&mut worker, &definition, &chunks).await
            }
            Work::Backfill(name, version) => {
                self.shared.refresh(Duration::ZERO).await?;
                let history = self.shared.substream(&name).context("the substream is gone")?;
                ensure!(history.latest().id >= version, "it does not know that version yet");
                self.backfill(&mut worker, &history, &chunks).await
            }
        };
        lock(&self.idle).push(worker);
        answers
    }

    async fn run(
        &self,
        worker: &mut Worker,
        definition: &Definition,
        keys: &[ChunkKey],
    ) -> anyhow::Result<Vec<Answer>> {
        let limits = self.shared.limits.ceiling;
        let (began, mut answers, mut bytes) = (Instant::now(), Vec::new(), 0);
        for (key, chunk) in keys.iter().zip(self.shared.fetch(keys).await?) {
            answers.push(match self.compute(worker, key, chunk, definition, limits).await? {
                Ok(Outcome::Done(output)) => {
                    bytes += output.packed_bytes();
                    Answer::Computed(output)
                }
                Ok(Outcome::Shed(shed)) => Answer::Shed(shed.detail),
                Err(cause) => Answer::Unreadable(cause),
            });
            if began.elapsed() > JOB_TIME || bytes > ANSWER_BYTES {
                break;
            }
        }
        Ok(answers)
    }

    async fn backfill(
        &self,
        worker: &mut Worker,
        history: &History,
        keys: &[ChunkKey],
    ) -> anyhow::Result<Vec<Answer>> {
        let (shared, names) = (&self.shared, Vec::from_iter(keys.iter().map(ChunkKey::to_string)));
        let stored = shared.store.get_many(&bucket::substream(history.name()), &names).await?;
        let usable = |lookup: &Lookup| {
            let Lookup::Found(value) = lookup else { return None };
            ChunkResult::decode(&value.data).ok().filter(|result| history.can_fall_back_on(result))
        };
        let stored = Vec::from_iter(stored.iter().map(usable));
        let is_current = |(key, result): (&ChunkKey, &Option<ChunkResult>)| {
            result.as_ref().is_some_and(|result| !history.is_outdated(key.tags(), result))
        };
        let are_kept = Vec::from_iter(keys.iter().zip(&stored).map(is_current));
        let missing = keys.iter().zip(&are_kept).filter(|(_, is_kept)| !**is_kept);
        let missing = Vec::from_iter(missing.map(|(key, _)| key.clone()));
        let mut chunks = shared.fetch(&missing).await?.into_iter();

        let (began, mut answers, mut results) = (Instant::now(), Vec::new(), Vec::new());
        for ((key, is_kept), older) in keys.iter().zip(are_kept).zip(stored) {
            if is_kept {
                answers.push(Answer::Kept);
                continue;
            }
            let chunk = chunks.next().expect("each key gets an answer");
            let header = chunk.as_ref().ok().map(|chunk| chunk.header.clone());
            let sealed = header.as_ref().map_or(0, |header| header.sealed);
            let definition = &history.in_force(key.tags(), sealed).definition;
            // At this priority, wall-clock time says little about the program.
            let time_millis = shared.limits.ceiling.time_millis;
            let limits = Limits { time_millis, ..shared.limits_of(definition) };
            let outcome = match definition.filter.matches(key.tags()) {
                true => self.compute(worker, key, chunk, definition, limits).await?,
                false => chunk.map(|_| Outcome::Done(Output::default())),
            };
            let outcome = match (outcome, &header) {
                (Ok(outcome), Some(header)) => Ok(shared.enforce_quota(history, header, outcome)),
                (outcome, _) => outcome,
            };
            answers.push(match &outcome {
                Ok(Outcome::Done(output)) => Answer::Computed(output.without_values()),
                Ok(Outcome::Shed(shed)) => Answer::Shed(shed.to_string()),
                Err(cause) => Answer::Unreadable(cause.clone()),
            });
            // A shed marker never replaces an older result, which outlives the chunk.
            let outcome =
                outcome.ok().filter(|it| older.is_none() || matches!(it, Outcome::Done(_)));
            results.extend(outcome.map(|outcome| record(history, key, sealed, outcome)));
            if began.elapsed() > JOB_TIME {
                break;
            }
        }
        shared.store.put_many(results).await?;
        Ok(answers)
    }

    /// The inner error means that the chunk is unreadable, so no other companion would do better.
    async fn compute(
        &self,
        worker: &mut Worker,
        key: &ChunkKey,
        chunk: Result<Verified, String>,
        definition: &Definition,
        limits: Limits,
    ) -> anyhow::Result<Result<Outcome, String>> {
        let input = match chunk {
            Ok(chunk) => Input::Chunk(chunk.bytes),
            Err(cause) => return Ok(Err(cause)),
        };
        let (run, asked) = (self.shared.modules.prepare(definition, limits).await?, Instant::now());
        while (self.live_waiting)() > 0 && asked.elapsed() < YIELD_MAX {
            sleep(YIELD_POLL).await;
        }
        lock(&self.shared.status).chunks_past += 1;
        match worker.run_one(key.tags(), &input, &run).await {
            Ok((outcome, _)) => Ok(Ok(outcome)),
            Err(epochring_substreams::WorkerError::Damaged(cause)) => Ok(Err(cause)),
            Err(error) => Err(error.into()),
        }
    }
}
