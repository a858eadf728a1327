//! Runs a chunk's cheap substreams in one worker, the cheapest first, and passes each result on at
//! once. The others are sent apart.

use std::sync::Arc;
use std::time::{Duration, Instant};

use epochring_runtime::lock;
use epochring_store::Put;
use epochring_substreams::{
    History, Input, Limits, Outcome, Output, Program, Run, ShedReason, Worker,
};
use tokio::sync::{Mutex, mpsc};

use crate::apart::Order;
use crate::fetch::Task;
use crate::shared::{Shared, record};

pub(crate) struct Runner {
    pub shared: Arc<Shared>,
    pub worker: Worker,
    pub apart: mpsc::Sender<Order>,
    pub results: mpsc::Sender<Put>,
}

/// A substream that runs here.
struct Turn {
    history: Arc<History>,
    /// Its CPU limit has been cut to a slice.
    is_sliced: bool,
}

/// A later stage has ended, as it does when the companion stops.
struct Stopped;

impl Runner {
    pub async fn run(mut self, queue: Arc<Mutex<mpsc::Receiver<Task>>>) {
        loop {
            let Some(task) = queue.lock().await.recv().await else { return };
            if self.compute(task).await.is_err() {
                return;
            }
        }
    }

    async fn compute(&mut self, task: Task) -> Result<(), Stopped> {
        let (turns, runs) = self.sort_out(&task).await?;
        let (Task { key, chunk, .. }, shared) = (&task, &self.shared);
        let (mut turns, mut held_back, mut overran) = (turns.iter(), Vec::new(), Vec::new());
        let finished = |outcome, usage| {
            let Turn { history, is_sliced } = turns.next().expect("one outcome each");
            if matches!(&outcome, Outcome::Shed(shed) if shed.reason == ShedReason::Cpu && *is_sliced)
            {
                shared.account(history.name(), |account| account.standing.outran_its_slice());
                let sent = self.apart.try_send(Order::of(&task, history));
                overran.extend(sent.err().map(|full| full.into_inner()));
            } else {
                let result = shared.finish(history, key, &chunk.header, (outcome, usage));
                held_back.extend(self.results.try_send(result).err().map(|full| full.into_inner()));
            }
        };
        match self.worker.run(key.tags(), &Input::Chunk(chunk.bytes.clone()), &runs, finished).await
        {
            Ok(decodes) => lock(&shared.status).chunks_decoded += decodes,
            Err(error) => shared.fail(key, &error),
        }
        for result in held_back {
            self.results.send(result).await.map_err(|_| Stopped)?;
        }
        for order in overran {
            self.apart.send(order).await.map_err(|_| Stopped)?;
        }
        Ok(())
    }

    /// Deals with the substreams that do not run here, and returns the others in their order.
    async fn sort_out(&self, task: &Task) -> Result<(Vec<Turn>, Vec<Run>), Stopped> {
        let (key, sealed, shared) = (&task.key, task.chunk.header.sealed, &self.shared);
        let mut staying = Vec::new();
        for history in &task.substreams {
            let definition = &history.in_force(key.tags(), sealed).definition;
            let (standing, limits) =
                (shared.standing(history.name()), shared.limits_of(definition));
            // Its key let a reader expect a result, and the version in force turns out not to match.
            if !definition.filter.matches(key.tags()) {
                let nothing = record(history, key, sealed, Outcome::Done(Output::default()));
                self.results.send(nothing).await.map_err(|_| Stopped)?;
                continue;
            }
            // A command can take a worker's time with no CPU, so no slice would hold it.
            if standing.runs_apart(Instant::now(), task.announced.elapsed())
                || matches!(definition.program, Program::Command(_))
            {
                self.apart.send(Order::of(task, history)).await.map_err(|_| Stopped)?;
                continue;
            }
            let sliced = Limits {
                cpu_millis: limits.cpu().min(standing.slice()).as_millis() as u64,
                ..limits
            };
            let Ok(run) = shared.modules.prepare(definition, sliced).await else {
                // There it is tried again, and a failure is charged to it.
                self.apart.send(Order::of(task, history)).await.map_err(|_| Stopped)?;
                continue;
            };
            // One that has never run goes after those that are known to finish.
            let cost = standing.last.map_or(Duration::MAX, |last| last.cpu);
            staying.push((
                cost,
                Turn { history: history.clone(), is_sliced: sliced != limits },
                run,
            ));
        }
        staying.sort_by_key(|(cost, ..)| *cost);
        Ok(staying.into_iter().map(|(_, turn, run)| (turn, run)).unzip())
    }
}
