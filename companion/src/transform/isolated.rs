//! Runs the substreams that would delay the others: slow, heavy and failing ones, and commands.
//!
//! Each substream has its own queue, and the queues are served round-robin. No one substream can
//! take the whole pool, nor all the failing ones together, nor all the long or all the short runs.

use std::collections::{BTreeMap, VecDeque};
use std::slice;
use std::sync::Arc;
use std::time::Duration;

use epochring_blob::ChunkKey;
use epochring_runtime::clock::{Instant, sleep};
use epochring_runtime::lock;
use epochring_store::{Put, StoreError};
use epochring_substreams::{History, Input, Outcome, Priority, Shed, ShedReason, Usage, Worker};
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::fetch::Task;
use super::shared::Shared;

/// The pool is divided into this many parts. One substream may use one part, and so may all failing
/// ones together. One part is kept free of long runs, and one of short runs.
const POOL_PARTS: usize = 4;

/// When a new version arrives, this many queued chunks of the old one still run. The rest are shed.
const OUTDATED_REQUESTS_MAX: usize = 8;

/// A burst starts workers, and all but one of them end once they have been idle for this long.
const IDLE_MAX: Duration = Duration::from_secs(15);
const IDLE_CHECK_PERIOD: Duration = Duration::from_secs(5);

/// One substream to run on one chunk. The chunk is fetched again when the run starts.
pub(crate) struct Request {
    history: Arc<History>,
    key: ChunkKey,
    sealed: u64,
}

impl Request {
    pub fn of(task: &Task, history: &Arc<History>) -> Self {
        Self { history: history.clone(), key: task.key.clone(), sealed: task.chunk.header.sealed }
    }

    /// Whether a backfill or a removal has changed the version in force for its chunk. Its result
    /// could then overwrite a better one.
    fn is_superseded(&self, shared: &Shared) -> bool {
        let version = |history: &History| history.in_force(self.key.tags(), self.sealed).id;
        let current = shared.substream(self.history.name());
        current.is_none_or(|current| version(&current) != version(&self.history))
    }
}

#[derive(Default)]
struct Queue {
    waiting: VecDeque<Request>,
    running: usize,
    /// The pool's count of starts when this queue last started a run.
    last_start: u64,
}

/// A finished run's substream, whether the run was expected to be long, and its worker.
type Ended = (String, bool, Option<Worker>);

pub(crate) struct Pool {
    shared: Arc<Shared>,
    results: mpsc::Sender<Put>,
    size: usize,
    queues: BTreeMap<String, Queue>,
    /// Idle workers, each with the time since which it is idle, oldest first.
    idle: Vec<(Instant, Worker)>,
    running: JoinSet<Ended>,
    long_runs: usize,
    starts: u64,
}

impl Pool {
    pub fn new(shared: Arc<Shared>, results: mpsc::Sender<Put>, size: usize) -> Self {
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
                    let (name, is_long, worker) = ended.expect("a run does not panic");
                    self.long_runs -= usize::from(is_long);
                    self.idle.extend(worker.map(|worker| (Instant::now(), worker)));
                    self.queues.entry(name.clone()).or_default().running -= 1;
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
        if (queue.waiting.len() as u64) < room {
            queue.waiting.push_back(request);
        } else {
            let full = format!("{room} chunks were waiting for it already");
            self.shed(request, ShedReason::Queue.because(full)).await;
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
        for request in queue.waiting.drain(..outdated.saturating_sub(OUTDATED_REQUESTS_MAX)) {
            let shed = ShedReason::Queue.because("it was waiting when a new version came");
            self.shed(request, shed).await;
        }
        if let Some(pause) = self.shared.pause_of(name, Instant::now()) {
            for request in queue.waiting.drain(..) {
                self.shed(request, pause.clone()).await;
            }
        }
        self.shared.with_state(name, |state| state.stats.waiting = queue.waiting.len() as u64);
        if queue.running > 0 || !queue.waiting.is_empty() {
            self.queues.insert(name.to_owned(), queue);
        }
    }

    async fn shed(&self, request: Request, shed: Shed) {
        if !request.is_superseded(&self.shared) {
            let marker = self.shared.skip(&request.history, &request.key, request.sealed, shed);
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
        let Some(request) = queue.waiting.pop_front() else { return };
        let shared = &self.shared;
        let is_long = shared.cost(name).runs_long();
        (self.starts, self.long_runs) = (self.starts + 1, self.long_runs + usize::from(is_long));
        (queue.last_start, queue.running) = (self.starts, queue.running + 1);
        shared.with_state(name, |state| state.stats.waiting = queue.waiting.len() as u64);

        let (shared, results) = (shared.clone(), self.results.clone());
        let mut worker = self.idle.pop().map(|(_, worker)| worker);
        self.running.spawn(async move {
            match compute(&shared, &request, &mut worker).await {
                Ok(_) if request.is_superseded(&shared) => {}
                Ok(result) => store(&shared, &results, result).await,
                Err(error) => shared.fail(&request.key, &error),
            }
            (request.history.name().to_owned(), is_long, worker)
        });
    }
}

async fn compute(
    shared: &Shared,
    request: &Request,
    worker: &mut Option<Worker>,
) -> anyhow::Result<Put> {
    let Request { history, key, .. } = request;
    let chunk = shared.fetch(slice::from_ref(key)).await?.remove(0).map_err(anyhow::Error::msg)?;
    let definition = &history.in_force(key.tags(), chunk.header.sealed).definition;
    let run = match shared.modules.prepare(definition, shared.limits_of(definition)).await {
        Err(damage @ StoreError::Damaged { .. }) => {
            let ended = (Outcome::Shed(ShedReason::Absent.because(damage)), Usage::default());
            return Ok(shared.finish(history, key, &chunk.header, ended));
        }
        run => run?,
    };
    let worker = match worker {
        Some(worker) => worker,
        None => worker.insert(shared.start_worker(Priority::Isolated)?),
    };
    let ended = worker.run_one(key.tags(), &Input::Chunk(chunk.bytes), &run).await?;
    lock(&shared.status).chunks_decoded += 1;
    shared.refresh_if_stale().await;
    Ok(shared.finish(history, key, &chunk.header, ended))
}

async fn store(shared: &Shared, results: &mpsc::Sender<Put>, result: Put) {
    if results.send(result).await.is_err() {
        lock(&shared.status).results_unstored += 1;
    }
}
