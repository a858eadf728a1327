//! Runs the substreams that would delay the others: slow, heavy and failing ones, and commands.
//!
//! Each substream has its own queue, and the queues are served round-robin. No one substream can
//! take the whole pool, nor all the failing ones together, nor all the long or all the short runs.

use std::collections::{BTreeMap, VecDeque};
use std::slice;
use std::sync::Arc;
use std::time::Duration;

use epochring_blob::search::Cut;
use epochring_runtime::clock::{Instant, sleep};
use epochring_runtime::lock;
use epochring_store::blocks::GroupPart;
use epochring_store::{Lookup, StoreError};
use epochring_substreams::{
    GroupInput, History, Input, Outcome, Priority, Shed, ShedReason, Usage, Worker,
};
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::shared::Shared;
use super::target::{Results, Target};

/// The pool is divided into this many parts. One substream may use one part, and so may all failing
/// ones together. One part is kept free of long runs, and one of short runs.
const POOL_PARTS: usize = 4;

/// When a new version arrives, this many queued chunks of the old one still run. The rest are shed.
const OUTDATED_REQUESTS_MAX: usize = 8;

/// A burst starts workers, and all but one of them end once they have been idle for this long.
const IDLE_MAX: Duration = Duration::from_secs(15);
const IDLE_CHECK_PERIOD: Duration = Duration::from_secs(5);

/// One substream to run on a chunk or a slice, which is fetched again when the run starts.
pub(crate) struct Request {
    pub history: Arc<History>,
    pub target: Target,
    /// The chunks of a slice each get a run, and so limits, of their own.
    pub is_one_by_one: bool,
}

impl Request {
    fn split(self) -> impl DoubleEndedIterator<Item = Self> {
        let Self { history, target, is_one_by_one } = self;
        let targets = if is_one_by_one { target.split() } else { vec![target] };
        targets.into_iter().map(move |target| Self {
            history: history.clone(),
            target,
            is_one_by_one,
        })
    }

    /// Whether a backfill or a removal has changed the version in force for its chunk. Its result
    /// could then overwrite a better one.
    fn is_superseded(&self, shared: &Shared) -> bool {
        let version = |history: &History| self.target.version(history).id;
        let current = shared.substream(self.history.name());
        current.is_none_or(|current| version(&current) != version(&self.history))
    }
}

#[derive(Default)]
struct Queue {
    waiting: VecDeque<Request>,
    /// How many chunks the waiting requests have in all.
    chunks: usize,
    running: usize,
    /// The pool's count of starts when this queue last started a run.
    last_start: u64,
}

impl Queue {
    fn pop(&mut self) -> Option<Request> {
        self.waiting.pop_front().inspect(|request| self.chunks -= request.target.chunks())
    }
}

/// A finished run's substream, whether the run was expected to be long, its worker, and its request
/// if that has to be run again one by one.
type Ended = (String, bool, Option<Worker>, Option<Request>);

pub(crate) struct Pool {
    shared: Arc<Shared>,
    results: mpsc::Sender<Vec<Results>>,
    size: usize,
    queues: BTreeMap<String, Queue>,
    /// Idle workers, each with the time since which it is idle, oldest first.
    idle: Vec<(Instant, Worker)>,
    running: JoinSet<Ended>,
    long_runs: usize,
    starts: u64,
}

impl Pool {
    pub fn new(shared: Arc<Shared>, results: mpsc::Sender<Vec<Results>>, size: usize) -> Self {
        let (queues, idle, running, long_runs, starts) = Default::default();
        Self { shared, results, size, queues, idle, running, long_runs, starts }
    }

    /// Ends once `requests` is closed and the last run has ended.
    pub async fn run(mut self, mut requests: mpsc::Receiver<Request>) {
        let mut is_open = true;
        while is_open || !self.running.is_empty() {
            self.end_spare_workers(Instant::now());
            let name = tokio::select! {
                request = requests.recv(), if is_open => {
                    is_open = request.is_some();
                    let Some(request) = request else { continue };
                    self.enqueue(request).await
                }
                Some(ended) = self.running.join_next() => {
                    let (name, is_long, worker, again) = ended.expect("a run does not panic");
                    self.long_runs -= usize::from(is_long);
                    self.idle.extend(worker.map(|worker| (Instant::now(), worker)));
                    let queue = self.queues.entry(name.clone()).or_default();
                    queue.running -= 1;
                    queue.chunks += again.as_ref().map_or(0, |it| it.target.chunks());
                    again.into_iter().flat_map(Request::split).rev().for_each(|it| queue.waiting.push_front(it));
                    name
                }
                () = sleep(IDLE_CHECK_PERIOD) => continue,
            };
            self.prune(&name).await;
            while let Some(name) = self.pick() {
                self.start(&name);
            }
        }
    }

    fn end_spare_workers(&mut self, now: Instant) {
        let spare = self.idle.partition_point(|(since, _)| now - *since > IDLE_MAX);
        self.idle.drain(..spare.min(self.idle.len().saturating_sub(1)));
    }

    async fn enqueue(&mut self, request: Request) -> String {
        let name = request.history.name().to_owned();
        let room = self.shared.limits_of(&request.history.latest().definition).queue;
        let queue = self.queues.entry(name.clone()).or_default();
        let (taken, left) =
            request.target.clone().split_at((room as usize).saturating_sub(queue.chunks));
        if let Some(target) = taken {
            queue.chunks += target.chunks();
            queue
                .waiting
                .extend(Request { history: request.history.clone(), target, ..request }.split());
        }
        if let Some(target) = left {
            let full = format!("{room} chunks were waiting for it already");
            self.shed(Request { target, ..request }, ShedReason::Queue.because(full)).await;
        }
        name
    }

    /// Empties the queue of a substream that has been paused, and drops the backlog of one that has
    /// been changed or removed.
    async fn prune(&mut self, name: &str) {
        let Some(mut queue) = self.queues.remove(name) else { return };
        let latest = self.shared.substream(name).map(|history| history.latest().id);
        let is_outdated = |request: &Request| Some(request.history.latest().id) != latest;
        let outdated = queue.waiting.iter().take_while(|request| is_outdated(request)).count();
        for request in (OUTDATED_REQUESTS_MAX..outdated).map_while(|_| queue.pop()) {
            let shed = ShedReason::Queue.because("it was waiting when a new version came");
            self.shed(request, shed).await;
        }
        if let Some(pause) = self.shared.pause_of(name, Instant::now()) {
            while let Some(request) = queue.pop() {
                self.shed(request, pause.clone()).await;
            }
        }
        self.shared.with_state(name, |state| state.stats.waiting = queue.chunks as u64);
        if queue.running > 0 || !queue.waiting.is_empty() {
            self.queues.insert(name.to_owned(), queue);
        }
    }

    async fn shed(&self, request: Request, shed: Shed) {
        if !request.is_superseded(&self.shared) {
            let marker = self.shared.skip(&request.history, &request.target, shed);
            store(&self.shared, &self.results, marker).await;
        }
    }

    /// Decides which queue runs next: of those within their limits, the one that has waited longest.
    fn pick(&self) -> Option<String> {
        if self.running.len() >= self.size {
            return None;
        }
        let (shared, part) = (&self.shared, self.size.div_ceil(POOL_PARTS));
        let failing = self.queues.iter().filter(|(name, _)| shared.cost(name).is_failing);
        let failing_runs: usize = failing.map(|(_, queue)| queue.running).sum();
        let runs_alike =
            |is_long| if is_long { self.long_runs } else { self.running.len() - self.long_runs };
        let may_start = |(name, queue): &(&String, &Queue)| match shared.cost(name) {
            _ if queue.waiting.is_empty() => false,
            cost if runs_alike(cost.runs_long()) >= (self.size - part).max(1) => false,
            cost if cost.is_failing => queue.running == 0 && failing_runs < part,
            // A substream that has never finished a run gets one worker at a time.
            cost if cost.last.is_none() => queue.running == 0,
            _ => queue.running < part,
        };
        let next = self.queues.iter().filter(may_start).min_by_key(|(_, queue)| queue.last_start);
        next.map(|(name, _)| name.clone())
    }

    fn start(&mut self, name: &str) {
        let Some(queue) = self.queues.get_mut(name) else { return };
        let Some(request) = queue.pop() else { return };
        let shared = &self.shared;
        let is_long = shared.cost(name).runs_long();
        (self.starts, self.long_runs) = (self.starts + 1, self.long_runs + usize::from(is_long));
        (queue.last_start, queue.running) = (self.starts, queue.running + 1);
        shared.with_state(name, |state| state.stats.waiting = queue.chunks as u64);

        let (shared, results) = (shared.clone(), self.results.clone());
        let mut worker = self.idle.pop().map(|(_, worker)| worker);
        self.running.spawn(async move {
            let (name, mut again) = (request.history.name().to_owned(), None);
            match compute(&shared, &request, &mut worker).await {
                Ok(_) if request.is_superseded(&shared) => {}
                Ok(None | Some((Outcome::Shed(_), _))) if request.target.chunks() > 1 => {
                    again = Some(Request { is_one_by_one: true, ..request });
                }
                Ok(Some(ended)) => {
                    store(
                        &shared,
                        &results,
                        shared.finish(&request.history, &request.target, ended),
                    )
                    .await
                }
                Ok(None) => shared.fail(&request.target, &"it is not in the store, or is damaged"),
                Err(error) => shared.fail(&request.target, &error),
            }
            (name, is_long, worker, again)
        });
    }
}

/// `None` if its events cannot be read as one.
async fn compute(
    shared: &Shared,
    request: &Request,
    worker: &mut Option<Worker>,
) -> anyhow::Result<Option<(Outcome, Usage)>> {
    let Request { history, target, .. } = request;
    let input = match target {
        Target::Loose(key, _) => Input::Chunk(
            shared.fetch(slice::from_ref(key)).await?.remove(0).map_err(anyhow::Error::msg)?.bytes,
        ),
        Target::Slice(chunks) if chunks.len() == 1 => match shared.blocks.rows(chunks).await?.pop()
        {
            Some(Lookup::Found(rows)) => Input::Chunk(rows.to_excerpt().into()),
            _ => return Ok(None),
        },
        Target::Slice(chunks) => {
            match &shared.blocks.excerpts(chunks, &Cut::everything()).await?[..] {
                [GroupPart { chunks, found: Lookup::Found(Some(excerpt)), .. }] => {
                    Input::Group(GroupInput::new(excerpt.clone(), chunks))
                }
                _ => return Ok(None),
            }
        }
    };
    let definition = &target.version(history).definition;
    let run = match shared.modules.prepare(definition, shared.limits_of(definition)).await {
        Err(damage @ StoreError::Damaged { .. }) => {
            return Ok(Some((Outcome::Shed(ShedReason::Absent.because(damage)), Usage::default())));
        }
        run => run?,
    };
    let worker = match worker {
        Some(worker) => worker,
        None => worker.insert(shared.start_worker(Priority::Isolated)?),
    };
    let ended = worker.run_one(target.key(0).tags(), &input, &run).await?;
    lock(&shared.status).chunks_decoded += target.chunks() as u64;
    shared.refresh_if_stale().await;
    Ok(Some(ended))
}

async fn store(shared: &Shared, queue: &mpsc::Sender<Vec<Results>>, results: Results) {
    let count = results.count();
    if queue.send(vec![results]).await.is_err() {
        lock(&shared.status).results_unstored += count;
    }
}
