//! Runs jobs on stored chunks: backfills, and the programs of `epochring run`. Its workers have the
//! lowest priority, and give way to new chunks.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, ensure};
use axum::extract::State;
use axum::http::StatusCode;
use bytes::Bytes;
use epochring_blob::{ChunkHeader, TagFilter};
use epochring_protocol::wire::{self, Call};
use epochring_runtime::clock::{Instant, sleep, timeout};
use epochring_runtime::lock;
use epochring_service::access::Role;
use epochring_service::http::Routes;
use epochring_store::Lookup;
use epochring_store::blocks::{Group, Loose, Stored};
use epochring_substreams::job::{Answer, CHUNKS_PER_JOB_MAX, Chunks, Job, Work};
use epochring_substreams::{
    ChunkResult, Definition, History, Input, Limits, Outcome, Output, Priority, Version, Worker,
    WorkerError,
};
use tokio::sync::Semaphore;

use super::shared::{Shared, Verified};
use super::target::Target;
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
                let places = places.into_iter().flatten().take(group.meta().chunks as usize);
                group.chunks(places)?.map(Stored::InBlock).collect()
            }
        };
        self.work_on(work, &chunks).await
    }

    /// The answers for the first chunks, which must all be loose or all be in blocks.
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
        let targets = self.read(chunks, |_| true).await?;
        let outcomes = self.compute(worker, &targets, (definition, limits), until).await?;
        let answer = |outcome| match outcome {
            Ok(Outcome::Done(output)) => {
                let count = output.chunks();
                Answer::Computed(output, count)
            }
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
        let mut finder = shared.blocks.results(chunks, None);
        let stored = finder.find((history.name(), false), |_| true, is_current).await?;
        let stored =
            |at: usize| stored[at].iter().flatten().find(|it| history.can_fall_back_on(it));
        let read = self.read(chunks, |at| !stored(at).is_some_and(|it| is_current(at, it))).await?;
        let version_of = |it: &Read| {
            let version = history.in_force(it.chunk.tags().1, it.sealed());
            (version, version.definition.filter.matches(it.chunk.tags().0))
        };
        let is_alike = |a: &Read, b: &Read| {
            let [(one, matches_one), (other, matches_other)] = [a, b].map(version_of);
            (one.id, matches_one) == (other.id, matches_other)
        };
        let (until, mut answers, mut results) = (Instant::now() + JOB_TIME, Vec::new(), Vec::new());
        let mut left = &read[..];
        for alike in read.chunk_by(is_alike) {
            let (Version { definition, .. }, is_match) = version_of(&alike[0]);
            // At this priority, wall-clock time says little about the program.
            let time_millis = shared.limits.ceiling.time_millis;
            let limits = Limits { time_millis, ..shared.limits_of(definition) };
            let nothing =
                |it: &Read| it.failure().map_or(Ok(Outcome::Done(Output::default())), Err);
            let outcomes = match is_match {
                true => self.compute(worker, alike, (definition, limits), until).await?,
                false => alike.iter().map(nothing).collect(),
            };
            let after = left.len() - alike.len();
            for outcome in outcomes {
                let its = left.split_off(..chunks_of(&outcome)).context("too many outcomes")?;
                let size = (its.iter().map(Read::bytes).sum(), its.len());
                let outcome = outcome.map(|it| shared.enforce_quota(history, size, it));
                match &outcome {
                    Ok(Outcome::Done(output)) => {
                        answers.push((its, Answer::Computed(output.without_values(), its.len())));
                    }
                    Ok(Outcome::Shed(shed)) => {
                        answers
                            .extend(its.chunks(1).map(|it| (it, Answer::Shed(shed.to_string()))));
                    }
                    Err(cause) => answers.push((its, Answer::Unreadable(cause.clone()))),
                }
                let Ok(outcome) = outcome else { continue };
                // A shed marker never replaces an older result, which outlives the chunk.
                let is_done = matches!(outcome, Outcome::Done(_));
                let target =
                    Read::target(its.iter().filter(|it| is_done || stored(it.at).is_none()));
                results.extend(target.map(|it| it.results(history, outcome)));
            }
            if left.len() > after || Instant::now() > until {
                break;
            }
        }
        write::store(&*shared.store, results, &[Duration::ZERO]).await?;
        Ok(among_kept(answers, left.first().map_or(chunks.len(), |it| it.at)))
    }

    /// Those of the chunks whose index `is_wanted`.
    async fn read<'a>(
        &self,
        chunks: &'a [Stored],
        is_wanted: impl Fn(usize) -> bool,
    ) -> anyhow::Result<Vec<Read<'a>>> {
        let wanted = chunks.iter().enumerate().filter(|(at, _)| is_wanted(*at));
        let mut all = Vec::from_iter(wanted.map(|(at, chunk)| Read { at, chunk, loose: None }));
        let loose = Vec::from_iter(all.iter_mut().filter(|it| it.chunk.in_block().is_none()));
        let fetched =
            self.shared.fetch(&Vec::from_iter(loose.iter().map(|it| it.chunk.key()))).await?;
        loose.into_iter().zip(fetched).for_each(|(read, it)| read.loose = Some(it.into()));
        Ok(all)
    }

    /// The outcomes for the first chunks. An inner error means that the chunk is unreadable, so no
    /// other companion would do better.
    async fn compute(
        &self,
        worker: &mut Worker,
        chunks: &[Read<'_>],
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
        for (read, loose) in chunks.iter().map_while(|it| Some((it, it.loose.as_deref()?))) {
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
        lock(&self.shared.status).chunks_past +=
            outcomes.iter().filter(|it| it.is_ok()).map(chunks_of).sum::<usize>() as u64;
        Ok(outcomes)
    }

    async fn give_way(&self) {
        let asked = Instant::now();
        while (self.live_waiting)() > 0 && asked.elapsed() < YIELD_MAX {
            sleep(YIELD_POLL).await;
        }
    }
}

fn chunks_of(outcome: &Result<Outcome, String>) -> usize {
    if let Ok(Outcome::Done(output)) = outcome { output.chunks() } else { 1 }
}

/// The answers for a job's chunks before `end`, of which those that were not read have been kept.
fn among_kept(answers: Vec<(&[Read<'_>], Answer)>, end: usize) -> Vec<Answer> {
    let (mut all, mut next) = (Vec::new(), 0);
    for (its, answer) in answers {
        // Only a sole chunk's place matters to the caller, so the kept ones among these come first.
        let after = its.last().map_or(next, |last| last.at + 1);
        all.extend((after - next > its.len()).then(|| Answer::Kept(after - next - its.len())));
        all.push(answer);
        next = after;
    }
    all.extend((end > next).then(|| Answer::Kept(end - next)));
    all
}

/// A chunk of a job. If it is loose, it has been fetched.
struct Read<'a> {
    /// Its index in the job.
    at: usize,
    chunk: &'a Stored,
    loose: Option<Box<Result<Verified, String>>>,
}

impl Read<'_> {
    /// One loose chunk, or any number that are in blocks.
    fn target<'a>(all: impl Iterator<Item = &'a Self>) -> Option<Target>
    where
        Self: 'a,
    {
        let mut all = all.peekable();
        let first = *all.peek()?;
        Some(match first.chunk {
            Stored::Loose(loose) => Target::Loose(loose.key.clone(), first.header().cloned()),
            _ => Target::Slice(all.filter_map(|it| it.chunk.in_block().cloned()).collect()),
        })
    }

    fn header(&self) -> Option<&ChunkHeader> {
        Some(&self.loose.as_deref()?.as_ref().ok()?.header)
    }

    /// The second of its seal, or zero if that is not known.
    fn sealed(&self) -> u64 {
        let in_block = self.chunk.in_block().map(|it| it.entry.sealed);
        in_block.or_else(|| Some(self.header()?.sealed)).unwrap_or(0)
    }

    fn bytes(&self) -> u64 {
        let in_block = self.chunk.in_block().map(|it| it.estimated_bytes() as u64);
        in_block.or_else(|| Some(self.header()?.unpacked_bytes.into())).unwrap_or(0)
    }

    fn failure(&self) -> Option<String> {
        self.loose.as_deref()?.as_ref().err().cloned()
    }
}
