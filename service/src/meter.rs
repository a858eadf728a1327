//! How fast events pass through an agent or a relocator, for the pipeline's health.

use std::collections::HashMap;
use std::sync::Mutex;
use std::thread::{self, ThreadId};
use std::time::Duration;

use epochring_protocol::status::{Books, Flow};
use epochring_runtime::clock::{self, Instant};
use epochring_runtime::lock;
use rustix::time::{ClockId, clock_gettime};

/// Late in a second, the one before has had time to leave. So all that is pending then, beyond
/// what came since the last sample, is a backlog.
const SAMPLED_AT: Duration = Duration::from_millis(900);

/// Totals at one moment.
struct Reading {
    at: Instant,
    came: u64,
    left: u64,
    process: Duration,
    threads: HashMap<ThreadId, Duration>,
}

#[derive(Default)]
pub struct Meter {
    flow: Mutex<Flow>,
    threads: Mutex<HashMap<ThreadId, Duration>>,
}

impl Meter {
    pub fn flow(&self) -> Flow {
        *lock(&self.flow)
    }

    /// Each thread that all events must pass through calls this once a second.
    pub fn note_thread(&self) {
        lock(&self.threads).insert(thread::current().id(), used(ClockId::ThreadCPUTime));
    }

    /// Samples the books once a second. Never ends.
    pub async fn run(&self, books: impl Fn() -> Books) {
        let cores = epochring_runtime::cores() as f64;
        let mut before = self.read(&books());
        loop {
            let passed = clock::now().saturating_sub(SAMPLED_AT).subsec_nanos();
            clock::sleep(Duration::from_secs(1) - Duration::from_nanos(passed.into())).await;
            let books = books();
            let now = self.read(&books);
            let seconds = (now.at - before.at).as_secs_f64();
            let came = now.came.saturating_sub(before.came);
            let spent = |(id, total): (_, &Duration)| Some(*total - *before.threads.get(id)?);
            let busiest = now.threads.iter().filter_map(spent).max().unwrap_or_default();
            let work = busiest.max((now.process - before.process).div_f64(cores));
            let sample = Flow {
                input: came as f64 / seconds,
                output: now.left.saturating_sub(before.left) as f64 / seconds,
                queued: books.pending.saturating_sub(came) as f64,
                busy: work.as_secs_f64() / seconds,
            };
            let mut flow = lock(&self.flow);
            flow.approach(sample, seconds);
            // Only now, since a thread's second may be noted just after a sample.
            (flow.busy, before) = (flow.busy.min(1.0), now);
        }
    }

    fn read(&self, books: &Books) -> Reading {
        Reading {
            at: Instant::now(),
            came: books.received.saturating_sub(books.rejected.total()),
            left: books.stored,
            process: used(ClockId::ProcessCPUTime),
            threads: lock(&self.threads).clone(),
        }
    }
}

fn used(clock: ClockId) -> Duration {
    clock_gettime(clock).try_into().unwrap_or_default()
}
