//! Runs the substreams that would hold the others up: slow, heavy and failing ones, and commands.
//!
//! Each has a queue of its own, and they take turns at a pool of workers. No one substream can take
//! the whole pool, nor all the failing ones together, nor all the long or all the short runs.

use std::collections::{BTreeMap, VecDeque};
use std::slice;
use std::sync::Arc;
use std::time::{Duration, Instant};

use epochring_blob::ChunkKey;
use epochring_runtime::lock;
use epochring_store::{Put, StoreError};
use epochring_substreams::{History, Input, Outcome, Priority, Shed, ShedReason, Usage, Worker};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::fetch::Task;
use crate::shared::Shared;

/// One substream may take this part of the pool, and so may all that are failing. As much is kept
/// free of long runs, and of short ones.
const POOL_SHARES: usize = 4;

/// So many chunks of an earlier version still get their turn before a new one.
const OUTDATED_ORDERS_MAX: usize = 8;

/// A burst starts workers, and all but one of them end once they have been idle for this long.
const IDLE_MAX: Duration = Duration::from_secs(15);
const IDLE_LOOK: Duration = Duration::from_secs(5);

/// One substream to run on one chunk. The chunk is fetched again when its turn comes.
pub(crate) struct Order {
    history: Arc<History>,
    key: ChunkKey,
    sealed: u64,
}

impl Order {
    pub fn of(task: &Task, history: &Arc<History>) -> Self {
        Self { history: history.clone(), key: task.key.clone(), sealed: task.chunk.header.sealed }
    }

    /// Whether a backfill or a removal has taken its chunk from its version. What it stored now
    /// could replace a better result.
    fn is_overtaken(&self, shared: &Shared) -> bool {
        let version = |history: &History| history.in_force(self.key.tags(), self.sealed).id;
        shared
            .substream(self.history.name())
            .is_none_or(|now| version(&now) != version(&self.history))
    }
}

#[derive(Default)]
struct Queue {
    waiting: VecDeque<Order>,
    running: usize,
    /// The number of the last turn that it had.
    turn: u64,
}

/// A run's substream, whether it was taken for long, and its worker.
type Ended = (String, bool, Option<Worker>);

enum Event {
    Ordered(Order),
    Ended(Box<Ended>),
}

pub(crate) struct Pool {
    shared: Arc<Shared>,
    results: mpsc::Sender<Put>,
    size: usize,
    queues: BTreeMap<String, Queue>,
    /// Each with the end of its last run, in that order.
    idle: Vec<(Instant, Worker)>,
    running: JoinSet<Ended>,
    long_runs: usize,
    turns: u64,
}

impl Pool {
    pub fn new(shared: Arc<Shared>, results: mpsc::Sender<Put>, size: usize) -> Self {
        let (queues, idle, running, long_runs, turns) = Default::default();
        Self { shared, results, size, queues, idle, running, long_runs, turns }
    }

    pub async fn run(mut self, mut orders: mpsc::Receiver<Order>) {
        loop {
            self.end_spare_workers();
            let name = match timeout(IDLE_LOOK, self.next_event(&mut orders)).await {
                Ok(Some(Event::Ordered(order))) => self.admit(order).await,
                Ok(Some(Event::Ended(ended))) => {
                    let (name, is_long, worker) = *ended;
                    self.long_runs -= usize::from(is_long);
                    self.idle.extend(worker.map(|worker| (Instant::now(), worker)));
                    self.queues.entry(name.clone()).or_default().running -= 1;
                    name
                }
                Ok(None) => return,
                Err(_) => continue,
            };
            self.review(&name).await;
            while self.start_next() {}
        }
    }

    async fn next_event(&mut self, orders: &mut mpsc::Receiver<Order>) -> Option<Event> {
        tokio::select! {
            Some(order) = orders.recv() => Some(Event::Ordered(order)),
            Some(ended) = self.running.join_next() => {
                Some(Event::Ended(ended.expect("a run does not panic").into()))
            }
            else => None,
        }
    }

    fn end_spare_workers(&mut self) {
        let spare = self.idle.partition_point(|(since, _)| since.elapsed() > IDLE_MAX);
        self.idle.drain(..spare.min(self.idle.len().saturating_sub(1)));
    }

    async fn admit(&mut self, order: Order) -> String {
        let name = order.history.name().to_owned();
        let room = self.shared.limits_of(&order.history.latest().definition).queue;
        let queue = self.queues.entry(name.clone()).or_default();
        if (queue.waiting.len() as u64) < room {
            queue.waiting.push_back(order);
        } else {
            let full = format!("{room} chunks were waiting for it already");
            self.shed(order, ShedReason::Queue.because(full)).await;
        }
        name
    }

    /// Empties the queue of a substream that has been paused, and drops the backlog of one that has
    /// been changed or removed.
    async fn review(&mut self, name: &str) {
        let Some(mut queue) = self.queues.remove(name) else { return };
        let latest = self.shared.substream(name).map(|history| history.latest().id);
        let is_outdated = |order: &Order| Some(order.history.latest().id) != latest;
        let outdated = queue.waiting.iter().take_while(|order| is_outdated(order)).count();
        for order in queue.waiting.drain(..outdated.saturating_sub(OUTDATED_ORDERS_MAX)) {
            self.shed(order, ShedReason::Queue.because("it was waiting when a new version came"))
                .await;
        }
        if let Some(pause) = self.shared.pause_of(name) {
            for order in queue.waiting.drain(..) {
                self.shed(order, pause.clone()).await;
            }
        }
        self.shared.account(name, |account| account.stats.waiting = queue.waiting.len() as u64);
        if queue.running > 0 || !queue.waiting.is_empty() {
            self.queues.insert(name.to_owned(), queue);
        }
    }

    async fn shed(&self, order: Order, shed: Shed) {
        if !order.is_overtaken(&self.shared) {
            let marker = self.shared.skip(&order.history, &order.key, order.sealed, shed);
            store(&self.shared, &self.results, marker).await;
        }
    }

    fn start_next(&mut self) -> bool {
        if self.running.len() >= self.size {
            return false;
        }
        let (shared, share) = (&self.shared, self.size.div_ceil(POOL_SHARES));
        let failing = self.queues.iter().filter(|(name, _)| shared.standing(name).is_failing);
        let failing_runs: usize = failing.map(|(_, queue)| queue.running).sum();
        let runs_alike =
            |is_long| if is_long { self.long_runs } else { self.running.len() - self.long_runs };
        let may_start = |(name, queue): &(&String, &mut Queue)| match shared.standing(name) {
            _ if queue.waiting.is_empty() => false,
            standing if runs_alike(standing.runs_long()) >= (self.size - share).max(1) => false,
            standing if standing.is_failing => queue.running == 0 && failing_runs < share,
            // It has yet to show that it finishes.
            standing if standing.last.is_none() => queue.running == 0,
            _ => queue.running < share,
        };
        let next = self.queues.iter_mut().filter(may_start).min_by_key(|(_, queue)| queue.turn);
        let Some((name, queue)) = next else { return false };
        let order = queue.waiting.pop_front().expect("only a queue with an order may start");
        let is_long = shared.standing(name).runs_long();
        (self.turns, self.long_runs) = (self.turns + 1, self.long_runs + usize::from(is_long));
        (queue.turn, queue.running) = (self.turns, queue.running + 1);
        shared.account(name, |account| account.stats.waiting = queue.waiting.len() as u64);

        let (shared, results) = (shared.clone(), self.results.clone());
        let mut worker = self.idle.pop().map(|(_, worker)| worker);
        self.running.spawn(async move {
            match compute(&shared, &order, &mut worker).await {
                Ok(_) if order.is_overtaken(&shared) => {}
                Ok(result) => store(&shared, &results, result).await,
                Err(error) => shared.fail(&order.key, &error),
            }
            (order.history.name().to_owned(), is_long, worker)
        });
        true
    }
}

async fn compute(
    shared: &Shared,
    order: &Order,
    worker: &mut Option<Worker>,
) -> anyhow::Result<Put> {
    let Order { history, key, .. } = order;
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
    shared.keep_fresh().await;
    Ok(shared.finish(history, key, &chunk.header, ended))
}

async fn store(shared: &Shared, results: &mpsc::Sender<Put>, result: Put) {
    if results.send(result).await.is_err() {
        lock(&shared.status).results_unstored += 1;
    }
}
