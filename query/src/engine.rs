//! Runs queries, on threads of their own and within their limits.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::Field;
use futures_util::TryStreamExt;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::error::Error;
use crate::plan::{Hints, Planner};
use crate::run::{Report, Request, Run};
use crate::table::{Settings, Sources};

/// How many times a query is planned, if new fields keep turning up while it runs.
const ATTEMPTS_MAX: usize = 8;

/// Plans are walked by recursion.
const STACK_BYTES: usize = 16 << 20;

/// Memory for the program itself, and for allocations that no query's limit counts.
const SPARE_BYTES: u64 = 2 << 30;
const SPARE_BYTES_PER_CORE: u64 = 128 << 20;

const NICENESS: i32 = 5;

/// Receives the rows of a query.
pub trait Sink: Send + 'static {
    /// Called first, and again if the query restarts. Returns false if it is too late to restart.
    fn start(&mut self, columns: Vec<Field>) -> bool;

    /// Returns false if no more rows are wanted.
    fn add(&mut self, rows: &RecordBatch) -> Result<bool, Error>;
}

#[derive(Clone)]
pub struct Engine {
    planner: Arc<Planner>,
    threads: Handle,
}

impl Engine {
    /// Makes an engine for up to `queries` at once. Its threads last as long as the process.
    pub async fn new(settings: Settings, queries: u64) -> anyhow::Result<Self> {
        let memory = settings.memory.as_u64();
        let total = memory.saturating_mul(queries + settings.tables.len() as u64);
        limit_process(total).context("cannot limit this process")?;
        let mut runtime = tokio::runtime::Builder::new_multi_thread();
        let runtime = runtime.thread_stack_size(STACK_BYTES).enable_all().build()?;
        let threads = Box::leak(Box::new(runtime)).handle().clone();
        let open = move || anyhow::Ok(Planner::new(Sources::open(&settings)?, memory));
        Ok(Self { planner: Arc::new(threads.spawn_blocking(open).await??), threads })
    }

    /// Removes the queries' temporary files. All queries must have been stopped.
    pub async fn close(self) -> anyhow::Result<()> {
        let remove = move || self.planner.runtimes.remove_folders();
        tokio::task::spawn_blocking(remove).await?.context("cannot remove a temporary folder")
    }

    /// Dropping this future stops the query.
    pub async fn answer<S: Sink>(
        &self,
        request: Request,
        timeout: Duration,
        mut sink: S,
    ) -> Result<(S, Report), Error> {
        let (planner, stop) = (self.planner.clone(), CancellationToken::new());
        let _stopper = stop.clone().drop_guard();
        let work = AbortOnDropHandle::new(self.threads.spawn(async move {
            let report = answer(&planner, request, stop, &mut sink).await?;
            Ok((sink, report))
        }));
        match tokio::time::timeout(timeout, work).await {
            Ok(ended) => ended.map_err(Error::other)?,
            Err(_) => Err(Error::Limit(format!(
                "the query took over {timeout:?}; narrow or sample it, or raise --timeout"
            ))),
        }
    }
}

async fn answer(
    planner: &Planner,
    request: Request,
    stop: CancellationToken,
    sink: &mut impl Sink,
) -> Result<Report, Error> {
    let (mut hints, mut failure) = (Hints::default(), Error::Outdated(Arc::default()));
    for _ in 0..ATTEMPTS_MAX {
        let run = Arc::new(Run::new(request.clone(), stop.clone()));
        let attempt = async {
            let (columns, mut rows) = planner.start(&run, &hints).await?;
            let has_started = sink.start(columns);
            while has_started
                && let Some(batch) = rows.try_next().await?
                && sink.add(&batch)?
            {}
            Ok(has_started)
        };
        failure = match attempt.await {
            Ok(true) => return Ok(run.report()),
            Ok(false) => break,
            Err(failure) => failure,
        };
        match &failure {
            // A rare field may be absent from the queried hours, and should then be null.
            Error::UnknownField(..) if !hints.needs_all_time => hints.needs_all_time = true,
            Error::Outdated(found) => hints.new_fields.get_or_insert_default().merge(found),
            _ => break,
        }
    }
    Err(failure)
}

/// Lowers this process's priority below that of the storage on this machine. DataFusion counts only
/// what its operators keep, so the whole process also gets a memory cap, at which it dies.
fn limit_process(memory_bytes: u64) -> std::io::Result<()> {
    rustix::process::nice(NICENESS)?;
    // Not every system has this file, and the cap holds without it.
    _ = std::fs::write("/proc/self/oom_score_adj", "1000");
    let cores = epochring_runtime::cores() as u64;
    let cap = memory_bytes.saturating_add(SPARE_BYTES + cores * SPARE_BYTES_PER_CORE);
    let Rlimit { current, maximum } = getrlimit(Resource::Data);
    if cfg!(target_os = "linux") && current.is_none_or(|current| current > cap) {
        setrlimit(Resource::Data, Rlimit { current: Some(cap), maximum })?;
    }
    Ok(())
}
