//! Runs a chunk's cheap substreams in one worker, the cheapest first, and passes each result on at
//! once. The other substreams go to the isolated pool.

use std::sync::Arc;
use std::time::Duration;

use epochring_runtime::clock::Instant;
use epochring_runtime::lock;
use epochring_store::Put;
use epochring_substreams::{
    History, Input, Limits, Outcome, Output, Program, Run, Shed, ShedReason, Worker,
};
use tokio::sync::{Mutex, mpsc};

use super::fetch::Task;
use super::isolated::Request;
use super::shared::{Shared, record};

pub(crate) struct Runner {
    pub shared: Arc<Shared>,
    pub worker: Worker,
    pub isolated: mpsc::Sender<Request>,
    pub results: mpsc::Sender<Put>,
}

/// A substream that runs here, and whether its CPU limit has been cut to a time slice.
type CheapRun = (Arc<History>, bool);

impl Runner {
    /// Ends when the queue closes or a later stage has ended, as they do when the companion stops.
    pub async fn run(mut self, queue: Arc<Mutex<mpsc::Receiver<Task>>>) {
        loop {
            let Some(task) = queue.lock().await.recv().await else { return };
            let Some(()) = self.compute(task).await else { return };
        }
    }

    /// Returns `None` if a later stage has ended.
    async fn compute(&mut self, task: Task) -> Option<()> {
        let (cheap_runs, runs) = self.dispatch(&task).await?;
        let (Task { key, chunk, .. }, shared) = (&task, &self.shared);
        let (mut cheap_runs, mut held_back, mut overran) = (cheap_runs.iter(), vec![], vec![]);
        let finished = |outcome, usage| {
            let (history, is_sliced) = cheap_runs.next().expect("one outcome each");
            if *is_sliced && matches!(outcome, Outcome::Shed(Shed { reason: ShedReason::Cpu, .. }))
            {
                shared.with_state(history.name(), |state| state.cost.exceeded_slice());
                let sent = self.isolated.try_send(Request::of(&task, history));
                overran.extend(sent.err().map(|full| full.into_inner()));
            } else {
                let result = shared.finish(history, key, &chunk.header, (outcome, usage));
                held_back.extend(self.results.try_send(result).err().map(|full| full.into_inner()));
            }
        };
        let input = Input::Chunk(chunk.bytes.clone());
        match self.worker.run(key.tags(), &input, &runs, finished).await {
            Ok(decodes) => lock(&shared.status).chunks_decoded += decodes,
            Err(error) => shared.fail(key, &error),
        }
        for result in held_back {
            self.results.send(result).await.ok()?;
        }
        for request in overran {
            self.isolated.send(request).await.ok()?;
        }
        Some(())
    }

    /// Hands off the substreams that do not run here, and returns the others, cheapest first.
    async fn dispatch(&self, task: &Task) -> Option<(Vec<CheapRun>, Vec<Run>)> {
        let (key, sealed, shared) = (&task.key, task.chunk.header.sealed, &self.shared);
        let mut staying = Vec::new();
        for history in &task.substreams {
            let definition = &history.in_force(key.tags(), sealed).definition;
            let (cost, limits) = (shared.cost(history.name()), shared.limits_of(definition));
            // A reader cannot tell from the key that the version in force does not match. It
            // expects a result, so it gets an empty one.
            if !definition.filter.matches(key.tags()) {
                let nothing = record(history, key, sealed, Outcome::Done(Output::default()));
                self.results.send(nothing).await.ok()?;
                continue;
            }
            // A command can block a worker without using CPU, so a CPU slice would not bound it.
            let is_cheap = !cost.runs_isolated(Instant::now(), task.announced.elapsed())
                && !matches!(definition.program, Program::Command(_));
            let cpu_millis = limits.cpu().min(cost.slice()).as_millis() as u64;
            let sliced = Limits { cpu_millis, ..limits };
            // If preparing fails, the isolated pool tries again and counts the failure.
            if is_cheap && let Ok(run) = shared.modules.prepare(definition, sliced).await {
                // A substream that has never run goes after those that are known to finish.
                let last_cpu = cost.last.map_or(Duration::MAX, |last| last.cpu);
                staying.push((last_cpu, ((history.clone(), sliced != limits), run)));
            } else {
                self.isolated.send(Request::of(task, history)).await.ok()?;
            }
        }
        staying.sort_by_key(|(last_cpu, _)| *last_cpu);
        Some(staying.into_iter().map(|(_, run)| run).unzip())
    }
}
