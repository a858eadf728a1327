//! Runs a chunk's cheap substreams in one worker, the cheapest first, and passes each result on at
//! once. The other substreams go to the isolated pool.

use std::sync::Arc;
use std::time::Duration;

use epochring_runtime::clock::Instant;
use epochring_runtime::lock;
use epochring_store::Put;
use epochring_substreams::{
    History, Input, Limits, Outcome, Output, Program, Run, ShedReason, Worker,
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

struct CheapRun {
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
        let (cheap_runs, runs) = self.dispatch(&task).await?;
        let (Task { key, chunk, .. }, shared) = (&task, &self.shared);
        let (mut cheap_runs, mut held_back, mut overran) =
            (cheap_runs.iter(), Vec::new(), Vec::new());
        let finished = |outcome, usage| {
            let CheapRun { history, is_sliced } = cheap_runs.next().expect("one outcome each");
            if matches!(&outcome, Outcome::Shed(shed) if shed.reason == ShedReason::Cpu && *is_sliced)
            {
                shared.with_state(history.name(), |state| state.cost.exceeded_slice());
                let sent = self.isolated.try_send(Request::of(&task, history));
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
        for request in overran {
            self.isolated.send(request).await.map_err(|_| Stopped)?;
        }
        Ok(())
    }

    /// Hands off the substreams that do not run here, and returns the others, cheapest first.
    async fn dispatch(&self, task: &Task) -> Result<(Vec<CheapRun>, Vec<Run>), Stopped> {
        let (key, sealed, shared) = (&task.key, task.chunk.header.sealed, &self.shared);
        let mut staying = Vec::new();
        for history in &task.substreams {
            let definition = &history.in_force(key.tags(), sealed).definition;
            let (cost, limits) = (shared.cost(history.name()), shared.limits_of(definition));
            // A reader cannot tell from the key that the version in force does not match. It
            // expects a result, so it gets an empty one.
            if !definition.filter.matches(key.tags()) {
                let nothing = record(history, key, sealed, Outcome::Done(Output::default()));
                self.results.send(nothing).await.map_err(|_| Stopped)?;
                continue;
            }
            // A command can block a worker without using CPU, so a CPU slice would not bound it.
            if cost.runs_isolated(Instant::now(), task.announced.elapsed())
                || matches!(definition.program, Program::Command(_))
            {
                self.isolated.send(Request::of(task, history)).await.map_err(|_| Stopped)?;
                continue;
            }
            let sliced =
                Limits { cpu_millis: limits.cpu().min(cost.slice()).as_millis() as u64, ..limits };
            let Ok(run) = shared.modules.prepare(definition, sliced).await else {
                // The isolated pool tries again, and counts a failure against the substream.
                self.isolated.send(Request::of(task, history)).await.map_err(|_| Stopped)?;
                continue;
            };
            // One that has never run goes after those that are known to finish.
            let last_cpu = cost.last.map_or(Duration::MAX, |last| last.cpu);
            let cheap_run = CheapRun { history: history.clone(), is_sliced: sliced != limits };
            staying.push((last_cpu, cheap_run, run));
        }
        staying.sort_by_key(|(last_cpu, ..)| *last_cpu);
        Ok(staying.into_iter().map(|(_, cheap_run, run)| (cheap_run, run)).unzip())
    }
}
