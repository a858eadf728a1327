//! Runs jobs on stored chunks: backfills, and the programs of `epochring run`. Its workers have the
//! lowest priority, and give way to new chunks.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, ensure};
use axum::extract::State;
use axum::http::StatusCode;
use bytes::Bytes;
use epochring_blob::TagFilter;
use epochring_protocol::wire::{self, Call};
use epochring_runtime::clock::{Instant, sleep, timeout};
use epochring_runtime::lock;
use epochring_runtime::task::block_in_place;
use epochring_service::access::Role;
use epochring_service::http::Routes;
use epochring_store::Lookup;
use epochring_store::blocks::{Group, Loose, Stored};
use epochring_substreams::job::{Answer, CHUNKS_PER_JOB_MAX, Chunks, Job, Work};
use epochring_substreams::{
    ChunkResult, Definition, History, Input, LINES_BYTES_MAX, Limits, Outcome, Output, Priority,
    Version, Worker, WorkerError,
};
use tokio::sync::Semaphore;

use super::shared::{Shared, Verified};
use super::target::{Results, Target};
use super::write;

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
    let job = job.map_err(|cause| (StatusCode::UNPROCESSABLE_ENTITY, cause))?;
    let answers = jobs.answer(job).await.and_then(joined);
    let unavailable = |error| (StatusCode::SERVICE_UNAVAILABLE, format!("{error:#}"));
    answers.map(|answers| wire::encode(&answers)).map_err(unavailable)
}

/// Makes one answer of those in a row that are alike, since a row group has thousands of chunks.
fn joined(answers: Vec<Answer>) -> anyhow::Result<Vec<Answer>> {
    let (mut all, mut answers) = (Vec::new(), answers.into_iter().peekable());
    while let Some(answer) = answers.next() {
        match (answer, all.last_mut()) {
            (Answer::Kept(more), Some(Answer::Kept(count))) => *count += more,
            // That of a loose chunk is compressed already.
            (Answer::Computed(first), _) if first.is_plain => {
                let mut bytes = first.lines_bytes;
                let fits = |it: &Answer, bytes: usize| matches!(it, Answer::Computed(it) if bytes + it.lines_bytes <= LINES_BYTES_MAX);
                let more = std::iter::from_fn(|| match answers.next_if(|it| fits(it, bytes))? {
                    Answer::Computed(output) => (bytes += output.lines_bytes, Some(output)).1,
                    _ => None,
                });
                all.push(Answer::Computed(block_in_place(|| {
                    Output::join([first].into_iter().chain(more))
                })?));
            }
            (answer, _) => all.push(answer),
        }
    }
    Ok(all)
}

impl JobRunner {
    pub fn new(shared: Arc<Shared>, workers: usize, live_waiting: QueueLength) -> Self {
        let queue_slots = Semaphore::new(workers + JOBS_WAITING_MAX);
        let (free_workers, idle) = (Semaphore::new(workers), Mutex::default());
        Self { shared, live_waiting, queue_slots, free_workers, idle }
    }

    async fn answer(&self, Job { work, chunks }: Job) -> anyhow::Result<Vec<Answer>> {
        let chunks = match chunks {
            Chunks::Keys(keys) => {
                let loose = |key| Stored::Loose(Loose { key, listed: Duration::ZERO });
                Vec::from_iter(keys.into_iter().take(CHUNKS_PER_JOB_MAX).map(loose))
            }
            Chunks::Group(name, index, places) => {
                let Lookup::Found(block) = self.shared.blocks.block(name).await? else {
                    return Ok(vec![Answer::Moved]);
                };
                let group =
                    Group::all_of(&block).nth(index as usize).context("no such row group")?;
                group.chunks(places)?.map(Stored::InBlock).collect()
            }
        };
        self.work_on(work, &chunks).await
    }

    /// An answer for each of the first chunks, which must all be loose or all be in blocks.
    pub async fn work_on(&self, work: Work, chunks: &[Stored]) -> anyhow::Result<Vec<Answer>> {
        const BUSY: &str = "its companion is busy with other backfills and runs";
        let _slot = self.queue_slots.try_acquire().ok().context(BUSY)?;
        let _permit =
            timeout(WORKER_WAIT, self.free_workers.acquire()).await.ok().context(BUSY)??;
        let idle = lock(&self.idle).pop();
        let mut worker = idle.map_or_else(|| self.shared.start_worker(Priority::Background), Ok)?;
        let answers = match work {
            Work::Run(per, code) => {
                let definition = Definition::jq(TagFilter::default(), per, &code);
                self.run(&mut worker, &definition, chunks).await
            }
            Work::Backfill(name, version) => {
                self.shared.refresh(Duration::ZERO).await?;
                let history = self.shared.substream(&name).context("the substream is gone")?;
                ensure!(history.latest().id >= version, "it does not know that version yet");
                self.backfill(&mut worker, &history, chunks).await
            }
        };
        lock(&self.idle).push(worker);
        answers
    }

    async fn run(
        &self,
        worker: &mut Worker,
        definition: &Definition,
        chunks: &[Stored],
    ) -> anyhow::Result<Vec<Answer>> {
        let (until, limits) = (Instant::now() + JOB_TIME, self.shared.limits.ceiling);
        let targets = self.read(chunks).await?;
        let outcomes = self.compute(worker, &targets, (definition, limits), until).await?;
        let answer = |outcome| match outcome {
            Ok(Outcome::Done(output)) => Answer::Computed(output),
            Ok(Outcome::Shed(shed)) => Answer::Shed(shed.detail),
            Err(cause) => Answer::Unreadable(cause),
        };
        Ok(outcomes.into_iter().map(answer).collect())
    }

    async fn backfill(
        &self,
        worker: &mut Worker,
        history: &History,
        chunks: &[Stored],
    ) -> anyhow::Result<Vec<Answer>> {
        let shared = &self.shared;
        let is_current = |at: usize, result: &ChunkResult| {
            history.can_fall_back_on(result) && !history.is_outdated(chunks[at].tags().1, result)
        };
        let stored = shared
            .blocks
            .results(chunks, None)
            .find((history.name(), false), |_| true, is_current)
            .await?;
        let stored = Vec::from_iter(
            stored.into_iter().map(|it| it?.ok().filter(|it| history.can_fall_back_on(it))),
        );
        let missing = (0..chunks.len())
            .filter(|&at| !stored[at].as_ref().is_some_and(|it| is_current(at, it)));
        let missing = Vec::from_iter(missing);
        let read = self.read(&Vec::from_iter(missing.iter().map(|&at| chunks[at].clone()))).await?;

        let (until, mut answers) = (Instant::now() + JOB_TIME, vec![Answer::Kept(1); chunks.len()]);
        let version_of = |it: &Read| {
            let version = history.in_force(it.chunk.tags().1, it.sealed());
            (version, version.definition.filter.matches(it.chunk.tags().0))
        };
        let (mut places, mut results) = (missing.iter().copied(), Vec::new());
        for alike in read.chunk_by(|a, b| {
            [a, b].map(version_of).map(|it| (it.0.id, it.1)).is_sorted_by(PartialEq::eq)
        }) {
            let (Version { id: version, definition, .. }, is_match) = version_of(&alike[0]);
            // At this priority, wall-clock time says little about the program.
            let limits = Limits {
                time_millis: shared.limits.ceiling.time_millis,
                ..shared.limits_of(definition)
            };
            let outcomes = match is_match {
                true => self.compute(worker, alike, (definition, limits), until).await?,
                false => alike
                    .iter()
                    .map(|it| it.failure().map_or(Ok(Outcome::Done(Output::default())), Err))
                    .collect(),
            };
            let (is_whole, mut packed) = (outcomes.len() == alike.len(), (Vec::new(), Vec::new()));
            for ((read, outcome), at) in alike.iter().zip(outcomes).zip(places.by_ref()) {
                let outcome =
                    outcome.map(|it| shared.enforce_quota(history, (read.bytes(), 1), it));
                answers[at] = match &outcome {
                    Ok(Outcome::Done(output)) => Answer::Computed(output.without_values()),
                    Ok(Outcome::Shed(shed)) => Answer::Shed(shed.to_string()),
                    Err(cause) => Answer::Unreadable(cause.clone()),
                };
                // A shed marker never replaces an older result, which outlives the chunk.
                match (
                    outcome
                        .ok()
                        .filter(|it| stored[at].is_none() || matches!(it, Outcome::Done(_))),
                    &read.chunk,
                ) {
                    (Some(outcome), Stored::InBlock(chunk)) => {
                        packed.extend([(
                            chunk.clone(),
                            ChunkResult { version: *version, sealed: read.sealed(), outcome },
                        )]);
                    }
                    (Some(outcome), Stored::Loose(loose)) => {
                        let header = read.loose.iter().flatten().map(|it| it.header.clone()).next();
                        results.push(
                            Target::Loose(loose.key.clone(), header).results(history, outcome),
                        );
                    }
                    (None, _) => {}
                }
            }
            results.extend(
                (!packed.0.is_empty())
                    .then(|| Results::Packed(history.name().into(), packed.0.into(), packed.1)),
            );
            if !is_whole || Instant::now() > until {
                break;
            }
        }
        answers.truncate(places.next().unwrap_or(chunks.len()));
        write::store(&*shared.store, results, &[Duration::ZERO]).await?;
        Ok(answers)
    }

    async fn read(&self, chunks: &[Stored]) -> anyhow::Result<Vec<Read>> {
        let keys =
            Vec::from_iter(chunks.iter().filter(|it| it.in_block().is_none()).map(Stored::key));
        let mut loose = self.shared.fetch(&keys).await?.into_iter();
        let read = |chunk: &Stored| Read {
            loose: chunk.in_block().is_none().then(|| loose.next()).flatten(),
            chunk: chunk.clone(),
        };
        Ok(chunks.iter().map(read).collect())
    }

    /// The outcomes for the first chunks. An inner error means that the chunk is unreadable, so no
    /// other companion would do better.
    async fn compute(
        &self,
        worker: &mut Worker,
        chunks: &[Read],
        (definition, limits): (&Definition, Limits),
        until: Instant,
    ) -> anyhow::Result<Vec<Result<Outcome, String>>> {
        let (run, mut outcomes, mut bytes) =
            (self.shared.modules.prepare(definition, limits).await?, Vec::new(), 0);
        let in_blocks = Vec::from_iter(chunks.iter().map_while(|it| it.chunk.in_block().cloned()));
        if !in_blocks.is_empty() {
            self.give_way().await;
            let found =
                worker.run_in_blocks(&self.shared.blocks, &in_blocks, &run, Some(until)).await?;
            outcomes.extend(found.into_iter().map(|found| match found {
                Lookup::Found(outcome) => Ok(outcome),
                Lookup::Missing => Err("it is not in the store".into()),
                Lookup::Damaged => Err("no copy passes its checksum".into()),
            }));
        }
        for (read, loose) in chunks.iter().map_while(|it| Some((it, it.loose.as_ref()?))) {
            self.give_way().await;
            outcomes.push(match loose {
                Err(cause) => Err(cause.clone()),
                Ok(chunk) => match worker
                    .run_one(read.chunk.tags().0, &Input::Chunk(chunk.bytes.clone()), &run)
                    .await
                {
                    Err(WorkerError::Damaged(cause)) => Err(cause),
                    ended => Ok(ended?.0),
                },
            });
            if let Some(Ok(Outcome::Done(output))) = outcomes.last() {
                bytes += output.packed_bytes();
            }
            if Instant::now() > until || bytes > ANSWER_BYTES {
                break;
            }
        }
        lock(&self.shared.status).chunks_past += outcomes.iter().flatten().count() as u64;
        Ok(outcomes)
    }

    async fn give_way(&self) {
        let asked = Instant::now();
        while (self.live_waiting)() > 0 && asked.elapsed() < YIELD_MAX {
            sleep(YIELD_POLL).await;
        }
    }
}

/// A chunk of a job. If it is loose, it has been fetched.
struct Read {
    chunk: Stored,
    loose: Option<Result<Verified, String>>,
}

impl Read {
    /// The second of its seal, or zero if that is not known.
    fn sealed(&self) -> u64 {
        let loose = self.loose.iter().flatten().map(|it| it.header.sealed).next();
        loose.or(self.chunk.in_block().map(|it| it.entry.sealed)).unwrap_or(0)
    }

    fn bytes(&self) -> u64 {
        let loose = self.loose.iter().flatten().map(|it| it.header.unpacked_bytes.into()).next();
        loose.or(self.chunk.in_block().map(|it| it.estimated_bytes() as u64)).unwrap_or(0)
    }

    fn failure(&self) -> Option<String> {
        self.loose.as_ref()?.as_ref().err().cloned()
    }
}
