//! Runs a chunk's substreams in one worker, the cheapest first, and passes each result on at once.

use std::sync::Arc;
use std::time::{Duration, Instant};

use epochring_service::lock;
use epochring_store::Put;
use epochring_substreams::{History, Outcome, Output, ShedReason, Worker};
use tokio::sync::{Mutex, mpsc};

use crate::Shared;
use crate::fetch::{Order, Task};
use crate::lane::Lane;

pub(crate) struct Runner {
    pub shared: Arc<Shared>,
    pub worker: Worker,
    /// The lanes for substreams that are too costly for this one.
    pub apart: Vec<(Lane, mpsc::Sender<Order>)>,
    pub results: mpsc::Sender<Put>,
}

impl Runner {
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

    /// Returns the results that found the queue full.
    async fn compute(&mut self, Task { key, chunk, sealed, mut substreams }: Task) -> Vec<Put> {
        let mut held_back = Vec::new();
        let mut finish = |history: &History, outcome, cpu| {
            let result = self.shared.finish(history, &key, sealed, outcome, cpu);
            held_back.extend(self.results.try_send(result).err().map(|full| full.into_inner()));
        };
        let definition =
            |history: &Arc<History>| history.in_force(key.tags(), sealed).definition.clone();
        let cost = |history: &History| lock(&self.shared.status).cost(history.name());

        // Its key let a reader expect a result, and the version in force turns out not to match.
        for history in
            substreams.extract_if(.., |history| !definition(history).filter.matches(key.tags()))
        {
            finish(&history, Outcome::Done(Output::default()), None);
        }
        for (lane, orders) in &self.apart {
            let belongs = |history: &mut Arc<History>| {
                cost(history).is_some_and(|cost| cost.lane(Instant::now()) == *lane)
            };
            let moved: Vec<_> = substreams.extract_if(.., belongs).collect();
            let order = Order { key: key.clone(), only: Some(moved.clone()) };
            if !moved.is_empty() && orders.try_send(order).is_err() {
                let shed = ShedReason::Queue.because("it is too slow to keep up");
                moved.iter().for_each(|history| finish(history, shed.clone(), None));
            }
        }
        // One that has never run goes after those that are known to finish.
        substreams
            .sort_by_cached_key(|history| cost(history).map_or(Duration::MAX, |cost| cost.cpu));

        let (definitions, mut running) =
            (Vec::from_iter(substreams.iter().map(definition)), substreams.iter());
        let finished =
            |outcome, cpu| finish(running.next().expect("one outcome each"), outcome, Some(cpu));
        match self.worker.run(key.tags(), &chunk, &definitions, finished).await {
            Ok(decodes) => lock(&self.shared.status).chunks_decoded += decodes,
            Err(error) => self.shared.fail(&key, &error.to_string()),
        }
        held_back
    }
}
