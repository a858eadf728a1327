//! Runs the cheap substreams on a chunk or a slice in one worker, the cheapest first. The other
//! substreams go to the isolated pool.

use std::sync::Arc;
use std::time::Duration;

use epochring_runtime::clock::Instant;
use epochring_runtime::lock;
use epochring_substreams::{Limits, Outcome, Output, Program, Run, ShedReason, Worker};
use tokio::sync::{Mutex, mpsc};

use super::fetch::Task;
use super::isolated::Request;
use super::shared::Shared;
use super::target::{Results, Target};

/// A slice's results are stored together, unless its substreams take longer than this.
const GATHERING_MAX: Duration = Duration::from_millis(300);

pub(crate) struct Runner {
    pub shared: Arc<Shared>,
    pub worker: Worker,
    pub isolated: mpsc::Sender<Request>,
    pub results: mpsc::Sender<Vec<Results>>,
}

/// What runs here, and whether its CPU limit has been cut to a share of the worker's time.
type CheapRun = (Request, bool);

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
        let mut gathered = Vec::new();
        let (cheap_runs, runs) = self.dispatch(&task, &mut gathered).await?;
        let (shared, mut cheap_runs, mut overran) =
            (&self.shared, cheap_runs.into_iter(), Vec::new());
        let gathering =
            if let Target::Slice(_) = task.target { GATHERING_MAX } else { Duration::ZERO };
        let mut passed_on = Instant::now();
        let finished = |outcome: Outcome, usage| {
            let (mut request, is_cut): CheapRun = cheap_runs.next().expect("one outcome each");
            match &outcome {
                Outcome::Shed(shed) if is_cut && shed.reason == ShedReason::Cpu => {
                    shared.with_state(request.history.name(), |state| state.cost.exceeded_slice());
                }
                Outcome::Shed(_) if request.target.chunks() > 1 => request.is_one_by_one = true,
                _ => {
                    gathered.push(shared.finish(
                        &request.history,
                        &request.target,
                        (outcome, usage),
                    ));
                    if passed_on.elapsed() >= gathering
                        && let Ok(room) = self.results.try_reserve()
                    {
                        room.send(std::mem::take(&mut gathered));
                        passed_on = Instant::now();
                    }
                    return;
                }
            }
            overran.extend(self.isolated.try_send(request).err().map(|full| full.into_inner()));
        };
        match self.worker.run(task.target.key(0).tags(), &task.input, &runs, finished).await {
            Ok(decodes) => {
                lock(&shared.status).chunks_decoded += decodes * task.target.chunks() as u64
            }
            Err(error) => shared.fail(&task.target, &error),
        }
        if !gathered.is_empty() {
            self.results.send(gathered).await.ok()?;
        }
        for request in overran {
            self.isolated.send(request).await.ok()?;
        }
        Some(())
    }

    /// Hands off the substreams that do not run here, and returns the others, cheapest first.
    async fn dispatch(
        &self,
        task: &Task,
        gathered: &mut Vec<Results>,
    ) -> Option<(Vec<CheapRun>, Vec<Run>)> {
        let (shared, mut staying) = (&self.shared, Vec::new());
        for history in shared.substreams() {
            for (target, is_match, only) in task.target.parts(&history) {
                // A reader cannot tell from the key that the version in force does not match. It
                // expects a result, so it gets an empty one.
                if !is_match {
                    gathered.push(target.results(&history, Outcome::Done(Output::default())));
                    continue;
                }
                let definition = &target.version(&history).definition;
                let (cost, limits) = (shared.cost(history.name()), shared.limits_of(definition));
                let can_share = match definition.program {
                    Program::Jq(_) => true,
                    Program::Wasm(_) => matches!(target, Target::Loose(..)),
                    // A command can block a worker without using CPU, so no CPU limit would bound it.
                    Program::Command(_) => false,
                };
                let is_cheap =
                    can_share && !cost.runs_isolated(Instant::now(), task.announced.elapsed());
                let cut = Limits {
                    cpu_millis: limits.cpu().min(cost.slice()).as_millis() as u64,
                    ..limits
                };
                let is_one_by_one = !matches!(definition.program, Program::Jq(_));
                let request = Request { history: history.clone(), target, is_one_by_one };
                // If preparing fails, the isolated pool tries again and counts the failure.
                if is_cheap && let Ok(run) = shared.modules.prepare(definition, cut).await {
                    // A substream that has never run goes after those that are known to finish.
                    let last_cpu = cost.last.map_or(Duration::MAX, |last| last.cpu);
                    staying.push((last_cpu, ((request, cut != limits), run.only(only))));
                } else {
                    self.isolated.send(request).await.ok()?;
                }
            }
        }
        staying.sort_by_key(|(last_cpu, _)| *last_cpu);
        Some(staying.into_iter().map(|(_, run)| run).unzip())
    }
}
