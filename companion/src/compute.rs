//! Runs a chunk's substreams in one worker, the cheapest first.
//!
//! A substream that was just shed runs in a lane of its own, where it can delay only its like.

use std::sync::Arc;

use epochring_service::lock;
use epochring_store::Put;
use epochring_substreams::{History, Outcome, Output, ShedReason, Worker};
use tokio::sync::{Mutex, mpsc};

use crate::Shared;
use crate::fetch::Task;

pub(crate) struct Lane {
    pub shared: Arc<Shared>,
    pub worker: Worker,
    /// The lane for substreams that were just shed, unless this is it.
    pub apart: Option<mpsc::Sender<Task>>,
    pub results: mpsc::Sender<Put>,
}

impl Lane {
    pub async fn run(mut self, queue: Arc<Mutex<mpsc::Receiver<Task>>>) {
        loop {
            let Some(task) = queue.lock().await.recv().await else { return };
            for result in self.compute(task).await {
                if self.results.send(result).await.is_err() {
                    return;
                }
            }
        }
    }

    async fn compute(&mut self, mut task: Task) -> Vec<Put> {
        let (key, sealed) = (task.key.clone(), task.sealed);
        let definition =
            |history: &History| history.in_force(key.tags(), sealed).definition.clone();
        let finish = |history: &History, outcome, cpu| {
            self.shared.finish(history, &key, sealed, outcome, cpu)
        };

        // Its key let a reader expect a result, and the version in force turns out not to match.
        let unmatched = task
            .substreams
            .extract_if(.., |history| !definition(history).filter.matches(key.tags()));
        let mut results: Vec<_> = unmatched
            .map(|history| finish(&history, Outcome::Done(Output::default()), None))
            .collect();

        let cost = |history: &History| lock(&self.shared.status).last_cost(history.name());
        if let Some(apart) = &self.apart {
            let just_shed =
                task.substreams.extract_if(.., |history| cost(history).was_shed).collect();
            let set_apart = Task { substreams: just_shed, ..task.clone() };
            if !set_apart.substreams.is_empty()
                && let Err(refused) = apart.try_send(set_apart)
            {
                let shed = ShedReason::Queue.because("it is too slow to keep up");
                let refused = refused.into_inner().substreams;
                results.extend(refused.iter().map(|history| finish(history, shed.clone(), None)));
            }
        }
        task.substreams.sort_by_cached_key(|history| cost(history));

        let definitions: Vec<_> =
            task.substreams.iter().map(|history| definition(history)).collect();
        match self.worker.run(key.tags(), &task.chunk, &Vec::from_iter(&definitions)).await {
            Ok(run) => {
                lock(&self.shared.status).chunks_decoded += run.decodes;
                let finished = task.substreams.iter().zip(run.outcomes);
                results.extend(
                    finished.map(|(history, (outcome, cpu))| finish(history, outcome, Some(cpu))),
                );
            }
            Err(error) => self.shared.fail(&key, &error.to_string()),
        }
        results
    }
}
